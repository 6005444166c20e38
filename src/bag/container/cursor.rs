//! One topic's messages, in the order of their record times.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use super::bytes::{Bytes, FileBytes, Section};
use super::files::Format;
use super::framing::Framing;
use super::index::{Place, Rows};
use super::records::{Chunk, Record};
use super::sqlite::Database;
use super::unpack::{Compression, Slot, ZSTD_MAGIC, unpack};
use super::{Storage, Topic};
use crate::bag::error::{BagError, Fault};
use crate::bag::wire::{Encoding, Header, Wire};
use crate::geometry::Timestamp;
use crate::warning::{WarningCode, Warnings};

/// Compressed chunks are unpacked this far ahead, on other threads.
const CHUNKS_AHEAD: usize = 3;
/// Parts that overlap in time are read in turns, so a few stay open.
const OPEN_PARTS: usize = 4;
/// Room for a header with any sane frame name.
const HEADER_BYTES: u64 = 2 << 10;
const MISPLACED: Fault = Fault::Damaged("a block is not of its file's format");

/// A message whose bytes are read only as they are asked for.
pub(in crate::bag) struct Message<'a> {
    pub recorded: Timestamp,
    pub data: &'a mut dyn Bytes,
    encoding: Encoding,
}

impl Message<'_> {
    /// A reader of at most the first `count` bytes.
    pub fn start(&mut self, count: u64) -> Result<Wire<'_>, Fault> {
        let count = count.min(self.data.size());
        Wire::message(self.data.read(0, count)?, self.encoding)
    }

    /// The header, for the types that begin with one.
    pub fn header(&mut self) -> Result<Header<'_>, Fault> {
        self.start(HEADER_BYTES)?.header()
    }

    pub fn whole(&mut self) -> Result<Wire<'_>, Fault> {
        self.start(u64::MAX)
    }
}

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

pub(in crate::bag) struct Cursor {
    storage: Arc<Storage>,
    topic: Topic,
    /// Blocks not yet looked into, the earliest last.
    waiting: Vec<usize>,
    queue: BinaryHeap<Reverse<Entry>>,
    from: Timestamp,
    /// Whether it will read on for long enough to gain from unpacking ahead.
    streaming: bool,
    /// By part, the one in use last.
    readers: Vec<(usize, Reader)>,
    current: Option<(usize, Contents)>,
    pub warnings: Warnings,
}

impl Cursor {
    /// For reading the whole topic.
    pub fn new(storage: &Arc<Storage>, topic: &Topic) -> Self {
        Self { streaming: true, ..Self::probe(storage, topic) }
    }

    /// For reading a few messages.
    pub fn probe(storage: &Arc<Storage>, topic: &Topic) -> Self {
        let mut waiting = storage.blocks_of(topic);
        waiting.sort_by_key(|&number| Reverse((storage.blocks[number].1.first, number)));
        Self {
            storage: storage.clone(),
            topic: topic.clone(),
            waiting,
            queue: BinaryHeap::new(),
            from: Timestamp::from_nanos(i64::MIN),
            streaming: false,
            readers: Vec::new(),
            current: None,
            warnings: Warnings::default(),
        }
    }

    /// Passes over the messages that were recorded before `time`.
    pub fn skip_to(&mut self, time: Timestamp) {
        self.from = time;
        self.waiting.retain(|&number| self.storage.blocks[number].1.last >= time);
        self.queue.retain(|entry| entry.0.time >= time);
    }

    /// Decodes the next message. Damaged ones are skipped with a warning, and an error ends the topic.
    pub fn next<T>(
        &mut self,
        mut decode: impl FnMut(Message) -> Result<T, Fault>,
    ) -> Option<Result<T, BagError>> {
        loop {
            let (block, time, fault) = if let Some(block) = self.due_block() {
                let Err(fault) = self.list(block) else { continue };
                (block, self.storage.blocks[block].1.first, fault)
            } else {
                let Reverse(entry) = self.queue.pop()?;
                match self.read(&entry, &mut decode) {
                    Ok(value) => return Some(Ok(value)),
                    Err(fault) => (entry.block, entry.time, fault),
                }
            };
            let Fault::Damaged(what) = fault else {
                self.waiting.clear();
                self.queue.clear();
                return Some(Err(fault.in_file(&self.storage.parts[self.storage.blocks[block].0].name)));
            };
            self.warnings.at(WarningCode::BagDamaged, time, &format!("{what}, so it was skipped"));
        }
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
                return decode(Message { recorded, data: &mut plain.as_slice(), encoding });
            }
            decode(Message { recorded, data, encoding })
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
                Chunk { compression: None, data, .. } => Contents::InFile(data),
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
                rayon::spawn(move || {
                    if let Some(storage) = storage.upgrade() {
                        slot.get_or_init(|| storage.unpack(block, &chunk).ok());
                    }
                });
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
        chunk
            .compression
            .map_or_else(|| Ok(data.to_vec()), |compression| unpack(compression, data, chunk.unpacked_size))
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
