//! Bytes by position, from a file or from memory.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use crate::input::error::{CUT_OFF, Fault, RECORD_BYTES};

/// Small reads fetch this much, so that a run of IMU messages costs one system call.
const READ_AHEAD: usize = 8 << 10;

pub(super) trait Bytes {
    fn size(&self) -> u64;

    /// The bytes in `range`, which the caller has checked against the size.
    fn fetch(&mut self, range: Range<u64>) -> Result<&[u8], Fault>;

    /// `count` bytes from `position`, if they are all there.
    fn range(&self, position: u64, count: u64) -> Result<Range<u64>, Fault> {
        position.checked_add(count).filter(|&end| end <= self.size()).map(|end| position..end).ok_or(CUT_OFF)
    }

    fn read(&mut self, position: u64, count: u64) -> Result<&[u8], Fault> {
        self.read_range(self.range(position, count)?)
    }

    fn read_range(&mut self, range: Range<u64>) -> Result<&[u8], Fault> {
        if range.start > range.end || range.end > self.size() {
            return Err(CUT_OFF);
        }
        RECORD_BYTES.check(range.end - range.start)?;
        self.fetch(range)
    }
}

impl Bytes for &[u8] {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn fetch(&mut self, range: Range<u64>) -> Result<&[u8], Fault> {
        Ok(&self[range.start as usize..range.end as usize])
    }
}

/// A stretch of another source, with positions that count from its start.
pub(super) struct Section<'a>(pub &'a mut dyn Bytes, pub Range<u64>);

impl Bytes for Section<'_> {
    fn size(&self) -> u64 {
        self.1.end - self.1.start
    }

    fn fetch(&mut self, range: Range<u64>) -> Result<&[u8], Fault> {
        self.0.read_range(self.1.start + range.start..self.1.start + range.end)
    }
}

/// A file, seen through one buffer. Mapping it instead would count the whole bag as our memory.
pub(super) struct FileBytes {
    file: File,
    size: u64,
    buffer: Vec<u8>,
    buffered: Range<u64>,
}

impl FileBytes {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self { size: file.metadata()?.len(), file, buffer: Vec::new(), buffered: 0..0 })
    }
}

impl Bytes for FileBytes {
    fn size(&self) -> u64 {
        self.size
    }

    fn fetch(&mut self, range: Range<u64>) -> Result<&[u8], Fault> {
        if range.start < self.buffered.start || range.end > self.buffered.end {
            let end = range.end.max(self.size.min(range.start + READ_AHEAD as u64));
            let count = (end - range.start) as usize;
            if self.buffer.len() < count {
                self.buffer.resize(count, 0);
            }
            self.buffered = 0..0;
            read_at(&self.file, &mut self.buffer[..count], range.start)?;
            self.buffered = range.start..end;
        }
        let offset = |position| (position - self.buffered.start) as usize;
        Ok(&self.buffer[offset(range.start)..offset(range.end)])
    }
}

#[cfg(unix)]
fn read_at(file: &File, buffer: &mut [u8], position: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, buffer, position)
}

#[cfg(not(unix))]
fn read_at(mut file: &File, buffer: &mut [u8], position: u64) -> io::Result<()> {
    io::Seek::seek(&mut file, io::SeekFrom::Start(position))?;
    io::Read::read_exact(&mut file, buffer)
}
