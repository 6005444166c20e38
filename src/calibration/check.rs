//! Watches an ordinary run for signs that the IMU and the LiDAR disagree. It changes nothing.

use nalgebra::{UnitQuaternion, Vector3};

use super::accelerations::Accelerations;
use super::evidence::{Evidence, OFFSET};
use super::is_gross;
use super::track::Track;
use super::turns::Turns;
use crate::geometry::{ImuMeasurement, Pose, SteadyTime};
use crate::odometry::Registration;

/// The first test comes at this many poses, and each later one at twice as many. Only later ones
/// are long enough to confirm the accelerometer.
const FIRST_TEST: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Agreement {
    /// The sensors agree, as far as the motion shows.
    Agree,
    Disagree,
}

#[derive(Debug)]
pub(crate) struct Check {
    imu_from_lidar: UnitQuaternion<f64>,
    lever: Vector3<f64>,
    track: Track,
    /// On the LiDAR's clock.
    imu: Vec<ImuMeasurement>,
    next_test: usize,
}

impl Check {
    pub fn new(lidar_in_imu: Pose) -> Self {
        let imu_from_lidar = lidar_in_imu.isometry().rotation;
        Self {
            imu_from_lidar,
            lever: lidar_in_imu.translation.into(),
            track: Track::default(),
            imu: Vec::new(),
            next_test: FIRST_TEST,
        }
    }

    /// When the motion began that it goes by.
    pub fn start(&self) -> Option<SteadyTime> {
        Some(self.track.span()?.0)
    }

    /// Takes a scan that has IMU samples. `None` until the motion has shown enough.
    pub fn add(&mut self, registration: &Registration) -> Option<Agreement> {
        self.track.add(registration);
        let start = self.start()?;
        let latest = self.imu.last().map(|sample| sample.time);
        self.imu.extend(registration.imu.iter().filter(|sample| Some(sample.time) > latest));
        self.imu.drain(..self.imu.partition_point(|sample| start.since(sample.time) > 1.0));
        if self.track.len() >= Track::FULL {
            return Some(self.finish());
        }
        if self.track.len() < self.next_test {
            return None;
        }
        self.next_test *= 2;
        self.test()
    }

    /// The verdict when no more scans will come.
    pub fn finish(&self) -> Agreement {
        self.test().unwrap_or(Agreement::Agree)
    }

    fn test(&self) -> Option<Agreement> {
        let turns = Turns::of(&self.track);
        let fit = turns.refine(&self.imu, 0.0, self.imu_from_lidar, 2)?;
        let rotation =
            Evidence::of_rotation(self.imu_from_lidar, fit.imu_from_lidar, &fit.rotation_covariance);
        let accelerations = Accelerations::of(&self.track, &self.imu, &fit.completed_by(self.imu_from_lidar));
        let is_refuted = |accelerations: &Accelerations| {
            let lever = accelerations
                .lever()
                .map(|(lever, covariance)| Evidence::of_lever(self.lever, lever, &covariance));
            lever.is_some_and(|lever| lever.contradicts)
                || accelerations
                    .residuals()
                    .is_some_and(|it| it.refutes_signs() || it.missing_scale().is_some())
        };
        if accelerations.as_ref().is_some_and(is_refuted)
            || is_gross(fit.error, turns.spread())
            || rotation.contradicts
            || OFFSET.contradicts(fit.offset, fit.offset_deviation)
        {
            return Some(Agreement::Disagree);
        }
        (self.track.len() > FIRST_TEST && rotation.unseen.is_empty() && OFFSET.reveals(fit.offset_deviation))
            .then_some(Agreement::Agree)
    }
}
