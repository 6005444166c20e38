//! The sensors that may help: satellite receivers, wheels, and another system's poses. Bags and the node both decode them here.
//!
//! Every topic that may be one is kept, since only the track can tell which fits. No fault of theirs stops a run.

use nalgebra::Vector3;

use super::error::Fault;
use super::message::{Form, Message};
use super::ros::aids::{OdometryMessage, parse_fix, parse_odometry};
use super::ros::{self, Encoding};
use crate::earth::{Fix, Georeferencer, HeightDatum, Receiver};
use crate::geometry::{Pose, Timestamp, WheelSample};
use crate::odometry::AidSample;
use crate::settings::{GnssHeight, Settings};

/// Whole words in the names of topics that carry another estimator's output. It may fit the track perfectly, and
/// still fail just where wheels are needed.
const ESTIMATORS: [&str; 27] = [
    "tilio",
    "filter",
    "filtered",
    "ekf",
    "ukf",
    "fused",
    "lio",
    "fastlio",
    "liosam",
    "dlio",
    "lidar",
    "laser",
    "slam",
    "loam",
    "aloam",
    "floam",
    "icp",
    "kiss",
    "vio",
    "vslam",
    "visual",
    "camera",
    "gps",
    "gnss",
    "truth",
    "groundtruth",
    "rf2o",
];
/// GPS time and atomic time are these seconds ahead of UTC.
const TIME_SCALES: [f64; 2] = [18.0, 37.0];
/// A stamp that is farther from its arrival is on an unrelated clock, s.
const UNRELATED_CLOCK: f64 = 30.0;
/// Wheels whose stamps are this far from their arrival are also tried by their arrival, s.
const OTHER_CLOCK: f64 = 0.5;
/// The robot's frame, where the messages name none.
const USUAL_BASE: &str = "base_link";
/// The twist is used while its squared difference from the poses' steps is under this share of their squared speed.
const MOST_DISAGREEMENT: f64 = 0.04;
/// Further receivers, and further topics of wheels, are passed over.
const MOST_SOURCES: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Aid {
    Gnss,
    Wheels,
    /// Another system's poses.
    Prior,
}

impl Aid {
    /// The aid that a topic may be under these `settings`.
    pub fn of(topic: &str, kind: &str, settings: &Settings) -> Option<Self> {
        let is_named = |name: &str| name.trim_start_matches('/') == topic.trim_start_matches('/');
        let (aid, named) = match kind.replace("/msg/", "/").as_str() {
            ros::ODOMETRY if settings.prior_poses.as_deref().is_some_and(is_named) => {
                return Some(Self::Prior);
            }
            ros::FIX => (Self::Gnss, &settings.gnss_topic),
            ros::ODOMETRY => (Self::Wheels, &settings.wheel_topic),
            _ => return None,
        };
        let lower = topic.to_lowercase();
        let mut words = lower.split(|letter: char| !letter.is_alphanumeric());
        let is_estimate = aid == Self::Wheels && words.any(|word| ESTIMATORS.contains(&word));
        named.as_deref().map_or(!is_estimate, is_named).then_some(aid)
    }
}

/// Gives `lidar_from_frame` for a TF frame.
pub(crate) type Frames<'a> = &'a dyn Fn(&str) -> Option<Pose>;

/// The aids of one run.
#[derive(Debug, Clone)]
pub(crate) struct Aids {
    settings: Settings,
    /// The LiDAR's record time less stamp, s.
    lidar_delay: f64,
    pub gnss: Georeferencer,
    /// Topic `n` is two sources: `2n` by its stamps, and `2n + 1` by its arrival.
    wheels: Vec<WheelTopic>,
}

impl Aids {
    pub fn new(settings: &Settings, lidar_delay: f64) -> Self {
        Self { settings: settings.clone(), lidar_delay, gnss: Georeferencer::default(), wheels: Vec::new() }
    }

    pub fn has_gnss(&self) -> bool {
        !self.gnss.receivers.is_empty()
    }

    /// Takes a message from DDS, and gives its samples. A malformed one is passed over.
    pub fn push_live(
        &mut self,
        aid: Aid,
        (topic, arrival, mut bytes): (&str, Timestamp, &[u8]),
        frames: Frames,
    ) -> Vec<AidSample> {
        let mut message =
            Message { recorded: arrival, data: &mut bytes, form: Form::Serialised(Encoding::Cdr) };
        self.push(aid, topic, &mut message, frames).map_or(Vec::new(), |(samples, _)| samples)
    }

    /// Gives a message's samples, and the earlier of its stamp and its arrival, on the LiDAR's clock.
    pub(super) fn push(
        &mut self,
        aid: Aid,
        topic: &str,
        message: &mut Message,
        frames: Frames,
    ) -> Result<(Vec<AidSample>, Timestamp), Fault> {
        if aid == Aid::Gnss {
            self.push_fix(topic, message, frames)?;
            return Ok((Vec::new(), message.recorded));
        }
        let mut odometry = parse_odometry(message)?;
        let (time, by_arrival) = self.times_of(odometry.stamp, message.recorded);
        odometry.stamp = time;
        let samples = if aid == Aid::Prior {
            let child_from_lidar = frames(&odometry.child).unwrap_or_default().inverse();
            Vec::from_iter(odometry.pose.map(|pose| AidSample::Prior(time, pose * child_from_lidar)))
        } else {
            self.wheel_samples(topic, odometry, time.since(by_arrival), frames)
        };
        Ok((samples, time.min(by_arrival)))
    }

    /// What the wheels of this source are, in words.
    pub fn describe_wheels(&self, source: usize) -> Option<String> {
        let clock = if source % 2 == 1 { ", by arrival, since its stamps fit worse" } else { "" };
        Some(format!("{}{clock}", self.wheels.get(source / 2)?.name))
    }

    pub(super) fn add_receiver(&mut self, mut receiver: Receiver, frames: Frames) {
        // A fix in the LiDAR's own frame is only a driver's default.
        let by_tf =
            || frames(&receiver.frame).filter(|pose| *pose != Pose::IDENTITY).map(|pose| pose.translation);
        receiver.antenna_in_lidar = self.settings.antenna_in_lidar.or_else(by_tf);
        receiver.datum = match self.settings.gnss_height {
            GnssHeight::Auto => receiver.datum,
            GnssHeight::Ellipsoid => HeightDatum::Ellipsoid,
            GnssHeight::SeaLevel => HeightDatum::SeaLevel,
        };
        self.gnss.receivers.push(receiver);
    }

    fn push_fix(&mut self, topic: &str, message: &mut Message, frames: Frames) -> Result<(), Fault> {
        let (frame, fix) = parse_fix(message)?;
        // Two receivers may share a topic.
        let is_its = |receiver: &Receiver| receiver.name == topic && receiver.frame == frame;
        if !self.gnss.receivers.iter().any(is_its) && self.gnss.receivers.len() < MOST_SOURCES {
            // That is how the message is defined.
            let datum = HeightDatum::Ellipsoid;
            self.add_receiver(
                Receiver { name: topic.into(), frame: frame.clone(), datum, ..Receiver::default() },
                frames,
            );
        }
        let (time, by_arrival) = self.times_of(fix.time, message.recorded);
        if let Some(receiver) = self.gnss.receivers.iter_mut().find(|receiver| is_its(receiver)) {
            receiver.fixes.push(Fix { time, ..fix });
            receiver.leads.push(time.since(by_arrival));
        }
        Ok(())
    }

    /// The message's stamp is `lead` seconds ahead of its arrival.
    fn wheel_samples(
        &mut self,
        topic: &str,
        now: OdometryMessage,
        lead: f64,
        frames: Frames,
    ) -> Vec<AidSample> {
        if self.wheels.iter().all(|wheels| wheels.name != topic) && self.wheels.len() < MOST_SOURCES {
            self.wheels.push(WheelTopic { name: topic.into(), ..WheelTopic::default() });
        }
        let mut samples = Vec::new();
        if let Some(number) = self.wheels.iter().position(|wheels| wheels.name == topic)
            && let Some(sample) = self.wheels[number].sample(now, frames)
            && (self.settings.wheel_topic.is_some() || !self.wheels[number].is_estimator)
        {
            samples.push(AidSample::Wheels(2 * number, sample));
            if lead.abs() > OTHER_CLOCK {
                samples.push(AidSample::Wheels(
                    2 * number + 1,
                    WheelSample { time: sample.time.plus(-lead), ..sample },
                ));
            }
        }
        samples
    }

    /// A message's stamp, and its arrival, on the LiDAR's clock.
    fn times_of(&self, stamp: Timestamp, recorded: Timestamp) -> (Timestamp, Timestamp) {
        let by_arrival = recorded.plus(-self.lidar_delay);
        let ahead = stamp.since(by_arrival);
        let time = match TIME_SCALES.into_iter().find(|scale| (ahead - scale).abs() < 1.0) {
            Some(scale) => stamp.plus(-scale),
            None if ahead.abs() > UNRELATED_CLOCK || stamp.nanos() == 0 => by_arrival,
            None => stamp,
        };
        (time, by_arrival)
    }
}

/// Turns one topic's messages into velocities, whether they fill the twist, the pose or both.
#[derive(Debug, Clone, Default)]
struct WheelTopic {
    name: String,
    /// A pose has left the plane, as no wheel odometry's does.
    is_estimator: bool,
    lidar_from_base: Option<Pose>,
    last: Option<OdometryMessage>,
    /// Sums of squares: of the poses' speed, and of the twist's difference from it.
    travel: f64,
    disagreement: f64,
}

impl WheelTopic {
    /// Where nothing relates the base's axes to the LiDAR's, they are taken to be the same at first.
    fn sample(&mut self, now: OdometryMessage, frames: Frames) -> Option<WheelSample> {
        let base = if now.child.is_empty() { USUAL_BASE } else { &now.child };
        self.lidar_from_base = self.lidar_from_base.or_else(|| frames(base));
        let by_twist = WheelSample::new(now.stamp, now.velocity.into());
        let by_poses = self.last.replace(now.clone()).and_then(|last| self.step(&last, &now));
        let sample = if self.disagreement <= MOST_DISAGREEMENT * self.travel { by_twist } else { by_poses? };
        let lidar_from_base = self.lidar_from_base.unwrap_or_default().isometry();
        Some(WheelSample { velocity: (lidar_from_base * Vector3::from(sample.velocity)).into(), ..sample })
    }

    fn step(&mut self, last: &OdometryMessage, now: &OdometryMessage) -> Option<WheelSample> {
        let (from, to, seconds) = (last.pose?.isometry(), now.pose?.isometry(), now.stamp.since(last.stamp));
        let step = from.inv_mul(&to);
        self.is_estimator |=
            step.translation.z.abs().max(step.rotation.i.abs()).max(step.rotation.j.abs()) > 1e-6;
        let velocity: Vector3<f64> = step.rotation.powf(-0.5) * step.translation.vector / seconds;
        // A reset of the pose is a jump, and one of a driver that fills only the twist is no step at all.
        if !(seconds > 0.0 && velocity.norm() < 60.0) {
            return None;
        }
        if velocity != Vector3::zeros() {
            self.travel += velocity.norm_squared();
            self.disagreement += (velocity - now.velocity).norm_squared();
        }
        Some(WheelSample::new(last.stamp.plus(seconds / 2.0), velocity.into()))
    }
}
