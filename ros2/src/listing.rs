//! The node's entry in ROS's list of nodes.
//!
//! ROS 2 up to Humble has ids of 24 bytes there, and later ones have 16. A Humble node that is sent the short ones reads
//! a name as a count, asks for gigabytes, and dies. So nothing is sent until the layout is known.

use rustdds::bytes::Bytes;
use rustdds::no_key::{DataReader, DataWriter};
use rustdds::{DomainParticipant, GUID, QosPolicies, RTPSEntity, TopicKind};

use crate::names::Names;
use crate::wire::{Delivery, OPENING, Serialised};

/// The bytes of an id: up to Humble, and since.
pub const LONG_ID: usize = 24;
pub const SHORT_ID: usize = 16;
/// How many of the other participants' entries DDS keeps until they are read.
const DEPTH: i32 = 16;

pub struct Listing {
    writer: DataWriter<Bytes, Serialised>,
    reader: DataReader<Vec<u8>, Serialised>,
    participant: GUID,
    /// `None` until `ROS_DISTRO` or another participant's entry has shown it.
    id_bytes: Option<usize>,
    sent: Vec<u8>,
}

impl Listing {
    pub fn new(participant: &DomainParticipant, id_bytes: Option<usize>) -> anyhow::Result<Self> {
        let (delivery, none) = (Delivery { is_reliable: true, is_latched: true }, QosPolicies::qos_none());
        let (qos, kind) = (delivery.qos(1), "rmw_dds_common::msg::dds_::ParticipantEntitiesInfo_");
        let topic =
            participant.create_topic("ros_discovery_info".into(), kind.into(), &qos, TopicKind::NoKey)?;
        let writer = participant.create_publisher(&none)?.create_datawriter_no_key(&topic, Some(qos))?;
        let subscriber = participant.create_subscriber(&none)?;
        let reader = subscriber.create_datareader_no_key(&topic, Some(delivery.reader_qos(DEPTH)))?;
        Ok(Self { writer, reader, participant: participant.guid(), id_bytes, sent: Vec::new() })
    }

    /// Tells of the node with these readers and writers, unless it has already.
    pub fn update(&mut self, names: &Names, endpoints: [Vec<GUID>; 2]) {
        while let Ok(Some(sample)) = self.reader.take_next_sample() {
            // Where both layouts are in use, the long one is that which harms nobody.
            self.id_bytes = self.id_bytes.max(id_bytes_of(sample.value()));
        }
        let Some(id_bytes) = self.id_bytes else { return };
        let bytes = entry(self.participant, names, endpoints, id_bytes);
        if bytes != self.sent && self.writer.write(bytes.clone().into(), None).is_ok() {
            self.sent = bytes;
        }
    }
}

fn entry(participant: GUID, names: &Names, endpoints: [Vec<GUID>; 2], id_bytes: usize) -> Vec<u8> {
    let count = |bytes: &mut Vec<u8>, count: usize| {
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        bytes.extend((count as u32).to_le_bytes());
    };
    let id = |guid: GUID| guid.to_bytes().into_iter().chain([0; LONG_ID - SHORT_ID]).take(id_bytes);
    let mut bytes = vec![0, 1, 0, 0];
    bytes.extend(id(participant));
    count(&mut bytes, 1);
    for text in [if names.namespace.is_empty() { "/" } else { &names.namespace }, &names.node] {
        count(&mut bytes, text.len() + 1);
        bytes.extend(text.bytes().chain([0]));
    }
    for guids in endpoints {
        count(&mut bytes, guids.len());
        bytes.extend(guids.into_iter().flat_map(id));
    }
    bytes
}

/// The layout of a participant's entry. A long id ends in zeros, just where a short one is followed by the count of
/// nodes. An entry of no nodes shows only the long layout.
fn id_bytes_of(entry: &[u8]) -> Option<usize> {
    let is_zero = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
    let after_short_id = entry.get(OPENING + SHORT_ID..)?;
    if !is_zero(after_short_id.get(..4)?) {
        return Some(SHORT_ID);
    }
    (after_short_id.len() >= LONG_ID - SHORT_ID + 4).then_some(LONG_ID)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_shows_its_layout_unless_it_is_too_short() {
        let (id, names) = (GUID::from_bytes([7; 16]), Names::take_from(&mut Vec::new()).unwrap());
        for id_bytes in [SHORT_ID, LONG_ID] {
            assert_eq!(id_bytes_of(&entry(id, &names, [vec![id], vec![]], id_bytes)), Some(id_bytes));
        }
        let of_no_nodes = [&[0, 1, 0, 0][..], &[7; 16], &[0; 4]].concat();
        assert_eq!([id_bytes_of(&of_no_nodes), id_bytes_of(&[0, 1])], [None, None]);
    }
}
