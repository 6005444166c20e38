//! The LiDAR's poses over the first stretch of motion.

use nalgebra::Isometry3;

use crate::geometry::SteadyTime;
use crate::odometry::Registration;

/// While the LiDAR has not yet moved, only this many poses are kept.
const STILL_POSES: usize = 10;
/// The rig has moved once it is this far from the first pose: m, rad.
const MOVED_METRES: f64 = 0.2;
const MOVED_RADIANS: f64 = 0.05;

#[derive(Debug, Clone, Default)]
pub(crate) struct Track {
    /// `world_from_lidar` in the middle of each sweep, or `None` where tracking was lost.
    pub(super) poses: Vec<(SteadyTime, Option<Isometry3<f64>>)>,
    has_moved: bool,
    /// The sum of how well each scan fitted, and the count of scans.
    fit: (f64, usize),
    /// Scans in which the scene left a direction open.
    weak_scans: usize,
}

impl Track {
    /// Calibration uses this many poses: half a minute at 10 Hz.
    pub const FULL: usize = 300;

    pub fn add(&mut self, registration: &Registration) {
        let (time, pose) = registration.middle();
        // A pose that the scene has left open says nothing of the other sensors.
        let is_held = registration.estimate.trusted && !registration.estimate.weak_geometry;
        let pose = is_held.then(|| pose.isometry());
        self.poses.push((time, pose));
        // A scan that fits only without the IMU, or against it, is no credit to a hypothesis that has one.
        if !registration.context.refutes_imu && !registration.context.imu_is_suspect {
            self.fit.0 += registration.context.closeness;
        }
        self.fit.1 += 1;
        self.weak_scans += usize::from(registration.estimate.weak_geometry);
        let step = self.poses[0].1.zip(pose).map(|(first, last)| first.inv_mul(&last));
        self.has_moved |= step.is_none_or(|it| {
            it.translation.vector.norm() > MOVED_METRES || it.rotation.angle() > MOVED_RADIANS
        });
        if !self.has_moved && self.poses.len() > STILL_POSES {
            self.poses.remove(0);
        }
    }

    pub fn len(&self) -> usize {
        self.poses.len()
    }

    /// The times of the first and last pose.
    pub fn span(&self) -> Option<(SteadyTime, SteadyTime)> {
        Some((self.poses.first()?.0, self.poses.last()?.0))
    }

    pub fn has_moved(&self) -> bool {
        self.has_moved
    }

    /// How closely the scans' points lay on the map, from 0 to 1.
    pub fn fit(&self) -> f64 {
        self.fit.0 / self.fit.1.max(1) as f64
    }

    /// Whether it may have slid along a direction that few surfaces face.
    pub fn is_weak(&self) -> bool {
        3 * self.weak_scans > self.fit.1
    }

    pub fn delay(&mut self, seconds: f64) {
        self.poses.iter_mut().for_each(|(time, _)| *time = time.plus(seconds));
    }

    pub fn scale(&mut self, factor: f64) {
        self.poses.iter_mut().flat_map(|(_, pose)| pose).for_each(|pose| pose.translation.vector *= factor);
    }

    /// Every set of `N` poses that are `step` scans apart, with no loss of tracking among them.
    pub(super) fn runs<const N: usize>(
        &self,
        step: usize,
    ) -> impl Iterator<Item = [(SteadyTime, Isometry3<f64>); N]> {
        let unbroken =
            self.poses.windows((N - 1) * step + 1).filter(|run| run.iter().all(|(_, pose)| pose.is_some()));
        unbroken
            .map(move |run| std::array::from_fn(|i| (run[i * step].0, run[i * step].1.unwrap_or_default())))
    }
}
