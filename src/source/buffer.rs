//! Pushed messages, kept for a while so that they can be read again.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;

use super::{Detail, Findings, Reader, Source, Stamps, Stream};
use crate::conditioning::{
    AccelUnit, GyroUnit, ImuUnits, MIN_POINTS, Order, PointTiming, ScanStamp, sweep_duration,
};
use crate::geometry::{ImuSample, Pose, Scan, Timestamp};
use crate::settings::Settings;
use crate::warning::{WarningCode, Warnings};

const POINTS_TO_PROBE: usize = 20_000;

/// Messages as they were pushed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Messages {
    pub scans: VecDeque<Scan>,
    pub imu: VecDeque<ImuSample>,
    /// What was found where they come from, if that says how the sensors are mounted.
    pub mounted: Option<Findings>,
}

#[derive(Debug)]
pub(crate) struct Buffer {
    /// Shared only while a calibration tries another way to read them.
    messages: Arc<Messages>,
    findings: Findings,
    units: Option<ImuUnits>,
    order: Order,
    warnings: Warnings,
}

impl Buffer {
    /// Finds the units and the point times from the `messages` so far.
    pub fn probe(messages: Arc<Messages>, settings: &Settings) -> Self {
        let lidar = stream("scans", messages.scans.iter().map(Scan::stamp));
        let units =
            ImuUnits::detect(messages.imu.clone().into(), settings.imu_accel_unit, settings.imu_gyro_unit)
                .filter(|_| settings.uses_imu());
        let imu = units.map(|_| stream("imu", messages.imu.iter().map(|sample| sample.time)));
        // With no record times to go by, unrelated clocks are taken to have begun together.
        let imu = imu.map(|imu| Stream { delay: lidar.first_stamp.since(imu.first_stamp), ..imu });

        let untimed = messages
            .scans
            .iter()
            .find(|scan| scan.points.len() >= MIN_POINTS)
            .filter(|it| it.start == it.end);
        let order = untimed.map_or(Order::Unknown, |scan| Order::of([scan.points.len(), 1], &scan.points));
        let timing = match (untimed, settings.scan_stamp, order) {
            (None, ..) => PointTiming::Measured,
            (_, ScanStamp::Instant, _) | (_, ScanStamp::Auto, Order::Unknown) => PointTiming::Instant,
            (_, ScanStamp::Auto, _) => PointTiming::FromAzimuth { stamp: ScanStamp::Middle },
            (_, stamp, _) => PointTiming::FromAzimuth { stamp },
        };

        let first_points = messages.scans.iter().flat_map(Scan::points).step_by(7).take(POINTS_TO_PROBE);
        let point_unit = settings.point_unit.or_detect(first_points.map(|point| point.position));

        let mut warnings = Warnings::default();
        point_unit.warn(&mut warnings);
        units.iter().for_each(|units| units.warn(false, &mut warnings));
        if timing != PointTiming::Measured {
            let remedy =
                if timing == PointTiming::Instant { "are not deskewed" } else { "got them from azimuth" };
            warnings.note(
                WarningCode::NoPointTime,
                &format!("scans have no point times, and {remedy} (override: scan_stamp)"),
            );
        }
        let mounted = messages.mounted.as_ref();
        let findings = Findings {
            lidar,
            imu,
            timing,
            point_unit,
            other_lidars: mounted.map(|it| it.other_lidars.clone()).unwrap_or_default(),
            lidar_in_imu: mounted.map_or(Pose::IDENTITY, |it| it.lidar_in_imu),
            mounting_source: mounted.map_or("default", |it| it.mounting_source),
            accel_unit: units.map_or(AccelUnit::Auto, |units| units.accel),
            gyro_unit: units.map_or(GyroUnit::Auto, |units| units.gyro),
        };
        Self { messages, findings, units, order, warnings }
    }

    pub fn messages(&self) -> &Arc<Messages> {
        &self.messages
    }

    pub fn messages_mut(&mut self) -> &mut Messages {
        Arc::make_mut(&mut self.messages)
    }

    /// `scan` in metres, and with point times if it lacks them.
    pub fn conditioned(&self, mut scan: Scan) -> Scan {
        let metres = self.findings.point_unit.metres();
        if metres != 1.0 {
            scan.points
                .iter_mut()
                .chain(&mut scan.dense)
                .for_each(|point| point.position = point.position.map(|x| x * metres));
        }
        if let PointTiming::FromAzimuth { stamp } = self.findings.timing
            && let Some(phase) = stamp.phase().filter(|_| scan.start == scan.end)
        {
            let duration = sweep_duration(self.findings.lidar.period);
            self.order.set_times([scan.points.len(), 1], &mut scan.points, phase as f32, duration as f32);
            (scan.start, scan.end) =
                (scan.stamp.plus(-phase * duration), scan.stamp.plus((1.0 - phase) * duration));
        }
        scan
    }

    /// `sample` in SI units; `None` if the IMU is not used.
    pub fn converted(&self, sample: ImuSample) -> Option<ImuSample> {
        self.units.map(|units| units.to_si(sample))
    }
}

fn stream(name: &str, times: impl ExactSizeIterator<Item = Timestamp>) -> Stream {
    let (mut stamps, count) = (Stamps::default(), times.len() as u64);
    times.for_each(|time| stamps.add(time, time));
    stamps.stream(name, count)
}

impl Source for Buffer {
    type Error = Infallible;

    fn findings(&self) -> &Findings {
        &self.findings
    }

    fn warnings(&self) -> &Warnings {
        &self.warnings
    }

    fn reopen(&self, settings: &Settings) -> Result<Self, Infallible> {
        Ok(Self::probe(self.messages.clone(), settings))
    }

    fn scan_reader(&self, _: Detail) -> impl Reader<Scan, Infallible> {
        self.messages.scans.iter().map(|scan| Ok(self.conditioned(scan.clone())))
    }

    fn imu_reader(&self) -> Option<impl Reader<ImuSample, Infallible>> {
        self.units.map(|units| self.messages.imu.iter().map(move |&sample| Ok(units.to_si(sample))))
    }
}

impl<T, I: Iterator, F: FnMut(I::Item) -> Result<T, Infallible>> Reader<T, Infallible>
    for std::iter::Map<I, F>
{
}
