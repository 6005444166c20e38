//! Messages that are heard live. The first ones are kept and looked at as a bag is, so the same choices follow.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::cloud::{CloudType, Lidar};
use super::container::{Feed, Message, Messages, Storage, Topic};
use super::error::{BagError, Fault};
use super::frames::{self, Tree};
use super::imu::{self, Imu};
use super::recording::Recording;
use super::wire::Encoding;
use crate::geometry::{ImuSample, Scan, Timestamp};
use crate::settings::Settings;
use crate::source::Detail;
use crate::warning::{WarningCode, Warnings};

/// Each topic keeps its latest messages, up to this many, and up to this many bytes.
const MOST_KEPT: (usize, usize) = (4096, 96 << 20);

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

    fn encoding(&self) -> Encoding {
        Encoding::Cdr
    }

    fn messages(self: Arc<Self>, _: &Arc<Storage>, from: Timestamp) -> Messages {
        let later = self.messages.partition_point(|message| message.0 < from)..self.messages.len();
        Box::new(later.map(move |index| Ok((self.messages[index].0, self.messages[index].1.to_vec()))))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Heard {
    topics: BTreeMap<String, Kept>,
    pub frames: Tree,
}

impl Heard {
    pub fn keep(&mut self, topic: &str, kind: &str, arrival: Timestamp, bytes: &[u8]) {
        let kept =
            self.topics.entry(topic.into()).or_insert_with(|| Kept { kind: kind.into(), ..Kept::default() });
        kept.messages.push_back((arrival, bytes.into()));
        kept.bytes += bytes.len();
        while kept.messages.len() > MOST_KEPT.0 || kept.bytes > MOST_KEPT.1 {
            kept.bytes -= kept.messages.pop_front().map_or(0, |(_, bytes)| bytes.len());
        }
    }

    /// False if the message is malformed.
    pub fn add_frames(&mut self, mut bytes: &[u8], is_static: bool) -> bool {
        let edges = frames::parse(Message {
            recorded: Timestamp::default(),
            data: &mut bytes,
            encoding: Encoding::Cdr,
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
    pub fn choose(&self, settings: &Settings) -> Result<Recording, BagError> {
        let topic = |(name, kept): (&String, &Kept)| {
            Topic::fed(name, &kept.kind, kept.messages.len() as u64, kept.clone())
        };
        let topics = self.topics.iter().map(topic).collect();
        let storage =
            Storage::of_feeds("DDS".as_ref(), "live, from ROS 2".into(), topics, Warnings::default());
        let recording = Recording::in_storage(Arc::new(storage), settings)?;
        recording.check_usable(settings).map(|()| recording)
    }
}

pub(crate) enum Measurement {
    Scan(Scan),
    Imu(ImuSample),
}

/// Decodes the messages of the topics that were chosen.
pub(crate) struct Decoder {
    lidars: Vec<Lidar>,
    imu: Option<Imu>,
    /// The latest, if the accelerometer has a topic of its own.
    accel: [f64; 3],
    pub warnings: Warnings,
}

impl Decoder {
    pub fn of(recording: &Recording) -> Self {
        let lidars = [&recording.lidar].into_iter().chain(&recording.other_lidars).cloned().collect();
        Self { lidars, imu: recording.imu.clone(), accel: [0.0; 3], warnings: Warnings::default() }
    }

    /// Takes on the IMU of a later choice.
    pub fn adopt_imu(&mut self, recording: &Recording) {
        self.imu.clone_from(&recording.imu);
    }

    pub fn lidar_frame(&self) -> &str {
        &self.lidars[0].frame
    }

    pub fn reads(&self, topic: &str) -> bool {
        let imus = self.imu.iter().flat_map(|imu| [imu].into_iter().chain(imu.accelerometer.as_deref()));
        self.lidars.iter().map(|it| &it.topic).chain(imus.map(|it| &it.topic)).any(|it| it.name == topic)
    }

    /// A malformed message is dropped, and counted in the warnings.
    pub fn decode(
        &mut self,
        topic: &str,
        arrival: Timestamp,
        mut bytes: &[u8],
        detail: Detail,
    ) -> Option<Measurement> {
        let message = Message { recorded: arrival, data: &mut bytes, encoding: Encoding::Cdr };
        self.try_decode(topic, message, detail).inspect_err(|_| self.drop_malformed(topic, arrival)).ok()?
    }

    pub fn drop_malformed(&mut self, topic: &str, arrival: Timestamp) {
        self.warnings.at(
            WarningCode::BagDamaged,
            arrival,
            &format!("a malformed message on {topic} was dropped"),
        );
    }

    fn try_decode(
        &mut self,
        topic: &str,
        mut message: Message,
        detail: Detail,
    ) -> Result<Option<Measurement>, Fault> {
        let frame = message.header()?.frame();
        let is_its = |lidar: &Lidar| {
            lidar.topic.name == topic && lidar.topic.frame.as_ref().is_none_or(|own| *own == frame)
        };
        if let Some((index, lidar)) = self.lidars.iter_mut().enumerate().find(|(_, lidar)| is_its(lidar)) {
            let scan =
                lidar.decode_in_detail(&mut message, detail, &mut Default::default(), &mut self.warnings)?;
            return Ok(Some(Measurement::Scan(Scan { lidar: index, ..scan })));
        }
        let Some(imu) = &self.imu else { return Ok(None) };
        if imu.accelerometer.as_ref().is_some_and(|it| it.topic.name == topic) {
            self.accel = imu.units.to_si(imu::parse(&mut message)?).accel;
        } else if imu.topic.name == topic {
            let sample = imu.decode(message, &mut self.warnings)?;
            let accel = if imu.accelerometer.is_some() { self.accel } else { sample.accel };
            return Ok(Some(Measurement::Imu(ImuSample { accel, ..sample })));
        }
        Ok(None)
    }
}
