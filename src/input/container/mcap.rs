//! The MCAP format. A record is an opcode, a 64-bit length and a body.
//!
//! The `mcap` crate's indexed reader verifies no checksums, and needs an index. Parsing these few records here
//! gives MCAP the recovery of ROS 1 bags, and lets a cursor step over the clouds of chunks that have no checksum.

use std::ops::Range;

use super::index::{Block, Channel, Index, Place, channel_bit};
use super::records::{Chunk, IndexBuilder, Record};
use super::unpack::Compression;
use crate::input::bytes::Bytes;
use crate::input::error::{CUT_OFF, Fault};
use crate::input::ros::{Encoding, Wire, text};

pub(super) const MAGIC: &[u8] = b"\x89MCAP0\r\n";

const FOOTER: u8 = 0x02;
const SCHEMA: u8 = 0x03;
const CHANNEL: u8 = 0x04;
const MESSAGE: u8 = 0x05;
const CHUNK: u8 = 0x06;
const CHUNK_INDEX: u8 = 0x08;
const STATISTICS: u8 = 0x0B;
const DATA_END: u8 = 0x0F;

const PREFIX_BYTES: u64 = 9;
const MESSAGE_HEADER_BYTES: u64 = 22;
/// Enough for a chunk's header with any known compression's name.
const CHUNK_HEADER_BYTES: u64 = 128;
const FOOTER_BYTES: u64 = PREFIX_BYTES + 20;
/// Between the message count and the counts by channel: five other counts and two times.
const OTHER_STATISTICS_BYTES: usize = 2 + 4 * 4 + 2 * 8;

/// The opcode of the record at `position`, and where it says that its body lies.
fn split(source: &mut dyn Bytes, position: u64) -> Result<(u8, Range<u64>), Fault> {
    let mut prefix = Wire::packed(source.read(position, PREFIX_BYTES)?);
    let (opcode, size, start) = (prefix.u8()?, prefix.u64()?, position + PREFIX_BYTES);
    if opcode == 0 {
        return Err(Fault::Damaged("there are zeros where a record should begin"));
    }
    Ok((opcode, start..start.saturating_add(size)))
}

pub(super) fn record(source: &mut dyn Bytes, position: u64) -> Result<(Record, u64), Fault> {
    let (opcode, body) = split(source, position)?;
    let next = body.end;
    let record = match opcode {
        CHUNK => chunk(source, body)?,
        _ if next > source.size() => return Err(CUT_OFF),
        MESSAGE => {
            let data = body.start + MESSAGE_HEADER_BYTES..next;
            let mut wire = Wire::packed(source.read_range(body.start..data.start.min(next))?);
            let (channel, _sequence, time, _published) =
                (wire.u16()?, wire.u32()?, wire.nanos()?, wire.u64()?);
            Record::Message { channel: channel.into(), time, data }
        }
        SCHEMA => {
            let mut wire = Wire::packed(source.read_range(body)?);
            Record::Schema { id: wire.u16()?, name: text(wire.string()?) }
        }
        CHANNEL => {
            let mut wire = Wire::packed(source.read_range(body)?);
            let (id, schema, topic) = (wire.u16()?.into(), Some(wire.u16()?), text(wire.string()?));
            let encoding = match wire.string()? {
                b"cdr" => Some(Encoding::Cdr),
                b"ros1" => Some(Encoding::Packed),
                _ => None,
            };
            Record::Channel { id, channel: Channel { topic, kind: String::new(), encoding }, schema }
        }
        DATA_END | FOOTER => Record::End,
        _ => Record::Other,
    };
    Ok((record, next))
}

fn chunk(source: &mut dyn Bytes, body: Range<u64>) -> Result<Record, Fault> {
    let end = body.end.min(source.size());
    let mut wire = Wire::packed(source.read_range(body.start..end.min(body.start + CHUNK_HEADER_BYTES))?);
    let (_first, _last, unpacked_size, checksum) = (wire.u64()?, wire.u64()?, wire.u64()?, wire.u32()?);
    let (compression, size) = (Compression::named(wire.string()?)?, wire.u64()?);
    let start = body.start + wire.position as u64;
    let data = start..start.saturating_add(size).min(end);
    let is_whole = end == body.end;
    let (unpacked_size, checksum) =
        (is_whole.then_some(unpacked_size), (is_whole && checksum != 0).then_some(checksum));
    Ok(Record::Chunk(Chunk { compression, data, unpacked_size, checksum }))
}

/// Reads the summary at the end of the file. It is optional, and so is each of its parts.
pub(super) fn index(file: &mut dyn Bytes) -> Result<Option<Index>, Fault> {
    let footer = file.size().checked_sub(FOOTER_BYTES + MAGIC.len() as u64).ok_or(CUT_OFF)?;
    let ending = file.read_range(footer..file.size())?;
    if ending[0] != FOOTER || !ending.ends_with(MAGIC) {
        return Err(CUT_OFF);
    }
    let mut position = Wire::packed(&ending[PREFIX_BYTES as usize..]).u64()?;
    let (mut builder, mut definitions) = (IndexBuilder::default(), Vec::new());
    while (1..footer).contains(&position) {
        let (opcode, body) = split(file, position)?;
        match opcode {
            SCHEMA => builder.note(record(file, position)?.0),
            CHANNEL => definitions.push(record(file, position)?.0), // its schema may come later
            CHUNK_INDEX => builder.index.blocks.push(chunk_index(file.read_range(body.clone())?)?),
            STATISTICS => statistics(file.read_range(body.clone())?, &mut builder.index)?,
            _ => {}
        }
        position = body.end;
    }
    definitions.into_iter().for_each(|channel| builder.note(channel));
    let index = builder.index;
    let named = |id| index.channels.get(id).is_some_and(|channel| !channel.kind.is_empty());
    let complete = !index.blocks.is_empty() && !index.counts.is_empty() && index.counts.keys().all(named);
    Ok((complete && position == footer).then_some(index))
}

fn chunk_index(body: &[u8]) -> Result<Block, Fault> {
    let mut wire = Wire::packed(body);
    let (first, last, position, _size) = (wire.nanos()?, wire.nanos()?, wire.u64()?, wire.u64()?);
    let mut message_indexes = Wire::packed(wire.counted()?);
    let mut channels = if message_indexes.is_empty() { u128::MAX } else { 0 };
    while !message_indexes.is_empty() {
        let (channel, _position) = (message_indexes.u16()?, message_indexes.u64()?);
        channels |= channel_bit(channel.into());
    }
    Ok(Block { place: Place::Chunk(position), first, last, channels })
}

fn statistics(body: &[u8], index: &mut Index) -> Result<(), Fault> {
    let mut wire = Wire::packed(body);
    let (_messages, _others) = (wire.u64()?, wire.take(OTHER_STATISTICS_BYTES)?);
    let mut counts = Wire::packed(wire.counted()?);
    while !counts.is_empty() {
        index.count(counts.u16()?.into(), counts.u64()?);
    }
    Ok(())
}
