//! A message as every input hands it over.

use std::path::PathBuf;

use super::bytes::Bytes;
use crate::bag::error::Fault;
use crate::bag::wire::{Encoding, Header, Wire};
use crate::geometry::Timestamp;

/// Room for a header with any sane frame name.
const HEADER_BYTES: u64 = 2 << 10;

/// Why a message could not be had, with its record time and its file.
pub(in crate::bag) struct Loss {
    pub fault: Fault,
    pub time: Timestamp,
    pub file: PathBuf,
}

/// A message whose bytes are read only as they are asked for.
pub(in crate::bag) struct Message<'a> {
    pub recorded: Timestamp,
    pub data: &'a mut dyn Bytes,
    pub encoding: Encoding,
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
