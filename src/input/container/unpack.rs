//! Decompression, and a small cache of unpacked chunks that the cursors share.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::input::error::{Fault, UNPACKED_BYTES};

pub(super) const ZSTD_MAGIC: &[u8] = &[0x28, 0xB5, 0x2F, 0xFD];
/// Memory is reserved on a chunk's own word only up to this many times its packed size.
const TRUSTED_RATIO: usize = 32;
const CACHE_BYTES: u64 = 32 << 20;
const CACHE_CHUNKS: usize = 256;

#[derive(Debug, Clone, Copy)]
pub(super) enum Compression {
    Lz4,
    Bz2,
    Zstd,
}

impl Compression {
    pub fn named(name: &[u8]) -> Result<Option<Self>, Fault> {
        match name {
            b"" | b"none" => Ok(None),
            b"lz4" => Ok(Some(Self::Lz4)),
            b"bz2" => Ok(Some(Self::Bz2)),
            b"zstd" => Ok(Some(Self::Zstd)),
            _ => Err(Fault::Damaged("a chunk's compression is none of lz4, bz2 and zstd")),
        }
    }
}

/// It takes every window that `zstd --long` writes. The default stops at 128 MiB.
pub(super) fn zstd_decoder<R: BufRead>(packed: R) -> io::Result<zstd::Decoder<'static, R>> {
    let mut decoder = zstd::Decoder::with_buffer(packed)?;
    decoder.window_log_max(if usize::BITS < 64 { 30 } else { 31 })?;
    Ok(decoder)
}

/// Unpacks `size` bytes. Without a size the stream is an unfinished one, and gives what it can.
pub(super) fn unpack(compression: Compression, packed: &[u8], size: Option<u64>) -> Result<Vec<u8>, Fault> {
    // A size past the limit is a flipped bit far sooner than a real chunk, and later chunks may be whole.
    let claimed = UNPACKED_BYTES
        .check(size.unwrap_or(0))
        .map_err(|_| Fault::Damaged("a chunk claims to unpack to more than the limit of 1 GiB"))?;
    let mut bytes = Vec::with_capacity(claimed.min(packed.len().saturating_mul(TRUSTED_RATIO)));
    let decoder: Box<dyn Read> = match compression {
        Compression::Lz4 => Box::new(lz4_flex::frame::FrameDecoder::new(packed)),
        Compression::Bz2 => Box::new(bzip2::bufread::BzDecoder::new(packed)),
        Compression::Zstd => Box::new(zstd_decoder(packed)?),
    };
    let ending = decoder.take(size.unwrap_or(UNPACKED_BYTES.most) + 1).read_to_end(&mut bytes);
    UNPACKED_BYTES.check(bytes.len() as u64)?;
    if size.is_some() && (ending.is_err() || bytes.len() != claimed) {
        return Err(Fault::Damaged("a compressed chunk is corrupt"));
    }
    Ok(bytes)
}

/// A chunk that one thread unpacks while any others wait. `None` inside means that it failed.
pub(super) type Slot = Arc<OnceLock<Option<Vec<u8>>>>;

/// The chunks used last, oldest first, each with its block's number and its size.
#[derive(Default)]
pub(super) struct ChunkCache(Mutex<VecDeque<(usize, u64, Slot)>>);

impl ChunkCache {
    /// The slot for a block, and whether it is new.
    pub fn slot(&self, block: usize, size: u64) -> (Slot, bool) {
        let mut slots = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let known = slots.iter().rposition(|slot| slot.0 == block).and_then(|at| slots.remove(at));
        let new = known.is_none();
        let slot = known.map_or_else(Slot::default, |known| known.2);
        let size = size.min(CACHE_BYTES / 4); // however large they are, a few must fit
        while slots.len() >= CACHE_CHUNKS || slots.iter().map(|slot| slot.1).sum::<u64>() + size > CACHE_BYTES
        {
            slots.pop_front();
        }
        slots.push_back((block, size, slot.clone()));
        (slot, new)
    }
}
