//! The pipeline for messages that are pushed as they arrive.

use std::sync::Arc;

use super::pass::Pass;
use super::rig::Rig;
use super::validation::{Revision, Validation};
use crate::calibration::Track;
use crate::geometry::{ImuSample, Pose, Scan, Timestamp};
use crate::odometry::{Registration, WINDOW};
use crate::settings::{Settings, SettingsError};
use crate::source::{Buffer, Messages, Source};
use crate::warning::{Verdict, Warning, Warnings};

/// Messages that have been used are kept for a calibration up to these limits: scans in bytes and in
/// seconds, and IMU samples in number.
const KEPT_BYTES: usize = 512 << 20;
const KEPT_SECONDS: f64 = 60.0;
const KEPT_SAMPLES: usize = 1 << 17;
/// The IMU's units are judged from at least this many samples.
const SAMPLES_TO_PROBE: usize = 10;
/// Scans that come in small pieces are probed after this many seconds.
const SECONDS_TO_PROBE: f64 = 0.7;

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

/// [`Odometry`](crate::Odometry) with all that `tilio run` puts around it: it finds the IMU's units, repairs what
/// drivers get wrong, checks the mounting and the clock offset, and calibrates them if they are wrong.
///
/// Pushing only buffers; [`pop`](Self::pop) does the work.
#[derive(Debug)]
pub struct Pipeline {
    given: Settings,
    rig: Rig<Buffer>,
    /// `None` until enough has come to judge the units by.
    pass: Option<Pass>,
    /// How many of the buffer's scans and samples the pass has had.
    fed: (usize, usize),
    /// A calibration that waits for enough motion, and the motion so far. Meanwhile the pass is LiDAR-only.
    pending: Option<(Revision, Track)>,
    /// For each scan's end, its pose. The first is from before the buffer, if scans have been dropped from that.
    poses: Vec<(Timestamp, Pose)>,
    has_dropped: bool,
    is_finished: bool,
}

impl Pipeline {
    /// A mounting or clock offset that `settings` does not give is taken to be none, until the data says otherwise.
    pub fn new(settings: &Settings) -> Result<Self, SettingsError> {
        settings.validate().map(|()| Self::unchecked(settings))
    }

    /// For `settings` that are known to be valid.
    pub(crate) fn unchecked(settings: &Settings) -> Self {
        Self {
            given: settings.clone(),
            rig: Rig::new(Buffer::probe(Arc::default(), settings), settings),
            pass: None,
            fed: (0, 0),
            pending: None,
            poses: Vec::new(),
            has_dropped: false,
            is_finished: false,
        }
    }

    /// Adds an IMU sample, stamped on the IMU's clock and in its driver's units.
    pub fn push_imu(&mut self, sample: ImuSample) {
        let samples = &mut self.rig.source.messages_mut().imu;
        samples.push_back(sample);
        // While no scan comes, nothing else would drop them.
        if samples.len() > 4 * KEPT_SAMPLES {
            samples.pop_front();
            self.fed.1 = self.fed.1.saturating_sub(1);
        }
    }

    /// Adds a scan, or a part of one.
    pub fn push_scan(&mut self, scan: Scan) {
        self.rig.source.messages_mut().scans.push_back(scan);
    }

    /// Says that the input has ended, so that [`pop`](Self::pop) gives everything that is left.
    pub fn finish(&mut self) {
        self.is_finished = true;
    }

    /// The next pose, or the news that earlier ones are replaced. `None` if more input is needed.
    pub fn pop(&mut self) -> Option<Update> {
        if self.pass.is_none() || self.imu_has_appeared() {
            let was_running = self.pass.is_some();
            let restarted = (was_running || self.can_probe()).then(|| self.probe())?;
            if was_running {
                return Some(restarted);
            }
        }
        if let Some(registration) = self.register_next() {
            let estimate = &registration.estimate;
            self.poses.push((
                registration.scan.end.plus_nanos(registration.scan.clock_steps),
                estimate.world_from_lidar,
            ));
            self.pending.iter_mut().for_each(|(_, track)| track.add(&registration));
            self.trim(registration.scan.end.plus_nanos(registration.scan.clock_steps));
            return Some(Update::Registered(Box::new(registration)));
        }
        let pass = self.pass.as_ref()?;
        let revision = match self.pending {
            Some((revision, _)) => (self.is_finished || self.has_enough_motion()).then_some(revision),
            None => (self.is_finished || pass.is_refuted()).then(|| pass.revision())?,
        };
        Some(self.restart(Some(revision?)))
    }

    /// The LiDAR's pose at `time`, as [`Odometry::pose_at`](crate::Odometry::pose_at) gives it. It goes by
    /// the IMU samples that were pushed before the last [`pop`](Self::pop).
    pub fn pose_at(&self, time: Timestamp) -> Option<Pose> {
        self.pass.as_ref()?.pose_at(time)
    }

    /// The settings in force, with the mounting and the clock offset that were found.
    pub fn settings(&self) -> Settings {
        let (lidar_topic, imu_topic) = (self.given.lidar_topic.clone(), self.rig.settings.imu_topic.clone());
        Settings { lidar_topic, imu_topic, ..self.rig.settings_to_save() }
    }

    /// What has been wrong so far: one warning for each kind.
    pub fn warnings(&self) -> Vec<Warning> {
        self.collected_warnings().list()
    }

    /// Whether the poses so far can be used. The [`warnings`](Self::warnings) say when and why not.
    pub fn verdict(&self) -> Verdict {
        self.collected_warnings().verdict()
    }

    /// Takes on the mountings that were `found` in ROS messages, and `settings` for the IMU that may have come with them.
    #[cfg(feature = "bag")]
    pub(crate) fn mount(&mut self, found: &crate::source::Findings, settings: Settings) {
        (self.rig.source.messages_mut().mounted, self.given) = (Some(found.clone()), settings);
    }

    #[cfg(feature = "bag")]
    pub(crate) fn stages(&self) -> (&Rig<Buffer>, Option<&Pass>) {
        (&self.rig, self.pass.as_ref())
    }

    pub(crate) fn collected_warnings(&self) -> Warnings {
        let mut warnings = self.rig.warnings();
        self.pass.iter().for_each(|pass| warnings.merge(&pass.collected_warnings()));
        warnings
    }

    fn messages(&self) -> &Messages {
        self.rig.source.messages()
    }

    /// The odometry begins with a window of scans, so waiting for those adds no delay.
    fn can_probe(&self) -> bool {
        let scans = &self.messages().scans;
        let span =
            scans.front().zip(scans.back()).map_or(0.0, |(first, last)| last.end.since(first.start).abs());
        self.is_finished || (scans.len() >= WINDOW && (span > SECONDS_TO_PROBE || scans.len() > KEPT_SAMPLES))
    }

    fn imu_has_appeared(&self) -> bool {
        let Messages { imu, .. } = self.messages();
        let has_reading =
            || imu.back().is_some_and(|it| it.accel.iter().chain(&it.gyro).any(|x| x.is_normal()));
        self.given.uses_imu()
            && self.rig.source.findings().imu.is_none()
            && imu.len() >= SAMPLES_TO_PROBE
            && has_reading()
    }

    /// Begins with a rig that knows only what the buffer shows.
    fn probe(&mut self) -> Update {
        self.rig = Rig::new(Buffer::probe(self.rig.source.messages().clone(), &self.given), &self.given);
        self.restart(self.rig.first_revision())
    }

    /// Begins a pass over the buffer: after `revision`, or LiDAR-only if that needs more motion first.
    fn restart(&mut self, revision: Option<Revision>) -> Update {
        let anchor = self.poses.first().copied().filter(|_| self.has_dropped);
        let must_wait =
            matches!(revision, Some(Revision::Calibrate(_))) && self.pending.is_none() && !self.is_finished;
        self.pending = revision.filter(|_| must_wait).map(|revision| (revision, Track::default()));
        if let Some(revision) = revision.filter(|_| !must_wait) {
            let Ok(()) = self.rig.revise(revision);
        }
        let mut pass = self.rig.pass();
        if must_wait {
            let settings = Settings { imu_topic: Some("none".into()), ..pass.settings };
            pass = Pass::new(settings, &self.rig.conditioning(), Validation::new(None, false));
        }
        if let Some((_, pose)) = anchor {
            pass.odometry.first_pose = self.rig.first_pose.unwrap_or(pose);
        }
        (self.pass, self.fed, self.poses) = (Some(pass), (0, 0), Vec::from_iter(anchor));
        Update::Restarted { from: anchor.map_or(Timestamp::from_nanos(i64::MIN), |(time, _)| time) }
    }

    fn has_enough_motion(&self) -> bool {
        let is_enough = |track: &Track| {
            track.len() >= Track::FULL || (self.has_dropped && 4 * track.len() >= 3 * self.poses.len())
        };
        self.pending.as_ref().is_some_and(|(_, track)| track.len() > WINDOW && is_enough(track))
    }

    /// Feeds the pass until it gives a pose, or the buffer has no more.
    fn register_next(&mut self) -> Option<Registration> {
        let is_due = self.has_enough_motion();
        let (pass, buffer) = (self.pass.as_mut().filter(|_| !is_due)?, &self.rig.source);
        let Messages { scans, imu, .. } = &**buffer.messages();
        imu.range(self.fed.1..)
            .filter_map(|&sample| buffer.converted(sample))
            .for_each(|it| pass.push_imu(it, None));
        self.fed.1 = imu.len();
        while !pass.is_refuted() {
            if let Some(registration) = pass.pop() {
                return Some(registration);
            }
            let Some(scan) = scans.get(self.fed.0) else { break };
            pass.push_scan(buffer.conditioned(scan.clone()), None);
            self.fed.0 += 1;
        }
        if self.is_finished {
            pass.finish_imu();
            pass.finish_scans();
        }
        pass.pop()
    }

    /// Drops the messages that no restart will need. The scans up to `registered` have their poses.
    fn trim(&mut self, registered: Timestamp) {
        let may_restart = self.pending.is_some() || self.pass.as_ref().is_some_and(Pass::is_provisional);
        // An IMU that has not yet appeared is probed, and the pass restarted, with the scans that wait for it.
        let has_imu = self.rig.source.findings().imu.is_some();
        let seconds = if may_restart { KEPT_SECONDS } else { 0.0 };
        let most_samples = if may_restart || !has_imu { KEPT_SAMPLES } else { 0 };
        let Messages { scans, imu, .. } = self.rig.source.messages_mut();
        let mut bytes: usize = scans.range(..self.fed.0).map(|scan| scan.bytes()).sum();
        while self.fed.0 > 0
            && let Some(scan) = scans.pop_front_if(|it| {
                !(-KEPT_SECONDS..seconds).contains(&registered.since(it.end)) || bytes > KEPT_BYTES
            })
        {
            bytes -= scan.bytes();
            self.poses.drain(..self.poses.partition_point(|pose| pose.0 <= scan.end).saturating_sub(1));
            (self.fed.0, self.has_dropped) = (self.fed.0 - 1, true);
        }
        self.fed.1 -= imu.drain(..self.fed.1.saturating_sub(most_samples)).count();
    }
}
