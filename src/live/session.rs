//! Feeds the engine with the chosen topics' messages, and passes its poses on.

use std::time::Instant;

use super::publish::{MAP_FRAME, Outlet, Publisher, base_of};
use super::recorder::Recorder;
use crate::engine::{Engine, Feed, Preprocessor, Update};
use crate::geometry::{Pose, Timestamp};
use crate::input::{Aid, Aids, Backlog, Decoder, Detail, Measurement, Role, Sensors, StampedPose, Tree};
use crate::intake::Selection;
use crate::odometry::Registration;
use crate::output::Summary;
use crate::rig::{Findings, Rig};
use crate::run::{RunError, summary_of};
use crate::settings::{OdomOrigin, Settings};
use crate::warning::{WarningCode, Warnings};

/// Unless the user says otherwise, a scan waits this long for the IMU, s. A bag's 15 s would stop a robot.
const IMU_WAIT: f64 = 0.15;
/// Scans that may be given again keep all their points up to this many bytes. Older ones are mapped thinned.
const KEPT_BYTES: usize = 12 << 20;
/// The LiDAR counts as silent after this many seconds.
const SILENCE: f64 = 2.0;
const BEHIND: &str = "clouds were dropped, as this computer fell behind";

pub(super) struct Session {
    pub decoder: Decoder,
    preprocessor: Preprocessor,
    engine: Engine,
    aids: Aids,
    publisher: Publisher,
    /// The rig in words.
    pub chosen: Vec<(String, String)>,
    /// The stamp of an IMU sample whose pose has not been sent.
    latest_sample: Option<Timestamp>,
    last_cloud_arrival: Timestamp,
    last_cloud_stamp: Timestamp,
    dropped: usize,
    /// From the engine's world to the published one. It is set by the first scan.
    odom_from_world: Option<Pose>,
}

impl Session {
    /// Begins with the messages in the `backlog`.
    pub fn new(sensors: Sensors, backlog: &Backlog, settings: &Settings, every_point: bool) -> Self {
        let rig = Rig::new(settings, sensors.findings.clone());
        let imu_wait = settings.given_imu_wait().unwrap_or(IMU_WAIT);
        let detail = Detail { most_points: Preprocessor::returns_used(settings), every_point };
        let mut session = Self {
            decoder: Decoder::new(sensors, detail),
            preprocessor: Preprocessor::new(&rig, Selection::default()),
            chosen: rig.describe(),
            aids: Aids::new(settings, rig.found.lidar.delay),
            engine: Engine::new(
                rig,
                Feed { is_live: true, awaits_imu: false, imu_wait, kept_bytes: KEPT_BYTES },
            ),
            publisher: Publisher::new(settings),
            latest_sample: None,
            last_cloud_arrival: Timestamp::default(),
            last_cloud_stamp: Timestamp::default(),
            dropped: 0,
            odom_from_world: None,
        };
        session.push_backlog(backlog, Role::Imu);
        session.push_backlog(backlog, Role::Cloud);
        session
    }

    pub fn has_imu(&self) -> bool {
        self.engine.rig().found.imu.is_some()
    }

    /// Takes on the IMU of a later choice, if that has one.
    pub fn adopt_imu(
        &mut self,
        later: Sensors,
        backlog: &Backlog,
        recorder: &mut Recorder,
    ) -> Result<(), RunError> {
        if later.findings.imu.is_none() {
            return Ok(());
        }
        // The clouds go on being decoded as they were.
        let Findings { timing, point_unit, .. } = self.engine.rig().found;
        let update = self.engine.add_imu(Findings { timing, point_unit, ..later.findings.clone() });
        if let Update::Restarted { from } = update {
            self.restart(from, recorder)?;
        }
        self.decoder.adopt_imu(later);
        self.push_backlog(backlog, Role::Imu);
        Ok(())
    }

    pub fn push(&mut self, topic: &str, arrival: Timestamp, bytes: &[u8]) {
        match self.decoder.decode(topic, arrival, bytes) {
            Some(Measurement::Scan(scan)) => {
                self.last_cloud_arrival = arrival;
                self.last_cloud_stamp = scan.stamp();
                self.preprocessor.push(scan, Some(arrival));
            }
            Some(Measurement::Imu(sample)) => {
                self.latest_sample = Some(sample.time);
                self.engine.push_imu(sample, Some(arrival));
            }
            None => {}
        }
    }

    pub fn push_aid(&mut self, aid: Aid, message: (&str, Timestamp, &[u8]), frames: &Tree) {
        let lidar_from = |frame: &str| frames.target_from_source(self.decoder.lidar_frame(), frame);
        for sample in self.aids.push_live(aid, message, &lidar_from) {
            self.engine.aids.push(sample);
        }
    }

    /// Somebody says where the robot is now.
    pub fn suggest(&mut self, guess: &StampedPose, frames: &Tree, recorder: &Recorder) {
        let site_from_frame = match guess.frame.as_str() {
            "" | MAP_FRAME => Some(Pose::IDENTITY),
            frame => frames.target_from_source(MAP_FRAME, frame),
        };
        let Some(site_from_frame) = site_from_frame else {
            let text =
                format!("a pose on /initialpose was left out, since it is not in the frame `{MAP_FRAME}`");
            return self.decoder.warnings.note(WarningCode::NotLocalised, &text);
        };
        let lidar_from_base = base_of(frames, self.decoder.lidar_frame()).1;
        // The scans may still be on their way to the localiser, so the guess waits for the one of its own time.
        let is_on_lidars_clock = guess.stamp.since(self.last_cloud_stamp).abs() < SILENCE;
        let time = if is_on_lidars_clock { guess.stamp } else { self.last_cloud_stamp };
        recorder.suggest(time, site_from_frame * guess.pose * lidar_from_base.inverse());
    }

    pub fn count_dropped_cloud(&mut self) {
        self.dropped += 1;
        self.decoder.warnings.at(WarningCode::LidarGap, self.last_cloud_stamp, BEHIND);
    }

    pub fn silence(&self, now: Timestamp) -> Option<String> {
        let seconds = now.since(self.last_cloud_arrival);
        let topic = &self.engine.rig().found.lidar.topic;
        (seconds > SILENCE).then(|| format!("no cloud on {topic} for {seconds:.0} s"))
    }

    /// Registers and publishes all that it can.
    pub fn work(
        &mut self,
        frames: &Tree,
        recorder: &mut Recorder,
        outlet: &mut dyn Outlet,
    ) -> Result<(), RunError> {
        while let Some(scan) = self.preprocessor.pop() {
            self.engine.push_scan(scan);
        }
        loop {
            let began = Instant::now();
            match self.engine.pop() {
                Some(Update::Registered(mut registration)) => {
                    let milliseconds = began.elapsed().as_secs_f32() * 1e3;
                    let lidar_from_frame = self.lidar_from_frame(frames)?;
                    let lidar = self.decoder.lidar_frame();
                    let origin = self.engine.rig().given.odom_origin;
                    let first = || odom_from_world(origin, &registration, base_of(frames, lidar).1);
                    let odom_from_world = *self.odom_from_world.get_or_insert_with(first);
                    registration.transform(&odom_from_world);
                    self.publisher.place(frames, lidar, lidar_from_frame, recorder.site_from_world());
                    self.publisher.registration(&registration, outlet);
                    if let Some(written) = recorder.add(*registration, milliseconds, lidar_from_frame)? {
                        self.aids.gnss.push_estimate(&written);
                    }
                }
                Some(Update::Restarted { from }) => self.restart(from, recorder)?,
                None => break,
            }
        }
        self.publisher.maps(recorder, outlet);
        if let Some(time) = self.latest_sample.take() {
            let time = time.plus(self.engine.rig().hypothesis.imu_time_offset);
            self.publisher.pose(time, || Some(self.odom_from_world? * self.engine.pose_at(time)?), outlet);
        }
        Ok(())
    }

    pub fn warnings(&self, recorder: &Recorder) -> Warnings {
        let mut warnings = self.engine.warnings();
        for more in [&self.decoder.warnings, &self.preprocessor.warnings(), &recorder.warnings()] {
            warnings.merge(more);
        }
        warnings
    }

    pub fn finish(
        mut self,
        frames: &Tree,
        mut recorder: Recorder,
        outlet: &mut dyn Outlet,
    ) -> Result<Summary, RunError> {
        self.preprocessor.intake.finish();
        self.engine.finish_imu();
        self.engine.finish_scans();
        self.work(frames, &mut recorder, outlet)?;
        let mut warnings = self.warnings(&recorder);
        let placement = if self.aids.has_gnss() { self.aids.gnss.solve() } else { Default::default() };
        warnings.merge(&placement.warnings);
        let mut summary = summary_of(self.engine.rig(), &warnings, self.preprocessor.skipped());
        summary.wheel_source = self.engine.best_wheels().and_then(|source| self.aids.describe_wheels(source));
        if self.dropped > 0 {
            summary.skip_reasons.insert(BEHIND.to_owned(), self.dropped);
        }
        recorder
            .finish(summary, &placement, self.engine.rig())
            .unwrap_or_else(|| Err(RunError::no_scans(&warnings)))
    }

    fn push_backlog(&mut self, backlog: &Backlog, role: Role) {
        for (arrival, topic, bytes) in backlog.messages(role) {
            self.push(topic, arrival, bytes);
        }
    }

    fn restart(&mut self, from: Timestamp, recorder: &mut Recorder) -> Result<(), RunError> {
        self.chosen = self.engine.rig().describe();
        if from == Timestamp::MIN {
            self.odom_from_world = None;
        }
        if recorder.restart(from)? {
            self.aids.gnss.restart(from);
        }
        Ok(())
    }

    /// Where `output.frame` sits.
    fn lidar_from_frame(&self, frames: &Tree) -> Result<Pose, RunError> {
        let rig = self.engine.rig();
        match rig.given.output.frame.as_deref() {
            None => Ok(Pose::IDENTITY),
            Some("imu") => Ok(rig.hypothesis.lidar_in_imu.inverse()),
            Some(frame) => frames
                .target_from_source(self.decoder.lidar_frame(), frame.trim_start_matches('/'))
                .ok_or_else(|| RunError::UnknownFrame(frame.into())),
        }
    }
}

/// Puts the robot's base at the origin, facing along x, at the `first` scan. Where gravity is known, z stays up.
fn odom_from_world(origin: OdomOrigin, first: &Registration, lidar_from_base: Pose) -> Pose {
    if origin == OdomOrigin::Sensor || lidar_from_base == Pose::IDENTITY {
        return Pose::IDENTITY;
    }
    let mut world_from_odom = (first.estimate.world_from_lidar * lidar_from_base).isometry();
    if first.up.is_some() {
        let heading = world_from_odom.rotation.euler_angles().2;
        world_from_odom.rotation = nalgebra::UnitQuaternion::from_euler_angles(0.0, 0.0, heading);
    }
    Pose::from_isometry(&world_from_odom.inverse())
}
