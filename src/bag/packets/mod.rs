//! Raw packets, in a bag or a capture, as topics of clouds and IMU samples.

mod ouster;
mod ouster_metadata;
mod velodyne;

use std::collections::VecDeque;
use std::sync::Arc;

use ouster_metadata::Metadata;

use super::cloud::CloudType;
use super::container::{Cursor, Feed, Loss, Message, Messages, Storage, Topic};
use super::error::{BagError, Fault};
use super::pcap::UDP;
use super::{encode, fixed};
use crate::geometry::Timestamp;
use crate::settings::Settings;

/// Messages that a decoder has made, each with its record time.
type Made = VecDeque<(Timestamp, Vec<u8>)>;

/// Turns one topic's packets into messages. It is cloned for each cursor.
trait Decoder: Clone + Send + Sync + 'static {
    fn push(&mut self, recorded: Timestamp, packet: &[u8], made: &mut Made) -> Result<(), Fault>;

    /// The packets of one message have all been pushed, or with `is_last`, those of the whole topic.
    fn flush(&mut self, is_last: bool, made: &mut Made);
}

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
    let (mut topics, mut problems) = (Vec::new(), Vec::new());
    for topic in raw {
        match derive(&storage, topic)? {
            Ok(derived) => topics.extend(derived),
            Err(problem) => problems.push(format!("{}: {problem}", topic.name)),
        }
    }
    if topics.is_empty() && problems.is_empty() {
        problems
            .push("they are from no Ouster or Velodyne LiDAR. Replay them through their own driver".into());
    }
    // Only the cursors, which have all been dropped, shared it.
    let mut storage =
        Arc::into_inner(storage).ok_or_else(|| BagError::NoTopic("the bag is still being read".into()))?;
    storage.topics.extend(topics);
    storage.problems = problems;
    Ok(Arc::new(storage))
}

/// The topics that `raw` gives. The inner error says why its packets, though a LiDAR's, cannot be decoded.
fn derive(storage: &Arc<Storage>, raw: &Topic) -> Result<Result<Vec<Topic>, String>, BagError> {
    let (Some(envelope), Some(span)) = (Envelope::of(raw), storage.span(raw)) else {
        return Ok(Ok(Vec::new()));
    };
    let (mut cursor, mut first, mut frame) = (Cursor::probe(storage, raw), Vec::new(), "velodyne".to_owned());
    while first.is_empty() {
        let read = cursor.next(|mut message| {
            if envelope == Envelope::VelodyneScan {
                frame = message.header()?.frame();
            }
            envelope.open(message, |_, packet| {
                first = packet.to_vec();
                Ok(())
            })
        });
        if read.transpose()?.is_none() {
            return Ok(Err("it holds no whole packet".into()));
        }
    }
    let namespace = raw.name.rsplit_once('/').map_or("", |(namespace, _)| namespace.trim_start_matches('/'));
    let derived = Derived { raw, envelope, span };
    if envelope == Envelope::VelodyneScan || velodyne::is_packet(&first) {
        let is_scans = envelope == Envelope::VelodyneScan;
        let count = if is_scans { raw.count } else { velodyne::turns(&first, raw.count) };
        let frame = if is_scans { frame } else { format!("{namespace}/{frame}") };
        return Ok(velodyne::Sweeps::new(&first, frame, is_scans)
            .map(|it| vec![derived.topic(encode::CLOUD, count, it)]));
    }
    let is_imu = ouster::is_imu_packet(&first);
    if envelope == Envelope::Udp && !is_imu && first.len() < ouster::SMALLEST_LIDAR_PACKET {
        return Ok(Ok(Vec::new()));
    }
    let metadata = match Metadata::find(storage, namespace, (!is_imu).then_some(first.len()))? {
        Ok(metadata) => metadata,
        Err(_) if is_imu => return Ok(Ok(Vec::new())),
        Err(problem) => return Ok(Err(problem)),
    };
    // The driver's names, so that the bag's TF applies. Several sensors need one each.
    let is_sensor = |topic: &&Topic| {
        topic.kind == raw.kind && topic.name.rsplit('/').next() == raw.name.rsplit('/').next()
    };
    let prefix = if envelope == Envelope::Udp || storage.topics.iter().filter(is_sensor).count() > 1 {
        format!("{namespace}/")
    } else {
        String::new()
    };
    let [sensor, imu] = ["os_sensor", "os_imu"].map(|name| format!("{prefix}{name}"));
    Ok(Ok(if is_imu {
        let (rotation, translation) = metadata.sensor_from_imu;
        let mounting = fixed::transform(span.0, [&sensor, &imu], rotation, translation);
        mounting.into_iter().chain([derived.topic(encode::IMU, raw.count, ouster::Samples(imu))]).collect()
    } else {
        let count = raw.count.div_ceil(metadata.packets_per_frame());
        vec![derived.topic(encode::CLOUD, count, ouster::Frames::new(metadata, sensor))]
    }))
}

#[derive(Clone, Copy)]
struct Derived<'a> {
    raw: &'a Topic,
    envelope: Envelope,
    span: (Timestamp, Timestamp),
}

impl Derived<'_> {
    fn topic(self, kind: &str, count: u64, decoder: impl Decoder) -> Topic {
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
        let (mut cursor, mut decoder, mut made) =
            (Cursor::new(storage, &self.raw), self.decoder.clone(), Made::new());
        cursor.skip_to(from);
        Box::new(std::iter::from_fn(move || -> Option<Result<_, Loss>> {
            while made.is_empty() {
                let pushed = cursor.next_or_loss(|it| {
                    self.envelope.open(it, |time, packet| decoder.push(time, packet, &mut made))
                });
                decoder.flush(pushed.is_none(), &mut made);
                match pushed {
                    Some(Ok(())) => {}
                    Some(Err(loss)) => return Some(Err(loss)),
                    None => break,
                }
            }
            made.pop_front().map(Ok)
        }))
    }
}
