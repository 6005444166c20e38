//! Checks a pass's first poses against what was assumed of the rig: its calibration, and which way is up.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use crate::calibration::{Agreement, Check};
use crate::geometry::{Pose, SteadyTime};
use crate::odometry::Registration;
use crate::rig::{ImuParts, Rig};

/// Gravity is known well after this many scans with the IMU.
const SCANS_TO_LEVEL: usize = 50;
/// A world that is tilted by more than this is levelled, rad. An accelerometer's bias can feign less.
const MOST_TILT: f64 = 0.025;
/// The sensors disagree if this many scans do not fit where the IMU puts them.
const MISFITS: usize = 5;

/// Why the scans must be tracked again.
#[derive(Debug, Clone, Copy)]
pub(super) enum Fault {
    /// From this time on.
    SensorsDisagree(SteadyTime),
    /// The sensors still disagree after a calibration, from this time on.
    CalibrationFails(SteadyTime),
    /// The IMU began late, or the start misled. Holds `level_from_world`, and the level first pose.
    Tilted(Pose, Pose),
}

/// How much is still in question.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Scope {
    Everything,
    /// Whether the scans fit after a calibration.
    Calibration,
    Level,
}

#[derive(Debug)]
pub(super) struct Validation {
    scope: Scope,
    /// `None` once the sensors are known to agree.
    check: Option<Check>,
    misfits: usize,
    first_time: Option<SteadyTime>,
    /// `None` once the world is known to be level.
    levelling: Option<Levelling>,
    fault: Option<Fault>,
}

#[derive(Debug, Default)]
struct Levelling {
    first_pose: Option<Pose>,
    inertial_scans: usize,
    /// In the world's frame.
    up: Option<Vector3<f64>>,
}

impl Levelling {
    /// Always up to the same scan, so that a run with the calibration given repeats one that found it.
    fn add(&mut self, registration: &Registration) {
        if !self.is_complete() {
            self.first_pose.get_or_insert_with(|| registration.start_pose());
            self.inertial_scans += usize::from(!registration.imu.is_empty());
            self.up = registration.up;
        }
    }

    fn is_complete(&self) -> bool {
        self.inertial_scans == SCANS_TO_LEVEL
    }

    fn fault(self) -> Option<Fault> {
        let upside_down = UnitQuaternion::from_euler_angles(std::f64::consts::PI, 0.0, 0.0);
        let level = UnitQuaternion::rotation_between(&self.up?, &Vector3::z()).unwrap_or(upside_down);
        let mut pose = self.first_pose?.isometry();
        pose.rotation = level * pose.rotation;
        let level_from_world = Pose::from_isometry(&Isometry3::from_parts(Default::default(), level));
        (level.angle() > MOST_TILT).then(|| Fault::Tilted(level_from_world, Pose::from_isometry(&pose)))
    }
}

impl Validation {
    pub fn new(rig: &Rig) -> Self {
        Self::with_scope(rig, Scope::Everything)
    }

    pub fn of_calibration(rig: &Rig) -> Self {
        Self::with_scope(rig, Scope::Calibration)
    }

    pub fn of_level(rig: &Rig) -> Self {
        Self::with_scope(rig, Scope::Level)
    }

    fn with_scope(rig: &Rig, scope: Scope) -> Self {
        let needs_check = rig.uses_imu() && scope == Scope::Everything;
        Self {
            scope,
            check: needs_check.then(|| Check::new(rig.hypothesis.lidar_in_imu)),
            misfits: 0,
            first_time: None,
            levelling: (rig.hypothesis.imu_parts == ImuParts::Both).then(Levelling::default),
            fault: None,
        }
    }

    /// Forgets the poses so far.
    pub fn restart(&mut self, rig: &Rig) {
        *self = Self::with_scope(rig, self.scope);
    }

    pub fn is_over(&self) -> bool {
        self.check.is_none() && self.levelling.is_none()
    }

    pub fn add(&mut self, registration: &Registration) {
        if let Some(levelling) = &mut self.levelling {
            levelling.add(registration);
        }
        if registration.imu.is_empty() {
            return;
        }
        let first_time = *self.first_time.get_or_insert(registration.scan.start);
        self.misfits += usize::from(registration.context.refutes_imu || !registration.estimate.trusted);
        let has_misfits = self.misfits >= MISFITS;
        if let Some(check) = &mut self.check {
            let agreement = check.add(registration);
            let is_refuted = has_misfits || registration.context.imu_is_suspect;
            self.conclude_check(if is_refuted { Some(Agreement::Disagree) } else { agreement });
        } else if has_misfits && self.scope == Scope::Calibration {
            self.fault = Some(Fault::CalibrationFails(first_time));
        }
    }

    /// What the poses so far have shown to be wrong. If they are the last, that is the last word.
    pub fn take_fault(&mut self, is_last: bool) -> Option<Fault> {
        if is_last {
            self.conclude_check(self.check.as_ref().map(Check::finish));
        }
        if self.fault.is_some() || self.check.is_some() {
            return self.fault.take();
        }
        self.levelling.take_if(|levelling| is_last || levelling.is_complete())?.fault()
    }

    fn conclude_check(&mut self, agreement: Option<Agreement>) {
        let Some(agreement) = agreement else { return };
        let start = self.check.take().and_then(|check| check.start());
        if agreement == Agreement::Disagree {
            self.fault = start.map(Fault::SensorsDisagree);
        }
    }
}
