//! What a decoder does for a bag, for scans and samples that are pushed: it finds their units and point times.

use crate::conditioning::{
    AccelUnit, GyroUnit, ImuUnits, MIN_POINTS, Order, PointTiming, ScanStamp, sweep_duration,
};
use crate::geometry::{ImuSample, Pose, Scan, Timestamp};
use crate::rig::{Findings, Notes, Stamps, Stream};
use crate::settings::Settings;

const POINTS_TO_PROBE: usize = 20_000;

#[derive(Debug)]
pub(super) struct Probe {
    pub found: Findings,
    imu_units: Option<ImuUnits>,
    order: Order,
}

impl Probe {
    pub fn of_scans(scans: &[Scan], settings: &Settings) -> Self {
        let first_full = scans.iter().find(|scan| scan.points.len() >= MIN_POINTS);
        let untimed = first_full.filter(|scan| scan.start == scan.end);
        let order = untimed.map_or(Order::Unknown, |scan| Order::of([scan.points.len(), 1], &scan.points));
        let timing = match (untimed, settings.scan_stamp, order) {
            (None, ..) => PointTiming::Measured,
            (_, ScanStamp::Instant, _) | (_, ScanStamp::Auto, Order::Unknown) => PointTiming::Instant,
            (_, ScanStamp::Auto, _) => PointTiming::FromAzimuth { stamp: ScanStamp::Middle },
            (_, stamp, _) => PointTiming::FromAzimuth { stamp },
        };
        let time_field = if untimed.is_some() { "none in the scans" } else { "in the scans" };
        let points = scans.iter().flat_map(Scan::points).step_by(7).take(POINTS_TO_PROBE);
        let found = Findings {
            lidar: stream("scans", scans.iter().map(Scan::stamp)),
            imu: None,
            timing,
            point_unit: settings.point_unit.or_detect(points.map(|point| point.position)),
            other_lidars: Vec::new(),
            lidar_in_imu: Pose::IDENTITY,
            mounting_source: "default",
            accel_unit: AccelUnit::Auto,
            gyro_unit: GyroUnit::Auto,
            notes: Notes { time_field: time_field.into(), time_order: "azimuth", ..Notes::default() },
        };
        Self { found, imu_units: None, order }
    }

    /// False if the `samples` hold no values. With no record times to go by, clocks that differ are taken to have
    /// shown the first sample's stamp and `lidar_time` together.
    pub fn add_imu(&mut self, samples: &[ImuSample], lidar_time: Timestamp, settings: &Settings) -> bool {
        self.imu_units = ImuUnits::detect(samples.to_vec(), settings.imu_accel_unit, settings.imu_gyro_unit);
        let Some(units) = self.imu_units else { return false };
        let imu = stream("imu", samples.iter().map(|sample| sample.time));
        self.found.imu = Some(Stream { delay: lidar_time.since(imu.first_stamp), ..imu });
        self.found.accel_unit = units.accel;
        self.found.gyro_unit = units.gyro;
        true
    }

    /// `scan` in metres, and with point times if it lacks them.
    pub fn decode_scan(&self, mut scan: Scan) -> Scan {
        let metres = self.found.point_unit.metres();
        if metres != 1.0 {
            for point in &mut scan.points {
                point.position = point.position.map(|x| x * metres);
            }
        }
        if let PointTiming::FromAzimuth { stamp } = self.found.timing
            && let Some(phase) = stamp.phase()
            && scan.start == scan.end
        {
            let duration = sweep_duration(self.found.lidar.period);
            self.order.set_times([scan.points.len(), 1], &mut scan.points, phase as f32, duration as f32);
            scan.start = scan.stamp.plus(-phase * duration);
            scan.end = scan.stamp.plus((1.0 - phase) * duration);
        }
        scan
    }

    /// In SI units; `None` until an IMU has been found.
    pub fn imu_decoder(&self) -> Option<impl Fn(ImuSample) -> ImuSample> {
        self.imu_units.map(|units| move |sample| units.to_si(sample))
    }
}

fn stream(name: &str, times: impl ExactSizeIterator<Item = Timestamp>) -> Stream {
    let count = times.len() as u64;
    let mut stamps = Stamps::default();
    times.for_each(|time| stamps.add(time, time));
    stamps.stream(name, count)
}
