//! A run on ROS 2 messages as they arrive. It knows no middleware: serialised messages go in, and come out.
//!
//! It listens until it has heard enough to make the choices of `run`. From then on, the chosen topics are decoded
//! into the same engine, whose poses are published and written.

mod grid;
mod localiser_thread;
mod publish;
mod recorder;
mod session;

pub use publish::{Outlet, Output};
use session::Session;

use crate::geometry::Timestamp;
use crate::input::{Aid, Backlog, Role, StampedPose};
use crate::output::{Summary, ros};
use crate::run::{RunError, RunOptions};
use crate::settings::Settings;
use crate::warning::{Verdict, Warning};
use recorder::Recorder;

/// The topics are chosen once clouds have come for this many seconds, and there are this many.
const ENOUGH_SECONDS: f64 = 1.0;
const ENOUGH_CLOUD_COUNT: usize = 4;
/// Seconds from one try at choosing to the next.
const CHOICE_INTERVAL: f64 = 0.5;

const GUESS_TOPIC: &str = "/initialpose";
const GUESS_KIND: &str = "geometry_msgs/msg/PoseWithCovarianceStamped";

/// One message from the middleware.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Incoming<'a> {
    /// Such as `/imu/data`.
    pub topic: &'a str,
    /// Such as `sensor_msgs/msg/Imu`.
    pub kind: &'a str,
    /// On this computer's clock.
    pub arrival: Timestamp,
    /// CDR, with its four opening bytes.
    pub bytes: &'a [u8],
}

impl<'a> Incoming<'a> {
    /// A message of these parts.
    pub fn new(topic: &'a str, kind: &'a str, arrival: Timestamp, bytes: &'a [u8]) -> Self {
        Self { topic, kind, arrival, bytes }
    }
}

/// A run that is fed live.
pub struct Live {
    settings: Settings,
    backlog: Backlog,
    recorder: Recorder,
    /// `None` until the topics are chosen.
    session: Option<Session>,
    last_choice: Timestamp,
    /// Why the clouds that are heard cannot be used.
    refusal: Option<String>,
    /// Where somebody has said that the robot is, and the frame of that.
    guess: Option<StampedPose>,
}

impl Live {
    /// Of `options`, the bags and `refine` are not used.
    pub fn new(options: &RunOptions) -> Result<Self, RunError> {
        options.settings.validate()?;
        Ok(Self {
            settings: options.settings.clone(),
            backlog: Backlog::default(),
            recorder: Recorder::new(options)?,
            session: None,
            last_choice: Timestamp::default(),
            refusal: None,
            guess: None,
        })
    }

    /// Whether it has a use for a topic. That changes once the topics are chosen.
    pub fn wants(&self, topic: &str, kind: &str) -> bool {
        match (Role::of(topic, kind), &self.session) {
            (None, _) if Aid::of(topic, kind, &self.settings).is_some() => true,
            (None, _) => kind == GUESS_KIND && topic.ends_with(GUESS_TOPIC) && self.recorder.is_in_site(),
            (Some(Role::Tf { .. }), _) => true,
            (Some(Role::Imu), _) if self.seeks_imu() => true,
            (_, Some(session)) => session.decoder.reads(topic),
            (Some(role), None) => {
                role == Role::Cloud && Output::ALL.iter().all(|output| !topic.ends_with(output.topic()))
            }
        }
    }

    /// Whether messages of this type are clouds, which are the ones to drop when behind.
    pub fn is_cloud(kind: &str) -> bool {
        Role::of("", kind) == Some(Role::Cloud)
    }

    /// Takes a message, and sends to `outlet` what follows from it.
    pub fn push(&mut self, message: Incoming, outlet: &mut dyn Outlet) -> Result<(), RunError> {
        let Incoming { topic, kind, arrival, bytes } = message;
        if !self.wants(topic, kind) {
            return Ok(());
        }
        if let Some(aid) = Aid::of(topic, kind, &self.settings) {
            if let Some(session) = &mut self.session {
                session.push_aid(aid, (topic, arrival, bytes), &self.backlog.frames);
            }
            return Ok(());
        }
        let Some(role) = Role::of(topic, kind) else {
            self.guess = StampedPose::parse(bytes).or(self.guess.take());
            return Ok(());
        };
        if self.session.is_none() || (role != Role::Cloud && self.seeks_imu()) {
            self.backlog.keep(topic, kind, arrival, bytes);
        }
        match (role, &mut self.session) {
            (Role::Tf { is_static }, session) => {
                let is_whole = self.backlog.add_frames(bytes, is_static);
                if !is_whole && let Some(session) = session {
                    session.decoder.drop_malformed(topic, arrival);
                }
            }
            (_, Some(session)) => session.push(topic, arrival, bytes),
            (_, None) => {}
        }
        if arrival.since(self.last_choice).abs() > CHOICE_INTERVAL {
            self.choose(arrival)?;
        }
        let Some(session) = &mut self.session else { return Ok(()) };
        if let Some(guess) = self.guess.take() {
            session.suggest(&guess, &self.backlog.frames, &self.recorder);
        }
        session.work(&self.backlog.frames, &mut self.recorder, outlet)
    }

    /// Counts a cloud that the caller had no room for.
    pub fn count_dropped_cloud(&mut self) {
        self.session.iter_mut().for_each(Session::count_dropped_cloud);
    }

    /// What it sees and what it lacks, until the topics are chosen.
    pub fn waiting_for(&self) -> Option<String> {
        let seen = |role, noun| match Vec::from_iter(self.backlog.topics(role).map(|topic| topic.0)) {
            names if names.is_empty() => format!("no {noun}"),
            names => format!("{noun} on {}", names.join(", ")),
        };
        let parts =
            [(Role::Cloud, "clouds"), (Role::Imu, "IMU"), (Role::Tf { is_static: true }, "fixed transforms")];
        let refusal = self.refusal.as_ref().map_or(String::new(), |refusal| format!(". {refusal}"));
        let text = format!(
            "waiting for a LiDAR; heard {}{refusal}",
            parts.map(|(role, noun)| seen(role, noun)).join("; ")
        );
        self.session.is_none().then_some(text)
    }

    /// What was chosen, as labels and texts. It is empty until then, and changes if the rig is revised.
    pub fn chosen(&self) -> &[(String, String)] {
        self.session.as_ref().map_or(&[], |session| &session.chosen)
    }

    /// What has been wrong so far: one warning for each kind.
    pub fn warnings(&self) -> Vec<Warning> {
        self.session.as_ref().map_or(Vec::new(), |session| session.warnings(&self.recorder).list())
    }

    /// Sends the verdict and the warnings. Call it about once a second, whether or not messages come.
    pub fn diagnose(&self, now: Timestamp, outlet: &mut dyn Outlet) {
        let warnings = self.warnings();
        let verdict = warnings.iter().map(|warning| warning.verdict).max().unwrap_or_default();
        let silence = self.session.as_ref().and_then(|session| session.silence(now));
        let (level, text) = match (self.waiting_for().or(silence), verdict) {
            (Some(text), _) => (1, text),
            (None, Verdict::Good) => (0, verdict.to_string()),
            (None, Verdict::Doubtful) => (1, verdict.to_string()),
            (None, _) => (2, verdict.to_string()),
        };
        let values = Vec::from_iter(warnings.into_iter().map(|it| (it.code.as_str().to_owned(), it.message)));
        outlet.send(Output::Diagnostics, ros::diagnostics(now, level, &text, &values));
    }

    /// Gives the last poses, and completes the files.
    pub fn finish(mut self, outlet: &mut dyn Outlet) -> Result<Summary, RunError> {
        match self.session.take() {
            Some(session) => session.finish(&self.backlog.frames, self.recorder, outlet),
            None => Err(RunError::Bag(crate::input::BagError::NoTopic(format!(
                "stopped while {}",
                self.waiting_for().unwrap_or_default()
            )))),
        }
    }

    fn seeks_imu(&self) -> bool {
        self.settings.uses_imu() && self.session.as_ref().is_none_or(|session| !session.has_imu())
    }

    fn choose(&mut self, now: Timestamp) -> Result<(), RunError> {
        let is_enough = |(_, count, seconds): (&str, usize, f64)| {
            seconds >= ENOUGH_SECONDS && count >= ENOUGH_CLOUD_COUNT
        };
        let is_due = match self.session {
            None => self.backlog.topics(Role::Cloud).any(is_enough),
            Some(_) => self.seeks_imu() && self.backlog.topics(Role::Imu).any(is_enough),
        };
        if !is_due {
            return Ok(());
        }
        self.last_choice = now;
        // An IMU that is named may not have started yet.
        let mut without_imu = self.settings.clone();
        without_imu.imu_topic = Some("none".into());
        let chosen = self.backlog.choose(&self.settings).or_else(|_| self.backlog.choose(&without_imu));
        match (chosen, &mut self.session) {
            (Ok(sensors), Some(session)) => session.adopt_imu(sensors, &self.backlog, &mut self.recorder)?,
            (Ok(sensors), None) => {
                let every_point = self.recorder.needs_every_point();
                self.session = Some(Session::new(sensors, &self.backlog, &self.settings, every_point));
                self.backlog.shrink();
            }
            (Err(refusal), _) => self.refusal = Some(refusal.to_string()),
        }
        Ok(())
    }
}
