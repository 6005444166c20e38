//! The ROS 1 bag format, version 2.0. A record is a header of `name=value` fields, then data.

use std::ops::Range;

use super::index::{Block, Channel, Index, Place, channel_bit};
use super::records::{Chunk, IndexBuilder, Record};
use super::unpack::Compression;
use crate::input::bytes::Bytes;
use crate::input::error::Fault;
use crate::input::ros::{Encoding, Wire, text};

pub(super) const MAGIC: &[u8] = b"#ROSBAG V2.0\n";

const MESSAGE: u8 = 2;
const CHUNK: u8 = 5;
const CHUNK_INFO: u8 = 6;
const CONNECTION: u8 = 7;
/// Real headers are under 200 bytes, so a longer one than this is damage.
const MAX_HEADER: u64 = 1 << 16;
const BAD_HEADER: Fault = Fault::Damaged("a record's header is corrupt");

fn field<'a>(header: &'a [u8], name: &str) -> Result<&'a [u8], Fault> {
    let mut fields = Wire::packed(header);
    while !fields.is_empty() {
        if let Some([b'=', value @ ..]) = fields.counted()?.strip_prefix(name.as_bytes()) {
            return Ok(value);
        }
    }
    Err(BAD_HEADER)
}

fn number<'a>(header: &'a [u8], name: &str) -> Result<Wire<'a>, Fault> {
    field(header, name).map(Wire::packed)
}

/// The header of the record at `position`, and where it says that its data lies.
fn split(source: &mut dyn Bytes, position: u64) -> Result<(&[u8], Range<u64>), Fault> {
    let size = u64::from(Wire::packed(source.read(position, 4)?).u32()?);
    if size > MAX_HEADER {
        return Err(BAD_HEADER);
    }
    let mut wire = Wire::packed(source.read(position, size + 8)?);
    let (header, start) = (wire.counted()?, position + size + 8);
    Ok((header, start..start + u64::from(wire.u32()?)))
}

pub(super) fn record(source: &mut dyn Bytes, position: u64) -> Result<(Record, u64), Fault> {
    let end_of_file = source.size();
    let (header, data) = split(source, position)?;
    let next = data.end;
    let record = match number(header, "op")?.u8()? {
        MESSAGE => {
            let (channel, time) = (number(header, "conn")?.u32()?, number(header, "time")?.time()?);
            Record::Message { channel, time, data: source.range(data.start, next - data.start)? }
        }
        CONNECTION => {
            let (id, topic) = (number(header, "conn")?.u32()?, text(field(header, "topic")?));
            let kind = text(field(source.read_range(data)?, "type")?);
            Record::Channel {
                id,
                channel: Channel { topic, kind, encoding: Some(Encoding::Packed) },
                schema: None,
            }
        }
        CHUNK => {
            let compression = Compression::named(field(header, "compression")?)?;
            // The sizes stay zero until the recorder closes the chunk.
            let closed = !data.is_empty() && data.end <= end_of_file;
            let unpacked_size = closed.then_some(number(header, "size")?.u32()?.into());
            let data = if closed { data } else { data.start..end_of_file };
            return Ok((
                Record::Chunk(Chunk { compression, data: data.clone(), unpacked_size, checksum: None }),
                data.end,
            ));
        }
        _ => Record::Other,
    };
    Ok((record, next))
}

/// Reads the index at the end of the file.
pub(super) fn index(file: &mut dyn Bytes) -> Result<Index, Fault> {
    let (header, _) = split(file, MAGIC.len() as u64)?;
    if field(header, "encryptor").is_ok_and(|name| !name.is_empty() && !name.ends_with(b"NoEncryptor")) {
        return Err(Fault::Refused("the bag is encrypted; run `rosbag decrypt` on it first".into()));
    }
    let mut position = number(header, "index_pos")?.u64()?;
    let (connections, chunks) = (number(header, "conn_count")?.u32()?, number(header, "chunk_count")?.u32()?);
    let mut builder = IndexBuilder::default();
    for _ in 0..connections {
        let (record, next) = record(file, position)?;
        builder.note(record);
        position = next;
    }
    let mut index = builder.index;
    for _ in 0..chunks {
        position = chunk_info(file, position, &mut index)?;
    }
    let complete = index.channels.len() == connections as usize && position == file.size();
    if complete { Ok(index) } else { Err(BAD_HEADER) }
}

/// Adds the chunk described at `position` to `index`, and returns the next position.
fn chunk_info(file: &mut dyn Bytes, position: u64, index: &mut Index) -> Result<u64, Fault> {
    let (header, data) = split(file, position)?;
    if number(header, "op")?.u8()? != CHUNK_INFO {
        return Err(BAD_HEADER);
    }
    let place = Place::Chunk(number(header, "chunk_pos")?.u64()?);
    let (first, last) = (number(header, "start_time")?.time()?, number(header, "end_time")?.time()?);
    let (mut counts, mut channels) = (Wire::packed(file.read_range(data.clone())?), 0);
    while !counts.is_empty() {
        let channel = counts.u32()?;
        index.count(channel, counts.u32()?.into());
        channels |= channel_bit(channel);
    }
    index.blocks.push(Block { place, first, last, channels });
    Ok(data.end)
}
