//! Checks a pass's first poses against what was assumed of the rig: its calibration, and which way is up.

use nalgebra::{UnitQuaternion, Vector3};

use crate::calibration::{Agreement, Check};
use crate::geometry::{Pose, Timestamp};
use crate::odometry::Registration;

/// Gravity is known well after this many scans with the IMU.
const SCANS_TO_LEVEL: usize = 50;
/// A world that is tilted by more than this is levelled, rad. An accelerometer's bias can feign less.
const MOST_TILT: f64 = 0.025;

/// Why a run begins again.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Revision {
    /// The sensors disagree from this time on.
    Calibrate(Timestamp),
    /// The world was tilted: the IMU began late, or the start misled. With this first pose its z points up.
    Level(Pose),
    /// Nothing was wrong, and the next pass need not check again.
    #[cfg(feature = "bag")]
    Confirm,
}

#[derive(Debug)]
pub(crate) struct Validation {
    /// `None` once the sensors are known to agree.
    check: Option<Check>,
    /// `None` once the world is known to be level.
    levelling: Option<Levelling>,
}

#[derive(Debug, Default)]
struct Levelling {
    first_pose: Option<Pose>,
    inertial_scans: usize,
    /// In the world's frame.
    up: Option<Vector3<f64>>,
}

impl Levelling {
    fn revision(&self) -> Option<Revision> {
        let upside_down = UnitQuaternion::from_euler_angles(std::f64::consts::PI, 0.0, 0.0);
        let level = UnitQuaternion::rotation_between(&self.up?, &Vector3::z()).unwrap_or(upside_down);
        let mut pose = self.first_pose?.isometry();
        pose.rotation = level * pose.rotation;
        (level.angle() > MOST_TILT).then(|| Revision::Level(Pose::from_isometry(&pose)))
    }
}

impl Validation {
    pub fn new(check: Option<Check>, may_be_tilted: bool) -> Self {
        Self { check, levelling: may_be_tilted.then(Levelling::default) }
    }

    pub fn is_over(&self) -> bool {
        self.check.is_none() && self.levelling.is_none()
    }

    pub fn add(&mut self, registration: &Registration) -> Option<Revision> {
        match self.check.as_mut().and_then(|check| check.add(registration)) {
            Some(Agreement::Disagree(from)) => return Some(Revision::Calibrate(from)),
            Some(Agreement::Agree) => self.check = None,
            None => {}
        }
        // Always from the same scan, so that a run with the calibration given repeats one that found it.
        let levelling = self.levelling.as_mut()?;
        if levelling.inertial_scans < SCANS_TO_LEVEL {
            levelling.first_pose.get_or_insert_with(|| registration.start_pose());
            levelling.inertial_scans += usize::from(!registration.imu.is_empty());
            levelling.up = registration.up;
        }
        self.levelling.take_if(|it| it.inertial_scans == SCANS_TO_LEVEL && self.check.is_none())?.revision()
    }

    /// The last word, at the end of the input.
    pub fn finish(&self) -> Option<Revision> {
        match self.check.as_ref().map(Check::finish) {
            Some(Agreement::Disagree(from)) => Some(Revision::Calibrate(from)),
            _ => self.levelling.as_ref()?.revision(),
        }
    }
}
