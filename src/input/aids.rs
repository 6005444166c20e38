//! The sensors that may help: a satellite receiver, and wheels. No fault of theirs stops a run.

use nalgebra::Vector3;

use super::error::Fault;
use super::message::{Form, Message};
use super::ros::aids::{WheelMessage, parse_fix, parse_odometry};
use super::ros::{self, Encoding};
use super::topics::SAME_CLOCK;
use crate::earth::Fix;
use crate::geometry::{Pose, Timestamp, WheelSample};
use crate::settings::Settings;

/// Words in the names of topics that carry another estimator's output.
const ESTIMATORS: [&str; 17] = [
    "tilio", "filter", "ekf", "ukf", "fused", "lio", "lidar", "laser", "slam", "loam", "icp", "vio",
    "visual", "camera", "gps", "gnss", "truth",
];
/// GPS time and atomic time are these seconds ahead of UTC.
const TIME_SCALES: [f64; 2] = [18.0, 37.0];
/// The robot's frame, where the messages name none.
const USUAL_BASE: &str = "base_link";
/// The twist is used while its squared difference from the poses' steps is under this share of their squared speed.
const MOST_DISAGREEMENT: f64 = 0.04;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Aid {
    Gnss,
    Wheels,
}

impl Aid {
    /// The aid that a topic may be under these `settings`.
    pub fn of(topic: &str, kind: &str, settings: &Settings) -> Option<Self> {
        let (aid, named) = match kind.replace("/msg/", "/").as_str() {
            ros::FIX => (Self::Gnss, &settings.gnss_topic),
            ros::ODOMETRY => (Self::Wheels, &settings.wheel_topic),
            _ => return None,
        };
        let is_estimate =
            aid == Self::Wheels && ESTIMATORS.iter().any(|word| topic.to_lowercase().contains(word));
        let is_named = |name: &str| name.trim_start_matches('/') == topic.trim_start_matches('/');
        named.as_deref().map_or(!is_estimate, is_named).then_some(aid)
    }
}

/// Puts an aid's stamps on the LiDAR's clock.
#[derive(Debug, Clone, Copy)]
struct AidClock {
    /// The LiDAR's record time less stamp, s.
    lidar_delay: f64,
}

impl AidClock {
    fn time_of(self, stamp: Timestamp, recorded: Timestamp) -> Timestamp {
        let by_arrival = recorded.plus(-self.lidar_delay);
        let ahead = stamp.since(by_arrival);
        match TIME_SCALES.into_iter().find(|scale| (ahead - scale).abs() < 1.0) {
            Some(scale) => stamp.plus(-scale),
            None if ahead.abs() > SAME_CLOCK || stamp.nanos() == 0 => by_arrival,
            None => stamp,
        }
    }
}

fn live_message<T>(mut bytes: &[u8], arrival: Timestamp, read: impl FnOnce(&mut Message) -> T) -> T {
    read(&mut Message { recorded: arrival, data: &mut bytes, form: Form::Serialised(Encoding::Cdr) })
}

/// The fix on the clock of a LiDAR with this delay, and its frame.
pub(super) fn decode_fix(message: &mut Message, lidar_delay: f64) -> Result<(String, Fix), Fault> {
    let (frame, fix) = parse_fix(message)?;
    Ok((frame, Fix { time: AidClock { lidar_delay }.time_of(fix.time, message.recorded), ..fix }))
}

/// As [`decode_fix`], from DDS. `None` if the message is malformed.
pub(crate) fn decode_live_fix(bytes: &[u8], arrival: Timestamp, lidar_delay: f64) -> Option<(String, Fix)> {
    live_message(bytes, arrival, |message| decode_fix(message, lidar_delay)).ok()
}

/// Turns one topic's messages into velocities, whether they fill the twist, the pose or both.
#[derive(Debug, Clone)]
pub(crate) struct WheelDecoder {
    clock: AidClock,
    /// The user has said that these are wheels.
    is_named: bool,
    /// A pose has left the plane, as no wheel odometry's does.
    pub is_estimator: bool,
    /// The frame that the velocities are in.
    pub base: String,
    last: Option<WheelMessage>,
    /// Sums of squares: of the poses' speed, and of the twist's difference from it.
    travel: f64,
    disagreement: f64,
}

impl WheelDecoder {
    pub fn new(settings: &Settings, lidar_delay: f64) -> Self {
        Self {
            clock: AidClock { lidar_delay },
            is_named: settings.wheel_topic.is_some(),
            is_estimator: false,
            base: USUAL_BASE.into(),
            last: None,
            travel: 0.0,
            disagreement: 0.0,
        }
    }

    /// `None` if the message is malformed, or gives no sample.
    pub fn decode_live(&mut self, bytes: &[u8], arrival: Timestamp) -> Option<WheelSample> {
        live_message(bytes, arrival, |message| self.decode(message)).ok()?
    }

    /// The velocity is along the axes of [`base`](Self::base).
    pub(super) fn decode(&mut self, message: &mut Message) -> Result<Option<WheelSample>, Fault> {
        let mut now = parse_odometry(message)?;
        now.stamp = self.clock.time_of(now.stamp, message.recorded);
        if !now.child.is_empty() {
            self.base.clone_from(&now.child);
        }
        let by_twist = WheelSample::new(now.stamp, now.velocity.into());
        let by_poses = self.last.replace(now.clone()).and_then(|last| self.step(&last, &now));
        let sample =
            if self.disagreement <= MOST_DISAGREEMENT * self.travel { Some(by_twist) } else { by_poses };
        Ok(sample.filter(|_| self.is_named || !self.is_estimator))
    }

    fn step(&mut self, last: &WheelMessage, now: &WheelMessage) -> Option<WheelSample> {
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

impl WheelSample {
    /// From the base's axes to the LiDAR's. Where nothing relates the two, they are taken to be the same at first.
    pub(crate) fn along_lidar(self, lidar_from_base: Option<Pose>) -> Self {
        let turn = lidar_from_base.unwrap_or_default().isometry().rotation;
        Self { velocity: (turn * Vector3::from(self.velocity)).into(), ..self }
    }
}
