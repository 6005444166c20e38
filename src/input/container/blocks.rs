//! One topic's messages out of a bag's blocks, in the order of their record times.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use super::files::Format;
use super::framing::Framing;
use super::index::{Place, Rows};
use super::records::{Chunk, Record};
use super::sqlite::Database;
use super::unpack::{Compression, Slot, ZSTD_MAGIC, unpack};
use super::{Storage, Topic};
use crate::geometry::Timestamp;
use crate::input::bytes::{Bytes, FileBytes, Section};
use crate::input::error::Fault;
use crate::input::message::{Form, Loss, Message};
use crate::input::ros::Encoding;
use crate::threads::parallel;

/// Compressed chunks are unpacked this far ahead, on other threads.
const CHUNKS_AHEAD: usize = 3;
/// Parts that overlap in time are read in turns, so a few stay open.
const OPEN_PARTS: usize = 4;
const MISPLACED: Fault = Fault::Damaged("a block is not of its file's format");

/// Where a message is. Equal times are taken in file order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    time: Timestamp,
    block: usize,
    /// A byte offset within the block, or a row's id.
    position: i64,
    size: u64,
    channel: u32,
}

enum Reader {
    Records(Framing, FileBytes),
    Rows(Database),
}

/// Where the records of a block are.
#[derive(Clone)]
enum Contents {
    InFile(Range<u64>),
    Unpacked(Slot),
    Rows(Rows),
}

pub(super) struct BlockCursor {
    storage: Arc<Storage>,
    topic: Topic,
    /// Blocks not yet looked into, the earliest last.
    waiting: Vec<usize>,
    queue: BinaryHeap<Reverse<Entry>>,
    from: Timestamp,
    /// Whether it will read on for long enough to gain from unpacking ahead.
    streaming: bool,
    /// The open parts and their readers. The one in use comes last.
    readers: Vec<(usize, Reader)>,
    current: Option<(usize, Contents)>,
}

impl BlockCursor {
    pub fn new(storage: &Arc<Storage>, topic: &Topic, streaming: bool) -> Self {
        let mut waiting = storage.blocks_of(topic);
        waiting.sort_by_key(|&number| Reverse((storage.blocks[number].1.first, number)));
        Self {
            storage: storage.clone(),
            topic: topic.clone(),
            waiting,
            queue: BinaryHeap::new(),
            from: Timestamp::MIN,
            streaming,
            readers: Vec::new(),
            current: None,
        }
    }

    /// Passes over the messages that were recorded before `time`.
    pub fn skip_to(&mut self, time: Timestamp) {
        self.from = time;
        self.waiting.retain(|&number| self.storage.blocks[number].1.last >= time);
        self.queue.retain(|entry| entry.0.time >= time);
    }

    /// The next message was recorded no earlier than this; `None` at the end.
    pub fn next_recorded(&self) -> Option<Timestamp> {
        let waiting = self.waiting.last().map(|&block| self.storage.blocks[block].1.first);
        self.queue.peek().map(|Reverse(entry)| entry.time).into_iter().chain(waiting).min()
    }

    /// Decodes the next message. A fault comes with the record time and the file of what it cost.
    pub fn next<T>(&mut self, decode: impl FnOnce(Message) -> Result<T, Fault>) -> Option<Result<T, Loss>> {
        let loss = |this: &Self, block: usize, time, fault| Loss {
            fault,
            time,
            file: this.storage.parts[this.storage.blocks[block].0].name.clone(),
        };
        while let Some(block) = self.due_block() {
            if let Err(fault) = self.list(block) {
                return Some(Err(loss(self, block, self.storage.blocks[block].1.first, fault)));
            }
        }
        let Reverse(entry) = self.queue.pop()?;
        Some(self.read(&entry, decode).map_err(|fault| loss(self, entry.block, entry.time, fault)))
    }

    /// Takes the next block, if it may hold something earlier than all that is queued.
    fn due_block(&mut self) -> Option<usize> {
        let next = self.queue.peek().map(|Reverse(entry)| (entry.time, entry.block));
        self.waiting
            .pop_if(|&mut block| next.is_none_or(|next| (self.storage.blocks[block].1.first, block) < next))
    }

    /// Queues the topic's messages in a block.
    fn list(&mut self, block: usize) -> Result<(), Fault> {
        let contents = self.contents(block)?;
        let part = self.storage.blocks[block].0;
        let mut add = |channel, time, position, size| {
            if time >= self.from && self.topic.channels.contains_key(&(part, channel)) {
                self.queue.push(Reverse(Entry { time, block, position, size, channel }));
            }
        };
        match (reader(&mut self.readers, &self.storage, part)?, &contents) {
            (Reader::Rows(database), &Contents::Rows(rows)) => {
                database.walk(rows, |id, channel, time| add(channel, time, id, 0))
            }
            (Reader::Records(framing, file), _) => contents.with_records(file, |records| {
                framing.walk(records, |record| {
                    if let Record::Message { channel, time, data } = record {
                        add(channel, time, data.start as i64, data.end - data.start);
                    }
                })
            }),
            (Reader::Rows(_), _) => Err(MISPLACED),
        }
    }

    fn read<T>(
        &mut self,
        entry: &Entry,
        decode: impl FnOnce(Message) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let contents = self.contents(entry.block)?;
        let part = self.storage.blocks[entry.block].0;
        let (recorded, encoding) = (entry.time, self.topic.channels[&(part, entry.channel)]);
        let deliver = |data: &mut dyn Bytes| {
            // rosbag2 can compress each message. CDR itself never begins this way.
            if encoding == Encoding::Cdr && data.read(0, ZSTD_MAGIC.len() as u64)? == ZSTD_MAGIC {
                let plain = unpack(Compression::Zstd, data.read(0, data.size())?, None)?;
                return decode(Message {
                    recorded,
                    data: &mut plain.as_slice(),
                    form: Form::Serialised(encoding),
                });
            }
            decode(Message { recorded, data, form: Form::Serialised(encoding) })
        };
        match (reader(&mut self.readers, &self.storage, part)?, &contents) {
            (Reader::Rows(database), &Contents::Rows(rows)) => database.read(rows, entry.position, deliver),
            (Reader::Rows(_), _) => Err(MISPLACED),
            (Reader::Records(_, file), _) => contents.with_records(file, |records| {
                let range = records.range(entry.position as u64, entry.size)?;
                deliver(&mut Section(records, range))
            }),
        }
    }

    fn contents(&mut self, block: usize) -> Result<Contents, Fault> {
        if let Some((_, contents)) = self.current.as_ref().filter(|current| current.0 == block) {
            return Ok(contents.clone());
        }
        let contents = match self.storage.blocks[block].1.place {
            Place::Rows(rows) => Contents::Rows(rows),
            Place::Loose(ref range) => Contents::InFile(range.clone()),
            Place::Chunk(_) => match self.chunk(block)? {
                // A checksum needs the whole chunk read anyway.
                Chunk { compression: None, checksum: None, data, .. } => Contents::InFile(data),
                chunk => {
                    self.unpack_ahead();
                    let (slot, _) = self.storage.cache.slot(block, chunk.unpacked_size.unwrap_or(u64::MAX));
                    if slot.get_or_init(|| self.storage.unpack(block, &chunk).ok()).is_none() {
                        self.storage.unpack(block, &chunk)?; // again, to learn why
                    }
                    Contents::Unpacked(slot)
                }
            },
        };
        self.current = Some((block, contents.clone()));
        Ok(contents)
    }

    fn chunk(&mut self, block: usize) -> Result<Chunk, Fault> {
        let (part, block) = &self.storage.blocks[block];
        match (reader(&mut self.readers, &self.storage, *part)?, &block.place) {
            (Reader::Records(framing, file), &Place::Chunk(position)) => framing.chunk(file, position),
            _ => Err(MISPLACED),
        }
    }

    fn unpack_ahead(&mut self) {
        let count = if self.streaming { CHUNKS_AHEAD } else { 0 };
        for ahead in (self.waiting.len().saturating_sub(count)..self.waiting.len()).rev() {
            let block = self.waiting[ahead];
            let Ok(chunk @ Chunk { compression: Some(_), unpacked_size: Some(size), .. }) = self.chunk(block)
            else {
                continue;
            };
            if let (slot, true) = self.storage.cache.slot(block, size) {
                // Weak, so that a job left in the queue does not keep a temporary file alive.
                let storage = Arc::downgrade(&self.storage);
                let unpack = move || {
                    if let Some(storage) = storage.upgrade() {
                        slot.get_or_init(|| storage.unpack(block, &chunk).ok());
                    }
                };
                parallel(|| rayon::spawn(unpack));
            }
        }
    }
}

impl Contents {
    fn with_records<T>(&self, file: &mut FileBytes, visit: impl FnOnce(&mut dyn Bytes) -> T) -> T {
        match self {
            Self::InFile(range) => visit(&mut Section(file, range.clone())),
            Self::Unpacked(slot) => visit(&mut slot.get().and_then(Option::as_deref).unwrap_or_default()),
            Self::Rows(..) => visit(&mut [].as_slice()),
        }
    }
}

impl Storage {
    fn unpack(&self, block: usize, chunk: &Chunk) -> Result<Vec<u8>, Fault> {
        let mut file = FileBytes::open(&self.parts[self.blocks[block].0].path)?;
        let data = file.read_range(chunk.data.clone())?;
        let bytes = chunk
            .compression
            .map_or_else(|| Ok(data.to_vec()), |it| unpack(it, data, chunk.unpacked_size))?;
        if chunk.checksum.is_some_and(|checksum| checksum != crc32fast::hash(&bytes)) {
            return Err(Fault::Damaged("a chunk fails its checksum"));
        }
        Ok(bytes)
    }
}

/// The reader of `part`, opened if need be.
fn reader<'a>(
    open: &'a mut Vec<(usize, Reader)>,
    storage: &Storage,
    part: usize,
) -> Result<&'a mut Reader, Fault> {
    if let Some(at) = open.iter().position(|reader| reader.0 == part) {
        return Ok(&mut open[at].1);
    }
    let file = &storage.parts[part];
    let reader = match file.format {
        Format::Records(framing) => Reader::Records(framing, FileBytes::open(&file.path)?),
        Format::Sqlite => Reader::Rows(Database::open(&file.path)?),
    };
    open.truncate(OPEN_PARTS - 1);
    open.insert(0, (part, reader));
    Ok(&mut open[0].1)
}
