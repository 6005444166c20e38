//! ROS 1 bags and MCAP files are both a run of records, some of them chunks of further records.

use super::index::{Block, Index, Place};
use super::records::{Chunk, IndexBuilder, Record};
use super::unpack::unpack;
use super::{mcap, ros1};
use crate::input::bytes::{Bytes, Section};
use crate::input::error::Fault;

/// Records outside chunks are grouped into blocks of this many bytes.
const LOOSE_BLOCK: u64 = 4 << 20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Framing {
    Ros1,
    Mcap,
}

impl Framing {
    /// The record at `position`, and the position of the next one. Message data is not read.
    pub fn record(self, source: &mut dyn Bytes, position: u64) -> Result<(Record, u64), Fault> {
        match self {
            Self::Ros1 => ros1::record(source, position),
            Self::Mcap => mcap::record(source, position),
        }
    }

    pub fn chunk(self, source: &mut dyn Bytes, position: u64) -> Result<Chunk, Fault> {
        match self.record(source, position)? {
            (Record::Chunk(chunk), _) => Ok(chunk),
            _ => Err(Fault::Damaged("the index points to a chunk that is not there")),
        }
    }

    /// Hands each record of `source` to `visit`, up to any damage.
    pub fn walk(self, source: &mut dyn Bytes, mut visit: impl FnMut(Record)) -> Result<(), Fault> {
        let mut position = 0;
        while position < source.size() {
            let (record, next) = self.record(source, position)?;
            visit(record);
            position = next;
        }
        Ok(())
    }

    /// The file's own index, or else one made by going through it.
    pub fn index(self, file: &mut dyn Bytes) -> Result<Index, Fault> {
        let (stored, start) = match self {
            Self::Ros1 => (ros1::index(file).map(Some), ros1::MAGIC.len()),
            Self::Mcap => (mcap::index(file), mcap::MAGIC.len()),
        };
        let damage = match stored {
            Ok(Some(index)) => return Ok(index),
            Ok(None) => None,
            Err(Fault::Damaged(_)) => Some("it has no usable index, so it was cut off or never closed"),
            Err(fault) => return Err(fault),
        };
        let mut builder = IndexBuilder::default();
        builder.index.damage = damage;
        let ending = builder.file(self, file, start as u64);
        builder.tolerate(ending)?;
        Ok(builder.index)
    }
}

/// Going through a file that has no index.
impl IndexBuilder {
    fn file(&mut self, framing: Framing, file: &mut dyn Bytes, mut position: u64) -> Result<(), Fault> {
        while position < file.size() {
            let (record, next) = framing.record(file, position)?;
            match record {
                Record::End => break,
                Record::Chunk(chunk) => {
                    self.index.blocks.push(Block::empty(Place::Chunk(position)));
                    let ending = self.chunk(framing, file, &chunk);
                    self.tolerate(ending)?;
                }
                Record::Message { .. } => {
                    match self.index.blocks.last_mut().map(|block| &mut block.place) {
                        Some(Place::Loose(range)) if next - range.start < LOOSE_BLOCK => range.end = next,
                        _ => self.index.blocks.push(Block::empty(Place::Loose(position..next))),
                    }
                    self.note(record);
                }
                _ => self.note(record),
            }
            position = next;
        }
        Ok(())
    }

    fn chunk(&mut self, framing: Framing, file: &mut dyn Bytes, chunk: &Chunk) -> Result<(), Fault> {
        let Some(compression) = chunk.compression else {
            return framing.walk(&mut Section(file, chunk.data.clone()), |record| self.note(record));
        };
        let bytes = unpack(compression, file.read_range(chunk.data.clone())?, chunk.unpacked_size)?;
        framing.walk(&mut bytes.as_slice(), |record| self.note(record))
    }

    fn tolerate(&mut self, result: Result<(), Fault>) -> Result<(), Fault> {
        let Err(Fault::Damaged(what)) = result else { return result };
        self.index.damage.get_or_insert(what);
        Ok(())
    }
}
