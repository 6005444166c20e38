//! From the chosen topics' messages to published poses.

use std::time::Instant;

use super::publish::{Outlet, Publisher};
use super::recorder::Recorder;
use crate::bag::{Decoder, Heard, Measurement, Recording, Role, Tree};
use crate::conditioning::PointTiming;
use crate::geometry::{Pose, Timestamp};
use crate::odometry::returns_used;
use crate::output::Summary;
use crate::pipeline::{Pipeline, Update};
use crate::run::{RunError, summary_of};
use crate::settings::{AccelUnit, GyroUnit, PointUnit, ScanStamp, Settings};
use crate::source::{Detail, Findings, Source};
use crate::warning::{WarningCode, Warnings};

/// Unless the user says otherwise, a scan waits this long for the IMU, s. A bag's 15 s would stop a robot.
const IMU_WAIT: f64 = 0.15;
/// The LiDAR counts as silent after this many seconds.
const SILENCE: f64 = 2.0;
const BEHIND: &str = "clouds were dropped, as this computer fell behind";

pub(super) struct Session {
    given: Settings,
    found: Findings,
    pub chosen: Vec<(String, String)>,
    /// Of the choice.
    warnings: Warnings,
    pub decoder: Decoder,
    detail: Detail,
    pipeline: Pipeline,
    publisher: Publisher,
    /// The stamp of an IMU sample whose pose has not been sent.
    latest_sample: Option<Timestamp>,
    /// The last cloud's arrival, and its stamp.
    last_cloud: (Timestamp, Timestamp),
    dropped: usize,
}

impl Session {
    /// Begins with the messages that were `heard`.
    pub fn new(recording: &Recording, heard: &Heard, given: &Settings, every_point: bool) -> Self {
        let found = recording.findings().clone();
        let mut session = Self {
            pipeline: Pipeline::unchecked(&for_pipeline(given, &found)),
            publisher: Publisher::new(given),
            given: given.clone(),
            found,
            chosen: Vec::new(),
            warnings: Warnings::default(),
            decoder: Decoder::of(recording),
            detail: Detail { most_points: returns_used(given.points_per_scan), every_point },
            latest_sample: None,
            last_cloud: Default::default(),
            dropped: 0,
        };
        session.take_on(recording, heard);
        heard
            .messages(Role::Cloud)
            .into_iter()
            .for_each(|(arrival, topic, bytes)| session.push(topic, arrival, bytes));
        session
    }

    pub fn has_imu(&self) -> bool {
        self.found.imu.is_some()
    }

    /// Takes on the IMU of a later choice, if that has one.
    pub fn adopt_imu(&mut self, recording: &Recording, heard: &Heard) {
        if recording.findings().imu.is_some() {
            self.decoder.adopt_imu(recording);
            self.take_on(recording, heard);
        }
    }

    fn take_on(&mut self, recording: &Recording, heard: &Heard) {
        (self.found, self.chosen) = (recording.findings().clone(), recording.describe());
        self.warnings = recording.warnings().clone();
        self.pipeline.mount(&self.found, for_pipeline(&self.given, &self.found));
        heard
            .messages(Role::Imu)
            .into_iter()
            .for_each(|(arrival, topic, bytes)| self.push(topic, arrival, bytes));
    }

    pub fn push(&mut self, topic: &str, arrival: Timestamp, bytes: &[u8]) {
        match self.decoder.decode(topic, arrival, bytes, self.detail) {
            Some(Measurement::Scan(scan)) => {
                self.last_cloud = (arrival, scan.stamp());
                self.pipeline.push_scan(scan);
            }
            Some(Measurement::Imu(sample)) => {
                self.latest_sample = Some(sample.time);
                self.pipeline.push_imu(sample);
            }
            None => {}
        }
    }

    pub fn count_dropped_cloud(&mut self) {
        self.dropped += 1;
        self.decoder.warnings.at(WarningCode::LidarGap, self.last_cloud.1, BEHIND);
    }

    pub fn silence(&self, now: Timestamp) -> Option<String> {
        let seconds = now.since(self.last_cloud.0);
        (seconds > SILENCE).then(|| format!("no cloud on {} for {seconds:.0} s", self.found.lidar.topic))
    }

    /// Registers and publishes all that it can.
    pub fn work(
        &mut self,
        frames: &Tree,
        recorder: &mut Recorder,
        outlet: &mut dyn Outlet,
    ) -> Result<(), RunError> {
        loop {
            let began = Instant::now();
            match self.pipeline.pop() {
                Some(Update::Registered(registration)) => {
                    let (milliseconds, lidar_from_frame) =
                        (began.elapsed().as_secs_f32() * 1e3, self.lidar_from_frame(frames)?);
                    self.publisher.place(
                        frames,
                        self.decoder.lidar_frame(),
                        lidar_from_frame,
                        recorder.site_from_world(),
                    );
                    self.publisher.registration(&registration, outlet);
                    recorder.add(*registration, milliseconds, lidar_from_frame)?;
                }
                Some(Update::Restarted { from }) => recorder.restart(from),
                None => break,
            }
        }
        self.publisher.map(recorder, outlet);
        if let Some(time) = self.latest_sample.take() {
            let time = time.plus(self.pipeline.stages().0.settings.imu_time_offset.unwrap_or(0.0));
            self.publisher.pose(time, || self.pipeline.pose_at(time), outlet);
        }
        Ok(())
    }

    pub fn warnings(&self, recorder: &Recorder) -> Warnings {
        let mut warnings = self.warnings.clone();
        for more in [&self.decoder.warnings, &self.pipeline.collected_warnings(), &recorder.warnings()] {
            warnings.merge(more);
        }
        if !self.has_imu() && self.given.uses_imu() {
            warnings.note(
                WarningCode::ImuMissing,
                "no usable IMU is heard, so the odometry is LiDAR-only until one is",
            );
        }
        warnings
    }

    pub fn finish(
        mut self,
        frames: &Tree,
        mut recorder: Recorder,
        outlet: &mut dyn Outlet,
    ) -> Result<Summary, RunError> {
        self.pipeline.finish();
        self.work(frames, &mut recorder, outlet)?;
        let (warnings, (rig, pass)) = (self.warnings(&recorder), self.pipeline.stages());
        let mut summary = summary_of(rig, pass.ok_or_else(|| RunError::no_scans(&warnings))?, &warnings);
        summary.skip_reasons.extend((self.dropped > 0).then(|| (BEHIND.to_owned(), self.dropped)));
        let Settings { lidar_in_imu, imu_time_offset, .. } = self.pipeline.settings();
        let settings = Settings {
            lidar_topic: self.given.lidar_topic.clone().or(Some(self.found.lidar.topic)),
            imu_topic: self.found.imu.map(|imu| imu.topic).or(self.given.imu_topic.clone()),
            lidar_in_imu,
            imu_time_offset,
            ..self.given
        };
        recorder
            .finish(summary, &settings, &self.chosen)
            .unwrap_or_else(|| Err(RunError::no_scans(&warnings)))
    }

    /// Where `output.frame` sits.
    fn lidar_from_frame(&self, frames: &Tree) -> Result<Pose, RunError> {
        match self.given.output.frame.as_deref() {
            None => Ok(Pose::IDENTITY),
            Some("imu") => Ok(self.pipeline.stages().0.lidar_in_imu().inverse()),
            Some(frame) => frames
                .target_from_source(self.decoder.lidar_frame(), frame.trim_start_matches('/'))
                .ok_or_else(|| RunError::UnknownFrame(frame.into())),
        }
    }
}

/// The decoder has applied the units and the point times already.
fn for_pipeline(given: &Settings, found: &Findings) -> Settings {
    Settings {
        point_unit: PointUnit::M,
        imu_accel_unit: AccelUnit::Mps2,
        imu_gyro_unit: if given.imu_gyro_unit == GyroUnit::Auto { GyroUnit::Auto } else { GyroUnit::Rad },
        scan_stamp: if found.timing == PointTiming::Instant { ScanStamp::Instant } else { ScanStamp::Auto },
        imu_topic: found.imu.is_none().then(|| "none".into()),
        imu_wait: if given.imu_wait == Settings::default().imu_wait { IMU_WAIT } else { given.imu_wait },
        ..given.clone()
    }
}
