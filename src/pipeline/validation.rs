//! Checks a pass's first poses against what was assumed of the rig: its calibration, and which way is up.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use crate::calibration::{Agreement, Check};
use crate::geometry::{Pose, Timestamp};
use crate::odometry::Registration;

/// Gravity is known well after this many scans with the IMU.
const SCANS_TO_LEVEL: usize = 20;

/// Why a run begins again.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Revision {
    /// The sensors disagree from this time on.
    Calibrate(Timestamp),
    /// The IMU began late, and has now shown that this first pose makes the world's z point up.
    Level(Pose),
    /// Nothing was wrong, and the next pass need not check again.
    #[cfg(feature = "bag")]
    Confirm,
}

#[derive(Debug)]
pub(crate) struct Validation {
    /// `None` once the sensors are known to agree.
    check: Option<Check>,
    /// Scans with the IMU so far; `None` once the world is known to be level.
    levelling: Option<usize>,
    is_first_scan: bool,
}

impl Validation {
    pub fn new(check: Option<Check>, may_be_tilted: bool) -> Self {
        Self { check, levelling: may_be_tilted.then_some(0), is_first_scan: true }
    }

    pub fn is_over(&self) -> bool {
        self.check.is_none() && self.levelling.is_none()
    }

    pub fn add(&mut self, registration: &Registration) -> Option<Revision> {
        if std::mem::take(&mut self.is_first_scan) && !registration.imu.is_empty() {
            self.levelling = None;
        }
        match self.check.as_mut().and_then(|check| check.add(registration)) {
            Some(Agreement::Disagree(from)) => return Some(Revision::Calibrate(from)),
            Some(Agreement::Agree) => self.check = None,
            None => {}
        }
        let count = self.levelling.as_mut()?;
        *count += usize::from(!registration.imu.is_empty());
        if self.check.is_some() || *count < SCANS_TO_LEVEL {
            return None;
        }
        self.levelling = None;
        let upside_down = UnitQuaternion::from_euler_angles(std::f64::consts::PI, 0.0, 0.0);
        let level = UnitQuaternion::rotation_between(&registration.up?, &Vector3::z()).unwrap_or(upside_down);
        Some(Revision::Level(Pose::from_isometry(&Isometry3::from_parts(Default::default(), level))))
    }

    /// The last word, at the end of the bag.
    pub fn finish(&self) -> Option<Revision> {
        match self.check.as_ref()?.finish() {
            Agreement::Disagree(from) => Some(Revision::Calibrate(from)),
            Agreement::Agree => None,
        }
    }
}
