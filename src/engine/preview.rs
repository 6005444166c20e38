//! Rough poses for the first scans, while the engine waits for enough of them to solve its start.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use crate::geometry::{ImuSample, Pose, Scan, Timestamp, levelled};
use crate::odometry::{Odometry, OdometryOptions};
use crate::settings::Settings;

/// A LiDAR-only odometry that starts from two scans, in a world that the accelerometer levels.
#[derive(Debug)]
pub(super) struct Preview {
    odometry: Odometry,
    /// How many scans it has had.
    seen: usize,
    world_from_first: Pose,
    latest: (Timestamp, Pose),
}

impl Preview {
    pub fn new(settings: &Settings, first: &Scan, samples: &[ImuSample]) -> Self {
        let mut settings = settings.clone();
        settings.imu_topic = Some("none".into());
        let options = OdometryOptions { start_scans: 2, ..settings.odometry_options() };
        let force: Vector3<f64> = samples.iter().map(|sample| Vector3::from(sample.accel)).sum();
        let up = options.imu_from_lidar.isometry().inverse_transform_vector(&force);
        let level = if up.norm().is_normal() { levelled(&up, 0.0) } else { UnitQuaternion::identity() };
        let world_from_first = Pose::from_isometry(&Isometry3::from_parts(Default::default(), level));
        let odometry = Odometry::with_options(options, settings.sync_options());
        Self { odometry, seen: 0, world_from_first, latest: (first.end(), world_from_first) }
    }

    /// The newest pose. `scans` are all since the first.
    pub fn follow(&mut self, scans: &[Scan]) -> (Timestamp, Pose) {
        scans.iter().skip(self.seen).for_each(|scan| self.odometry.push_scan(scan.clone()));
        self.seen = self.seen.max(scans.len());
        while let Some(registration) = self.odometry.pop() {
            self.latest =
                (registration.estimate.time, self.world_from_first * registration.estimate.world_from_lidar);
        }
        self.latest
    }
}
