//! What a file holds and where, in terms that every container shares.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::geometry::Timestamp;
use crate::input::ros::Encoding;

/// One publisher's messages in one file.
#[derive(Debug, Clone)]
pub(super) struct Channel {
    pub topic: String,
    pub kind: String,
    /// `None` if it is not one of ROS's own.
    pub encoding: Option<Encoding>,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Place {
    /// The position of a chunk record.
    Chunk(u64),
    /// Records outside any chunk.
    Loose(Range<u64>),
    Rows(Rows),
}

/// Some rows of a database.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Rows {
    /// The first and the last.
    Ids(i64, i64),
    /// The rows in one page of a damaged file.
    Leaf(u64),
}

/// About a megabyte of messages. Only blocks are kept in memory, not the messages' own positions.
#[derive(Debug, Clone)]
pub(super) struct Block {
    pub place: Place,
    /// The earliest and latest record time.
    pub first: Timestamp,
    pub last: Timestamp,
    /// The union of [`channel_bit`] over its messages.
    pub channels: u128,
}

/// Channels share bits once there are over 128, which only costs a needless look into a block.
pub(super) fn channel_bit(channel: u32) -> u128 {
    1 << (channel % u128::BITS)
}

impl Block {
    pub fn empty(place: Place) -> Self {
        let (first, last) = (Timestamp::from_nanos(i64::MAX), Timestamp::MIN);
        Self { place, first, last, channels: 0 }
    }
}

/// The contents of one file.
#[derive(Debug, Default)]
pub(super) struct Index {
    pub channels: BTreeMap<u32, Channel>,
    /// Messages in each channel.
    pub counts: BTreeMap<u32, u64>,
    /// The blocks, in file order.
    pub blocks: Vec<Block>,
    /// The first sign of damage.
    pub damage: Option<&'static str>,
}

impl Index {
    /// Adds a message to the last block.
    pub fn add(&mut self, channel: u32, time: Timestamp) {
        self.count(channel, 1);
        if let Some(block) = self.blocks.last_mut() {
            block.first = block.first.min(time);
            block.last = block.last.max(time);
            block.channels |= channel_bit(channel);
        }
    }

    pub fn count(&mut self, channel: u32, messages: u64) {
        let count = self.counts.entry(channel).or_default();
        *count = count.saturating_add(messages);
    }
}
