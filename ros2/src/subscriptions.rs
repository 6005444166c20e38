//! Follows the drivers as they come and go, and hands their messages over through one bounded queue.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, SystemTime};

use crossbeam_channel::{Receiver, Sender, bounded};
use futures::StreamExt;
use futures::channel::oneshot;
use rustdds::policy::{Durability, Reliability};
use rustdds::{DomainParticipant, GUID, QosPolicies, RTPSEntity, SampleInfo, SequenceNumber, Subscriber};
use tilio::Timestamp;
use tilio::live::Live;

use crate::wire::{self, Delivery, Serialised};

/// Messages that may wait, and the bytes of clouds among them: about a second of the largest.
const MOST_MESSAGES: usize = 8192;
const MOST_CLOUD_BYTES: usize = 32 << 20;
const MOST_CLOUDS: usize = 100;
/// What DDS itself keeps of clouds and of small messages.
const DEPTHS: [i32; 2] = [10, 400];

/// A ROS topic's name and type.
type Names = (String, String);

pub struct Message {
    pub names: Arc<Names>,
    pub arrival: Timestamp,
    pub bytes: Vec<u8>,
    /// What it counts for against the limit on clouds.
    weight: usize,
}

#[derive(Default)]
struct Counts {
    waiting_weight: AtomicUsize,
    dropped_clouds: AtomicUsize,
    /// The number of each writer's last message.
    latest: Mutex<BTreeMap<GUID, SequenceNumber>>,
}

impl Counts {
    /// A reader that replaces another is given the topic's last messages again.
    fn is_new(&self, sample: &SampleInfo) -> bool {
        let number = sample.sample_identity().sequence_number;
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let is_new = latest.get(&sample.writer_guid()) < Some(&number);
        is_new.then(|| latest.insert(sample.writer_guid(), number)).is_some()
    }
}

struct Reader {
    id: GUID,
    /// As the library knows the topic.
    heard_as: String,
    delivery: Delivery,
    /// Dropping it ends the reader's thread.
    _stop: oneshot::Sender<()>,
}

pub struct Subscriptions {
    participant: DomainParticipant,
    subscriber: Subscriber,
    /// By the topic's own name and type, and whether the reader is latched.
    open: BTreeMap<(Names, bool), Reader>,
    queue: (Sender<Message>, Receiver<Message>),
    counts: Arc<Counts>,
}

pub fn now() -> Timestamp {
    Timestamp::from_nanos(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as i64))
}

impl Subscriptions {
    pub fn new(participant: &DomainParticipant) -> anyhow::Result<Self> {
        let subscriber = participant.create_subscriber(&QosPolicies::qos_none())?;
        let (open, counts) = Default::default();
        Ok(Self { participant: participant.clone(), subscriber, open, queue: bounded(MOST_MESSAGES), counts })
    }

    /// Subscribes to each topic and type for which `heard_as` gives a name, and leaves the rest.
    ///
    /// A reader may ask no more than every one of its writers offers. So latched writers get a reader of their own,
    /// which is sent what they wrote before.
    pub fn follow(&mut self, heard_as: impl Fn(&str, &str) -> Option<String>) -> anyhow::Result<()> {
        let (mut offers, own) = (BTreeMap::new(), self.participant.guid().prefix);
        for writer in self.participant.discovered_writers().into_iter().map(|it| it.publication_topic_data) {
            let Some(names) = wire::ros_names(&writer.topic_name, &writer.type_name) else { continue };
            if let Some(name) = heard_as(&names.0, &names.1).filter(|_| writer.key.prefix != own) {
                let is_latched = writer.durability.is_some_and(|it| it != Durability::Volatile);
                let offer = offers
                    .entry((names, is_latched))
                    .or_insert((name, Delivery { is_reliable: true, is_latched }));
                offer.1.is_reliable &= writer.reliability != Some(Reliability::BestEffort);
            }
        }
        self.open.retain(|key @ ((topic, kind), _), reader| {
            heard_as(topic, kind).is_some() && offers.get(key).is_none_or(|offer| offer.1 == reader.delivery)
        });
        for (key, (name, delivery)) in offers {
            if !self.open.contains_key(&key) {
                let reader = self.subscribe(&key.0, name, delivery)?;
                self.open.insert(key, reader);
            }
        }
        Ok(())
    }

    /// The topics, as the library knows them.
    pub fn heard(&self) -> impl Iterator<Item = &str> {
        self.open.values().map(|reader| reader.heard_as.as_str())
    }

    pub fn ids(&self) -> Vec<GUID> {
        self.open.values().map(|reader| reader.id).collect()
    }

    /// `None` if nothing comes within `patience`.
    pub fn next(&self, patience: Duration) -> Option<Message> {
        let message = self.queue.1.recv_timeout(patience).ok()?;
        self.counts.waiting_weight.fetch_sub(message.weight, Relaxed);
        Some(message)
    }

    /// How many clouds found no room since the last call.
    pub fn take_dropped(&self) -> usize {
        self.counts.dropped_clouds.swap(0, Relaxed)
    }

    fn subscribe(&self, names: &Names, heard_as: String, delivery: Delivery) -> anyhow::Result<Reader> {
        let is_cloud = Live::is_cloud(&names.1);
        let qos = delivery.reader_qos(DEPTHS[usize::from(!is_cloud)]);
        let topic = wire::topic(&self.participant, &names.0, &names.1, &qos)?;
        let reader = self.subscriber.create_datareader_no_key::<Vec<u8>, Serialised>(&topic, Some(qos))?;
        let (queue, counts, own) =
            (self.queue.0.clone(), self.counts.clone(), self.participant.guid().prefix);
        let (stop, stopped) = oneshot::channel();
        let (id, names) = (reader.guid(), Arc::new((heard_as.clone(), names.1.clone())));
        thread::spawn(move || {
            let samples =
                futures::executor::block_on_stream(reader.async_sample_stream().take_until(stopped));
            let is_wanted = |info: &SampleInfo| info.writer_guid().prefix != own && counts.is_new(info);
            for sample in samples.flatten().filter(|sample| is_wanted(sample.sample_info())) {
                let bytes = sample.into_value();
                let weight = if is_cloud { bytes.len().max(MOST_CLOUD_BYTES / MOST_CLOUDS) } else { 0 };
                let has_room =
                    counts.waiting_weight.fetch_add(weight, Relaxed) < MOST_CLOUD_BYTES || !is_cloud;
                if !has_room
                    || queue
                        .try_send(Message { names: names.clone(), arrival: now(), bytes, weight })
                        .is_err()
                {
                    counts.waiting_weight.fetch_sub(weight, Relaxed);
                    counts.dropped_clouds.fetch_add(is_cloud.into(), Relaxed);
                }
            }
        });
        Ok(Reader { id, heard_as, delivery, _stop: stop })
    }
}
