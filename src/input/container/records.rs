//! The records that ROS 1 bags and MCAP files have in common, and an index made of them.

use std::collections::BTreeMap;
use std::ops::Range;

use super::index::{Channel, Index};
use super::unpack::Compression;
use crate::geometry::Timestamp;

pub(super) enum Record {
    Message {
        channel: u32,
        time: Timestamp,
        data: Range<u64>,
    },
    /// MCAP names the type in a separate record, `schema`.
    Channel {
        id: u32,
        channel: Channel,
        schema: Option<u16>,
    },
    Schema {
        id: u16,
        name: String,
    },
    Chunk(Chunk),
    /// No message follows.
    End,
    Other,
}

#[derive(Debug, Clone)]
pub(super) struct Chunk {
    pub compression: Option<Compression>,
    pub data: Range<u64>,
    /// `None` if the recorder died before it finished the chunk.
    pub unpacked_size: Option<u64>,
    /// The CRC-32 of the unpacked records, if the writer gave one.
    pub checksum: Option<u32>,
}

/// Builds an index from records.
#[derive(Default)]
pub(super) struct IndexBuilder {
    pub index: Index,
    schemas: BTreeMap<u16, String>,
}

impl IndexBuilder {
    /// Takes note of a definition, or of a message in the last block.
    pub fn note(&mut self, record: Record) {
        match record {
            Record::Message { channel, time, .. } => self.index.add(channel, time),
            Record::Schema { id, name } => drop(self.schemas.insert(id, name)),
            Record::Channel { id, mut channel, schema } => {
                if let Some(name) = schema.and_then(|id| self.schemas.get(&id)) {
                    channel.kind.clone_from(name);
                }
                self.index.channels.entry(id).or_insert(channel);
            }
            Record::Chunk(_) | Record::End | Record::Other => {}
        }
    }
}
