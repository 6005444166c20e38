//! `iwlo_meta.bin`: the log-odds and count of each voxel that has them.

use byteorder::{ByteOrder, LE};
use multiversion::multiversion;

use super::{index_of, key_of};
use crate::occupancy::block::Block;
use crate::occupancy::block_map::BlockMap;
use crate::occupancy::grid::{Span, Voxel};
use crate::occupancy::iwlo::Record;
use crate::occupancy::mask::{join, split};

const MAGIC: u32 = 0x4957_4C4F;
const VERSION: u32 = 1;
const HEADER_BYTES: usize = 16;
const ENTRY_BYTES: usize = 18;

/// Writes the entries in key order: by x, then y, then z.
#[multiversion(targets = "simd")]
pub(in crate::occupancy) fn encode(blocks: &BlockMap<Block>) -> Vec<u8> {
    // Each block with the key of its corner, and its records that are not yet written.
    let mut sources: Vec<_> = (blocks.items.iter())
        .filter(|(_, block)| block.has_records())
        .map(|(key, block)| (join(*key, 0).map(key_of), block.recorded(), block.records().iter()))
        .collect();
    sources.sort_unstable_by_key(|source| source.0);
    let count: usize = sources.iter().map(|source| source.2.len()).sum();
    let mut bytes = Vec::with_capacity(HEADER_BYTES + count * ENTRY_BYTES);
    bytes.extend([MAGIC, VERSION].map(u32::to_le_bytes).as_flattened());
    bytes.extend((count as u64).to_le_bytes());
    // A block's own order is key order, so blocks only have to be interleaved, a run along z at a time.
    for wall in sources.chunk_by_mut(|a, b| a.0[0] == b.0[0]) {
        for x in 0..8 {
            for pillar in wall.chunk_by_mut(|a, b| a.0[1] == b.0[1]) {
                for y in 0..8 {
                    for (corner, recorded, records) in &mut *pillar {
                        let mut run = (recorded.0[usize::from(x)] >> (8 * y)) as u8;
                        for record in records.take(run.count_ones() as usize) {
                            let key = [corner[0] + x, corner[1] + y, corner[2] + run.trailing_zeros() as u16];
                            bytes.extend_from_slice(&encode_entry(key, record));
                            run &= run - 1;
                        }
                    }
                }
            }
        }
    }
    bytes
}

#[inline(always)]
fn encode_entry(key: [u16; 3], record: &Record) -> [u8; ENTRY_BYTES] {
    let mut entry = [0; ENTRY_BYTES];
    LE::write_u16_into(&key, &mut entry[..6]);
    LE::write_f64(&mut entry[6..14], record.log_odds);
    LE::write_i32(&mut entry[14..], record.count);
    entry
}

/// Reads entries in any order; of repeats, the last counts. They must lie in `span`.
pub(in crate::occupancy) fn decode(bytes: &[u8], span: &Span) -> Result<BlockMap<Block>, String> {
    let (header, body) = bytes.split_at_checked(HEADER_BYTES).ok_or("it ends inside its header")?;
    if LE::read_u32(header) != MAGIC {
        return Err("it does not begin with the IWLO mark".into());
    }
    let (version, count) = (LE::read_u32(&header[4..]), LE::read_u64(&header[8..]));
    if version != VERSION {
        return Err(format!("its version is {version}, and this program reads {VERSION}"));
    }
    if count.checked_mul(ENTRY_BYTES as u64) != Some(body.len() as u64) {
        return Err(format!(
            "it claims {count} voxels of {ENTRY_BYTES} bytes, but holds {} bytes",
            body.len()
        ));
    }
    let mut blocks = BlockMap::<Block>::default();
    for entry in body.as_chunks::<ENTRY_BYTES>().0 {
        let voxel: Voxel = std::array::from_fn(|axis| {
            index_of(LE::read_u16(&entry[2 * axis..]), span[axis].start.midpoint(span[axis].end))
        });
        if !(0..3).all(|axis| span[axis].contains(&voxel[axis])) {
            return Err(format!("voxel {voxel:?} lies outside the tile"));
        }
        let (log_odds, count) = (LE::read_f64(&entry[6..]), LE::read_i32(&entry[14..]));
        if !log_odds.is_finite() || count < 0 {
            return Err(format!("voxel {voxel:?} has log-odds {log_odds} and count {count}"));
        }
        let (key, bit) = split(voxel);
        blocks.entry(key).set(bit, Record { log_odds, count });
    }
    Ok(blocks)
}
