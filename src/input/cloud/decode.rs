//! One cloud message to one [`Scan`].

use super::Detail;
use super::gather::{Tally, TimeScale, gather};
use super::layout::{Cloud, Layout};
use super::probe::{Lidar, Sample, Timing};
use super::time_field::{Origin, SAME_CLOCK, Spread, TimeField};
use crate::conditioning::{MIN_POINTS, Order, sweep_duration};
use crate::geometry::quantile;
use crate::geometry::{Point, Scan, Timestamp};
use crate::input::error::Fault;
use crate::input::message::Message;
use crate::warning::{WarningCode, Warnings};

/// Times further from the stamp than this many sweeps are dropped unseen.
const REACH: f64 = 2.5;
/// A scan may last this many of its sensor's usual sweeps.
const STRETCH: f64 = 1.25;

const STRAY_TIMES: &str = "points whose times lie outside their sweep were dropped; check the driver's clock";
const NO_TIMES: &str = "some clouds have no usable point times, so those were derived from azimuth";
const ZERO_STAMP: &str = "clouds have a zero stamp, so their record time was used; fix the driver's stamps";
const POINT_STAMP: &str = "clouds have a zero or wild stamp, so their points' own times were used";

/// A cloud message on its way to becoming a scan.
struct Decoding<'a, 'm> {
    cloud: Cloud,
    layout: Layout,
    message: &'a mut Message<'m>,
    points: &'a mut Vec<Point>,
    warnings: &'a mut Warnings,
}

impl Lidar {
    /// The scan takes over the `spares`: one for the odometry's sample, and one for all points if those are wanted.
    pub fn decode_in_detail(
        &mut self,
        message: &mut Message,
        detail: Detail,
        (points, dense): &mut (Vec<Point>, Vec<Point>),
        warnings: &mut Warnings,
    ) -> Result<Scan, Fault> {
        if self.repeats.is_some() {
            let mut scan = self.decode(message, usize::MAX, points, warnings)?;
            self.repeats.iter_mut().for_each(|repeats| repeats.remove_from(&mut scan.points));
            if detail.every_point {
                scan.dense = scan.points.clone();
            }
            return Ok(scan);
        }
        if !detail.every_point {
            return self.decode(message, detail.most_points, points, warnings);
        }
        // The odometry must get the same sample either way. So the bytes are read once, and sampled anew if need be.
        let mut bytes = message.data.read(0, message.data.size())?;
        let message = &mut Message { recorded: message.recorded, form: message.form, data: &mut bytes };
        let scan = self.decode(message, detail.most_points, points, warnings)?;
        if Cloud::parse(self.kind, message)?.len() <= detail.most_points {
            dense.clone_from(&scan.points);
        } else {
            *dense = self.decode(message, usize::MAX, dense, &mut Warnings::default())?.points;
        }
        Ok(Scan { dense: std::mem::take(dense), ..scan })
    }

    /// Decodes `most` of the cloud's points, or fewer, into `points`, which the scan takes over.
    fn decode(
        &mut self,
        message: &mut Message,
        most: usize,
        points: &mut Vec<Point>,
        warnings: &mut Warnings,
    ) -> Result<Scan, Fault> {
        let mut cloud = Cloud::parse(self.kind, message)?;
        cloud.sample(most);
        let Some(mut layout) = cloud.layout else {
            let stamp = self.stream.repaired(cloud.stamp, message.recorded);
            return Ok(Scan { stamp, start: stamp, end: stamp, ..Scan::default() });
        };
        layout.scale = self.unit.metres();
        if (layout.time, layout.nanoseconds) != (self.layout.time, self.layout.nanoseconds) {
            // The driver was restarted with another point type.
            let spread = Spread::of(cloud.stamp, &Sample::of(&cloud, &layout, message)?.ticks);
            if let Some(clock) = TimeField::infer(spread.as_slice(), self.stream.period) {
                self.layout = layout;
                self.timing = Timing::Field(clock);
            } else {
                layout.time = None;
            }
        }
        if self.use_reflectivity {
            layout.intensity = layout.reflectivity;
        }
        let mut decoding = Decoding { cloud, layout, message, points, warnings };
        let turn = if self.is_in_pieces { self.stream.period } else { sweep_duration(self.stream.period) };
        match self.timing {
            Timing::Field(clock) => match decoding.timed(self, &clock)? {
                Some(scan) => Ok(scan),
                None => decoding.untimed(self, None, clock.header_place, turn),
            },
            Timing::Sweep(order, stamp) => match stamp.phase() {
                Some(place) => decoding.untimed(self, Some(order), place, turn),
                None => decoding.untimed(self, Some(Order::Listed), 0.0, 0.0),
            },
        }
    }
}

impl Decoding<'_, '_> {
    /// `None` if this cloud's times are of no use.
    fn timed(&mut self, lidar: &Lidar, clock: &TimeField) -> Result<Option<Scan>, Fault> {
        if self.layout.time.is_none() {
            return Ok(None);
        }
        let (mut stamp, mut tally) = match clock.origin {
            Origin::Header => (self.cloud.stamp, self.gather(clock, 0.0, 0.0)?),
            Origin::Epoch => self.gather_absolute(lidar, clock)?,
            Origin::Unrelated => {
                let middle = self.middle_ticks()?;
                (self.cloud.stamp, self.gather(clock, middle, 0.0)?)
            }
        };
        if tally.latest - tally.earliest > STRETCH * clock.duration {
            let before = self.points.len();
            (tally.earliest, tally.latest) = keep_densest(self.points, STRETCH * clock.duration);
            tally.strays += before - self.points.len();
        }
        if tally.latest <= tally.earliest
            && self.points.len() + tally.strays >= MIN_POINTS
            && !lidar.is_in_pieces
        {
            return Ok(None);
        }
        let (mut earliest, mut latest) =
            if tally.earliest <= tally.latest { (tally.earliest, tally.latest) } else { (0.0, 0.0) };
        if clock.origin == Origin::Unrelated {
            let header = earliest + clock.header_place * (latest - earliest);
            self.points.iter_mut().for_each(|point| point.time -= header as f32);
            earliest -= header;
            latest -= header;
        }
        if clock.origin != Origin::Epoch {
            stamp = self.stamp(lidar, latest);
        }
        if tally.strays > 0 {
            self.warnings.at(WarningCode::BadPointTime, stamp, STRAY_TIMES);
        }
        Ok(Some(self.scan(stamp, earliest, latest)))
    }

    /// Gathers a sweep that lies within `slack` seconds of the time `base`, which is in ticks.
    fn gather(&mut self, clock: &TimeField, base: f64, slack: f64) -> Result<Tally, Fault> {
        let scale = TimeScale { base, unit: clock.unit, reach: slack + REACH * clock.duration };
        gather(&self.cloud, &self.layout, self.message.data, Some(scale), self.points)
    }

    /// Gathers around the header's stamp or, if no point is near that, around a stamp of their own.
    fn gather_absolute(&mut self, lidar: &Lidar, clock: &TimeField) -> Result<(Timestamp, Tally), Fault> {
        let around = |this: &mut Self, stamp: Timestamp| {
            let base = stamp.seconds() / clock.unit;
            let mut tally = this.gather(clock, base, SAME_CLOCK)?;
            let rounding = clock.instant(base).since(stamp);
            tally.earliest += rounding;
            tally.latest += rounding;
            Ok((stamp, tally))
        };
        if lidar.stream.is_stamped {
            let (stamp, tally) = around(self, self.cloud.stamp)?;
            if !self.points.is_empty() || tally.strays == 0 {
                return Ok((stamp, tally));
            }
        }
        let middle = self.middle_ticks()?;
        let stamp = lidar.stream.repaired(clock.instant(middle), self.message.recorded);
        self.warnings.at(WarningCode::BadStamp, stamp, POINT_STAMP);
        around(self, stamp)
    }

    /// Without an `order`, the topic has point times as a rule, and this cloud is the exception.
    fn untimed(&mut self, lidar: &Lidar, order: Option<Order>, place: f64, turn: f64) -> Result<Scan, Fault> {
        gather(&self.cloud, &self.layout, self.message.data, None, self.points)?;
        let (earliest, latest) = (-place * turn, (1.0 - place) * turn);
        let stamp = self.stamp(lidar, latest);
        let order = order.unwrap_or_else(|| {
            if !self.points.is_empty() {
                self.warnings.at(WarningCode::NoPointTime, stamp, NO_TIMES);
            }
            if lidar.is_livox() { Order::Listed } else { Order::of(self.cloud.shape(), self.points) }
        });
        order.set_times(self.cloud.shape(), self.points, place as f32, turn as f32);
        Ok(self.scan(stamp, earliest, latest))
    }

    /// The header's stamp or, if that is zero, one for a sweep that ends `latest` seconds after it.
    fn stamp(&mut self, lidar: &Lidar, latest: f64) -> Timestamp {
        let mut stamp = lidar.stream.repaired(self.cloud.stamp, self.message.recorded);
        if stamp != self.cloud.stamp {
            if !lidar.stream.is_stamped {
                stamp = stamp.plus(-latest); // a cloud is sent once its sweep is over
            }
            self.warnings.at(WarningCode::BadStamp, stamp, ZERO_STAMP);
        }
        stamp
    }

    /// The median time of the returns.
    fn middle_ticks(&mut self) -> Result<f64, Fault> {
        Ok(quantile(Sample::of(&self.cloud, &self.layout, self.message)?.ticks, 0.5).unwrap_or(0.0))
    }

    fn scan(&mut self, stamp: Timestamp, earliest: f64, latest: f64) -> Scan {
        Scan {
            stamp,
            start: stamp.plus(earliest),
            end: stamp.plus(latest),
            points: std::mem::take(self.points),
            ..Scan::default()
        }
    }
}

/// Keeps the points in the busiest `window` seconds, and returns their earliest and latest time.
fn keep_densest(points: &mut Vec<Point>, window: f64) -> (f64, f64) {
    let mut times: Vec<f32> = points.iter().map(|point| point.time).collect();
    times.sort_unstable_by(f32::total_cmp);
    times.dedup(); // so that a heap of points stuck at one wrong time does not win
    let run =
        |first: usize| &times[first..times.partition_point(|&time| time <= times[first] + window as f32)];
    let Some(run) = (0..times.len()).rev().map(run).max_by_key(|run| run.len()) else { return (0.0, 0.0) };
    let (earliest, latest) = (run[0], run[run.len() - 1]);
    points.retain(|point| (earliest..=latest).contains(&point.time));
    (earliest.into(), latest.into())
}
