//! Learns a LiDAR's habits from the first few clouds of its topic.

use std::sync::Arc;

use nalgebra::Vector3;

use super::gather::{MIN_RANGE, gather};
use super::layout::{Cloud, CloudType, Layout};
use super::repeats::Repeats;
use super::time_field::{Origin, Spread, TimeField};
use crate::conditioning::{MIN_POINTS, Order, PointUnit, ScanStamp, Shape};
use crate::geometry::{Point, Timestamp};
use crate::input::container::{Cursor, Storage, Topic};
use crate::input::error::{BagError, Fault};
use crate::input::message::Message;
use crate::rig::{Stamps, Stream};
use crate::settings::Settings;

/// Stamps are taken from this many clouds, and points from the first `CLOUDS` that have any.
const STAMPS: usize = 12;
const CLOUDS: usize = 3;
/// A driver that is warming up may send this many clouds without a return.
const MAX_EMPTY: usize = 600;
const SAMPLES: usize = 400;
/// Metres.
const EARTH_DIAMETER: f32 = 1.3e7;
/// Messages that come faster than this, in seconds, are parts of a sweep: no LiDAR spins so fast.
const FASTEST_SWEEP: f64 = 0.03;
/// Stamps under this many seconds come from a simulation or a sensor's uptime, not from a calendar.
const YOUNG_CLOCK: f64 = 1e8;

/// How the points of a topic get their times.
#[derive(Debug, Clone, Copy)]
pub(super) enum Timing {
    Field(TimeField),
    /// Never `ScanStamp::Auto`.
    Sweep(Order, ScanStamp),
}

/// All that is known of a cloud topic before it is read.
#[derive(Clone)]
pub(in crate::input) struct Lidar {
    pub topic: Topic,
    pub stream: Stream,
    pub frame: String,
    /// Some returns of the first clouds.
    pub returns: Vec<[f32; 3]>,
    pub(super) kind: CloudType,
    pub(super) first: Cloud,
    pub(super) layout: Layout,
    pub(super) timing: Timing,
    /// Never `Auto`.
    pub unit: PointUnit,
    /// Each message is only a part of a sweep.
    pub(super) is_in_pieces: bool,
    /// Some Ouster profiles leave `intensity` at zero.
    pub(super) use_reflectivity: bool,
    /// `None` unless clouds hold earlier sweeps too.
    pub(super) repeats: Option<Repeats>,
}

/// A few hundred points of one cloud.
#[derive(Default)]
pub(super) struct Sample {
    /// In the cloud's own unit, at any range.
    pub returns: Vec<[f32; 3]>,
    pub ticks: Vec<f64>,
    has_intensity: bool,
    has_infinity: bool,
}

impl Sample {
    pub fn of(cloud: &Cloud, layout: &Layout, message: &mut Message) -> Result<Self, Fault> {
        let (mut sample, mut skip) = (Self::default(), 0);
        let stride = (cloud.len() / SAMPLES) | 1; // odd, so that it does not keep to one ring
        cloud.pieces(message.data, |piece| {
            let points = piece.chunks_exact(layout.step);
            let count = points.len();
            points.skip(skip).step_by(stride).for_each(|point| sample.add(layout, point));
            skip = (skip + count.next_multiple_of(stride) - count) % stride;
        })?;
        Ok(sample)
    }

    fn add(&mut self, layout: &Layout, point: &[u8]) {
        let position = layout.position.map(|field| field.read(point) as f32);
        self.has_infinity |= position[0].is_infinite();
        // Wider than a return's range, since the unit and the frame are not yet known.
        if (MIN_RANGE..EARTH_DIAMETER).contains(&Vector3::from(position).norm()) {
            self.returns.push(position);
            self.ticks.push(layout.ticks(0.0, point));
            self.has_intensity |= layout.intensity.is_some_and(|field| field.read(point) > 0.0);
        }
    }
}

type FullCloud = (Shape, Vec<Point>);

/// One of a topic's first clouds that has returns.
struct Early {
    cloud: Cloud,
    layout: Layout,
    sample: Sample,
    frame: String,
    recorded: Timestamp,
}

fn first_clouds(cursor: &mut Cursor, kind: CloudType) -> Result<(Stamps, Vec<Early>), BagError> {
    let (mut stamps, mut clouds) = (Stamps::default(), Vec::new());
    for number in 0..MAX_EMPTY {
        let read = cursor.next(|mut message| {
            let (cloud, recorded) = (Cloud::parse(kind, &mut message)?, message.recorded);
            if number < STAMPS {
                stamps.add(cloud.stamp, recorded);
            }
            if let Some(layout) = cloud.layout
                && clouds.len() < CLOUDS
            {
                let (frame, sample) = (message.frame()?, Sample::of(&cloud, &layout, &mut message)?);
                if !sample.returns.is_empty() {
                    clouds.push(Early { cloud, layout, sample, frame, recorded });
                }
            }
            Ok(())
        });
        if read.transpose()?.is_none() || (number + 1 >= STAMPS && clouds.len() == CLOUDS) {
            break;
        }
    }
    Ok((stamps, clouds))
}

impl Lidar {
    /// The inner error says why the topic is of no use.
    pub fn probe(
        storage: &Arc<Storage>,
        topic: &Topic,
        kind: CloudType,
        settings: &Settings,
    ) -> Result<Result<Self, String>, BagError> {
        let scan_stamp = settings.scan_stamp;
        let mut cursor = Cursor::probe(storage, topic);
        let (stamps, clouds) = first_clouds(&mut cursor, kind)?;
        let Some(Early { cloud, layout, sample, frame, .. }) =
            clouds.iter().max_by_key(|it| it.sample.returns.len())
        else {
            let damage = cursor.warnings.list().pop().map(|warning| warning.message);
            return Ok(Err(damage.unwrap_or_else(|| "its clouds hold no returns".into())));
        };
        let returns = || clouds.iter().flat_map(|early| early.sample.returns.iter().copied());
        let (unit, stream) =
            (settings.point_unit.or_detect(returns()), stamps.stream(&topic.name, topic.count));
        let mut lidar = Self {
            unit,
            is_in_pieces: stream.period < FASTEST_SWEEP,
            topic: topic.clone(),
            stream,
            frame: frame.clone(),
            returns: returns().map(|point| point.map(|x| x * unit.metres())).collect(),
            kind,
            first: cloud.clone(),
            layout: *layout,
            timing: Timing::Sweep(Order::Unknown, ScanStamp::Instant),
            use_reflectivity: !sample.has_intensity && layout.reflectivity.is_some(),
            repeats: None,
        };
        let mut full_clouds = lidar.full_clouds(storage);
        let first_two = full_clouds.by_ref().take(2).collect::<Result<Vec<_>, _>>()?;
        if let [(_, before), (_, after)] = &first_two[..] {
            lidar.repeats = Repeats::detect(before, after);
        }
        lidar.timing = match lidar.clock(&clouds, scan_stamp) {
            Some(clock) => Timing::Field(clock),
            None if lidar.is_in_pieces && scan_stamp != ScanStamp::Instant && lidar.first.height == 1 => {
                Timing::Sweep(
                    Order::Listed,
                    if scan_stamp == ScanStamp::Auto { ScanStamp::Start } else { scan_stamp },
                )
            }
            None => {
                let order = lidar.order(first_two.into_iter().map(Ok).chain(full_clouds))?;
                let usual = topic.stamp_place.unwrap_or_else(|| lidar.convention(order, sample.has_infinity));
                Timing::Sweep(order, if scan_stamp == ScanStamp::Auto { usual } else { scan_stamp })
            }
        };
        Ok(Ok(lidar))
    }

    /// The clock of the point times. If it stands in for zero headers, the stream is moved to it.
    fn clock(&mut self, clouds: &[Early], scan_stamp: ScanStamp) -> Option<TimeField> {
        let spread =
            |early: &Early| Some((Spread::of(early.cloud.stamp, &early.sample.ticks)?, early.recorded));
        let (spreads, recorded): (Vec<_>, Vec<_>) = clouds.iter().filter_map(spread).unzip();
        let mut clock = TimeField::infer(&spreads, self.stream.period)?;
        if clock.origin == Origin::Unrelated {
            clock.header_place = scan_stamp.phase().unwrap_or(0.0);
        } else if clock.origin == Origin::Epoch && !self.stream.is_stamped {
            let mut stamps = Stamps::default();
            spreads
                .iter()
                .zip(recorded)
                .for_each(|(it, recorded)| stamps.add(clock.instant(it.middle), recorded));
            self.stream = Stream { is_stamped: false, ..stamps.stream(&self.topic.name, self.topic.count) };
        }
        Some(clock)
    }

    pub fn is_livox(&self) -> bool {
        self.layout.is_livox || self.topic.name.contains("livox") || self.frame.contains("livox")
    }

    /// The topic's clouds that have enough points to show anything. A point's time is its index.
    fn full_clouds(
        &self,
        storage: &Arc<Storage>,
    ) -> impl Iterator<Item = Result<FullCloud, BagError>> + use<> {
        let (kind, scale) = (self.kind, self.unit.metres());
        let mut cursor = Cursor::probe(storage, &self.topic);
        let read = move |mut message: Message| {
            let cloud = Cloud::parse(kind, &mut message)?;
            let mut points = Vec::new();
            if let Some(layout) = cloud.layout {
                gather(&cloud, &Layout { scale, ..layout }, message.data, None, &mut points)?;
            }
            Ok((cloud.shape(), points))
        };
        let is_full =
            |cloud: &Result<FullCloud, _>| cloud.as_ref().map_or(true, |it| it.1.len() >= MIN_POINTS);
        std::iter::from_fn(move || cursor.next(read)).take(MAX_EMPTY).filter(is_full)
    }

    /// The order of the first of `clouds` that shows one.
    fn order(&self, clouds: impl Iterator<Item = Result<FullCloud, BagError>>) -> Result<Order, BagError> {
        if self.is_livox() && self.kind == CloudType::PointCloud2 {
            return Ok(Order::Listed);
        }
        for cloud in clouds.take(CLOUDS + 1) {
            let (shape, points) = cloud?;
            match Order::of(shape, &points) {
                Order::Unknown => {}
                order => return Ok(order),
            }
        }
        Ok(Order::Unknown)
    }

    /// Where the drivers that write such clouds put the header.
    fn convention(&self, order: Order, has_infinity: bool) -> ScanStamp {
        let organised = self.first.height > 1;
        let young = self.first.stamp.seconds() < YOUNG_CLOCK;
        let simulated = (organised && has_infinity) || (order.is_counter_clockwise() && (young || organised));
        match order {
            Order::Unknown => ScanStamp::Instant,
            _ if simulated => ScanStamp::Instant,
            Order::Rings(_) if order.is_counter_clockwise() => ScanStamp::Middle, // KITTI
            Order::Firing(_) if self.layout.has_ring && [22, 32].contains(&self.layout.step) => {
                ScanStamp::End
            } // Velodyne
            Order::Firing(_) if !organised => ScanStamp::Middle,                  // unknown, so least wrong
            _ => ScanStamp::Start,                                                // Ouster, RoboSense, Livox
        }
    }
}
