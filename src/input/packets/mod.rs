//! Raw packets, in a bag or a capture, as topics of clouds and IMU samples.

mod decoder;
mod ouster;
mod ouster_metadata;
pub(super) mod pcap;
mod velodyne;

use std::sync::Arc;

use decoder::{Decoded, Decoder};
use ouster_metadata::{Kind, Metadata};

use super::cloud::CloudType;
use super::container::{Cursor, Feed, Messages, Storage, Topic};
use super::error::{BagError, Fault};
use super::message::{Edge, Loss, Message};
use super::ros;
use crate::geometry::Timestamp;
use crate::settings::Settings;
use crate::warning::WarningCode;
use pcap::UDP;

/// Without metadata, only packets of this many bytes are taken for a LiDAR's.
const SMALLEST_LIDAR_PACKET: usize = 1000;

/// How a topic's messages hold packets.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Envelope {
    Udp,
    /// Ouster's `PacketMsg`.
    Buffer,
    VelodyneScan,
}

impl Envelope {
    fn of(topic: &Topic) -> Option<Self> {
        match topic.plain_kind().as_str() {
            UDP => Some(Self::Udp),
            kind if kind.ends_with("/VelodyneScan") => Some(Self::VelodyneScan),
            kind => (kind.contains("ouster") && kind.ends_with("/PacketMsg")).then_some(Self::Buffer),
        }
    }

    /// Hands `visit` each packet, with the time at which the host received it.
    fn open(
        self,
        mut message: Message,
        mut visit: impl FnMut(Timestamp, &[u8]) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let recorded = message.recorded;
        match self {
            Self::Udp => visit(recorded, message.data.read(0, message.data.size())?),
            Self::Buffer => visit(recorded, message.whole()?.counted()?),
            Self::VelodyneScan => {
                let mut wire = message.whole()?;
                wire.header()?;
                (0..wire.sequence()?)
                    .try_for_each(|_| visit(wire.time()?, wire.take(velodyne::PACKET_BYTES)?))
            }
        }
    }
}

/// Adds what can be decoded of the packets. A bag's own clouds come first, unless `lidar_topic` names packets.
pub(super) fn add_topics(storage: Arc<Storage>, settings: &Settings) -> Result<Arc<Storage>, BagError> {
    let raw = Vec::from_iter(
        storage.topics.iter().filter(|topic| topic.is_readable() && Envelope::of(topic).is_some()),
    );
    let is_named = |topic: &&Topic| {
        settings.lidar_topic.iter().flat_map(|it| it.split(',')).any(|name| topic.is_named(name.trim()))
    };
    let has_clouds = storage.topics.iter().any(|topic| topic.is_readable() && CloudType::of(topic).is_some());
    if raw.is_empty() || (has_clouds && !raw.iter().any(is_named)) {
        return Ok(storage);
    }
    let mut topics = Vec::new();
    let mut problems = Vec::new();
    let mut streams = Vec::new();
    for topic in raw {
        match Packets::open(&storage, topic)? {
            Some(packets) => streams.push(packets),
            None => problems.push(format!("{}: it holds no whole packet", topic.name)),
        }
    }
    for packets in &streams {
        match packets.derive(&storage, &streams)? {
            Ok(derived) => topics.extend(derived),
            Err(problem) => problems.push(format!("{}: {problem}", packets.raw.name)),
        }
    }
    let has_lidar = topics.iter().any(|topic| topic.kind == ros::CLOUD);
    if topics.is_empty() && problems.is_empty() {
        problems
            .push("they are from no Ouster or Velodyne LiDAR. Replay them through their own driver".into());
    }
    // Only the cursors, which have all been dropped, shared it.
    let mut storage =
        Arc::into_inner(storage).ok_or_else(|| BagError::NoTopic("the bag is still being read".into()))?;
    storage.topics.extend(topics);
    if has_lidar {
        for problem in problems.iter().filter(|problem| !problem.ends_with(ouster_metadata::MISSING)) {
            storage.warnings.note(WarningCode::BagDamaged, &format!("packets were left out: {problem}"));
        }
    }
    storage.problems = problems;
    Ok(Arc::new(storage))
}

/// A topic of packets, and its first one.
struct Packets<'a> {
    raw: &'a Topic,
    envelope: Envelope,
    span: (Timestamp, Timestamp),
    first: Vec<u8>,
    /// The frame that a `VelodyneScan` names.
    frame: Option<String>,
}

/// Topics, or why packets that are a LiDAR's cannot be decoded.
type Derived = Result<Vec<Topic>, String>;

impl<'a> Packets<'a> {
    fn open(storage: &Arc<Storage>, raw: &'a Topic) -> Result<Option<Self>, BagError> {
        let (Some(envelope), Some(span)) = (Envelope::of(raw), storage.span(raw)) else { return Ok(None) };
        let mut packets = Self { raw, envelope, span, first: Vec::new(), frame: None };
        let mut cursor = Cursor::probe(storage, raw);
        while packets.first.is_empty() {
            let read = cursor.next(|mut message| {
                if envelope == Envelope::VelodyneScan {
                    packets.frame = Some(message.frame()?);
                }
                envelope.open(message, |_, packet| {
                    packets.first = packet.to_vec();
                    Ok(())
                })
            });
            if read.transpose()?.is_none() {
                return Ok(None);
            }
        }
        Ok(Some(packets))
    }

    /// In a capture, the sender's address.
    fn namespace(&self) -> &str {
        self.raw.name.rsplit_once('/').map_or("", |(namespace, _)| namespace.trim_start_matches('/'))
    }

    /// `all` are the input's topics of packets.
    fn derive(&self, storage: &Arc<Storage>, all: &[Packets]) -> Result<Derived, BagError> {
        if self.frame.is_some() || velodyne::is_packet(&self.first) {
            return Ok(self.of_velodyne());
        }
        Ok(match self.ouster_metadata(storage, all)? {
            Ok(metadata) => Ok(self.of_ouster(metadata, all)),
            // Other traffic is small.
            Err(_) if self.first.len() < SMALLEST_LIDAR_PACKET => Ok(Vec::new()),
            Err(problem) => Err(problem),
        })
    }

    fn of_velodyne(&self) -> Derived {
        let (count, frame) = match &self.frame {
            Some(frame) => (self.raw.count, frame.clone()),
            None => (velodyne::turns(&self.first, self.raw.count), format!("{}/velodyne", self.namespace())),
        };
        let sweeps = velodyne::Sweeps::new(&self.first, frame, self.frame.is_some())?;
        Ok(vec![self.topic(ros::CLOUD, count, sweeps)])
    }

    /// The metadata that the most speaks for. Another sensor's beams would be wrong in silence.
    fn ouster_metadata(
        &self,
        storage: &Arc<Storage>,
        all: &[Packets],
    ) -> Result<Result<Metadata, String>, BagError> {
        let mut problem = ouster_metadata::MISSING.to_owned();
        let mut best: Option<([bool; 4], Metadata)> = None;
        for candidate in ouster_metadata::candidates(storage, self.namespace())? {
            let metadata = match candidate.metadata {
                Ok(metadata) => metadata,
                Err(other) => {
                    problem = if candidate.needs_proof { problem } else { other };
                    continue;
                }
            };
            let [has_sent, is_same_start, has_port] = metadata.evidence(&self.first, pcap::port_of(self.raw));
            // A legacy IMU packet names no sensor, but comes from where its lidar's do.
            let is_senders = |other: &Packets| {
                other.namespace() == self.namespace() && metadata.has_sent(&other.first) == Some(true)
            };
            let evidence = [has_sent, is_same_start, has_port, all.iter().any(is_senders)];
            if candidate.needs_proof && !has_sent && !evidence[3] {
                continue;
            } else if metadata.kind_of(&self.first).is_none() {
                problem =
                    "the packets' size is not what the metadata says. Is that from another sensor or mode?"
                        .into();
            } else if metadata.has_sent(&self.first) == Some(false) {
                problem =
                    "the packets have another serial number than the metadata. Add this sensor's JSON file"
                        .into();
            } else if best.as_ref().is_none_or(|(most, _)| evidence > *most) {
                best = Some((evidence, metadata));
            }
        }
        let is_twin =
            |other: &&Packets| other.first.len() == self.first.len() && other.envelope == Envelope::Udp;
        Ok(match best {
            Some((evidence, _)) if evidence == [false; 4] && all.iter().filter(is_twin).count() > 1 => {
                Err("several sensors send such packets, and no metadata has this one's serial number or port"
                    .into())
            }
            Some((_, metadata)) => Ok(metadata),
            None => Err(problem),
        })
    }

    fn of_ouster(&self, metadata: Metadata, all: &[Packets]) -> Vec<Topic> {
        // The driver's names, so that the bag's TF applies. Several sensors need one each.
        let is_alone =
            self.envelope != Envelope::Udp && all.iter().all(|other| other.namespace() == self.namespace());
        let named =
            |name: &str| if is_alone { name.to_owned() } else { format!("{}/{name}", self.namespace()) };
        let [sensor, imu] =
            ["os_sensor", "os_imu"].map(|name| named(name).trim_start_matches('/').to_owned());
        if metadata.kind_of(&self.first) == Some(Kind::Lidar) {
            let count = self.raw.count.div_ceil(metadata.packets_per_frame());
            return vec![self.topic(ros::CLOUD, count, ouster::Frames::new(metadata, sensor))];
        }
        let (rotation, translation) = metadata.sensor_from_imu;
        let edges = Vec::from_iter(Edge::from_rows([&sensor, &imu], rotation, translation));
        let count = self.raw.count * metadata.imu_samples_per_packet.unwrap_or(1) as u64;
        let samples = self.topic(ros::IMU, count, ouster::Samples { metadata, frame_name: imu });
        vec![Topic::of_transforms(self.span.0, edges), samples]
    }

    fn topic(&self, kind: &str, count: u64, decoder: impl Decoder) -> Topic {
        let feed = PacketFeed { raw: self.raw.clone(), envelope: self.envelope, span: self.span, decoder };
        let mut topic = Topic::fed(&self.raw.name, kind, count, feed);
        topic.is_derived = true;
        topic
    }
}

struct PacketFeed<D> {
    raw: Topic,
    envelope: Envelope,
    span: (Timestamp, Timestamp),
    decoder: D,
}

impl<D: Decoder> Feed for PacketFeed<D> {
    fn span(&self) -> (Timestamp, Timestamp) {
        self.span
    }

    fn messages(self: Arc<Self>, storage: &Arc<Storage>, from: Timestamp) -> Messages {
        let (mut cursor, mut decoder, mut decoded) =
            (Cursor::new(storage, &self.raw), self.decoder.clone(), Decoded::new());
        cursor.skip_to(from);
        Box::new(std::iter::from_fn(move || -> Option<Result<_, Loss>> {
            while decoded.is_empty() {
                let pushed = cursor.next_or_loss(|it| {
                    self.envelope.open(it, |time, packet| decoder.push(time, packet, &mut decoded))
                });
                decoder.flush(pushed.is_none(), &mut decoded);
                match pushed {
                    Some(Ok(())) => {}
                    Some(Err(loss)) => return Some(Err(loss)),
                    None => break,
                }
            }
            decoded.pop_front().map(Ok)
        }))
    }
}
