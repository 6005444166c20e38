//! Messages out of files: ROS 1 bags, MCAP and SQLite, in one or many parts.
//!
//! Each format yields the same [`index::Index`] of blocks. A [`Cursor`] merges the blocks that hold
//! its topic by record time, so neither the container nor the order on disk shows in what it reads.

mod blocks;
mod cursor;
mod files;
mod fixed;
mod framing;
mod index;
mod mcap;
mod pages;
mod records;
mod ros1;
mod sqlite;
mod unpack;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(super) use cursor::Cursor;
use files::{BagFile, Format};
pub(super) use files::{first_bytes, is_bag, numeric_order};
pub(super) use fixed::CALIBRATION_TOPIC;
use framing::Framing;
use index::{Block, channel_bit};
use sqlite::Database;
use unpack::ChunkCache;

use super::bytes::FileBytes;
use super::error::{BagError, Fault};
use super::message::{Loss, Payload};
use super::ros::Encoding;
use crate::conditioning::ScanStamp;
use crate::earth::Receiver;
use crate::geometry::Timestamp;
use crate::warning::{WarningCode, Warnings};

/// A topic whose messages are made from something else: files in a folder, or packets.
pub(super) trait Feed: Send + Sync {
    /// The first and the last record time.
    fn span(&self) -> (Timestamp, Timestamp);

    /// The messages that were recorded at about `from` or later.
    fn messages(self: Arc<Self>, storage: &Arc<Storage>, from: Timestamp) -> Messages;
}

/// Each with its record time.
pub(super) type Messages = Box<dyn Iterator<Item = Result<(Timestamp, Payload), Loss>> + Send>;

/// Every channel of one name and type, over all parts.
#[derive(Clone)]
pub(super) struct Topic {
    pub name: String,
    pub kind: String,
    pub count: u64,
    /// Only the messages whose headers name this frame are meant.
    pub frame: Option<String>,
    /// The topic is made from another topic's packets, so it is not listed itself.
    pub is_derived: bool,
    /// Where the stamps lie in their sweeps, if the input states that.
    pub stamp_place: Option<ScanStamp>,
    feed: Option<Arc<dyn Feed>>,
    /// The encodings, by part and channel id. Channels that are not in a ROS encoding are left out.
    channels: BTreeMap<(usize, u32), Encoding>,
}

impl Topic {
    pub fn fed(name: &str, kind: &str, count: u64, feed: impl Feed + 'static) -> Self {
        Self { count, feed: Some(Arc::new(feed)), ..Self::empty(name.into(), kind.into()) }
    }

    fn empty(name: String, kind: String) -> Self {
        Self {
            name,
            kind,
            count: 0,
            frame: None,
            is_derived: false,
            stamp_place: None,
            feed: None,
            channels: BTreeMap::new(),
        }
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.name.trim_start_matches('/') == name.trim_start_matches('/')
    }

    /// The type as ROS 1 spells it.
    pub fn plain_kind(&self) -> String {
        self.kind.replace("/msg/", "/")
    }

    pub fn is_readable(&self) -> bool {
        self.count > 0 && (self.feed.is_some() || !self.channels.is_empty())
    }
}

/// The indexes of all the parts of a bag.
#[derive(Default)]
pub(super) struct Storage {
    /// The first path that was given.
    pub name: PathBuf,
    /// Such as "MCAP, 3 parts".
    pub description: String,
    /// Why packets that it holds cannot be made into clouds.
    pub problems: Vec<String>,
    parts: Vec<BagFile>,
    /// Each with its part's number, in file order.
    blocks: Vec<(usize, Block)>,
    /// The topics, sorted by name.
    pub topics: Vec<Topic>,
    /// Fixes that the input holds apart from its topics.
    pub fixes: Option<Receiver>,
    pub warnings: Warnings,
    cache: ChunkCache,
}

impl Storage {
    /// For an input that is no bag: all its topics are fed.
    pub fn of_feeds(name: &Path, description: String, topics: Vec<Topic>, warnings: Warnings) -> Self {
        Self { name: name.into(), description, topics, warnings, ..Self::default() }
    }

    pub fn of_bags(paths: &[PathBuf]) -> Result<Self, BagError> {
        let (mut storage, mut topics, mut unreadable) = (Self::default(), BTreeMap::new(), None);
        for name in files::list(paths)? {
            match storage.add(&name, &mut topics) {
                Ok(()) => {}
                // A recorder that is killed just after a split leaves a last part with nothing in it.
                Err(fault)
                    if matches!(fault, Fault::Damaged(_))
                        || name.metadata().is_ok_and(|it| it.len() == 0) =>
                {
                    storage.damaged(&name, "nothing in it can be read");
                    unreadable.get_or_insert(fault.in_file(&name));
                }
                Err(fault) => return Err(fault.in_file(&name)),
            }
        }
        if storage.parts.is_empty() {
            return Err(unreadable.unwrap_or_else(|| BagError::NoTopic("no bag was given".into())));
        }
        storage.name = storage.parts[0].name.clone();
        storage.description = storage.describe();
        storage.topics = topics.into_values().collect();
        Ok(storage)
    }

    fn add(&mut self, name: &Path, topics: &mut BTreeMap<(String, String), Topic>) -> Result<(), Fault> {
        let (file, part) = (BagFile::open(name)?, self.parts.len());
        let index = match file.format {
            Format::Records(framing) => framing.index(&mut FileBytes::open(&file.path)?)?,
            Format::Sqlite => Database::open(&file.path)?.index()?,
        };
        match file.damage.or(index.damage) {
            Some(what) if index.counts.is_empty() => return Err(Fault::Damaged(what)),
            Some(what) => self.damaged(name, what),
            None => {}
        }
        for (id, channel) in index.channels {
            let new = Topic::empty(channel.topic, channel.kind);
            let topic =
                topics.entry((new.name.trim_start_matches('/').to_owned(), new.plain_kind())).or_insert(new);
            topic.count = topic.count.saturating_add(index.counts.get(&id).copied().unwrap_or(0));
            topic.channels.extend(channel.encoding.map(|encoding| ((part, id), encoding)));
        }
        self.blocks.extend(index.blocks.into_iter().map(|block| (part, block)));
        self.parts.push(file);
        Ok(())
    }

    fn damaged(&mut self, file: &Path, what: &str) {
        let text = format!("{}: {what}; it is read as far as it goes", file.display());
        self.warnings.note(WarningCode::BagDamaged, &text);
    }

    /// The numbers of the blocks that may hold `topic`.
    fn blocks_of(&self, topic: &Topic) -> Vec<usize> {
        let mut wanted = vec![0; self.parts.len()];
        topic.channels.keys().for_each(|&(part, id)| wanted[part] |= channel_bit(id));
        let holds = |&number: &usize| self.blocks[number].1.channels & wanted[self.blocks[number].0] != 0;
        (0..self.blocks.len()).filter(holds).collect()
    }

    /// The first and last record time of the blocks that hold `topic`.
    pub fn span(&self, topic: &Topic) -> Option<(Timestamp, Timestamp)> {
        if let Some(feed) = &topic.feed {
            return Some(feed.span());
        }
        let spans = self.blocks_of(topic).into_iter().map(|number| &self.blocks[number].1);
        spans.map(|block| (block.first, block.last)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
    }

    fn describe(&self) -> String {
        let format = match self.parts.first().map(|part| part.format) {
            Some(Format::Records(Framing::Ros1)) => "ROS 1 bag",
            Some(Format::Records(Framing::Mcap)) => "MCAP",
            _ => "rosbag2 SQLite",
        };
        if self.parts.len() > 1 { format!("{format}, {} parts", self.parts.len()) } else { format.to_owned() }
    }
}
