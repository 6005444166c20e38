//! The node's topics, and who listens to them.

use std::collections::{BTreeMap, BTreeSet};

use rustdds::bytes::Bytes;
use rustdds::no_key::DataWriter;
use rustdds::{DomainParticipant, GUID, Publisher, QosPolicies, RTPSEntity};
use tilio::live::{Outlet, Output};

use crate::names::Names;
use crate::wire::{self, Delivery, Serialised};

pub struct Publications {
    participant: DomainParticipant,
    publisher: Publisher,
    /// By their topics' full names.
    writers: BTreeMap<String, (Output, DataWriter<Bytes, Serialised>)>,
    wanted: BTreeSet<Output>,
}

impl Publications {
    pub fn new(participant: &DomainParticipant, names: &Names) -> anyhow::Result<Self> {
        let publisher = participant.create_publisher(&QosPolicies::qos_none())?;
        let (writers, wanted) = Default::default();
        let mut publications = Self { participant: participant.clone(), publisher, writers, wanted };
        for &output in Output::ALL {
            // `/tf` and `/diagnostics` are shared by all namespaces.
            let topic = output.topic();
            let name = if topic.starts_with("/tilio/") { &topic[1..] } else { topic };
            publications.advertise(names.resolve(name), output)?;
        }
        Ok(publications)
    }

    /// Sends `output` on this topic too.
    pub fn advertise(&mut self, name: String, output: Output) -> anyhow::Result<()> {
        if self.writers.contains_key(&name) {
            return Ok(());
        }
        // Reliable writers serve readers of either kind. The first poses come in a burst, and voxels in chunks.
        let depth = match output {
            Output::Map => 1,
            Output::Cloud | Output::Octomap => 2,
            _ => 100,
        };
        let qos = Delivery { is_reliable: true, is_latched: output == Output::Map }.qos(depth);
        let topic = wire::topic(&self.participant, &name, output.kind(), &qos)?;
        self.writers.insert(name, (output, self.publisher.create_datawriter_no_key(&topic, Some(qos))?));
        Ok(())
    }

    /// Looks again at who subscribes.
    pub fn follow(&mut self) {
        let (readers, own) = (self.participant.discovered_readers(), self.participant.guid().prefix);
        let others = readers.iter().filter(|reader| reader.reader_proxy.remote_reader_guid.prefix != own);
        let topics = others.filter_map(|it| it.subscription_topic_data.topic_name().strip_prefix("rt"));
        self.wanted = topics.filter_map(|topic| Some(self.writers.get(topic)?.0)).collect();
    }

    pub fn ids(&self) -> Vec<GUID> {
        self.writers.values().map(|(_, writer)| writer.guid()).collect()
    }
}

impl Outlet for Publications {
    fn is_wanted(&self, output: Output) -> bool {
        self.wanted.contains(&output)
    }

    fn send(&mut self, output: Output, bytes: Vec<u8>) {
        let bytes = Bytes::from(bytes);
        for (_, writer) in self.writers.values().filter(|(own, _)| *own == output) {
            // A subscriber that has no room loses the message, and the others go on.
            let _ = writer.write(bytes.clone(), None);
        }
    }
}
