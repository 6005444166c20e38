//! The node's entry in ROS's list of nodes.

use rustdds::bytes::Bytes;
use rustdds::no_key::DataWriter;
use rustdds::{DomainParticipant, GUID, QosPolicies, RTPSEntity, TopicKind};

use crate::names::Names;
use crate::wire::{Delivery, Serialised};

pub struct Listing {
    writer: DataWriter<Bytes, Serialised>,
    participant: GUID,
    id_bytes: usize,
    sent: Vec<u8>,
}

impl Listing {
    pub fn new(participant: &DomainParticipant, id_bytes: usize) -> anyhow::Result<Self> {
        let qos = Delivery { is_reliable: true, is_latched: true }.qos(1);
        let kind = "rmw_dds_common::msg::dds_::ParticipantEntitiesInfo_";
        let topic =
            participant.create_topic("ros_discovery_info".into(), kind.into(), &qos, TopicKind::NoKey)?;
        let writer = participant
            .create_publisher(&QosPolicies::qos_none())?
            .create_datawriter_no_key(&topic, Some(qos))?;
        Ok(Self { writer, participant: participant.guid(), id_bytes, sent: Vec::new() })
    }

    /// Tells of the node with these readers and writers, unless it has already.
    pub fn update(&mut self, names: &Names, endpoints: [Vec<GUID>; 2]) {
        let count = |bytes: &mut Vec<u8>, count: usize| {
            bytes.resize(bytes.len().next_multiple_of(4), 0);
            bytes.extend((count as u32).to_le_bytes());
        };
        let id = |guid: GUID| guid.to_bytes().into_iter().chain([0; 8]).take(self.id_bytes);
        let mut bytes = vec![0, 1, 0, 0];
        bytes.extend(id(self.participant));
        count(&mut bytes, 1);
        for text in [if names.namespace.is_empty() { "/" } else { &names.namespace }, &names.node] {
            count(&mut bytes, text.len() + 1);
            bytes.extend(text.bytes().chain([0]));
        }
        for guids in endpoints {
            count(&mut bytes, guids.len());
            bytes.extend(guids.into_iter().flat_map(id));
        }
        if bytes != self.sent && self.writer.write(bytes.clone().into(), None).is_ok() {
            self.sent = bytes;
        }
    }
}
