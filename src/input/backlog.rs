//! The latest messages of each live topic, kept until the sensors can be chosen from them as they are from a bag.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::cloud::CloudType;
use super::container::{Feed, Messages, Storage, Topic};
use super::error::BagError;
use super::message::{Form, Message, Payload};
use super::ros::{Encoding, Tree, tf};
use super::topics::Sensors;
use crate::geometry::Timestamp;
use crate::settings::Settings;
use crate::warning::Warnings;

/// Each topic keeps its latest messages, up to this many, and up to this many bytes.
const MOST_MESSAGES_KEPT: usize = 4096;
const MOST_BYTES_KEPT: usize = 96 << 20;

/// What a topic is good for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Cloud,
    Imu,
    Tf { is_static: bool },
}

impl Role {
    /// `kind` is such as `sensor_msgs/msg/Imu`.
    pub fn of(topic: &str, kind: &str) -> Option<Self> {
        match (kind.replace("/msg/", "/").as_str(), topic.rsplit('/').next()?) {
            ("sensor_msgs/Imu", _) => Some(Self::Imu),
            ("tf2_msgs/TFMessage", name @ ("tf" | "tf_static")) => Some(Self::Tf { is_static: name != "tf" }),
            (kind, _) => CloudType::named(kind).map(|_| Self::Cloud),
        }
    }
}

/// One topic's messages, each with its arrival.
#[derive(Debug, Clone, Default)]
struct Kept {
    kind: String,
    messages: VecDeque<(Timestamp, Arc<[u8]>)>,
    bytes: usize,
}

impl Feed for Kept {
    fn span(&self) -> (Timestamp, Timestamp) {
        self.messages
            .front()
            .zip(self.messages.back())
            .map(|(first, last)| (first.0, last.0))
            .unwrap_or_default()
    }

    fn messages(self: Arc<Self>, _: &Arc<Storage>, from: Timestamp) -> Messages {
        let later = self.messages.partition_point(|message| message.0 < from)..self.messages.len();
        Box::new(later.map(move |index| {
            let (arrival, bytes) = &self.messages[index];
            Ok((*arrival, Payload::Serialised(bytes.to_vec(), Encoding::Cdr)))
        }))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Backlog {
    topics: BTreeMap<String, Kept>,
    pub frames: Tree,
}

impl Backlog {
    pub fn keep(&mut self, topic: &str, kind: &str, arrival: Timestamp, bytes: &[u8]) {
        let kept =
            self.topics.entry(topic.into()).or_insert_with(|| Kept { kind: kind.into(), ..Kept::default() });
        kept.messages.push_back((arrival, bytes.into()));
        kept.bytes += bytes.len();
        while kept.messages.len() > MOST_MESSAGES_KEPT || kept.bytes > MOST_BYTES_KEPT {
            kept.bytes -= kept.messages.pop_front().map_or(0, |(_, bytes)| bytes.len());
        }
    }

    /// False if the message is malformed.
    pub fn add_frames(&mut self, mut bytes: &[u8], is_static: bool) -> bool {
        let edges = tf::parse(Message {
            recorded: Timestamp::default(),
            data: &mut bytes,
            form: Form::Serialised(Encoding::Cdr),
        });
        edges.map(|edges| edges.into_iter().for_each(|edge| self.frames.insert(edge, is_static))).is_ok()
    }

    /// The topics of a `role`: each one's name, and how many messages it has kept over how many seconds.
    pub fn topics(&self, role: Role) -> impl Iterator<Item = (&str, usize, f64)> {
        let fitting = self.topics.iter().filter(move |(name, kept)| Role::of(name, &kept.kind) == Some(role));
        fitting.map(|(name, kept)| (name.as_str(), kept.messages.len(), kept.span().1.since(kept.span().0)))
    }

    /// Every kept message of a `role`, in order of arrival.
    pub fn messages(&self, role: Role) -> Vec<(Timestamp, &str, &[u8])> {
        let mut messages = Vec::new();
        for (name, ..) in self.topics(role) {
            let kept = &self.topics[name].messages;
            messages.extend(kept.iter().map(|(arrival, bytes)| (*arrival, name, &**bytes)));
        }
        messages.sort_by_key(|message| message.0);
        messages
    }

    /// Makes the choices of a run.
    pub fn choose(&self, settings: &Settings) -> Result<Sensors, BagError> {
        let topic = |(name, kept): (&String, &Kept)| {
            Topic::fed(name, &kept.kind, kept.messages.len() as u64, kept.clone())
        };
        let topics = self.topics.iter().map(topic).collect();
        let storage =
            Storage::of_feeds("DDS".as_ref(), "live, from ROS 2".into(), topics, Warnings::default());
        let storage = Arc::new(storage);
        let sensors = Sensors::choose(&storage, settings)?;
        sensors.check_usable(&storage, settings)?;
        Ok(sensors)
    }

    /// Drops the clouds, which are the bulk, but for a few to choose an IMU beside.
    pub fn shrink(&mut self) {
        for (name, kept) in &mut self.topics {
            while Role::of(name, &kept.kind) == Some(Role::Cloud) && kept.messages.len() > 4 {
                kept.bytes -= kept.messages.pop_back().map_or(0, |(_, bytes)| bytes.len());
            }
        }
    }
}
