//! Feeds the engine with scans and samples that a program pushes.

use std::time::{Duration, Instant};

use super::preview::Preview;
use super::probe::Probe;
use super::{Engine, Feed, Preprocessor, Update};
use crate::geometry::{ImuSample, Pose, Scan, Timestamp, WheelSample};
use crate::intake::Selection;
use crate::odometry::{AidSample, Registration, WINDOW};
use crate::rig::Rig;
use crate::settings::{Settings, SettingsError};
use crate::warning::{Verdict, Warning, Warnings};

/// Scans that may be given again keep all their points up to this many bytes.
const KEPT_BYTES: usize = 512 << 20;
/// The IMU's units are judged from at least this many samples.
const SAMPLES_TO_PROBE: usize = 10;
/// Scans that come in small pieces are probed after this many seconds.
const SECONDS_TO_PROBE: f64 = 0.7;
/// Past this many messages that wait to be probed, samples are dropped and scans are probed anyway.
const MOST_UNPROBED: usize = 1 << 19;
/// Whatever the time budget, this share of `points_per_scan` is matched.
const LEAST_POINT_SHARE: f64 = 0.2;
/// From scan to scan, that share falls and rises by at most these factors.
const FASTEST_FALL: f64 = 0.7;
const FASTEST_RISE: f64 = 1.02;

/// [`Odometry`](crate::Odometry) with all that `tilio run` puts around it: it finds the IMU's units, repairs what
/// drivers get wrong, checks the mounting and the clock offset, and calibrates them if they are wrong.
///
/// Pushing only buffers; [`pop`](Self::pop) does the work.
#[derive(Debug)]
pub struct Pipeline {
    settings: Settings,
    /// The messages that the engine has not had yet, as they were pushed.
    scans: Vec<Scan>,
    samples: Vec<ImuSample>,
    aids: Vec<AidSample>,
    /// `None` until enough has come to judge the units by.
    running: Option<Running>,
    is_finished: bool,
    /// The pipeline has given all that it ever will.
    is_drained: bool,
    preview: Option<Preview>,
    /// The last pose that was given, in the engine's world.
    latest: Option<(Timestamp, Pose)>,
    /// The pose that the user has given the first scan after this time.
    told: Option<(Option<Timestamp>, Pose)>,
    /// From the engine's world to that of the user's pose, once it has been applied.
    told_from_world: Option<Pose>,
    /// The engine has not yet reached the scan of `told`.
    awaits_told_scan: bool,
    time_budget: Option<Duration>,
    point_share: f64,
}

#[derive(Debug)]
struct Running {
    probe: Probe,
    preprocessor: Preprocessor,
    engine: Engine,
    last_stamp: Timestamp,
}

impl Pipeline {
    /// A mounting or clock offset that `settings` does not give is taken to be none, until the data says otherwise.
    pub fn new(settings: &Settings) -> Result<Self, SettingsError> {
        settings.validate()?;
        Ok(Self::with_settings(settings.clone()))
    }

    fn with_settings(settings: Settings) -> Self {
        Self {
            settings,
            scans: Vec::new(),
            samples: Vec::new(),
            aids: Vec::new(),
            running: None,
            is_finished: false,
            is_drained: false,
            preview: None,
            latest: None,
            told: None,
            told_from_world: None,
            awaits_told_scan: false,
            time_budget: None,
            point_share: 1.0,
        }
    }

    /// Adds an IMU sample, stamped on the IMU's clock and in its driver's units.
    pub fn push_imu(&mut self, sample: ImuSample) {
        if self.samples.len() == MOST_UNPROBED {
            self.samples.drain(..MOST_UNPROBED / 4);
        }
        if self.settings.uses_imu() {
            self.samples.push(sample);
        }
    }

    /// Adds a sample of the wheels. A scan uses those that were pushed before the next [`pop`](Self::pop).
    pub fn push_wheels(&mut self, sample: WheelSample) {
        self.push_aid(AidSample::Wheels(0, sample));
    }

    /// Adds another system's pose of the LiDAR, as [`Odometry::push_prior`](crate::Odometry::push_prior) does.
    pub fn push_prior(&mut self, time: Timestamp, pose: Pose) {
        self.push_aid(AidSample::Prior(time, pose));
    }

    /// Adds a scan, or a part of one.
    pub fn push_scan(&mut self, scan: Scan) {
        self.scans.push(scan);
    }

    /// Says that the input has ended, so that [`pop`](Self::pop) gives everything that is left.
    pub fn finish(&mut self) {
        self.is_finished = true;
    }

    /// The next pose, or the news that earlier ones are replaced. `None` if more input is needed.
    pub fn pop(&mut self) -> Option<Update> {
        let began = Instant::now();
        let mut update = self.next_update();
        match &mut update {
            Some(Update::Registered(registration)) => {
                self.latest = Some((registration.estimate.time, registration.estimate.world_from_lidar));
                self.preview = None;
                self.place_as_told(registration);
                self.keep_to_budget(began.elapsed());
            }
            Some(Update::Restarted { from }) => {
                self.awaits_told_scan |=
                    self.told.is_some_and(|(after, _)| after.is_none_or(|after| *from <= after));
            }
            None => self.is_drained = self.is_finished,
        }
        update
    }

    /// The newest pose, with its time. From the first scan on there is one: until [`pop`](Self::pop) has given any, it
    /// is a rough, LiDAR-only one, which this call works out.
    pub fn latest_pose(&mut self) -> Option<(Timestamp, Pose)> {
        if self.latest.is_none() && self.preview.is_none() {
            self.preview = Some(Preview::new(&self.settings, self.scans.first()?, &self.samples));
            self.told_from_world = self
                .told
                .zip(self.preview.as_mut())
                .map(|((_, told), preview)| told * preview.follow(&[]).1.inverse());
        }
        let unprobed: &[Scan] = if self.running.is_none() { &self.scans } else { &[] };
        let (time, pose) = self.latest.or_else(|| Some(self.preview.as_mut()?.follow(unprobed)))?;
        Some((time, self.as_told(pose)))
    }

    /// Poses up to this instant are final: no [`Update::Restarted`] will reach them. `None` while none is.
    pub fn final_until(&self) -> Option<Timestamp> {
        if self.is_drained { Some(self.latest?.0) } else { self.running.as_ref()?.engine.final_until() }
    }

    /// Says where the LiDAR is: the next new scan gets this pose, and later ones go on from it.
    pub fn set_pose(&mut self, world_from_lidar: Pose) {
        self.told = Some((self.latest.map(|latest| latest.0), world_from_lidar));
        self.awaits_told_scan = true;
        self.preview = None;
    }

    /// Forgets the track, the map and all input, but keeps the mounting and the clock offset that were found.
    pub fn reset(&mut self) {
        let found = self.settings();
        let mut settings = self.settings.clone();
        if self
            .running
            .as_ref()
            .is_some_and(|running| running.probe.found.imu.is_some() && !running.engine.is_provisional())
        {
            settings.lidar_in_imu = found.lidar_in_imu;
            settings.imu_time_offset = found.imu_time_offset;
        }
        *self = Self { time_budget: self.time_budget, ..Self::with_settings(settings) };
    }

    /// While a scan takes longer than `budget`, fewer of its points are matched, down to a fifth. The poses then depend
    /// on the computer's load. `None`, the default, matches them all.
    pub fn set_time_budget(&mut self, budget: Option<Duration>) {
        self.time_budget = budget;
        self.point_share = 1.0;
    }

    /// The LiDAR's pose at `time`, as [`Odometry::pose_at`](crate::Odometry::pose_at) gives it. It goes by
    /// the IMU samples that were pushed before the last [`pop`](Self::pop).
    pub fn pose_at(&self, time: Timestamp) -> Option<Pose> {
        Some(self.as_told(self.running.as_ref()?.engine.pose_at(time)?))
    }

    /// The settings in force, with the mounting and the clock offset that were found.
    pub fn settings(&self) -> Settings {
        let mut settings = match &self.running {
            Some(running) => running.engine.rig().settings(),
            None => Rig::new(&self.settings, Probe::of_scans(&[], &self.settings).found).settings(),
        };
        // Pushed messages have no topics.
        settings.lidar_topic.clone_from(&self.settings.lidar_topic);
        if settings.uses_imu() {
            settings.imu_topic.clone_from(&self.settings.imu_topic);
        }
        settings
    }

    /// What has been wrong so far: one warning for each kind.
    pub fn warnings(&self) -> Vec<Warning> {
        self.collected_warnings().list()
    }

    /// Whether the poses so far can be used. The [`warnings`](Self::warnings) say when and why not.
    pub fn verdict(&self) -> Verdict {
        self.collected_warnings().verdict()
    }

    fn push_aid(&mut self, sample: AidSample) {
        if self.aids.len() == MOST_UNPROBED {
            self.aids.drain(..MOST_UNPROBED / 4);
        }
        self.aids.push(sample);
    }

    fn as_told(&self, world_from_lidar: Pose) -> Pose {
        self.told_from_world.map_or(world_from_lidar, |told_from_world| told_from_world * world_from_lidar)
    }

    fn place_as_told(&mut self, registration: &mut Registration) {
        if let Some((after, told)) = self.told
            && self.awaits_told_scan
            && Some(registration.estimate.time) > after
        {
            self.told_from_world = Some(told * registration.estimate.world_from_lidar.inverse());
            self.awaits_told_scan = false;
        }
        if let Some(told_from_world) = &self.told_from_world {
            registration.transform(told_from_world);
        }
    }

    /// A scan has just `taken` this long.
    fn keep_to_budget(&mut self, taken: Duration) {
        let Some(budget) = self.time_budget else { return };
        let factor = (budget.as_secs_f64() / taken.as_secs_f64().max(1e-9)).clamp(FASTEST_FALL, FASTEST_RISE);
        self.point_share = (self.point_share * factor).clamp(LEAST_POINT_SHARE, 1.0);
    }

    fn next_update(&mut self) -> Option<Update> {
        if self.running.is_none() && self.can_probe() {
            self.running = Some(self.start());
        }
        if let Some(restart) = self.adopt_late_imu() {
            return Some(restart);
        }
        let Running { probe, preprocessor, engine, last_stamp } = self.running.as_mut()?;
        if let Some(decode) = probe.imu_decoder() {
            self.samples.drain(..).for_each(|sample| engine.push_imu(decode(sample), None));
        }
        self.aids.drain(..).for_each(|sample| engine.aids.push(sample));
        for scan in self.scans.drain(..) {
            *last_stamp = scan.stamp;
            preprocessor.push(probe.decode_scan(scan), None);
        }
        if self.is_finished {
            preprocessor.intake.finish();
            engine.finish_imu();
            engine.finish_scans();
        }
        while let Some(scan) = preprocessor.pop() {
            engine.push_scan(scan);
        }
        engine.set_point_share(self.point_share);
        engine.pop()
    }

    fn collected_warnings(&self) -> Warnings {
        let Some(running) = &self.running else { return Warnings::default() };
        let mut warnings = running.engine.warnings();
        warnings.merge(&running.preprocessor.warnings());
        warnings
    }

    /// The odometry begins with a window of scans, so waiting for those adds no delay.
    fn can_probe(&self) -> bool {
        let [first, .., last] = &self.scans[..] else { return self.is_finished };
        let is_long_enough =
            last.end.since(first.start).abs() > SECONDS_TO_PROBE || self.scans.len() > MOST_UNPROBED;
        self.is_finished || (self.scans.len() >= WINDOW && is_long_enough)
    }

    fn start(&self) -> Running {
        let mut probe = Probe::of_scans(&self.scans, &self.settings);
        let first_stamp = probe.found.lidar.first_stamp;
        probe.add_imu(&self.samples, first_stamp, &self.settings);
        let rig = Rig::new(&self.settings, probe.found.clone());
        let feed = Feed {
            is_live: true,
            awaits_imu: self.settings.uses_imu(),
            imu_wait: self.settings.imu_wait,
            kept_bytes: KEPT_BYTES,
        };
        let preprocessor = Preprocessor::new(&rig, Selection::default());
        Running { probe, preprocessor, engine: Engine::new(rig, feed), last_stamp: first_stamp }
    }

    fn adopt_late_imu(&mut self) -> Option<Update> {
        let running = self.running.as_mut()?;
        if running.probe.found.imu.is_some() || self.samples.len() < SAMPLES_TO_PROBE {
            return None;
        }
        if !running.probe.add_imu(&self.samples, running.last_stamp, &self.settings) {
            self.samples.clear();
            return None;
        }
        Some(running.engine.add_imu(running.probe.found.clone()))
    }
}
