//! Feeds the engine with scans and samples that a program pushes.

use super::probe::Probe;
use super::{Engine, Feed, Preprocessor, Update};
use crate::geometry::{ImuSample, Pose, Scan, Timestamp, WheelSample};
use crate::intake::Selection;
use crate::odometry::WINDOW;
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

/// [`Odometry`](crate::Odometry) with all that `tilio run` puts around it: it finds the IMU's units, repairs what
/// drivers get wrong, checks the mounting and the clock offset, and calibrates them if they are wrong.
///
/// Pushing only buffers; [`pop`](Self::pop) does the work.
#[derive(Debug)]
pub struct Pipeline {
    settings: Settings,
    /// As they were pushed.
    scans: Vec<Scan>,
    samples: Vec<ImuSample>,
    wheels: Vec<WheelSample>,
    /// `None` until enough has come to judge the units by.
    running: Option<Running>,
    is_finished: bool,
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
        Ok(Self {
            settings: settings.clone(),
            scans: Vec::new(),
            samples: Vec::new(),
            wheels: Vec::new(),
            running: None,
            is_finished: false,
        })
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

    /// Adds a reading of the wheels. A scan uses those that were pushed before the next [`pop`](Self::pop).
    pub fn push_wheels(&mut self, sample: WheelSample) {
        if self.wheels.len() == MOST_UNPROBED {
            self.wheels.drain(..MOST_UNPROBED / 4);
        }
        self.wheels.push(sample);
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
        self.wheels.drain(..).for_each(|sample| engine.push_wheels(sample));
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
        engine.pop()
    }

    /// The LiDAR's pose at `time`, as [`Odometry::pose_at`](crate::Odometry::pose_at) gives it. It goes by
    /// the IMU samples that were pushed before the last [`pop`](Self::pop).
    pub fn pose_at(&self, time: Timestamp) -> Option<Pose> {
        self.running.as_ref()?.engine.pose_at(time)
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
