//! The node's topics, and who listens to them.

use std::collections::{BTreeMap, BTreeSet};

use rustdds::bytes::Bytes;
use rustdds::no_key::DataWriter;
use rustdds::{DomainParticipant, QosPolicies, RTPSEntity};
use tilio::live::{Outlet, Output};

use crate::wire::{self, Delivery, Serialised};

pub struct Publications {
    participant: DomainParticipant,
    writers: BTreeMap<Output, DataWriter<Bytes, Serialised>>,
    wanted: BTreeSet<Output>,
}

impl Publications {
    pub fn new(participant: &DomainParticipant) -> anyhow::Result<Self> {
        let (publisher, mut writers) =
            (participant.create_publisher(&QosPolicies::qos_none())?, BTreeMap::new());
        for &output in Output::ALL {
            // Reliable writers serve readers of either kind. The first poses come in a burst, and voxels in chunks.
            let depth = if matches!(output, Output::Cloud | Output::Octomap) { 2 } else { 100 };
            let qos = Delivery { is_reliable: true, is_latched: false }.qos(depth);
            let topic = wire::topic(participant, output.topic(), output.kind(), &qos)?;
            writers.insert(output, publisher.create_datawriter_no_key(&topic, Some(qos))?);
        }
        Ok(Self { participant: participant.clone(), writers, wanted: BTreeSet::new() })
    }

    /// Looks again at who subscribes.
    pub fn follow(&mut self) {
        let (readers, own) = (self.participant.discovered_readers(), self.participant.guid().prefix);
        let others = readers.iter().filter(|reader| reader.reader_proxy.remote_reader_guid.prefix != own);
        let topics = BTreeSet::from_iter(
            others.filter_map(|it| it.subscription_topic_data.topic_name().strip_prefix("rt")),
        );
        self.wanted = Output::ALL.iter().copied().filter(|output| topics.contains(output.topic())).collect();
    }
}

impl Outlet for Publications {
    fn is_wanted(&self, output: Output) -> bool {
        self.wanted.contains(&output)
    }

    fn send(&mut self, output: Output, bytes: Vec<u8>) {
        // A subscriber that has no room loses the message, and the others go on.
        let _ = self.writers[&output].write(bytes.into(), None);
    }
}
