//! Gives each scan the IMU samples that cover it.

use super::ImuIntake;
use crate::geometry::{ImuMeasurement, SteadyTime};
use crate::warning::{WarningCode, Warnings};

#[derive(Debug)]
pub(crate) struct Pairing {
    /// Seconds added to the IMU's times.
    imu_time_offset: f64,
    previous_end: Option<SteadyTime>,
    has_had_imu: bool,
    holes: Warnings,
}

impl Pairing {
    pub fn new(imu_time_offset: f64) -> Self {
        Self { imu_time_offset, previous_end: None, has_had_imu: false, holes: Warnings::default() }
    }

    /// Whether the IMU has yet to reach `end`.
    pub fn must_wait(&self, imu: &ImuIntake, end: SteadyTime) -> bool {
        !imu.has_passed(self.on_imu_clock(end))
    }

    /// The samples from the previous scan's end to this one's, on the LiDAR's clock; none if the IMU has a hole there.
    pub fn pair(&mut self, imu: &ImuIntake, start: SteadyTime, end: SteadyTime) -> Vec<ImuMeasurement> {
        let from = self.previous_end.replace(end).map_or(start, |previous| previous.min(start));
        let samples = imu.covering(self.on_imu_clock(from), self.on_imu_clock(end));
        if samples.is_empty() {
            let text = "the IMU has a hole, so scans were registered LiDAR-only";
            self.holes.during(WarningCode::ImuGap, start, end, text);
        }
        self.has_had_imu |= !samples.is_empty();
        samples.into_iter().map(|sample| self.on_lidar_clock(sample)).collect()
    }

    /// The samples that the next scan may need, and all later ones, on the LiDAR's clock.
    pub fn pending(&self, imu: &ImuIntake) -> Vec<ImuMeasurement> {
        let Some(end) = self.previous_end else { return Vec::new() };
        imu.since(self.on_imu_clock(end)).map(|sample| self.on_lidar_clock(sample)).collect()
    }

    pub fn on_imu_clock(&self, time: SteadyTime) -> SteadyTime {
        time.plus(-self.imu_time_offset)
    }

    pub fn warnings(&self, imu: &ImuIntake) -> Warnings {
        if self.has_had_imu || self.previous_end.is_none() {
            return self.holes.clone();
        }
        let cause = if imu.is_empty() { "there are no IMU samples" } else { "no IMU samples cover any scan" };
        let mut warnings = Warnings::default();
        warnings.note(WarningCode::ImuMissing, &format!("{cause}, so the odometry is LiDAR-only"));
        warnings
    }

    fn on_lidar_clock(&self, sample: ImuMeasurement) -> ImuMeasurement {
        ImuMeasurement { time: sample.time.plus(self.imu_time_offset), ..sample }
    }
}
