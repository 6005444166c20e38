//! How far the odometry may have drifted, from scan to scan. Corrections are spread in proportion to that.

use std::ops::{Add, Sub};

use nalgebra::Isometry3;
use serde::{Deserialize, Serialize};

use crate::geometry::{Pose, SteadyTime};
use crate::odometry::Registration;

/// For each metre that is tracked, and for each radian.
const PER_METRE: Drift = Drift { position: 0.004, rotation: 1e-4 };
const PER_RADIAN: Drift = Drift { position: 0.005, rotation: 1e-3 };
/// Added for each metre along which the scene left a direction open.
const PER_DEGENERATE_METRE: Drift = Drift { position: 0.01, rotation: 0.0 };
/// For each second of predicted poses: with the IMU, and without.
const PER_BLIND_SECOND: [Drift; 2] =
    [Drift { position: 0.5, rotation: 0.01 }, Drift { position: 3.0, rotation: 0.3 }];
/// For a pose that a search found, but is not sure of.
const AMBIGUOUS: Drift = Drift { position: 0.5, rotation: 0.03 };

/// About one standard deviation of the error between two poses. Drift is mostly bias, so it adds up linearly.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Drift {
    /// Metres.
    pub position: f64,
    /// Radians.
    pub rotation: f64,
}

impl Drift {
    /// Across a lost track: anything may have happened.
    pub const LOST: Self = Self { position: 1e5, rotation: 10.0 };
    /// The error of a pose that the user gives.
    pub const GUESS: Self = Self { position: 1.0, rotation: 0.1 };
    /// The error of a pose that registration has verified.
    pub const VERIFIED: Self = Self { position: 0.05, rotation: 0.003 };

    pub fn times(self, factor: f64) -> Self {
        Self { position: self.position * factor, rotation: self.rotation * factor }
    }

    pub fn is_lost(self) -> bool {
        self.position >= Self::LOST.position / 2.0
    }

    /// Whether registration alone can take it out.
    pub fn is_small(self) -> bool {
        self.position < 0.3 && self.rotation < 0.02
    }

    /// Whether it is no more than what a few submaps gather, so that they can be taken as one body.
    pub fn is_rigid(self) -> bool {
        self.times(0.3).is_small()
    }

    /// The most that it can plausibly be, with the error of the measurement that shows it.
    pub fn bound(self) -> Self {
        (self + Self::VERIFIED).times(if self.is_lost() { f64::INFINITY } else { 4.0 })
    }

    /// Whether it can explain the difference between two poses.
    pub fn explains(self, a: &Isometry3<f64>, b: &Isometry3<f64>) -> bool {
        let (between, bound) = (a.inv_mul(b), self.bound());
        between.translation.vector.norm() < bound.position && between.rotation.angle() < bound.rotation
    }
}

impl Add for Drift {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { position: self.position + other.position, rotation: self.rotation + other.rotation }
    }
}

impl Sub for Drift {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self + other.times(-1.0)
    }
}

/// One scan.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Link {
    pub time: SteadyTime,
    /// In the middle of the sweep.
    pub world_from_lidar: Isometry3<f64>,
    /// The drift since the first scan.
    pub drift: Drift,
    pub metres: f64,
}

/// Every scan so far.
#[derive(Debug, Clone, Default)]
pub(crate) struct Chain {
    pub links: Vec<Link>,
}

impl Chain {
    pub fn add(&mut self, registration: &Registration) {
        let ((time, pose), estimate) = (registration.middle(), &registration.estimate);
        let mut link = Link { time, world_from_lidar: pose.isometry(), drift: Drift::default(), metres: 0.0 };
        if let Some(last) = self.links.last() {
            let step = last.world_from_lidar.inv_mul(&link.world_from_lidar);
            let metres = step.translation.vector.norm();
            let only_if = |applies: bool, drift: Drift| drift.times(f64::from(applies));
            link.metres = last.metres + metres;
            link.drift = last.drift
                + PER_METRE.times(metres)
                + PER_RADIAN.times(step.rotation.angle())
                + only_if(estimate.weak_geometry, PER_DEGENERATE_METRE.times(metres))
                + only_if(
                    !estimate.trusted,
                    PER_BLIND_SECOND[usize::from(estimate.lidar_only)].times(time.since(last.time).abs()),
                )
                + only_if(registration.context.spread > AMBIGUOUS.position / 2.0, AMBIGUOUS)
                + only_if(registration.context.begins_map, Drift::LOST);
        }
        self.links.push(link);
    }

    /// Whether little of its drift comes from stretches that were open, blind or lost.
    pub fn is_well_held(&self) -> bool {
        self.links.last().is_some_and(|last| last.drift.position < 1.5 * PER_METRE.position * last.metres)
    }

    pub fn drift_between(&self, earlier: usize, later: usize) -> Drift {
        self.links[later].drift - self.links[earlier].drift
    }

    /// The correction of `scan`, from the `known` ones of some scans, in order. It multiplies poses from the left.
    pub fn correction(&self, known: &[(usize, Isometry3<f64>)], scan: usize) -> Isometry3<f64> {
        let next = known.partition_point(|&(at, _)| at <= scan);
        match (next.checked_sub(1).map(|last| known[last]), known.get(next)) {
            (Some((from, before)), Some(&(to, after))) => {
                let share =
                    self.drift_between(from, scan).position / self.drift_between(from, to).position.max(1e-9);
                let pose = self.links[scan].world_from_lidar;
                let between = (before * pose).try_lerp_slerp(&(after * pose), share, 1e-9);
                between.map_or(before, |between| between * pose.inverse())
            }
            (before, after) => before.or(after.copied()).map_or(Isometry3::identity(), |(_, only)| only),
        }
    }

    pub fn corrections(&self, known: &[(usize, Isometry3<f64>)]) -> Vec<Pose> {
        (0..self.links.len()).map(|scan| Pose::from_isometry(&self.correction(known, scan))).collect()
    }
}
