//! From messages to poses. `run`, [`Pipeline`], Python and the ROS 2 node only feed this.
//!
//! The engine tracks with the rig as it is believed to be, and tests that belief on the way. When the data refutes
//! it, the rig is revised and the scans are tracked again, from those that are kept in the `history`.

mod calibrate;
mod history;
mod pass;
mod pipeline;
mod preprocessor;
mod preview;
mod probe;
mod sweep_test;
mod trials;
mod validation;

use calibrate::Survey;
use pass::{Messages, Pass};
pub use pipeline::Pipeline;
pub(crate) use preprocessor::Preprocessor;
use sweep_test::{Outcome, SweepTest};
use trials::Trials;
use validation::{Fault, Validation};

use crate::geometry::{ImuSample, Pose, Timestamp};
use crate::odometry::{AidBuffer, Registration, Start, VoxelScan};
use crate::rig::{Findings, Hypothesis, Rig};
use crate::warning::Warnings;

/// A pass finds only a part of a large tilt, as it takes the rest for the accelerometer's bias. So the next is
/// checked too, up to this many times.
const MOST_LEVELLINGS: usize = 4;

/// What [`Pipeline::pop`] gives.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Update {
    /// A scan has been given its pose.
    Registered(Box<Registration>),
    /// The rig was not as it was taken to be. The scans that end after `from` are given again, with better poses.
    #[non_exhaustive]
    Restarted {
        /// Poses up to this instant stand.
        from: Timestamp,
    },
}

/// What kind of source feeds the engine.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Feed {
    /// Poses are wanted at once, so they go on LiDAR-only during a calibration.
    pub is_live: bool,
    /// An IMU that has not been found yet is waited for.
    pub awaits_imu: bool,
    /// How long a scan waits for the IMU, in seconds of sensor time.
    pub imu_wait: f64,
    /// Scans that may be given again keep all their points, up to this many bytes.
    pub kept_bytes: usize,
}

#[derive(Debug)]
enum Phase {
    /// The IMU is set aside until the motion has shown how it relates to the LiDAR.
    Calibrating(Box<Survey>),
    /// The rig is used as it is believed to be, and watched for signs that it is not so.
    Validating(Box<Validation>),
    /// No pose will be taken back.
    Tracking,
}

#[derive(Debug)]
pub(crate) struct Engine {
    feed: Feed,
    rig: Rig,
    messages: Messages,
    /// The aids' samples must come before the scans of their time.
    pub aids: AidBuffer,
    phase: Phase,
    /// Whether the clouds are deskewed already. It runs beside the first two phases.
    sweep_test: SweepTest,
    start: Start,
    /// How often the world has been found tilted.
    levellings: usize,
    pass: Pass,
}

impl Engine {
    pub fn new(rig: Rig, feed: Feed) -> Self {
        let mut engine = Self {
            feed,
            messages: Messages::default(),
            aids: AidBuffer::default(),
            phase: Phase::Tracking,
            sweep_test: SweepTest::new(&rig),
            start: Start::default(),
            levellings: 0,
            pass: Pass::new(&rig, rig.odometry_options(), Start::default(), 0),
            rig,
        };
        engine.begin_checks();
        engine.restart();
        engine
    }

    pub fn push_scan(&mut self, mut scan: VoxelScan) {
        self.aids.attach(&mut scan);
        self.messages.imu.follow_lidar(scan.clock_steps);
        self.messages.scans.push(scan);
    }

    /// `arrival` is on the recorder's clock, if there is one.
    pub fn push_imu(&mut self, sample: ImuSample, arrival: Option<Timestamp>) {
        self.messages.imu.push(sample, arrival);
    }

    pub fn finish_scans(&mut self) {
        self.messages.is_finished = true;
    }

    pub fn finish_imu(&mut self) {
        self.messages.imu.finish();
    }

    /// The step for one scan. `None` if more input is needed.
    pub fn pop(&mut self) -> Option<Update> {
        if self.revise_rig() {
            return Some(self.restart());
        }
        self.forget_old_messages();
        let mut registration = self.register_next()?;
        self.validate(&registration);
        self.place_in_time(&mut registration);
        self.messages.scans.record(self.pass.registered() - 1, &registration);
        Some(Update::Registered(Box::new(registration)))
    }

    /// Takes on an IMU that has appeared since the start.
    pub fn add_imu(&mut self, found: Findings) -> Update {
        let timing = self.rig.hypothesis.timing;
        self.rig = Rig::new(&self.rig.given, found);
        self.rig.hypothesis.timing = timing;
        self.begin_checks();
        self.restart()
    }

    pub fn rig(&self) -> &Rig {
        &self.rig
    }

    /// `time` is on the LiDAR's clock as that now runs.
    pub fn pose_at(&self, time: Timestamp) -> Option<Pose> {
        self.pass.pose_at(time, &self.messages.imu)
    }

    /// Whether the poses so far may yet be taken back.
    pub fn is_provisional(&self) -> bool {
        self.sweep_test.is_open() || !matches!(self.phase, Phase::Tracking)
    }

    /// The time of the last pose that no restart can reach.
    pub fn final_until(&self) -> Option<Timestamp> {
        Some(self.messages.scans.anchor()?.0)
    }

    /// Matches only this share of `points_per_scan`, until the next restart.
    pub fn set_point_share(&mut self, share: f64) {
        self.pass.estimator.point_share = share;
    }

    pub fn is_calibrating(&self) -> bool {
        matches!(self.phase, Phase::Calibrating(_))
    }

    pub fn warnings(&self) -> Warnings {
        let mut warnings = self.rig.warnings();
        warnings.merge(&self.messages.imu.warnings());
        warnings.merge(&self.pass.warnings(&self.messages.imu));
        warnings
    }

    fn begin_checks(&mut self) {
        if self.rig.needs_calibration() {
            self.begin_calibration(self.messages.scans.first());
        } else {
            self.phase = Phase::Validating(Validation::new(&self.rig).into());
        }
    }

    /// `from` is the number of the first scan to use.
    fn begin_calibration(&mut self, from: usize) {
        self.sweep_test.reopen_for_measured_times(&self.rig, from);
        self.phase = Phase::Calibrating(Survey::new(&self.rig, from).into());
    }

    /// Acts on what the scans so far have shown. True if they must be tracked again.
    fn revise_rig(&mut self) -> bool {
        if let Phase::Calibrating(survey) = &mut self.phase {
            survey.advance(&self.messages);
        }
        if self.test_sweeps() {
            return true;
        }
        let is_at_end = self.pass.is_at_end(&self.messages);
        match &mut self.phase {
            Phase::Calibrating(survey) if survey.is_ready(&self.rig, &self.messages, self.feed.imu_wait) => {
                let validation = survey.calibrate(&mut self.rig, &self.messages);
                self.phase = Phase::Validating(validation.into());
                true
            }
            Phase::Validating(validation) => match validation.take_fault(is_at_end) {
                Some(fault) => {
                    self.repair(fault);
                    true
                }
                None if validation.is_over() => {
                    self.phase = Phase::Tracking;
                    false
                }
                None => false,
            },
            _ => false,
        }
    }

    /// True if the clouds turn out to be deskewed already.
    fn test_sweeps(&mut self) -> bool {
        let (seen, is_last) = match &self.phase {
            Phase::Calibrating(survey) => (survey.seen(), survey.is_complete()),
            _ => (self.pass.registered(), self.pass.is_at_end(&self.messages)),
        };
        let Outcome::Deskewed(hypothesis) = self.sweep_test.advance(&self.rig, &self.messages, seen, is_last)
        else {
            return false;
        };
        self.rig.hypothesis = hypothesis;
        match &mut self.phase {
            Phase::Calibrating(survey) => survey.restart(&self.rig, &self.messages),
            _ => self.begin_checks(),
        }
        true
    }

    fn repair(&mut self, fault: Fault) {
        match fault {
            Fault::SensorsDisagree(from) => self.begin_calibration(self.messages.scans.number_at(from)),
            Fault::CalibrationFails(from) => {
                let scans = self.messages.scans.number_at(from)..self.pass.registered();
                let uncalibrated = Rig::new(&self.rig.given, self.rig.found.clone()).hypothesis;
                let uncalibrated = Hypothesis { timing: self.rig.hypothesis.timing, ..uncalibrated };
                calibrate::choose_imu_parts(&mut self.rig, uncalibrated, &Trials::new(&self.messages, scans));
                self.phase = Phase::Validating(Validation::of_level(&self.rig).into());
            }
            Fault::Tilted(level_from_world, first_pose) => {
                self.start = Start { world_from_lidar: first_pose, is_level: true };
                self.messages.scans.turn_anchor(&level_from_world);
                self.levellings += 1;
                self.phase = if self.levellings < MOST_LEVELLINGS {
                    Phase::Validating(Validation::of_level(&self.rig).into())
                } else {
                    Phase::Tracking
                };
            }
        }
    }

    /// Begins a pass from the oldest scan that is kept.
    fn restart(&mut self) -> Update {
        let rig = if self.is_calibrating() { self.rig.without_imu() } else { self.rig.clone() };
        let anchor = self.messages.scans.anchor();
        let start = Start {
            world_from_lidar: anchor.map_or(self.start.world_from_lidar, |(_, pose)| pose),
            ..self.start
        };
        self.pass = Pass::new(&rig, rig.odometry_options(), start, self.messages.scans.first());
        if let Phase::Validating(validation) = &mut self.phase {
            validation.restart(&self.rig);
        }
        Update::Restarted { from: anchor.map_or(Timestamp::MIN, |(time, _)| time) }
    }

    fn register_next(&mut self) -> Option<Registration> {
        if self.is_calibrating() && !self.feed.is_live {
            return None;
        }
        self.pass.pop(&self.messages, self.imu_wait())
    }

    /// `None` if scans do not wait.
    fn imu_wait(&self) -> Option<f64> {
        let awaits_imu = self.feed.awaits_imu && self.rig.found.imu.is_none();
        (self.pass.uses_imu() || awaits_imu).then_some(self.feed.imu_wait)
    }

    fn validate(&mut self, registration: &Registration) {
        if let Phase::Validating(validation) = &mut self.phase {
            validation.add(registration);
        }
    }

    fn place_in_time(&self, registration: &mut Registration) {
        if self.rig.gives_poses_at_stamps() {
            registration.move_to_stamp();
        }
    }

    /// Drops what no pass, test or restart will need.
    fn forget_old_messages(&mut self) {
        let used = match &self.phase {
            Phase::Calibrating(survey) if !self.feed.is_live => survey.seen(),
            _ => self.pass.registered(),
        };
        let is_provisional = self.is_provisional();
        let Messages { scans, imu, .. } = &mut self.messages;
        let Some(last_dropped) = scans.trim(used, is_provisional, self.feed.kept_bytes) else { return };
        let offset = if is_provisional {
            calibrate::greatest_offset(&self.rig)
        } else {
            self.rig.hypothesis.imu_time_offset
        };
        // A hypothesis may put a scan up to a sweep earlier than it was decoded.
        imu.forget_before(last_dropped.plus(-offset - 2.0 * self.rig.sweep_duration()));
    }
}

/// For a source that can be read again.
#[cfg(feature = "bag")]
impl Engine {
    /// Whether the next step needs more IMU samples.
    pub fn wants_imu(&self) -> bool {
        match &self.phase {
            Phase::Calibrating(survey) => survey.wants_imu(&self.rig, &self.messages),
            _ => self.pass.uses_imu() && self.pass.waits_for_imu(&self.messages),
        }
    }

    /// The source of wheel samples that the scans have borne out best.
    pub fn best_wheels(&self) -> Option<usize> {
        self.pass.estimator.best_wheels()
    }

    /// Whether a restart falls short of the first scan, or the scans are better decoded anew.
    pub fn needs_rewind(&self) -> bool {
        let is_cut_short = self.messages.scans.first() > 0;
        !self.is_calibrating() && (is_cut_short || self.rig.decoding_settings().is_some())
    }

    /// Forgets the messages, since the source will give them again as `found` describes them.
    pub fn rewind(&mut self, found: Findings) {
        self.rig.found = found;
        self.messages = Messages::default();
        self.sweep_test.rewind();
        self.restart();
    }

    /// Ends the checks, and keeps the rig as it is.
    pub fn settle(&mut self) {
        self.sweep_test.close();
        self.phase = Phase::Tracking;
    }
}
