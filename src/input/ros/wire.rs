//! Reads numbers and strings as ROS 1 and ROS 2 serialise them.

use crate::geometry::Timestamp;
use crate::input::error::Fault;

/// How a message is serialised.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::input) enum Encoding {
    /// ROS 1, and the containers' own records: little-endian and unpadded.
    Packed,
    /// ROS 2: a prefix gives the byte order, and numbers are aligned to their size.
    Cdr,
}

const CDR_PREFIX: usize = 4;
const TOO_SHORT: Fault = Fault::Damaged("a record is shorter than its contents");

pub(in crate::input) struct Wire<'a> {
    bytes: &'a [u8],
    pub position: usize,
    pub encoding: Encoding,
    pub big_endian: bool,
    /// Numbers are aligned to their size, but to no more than this many bytes.
    alignment: usize,
}

/// `std_msgs/Header`.
pub(in crate::input) struct Header<'a> {
    pub stamp: Timestamp,
    frame: &'a [u8],
}

impl Header<'_> {
    pub fn frame(&self) -> String {
        frame_name(self.frame)
    }
}

/// Frames are the same with and without a leading slash.
pub(in crate::input) fn frame_name(bytes: &[u8]) -> String {
    text(bytes).trim_start_matches('/').to_owned()
}

/// A name from a file, made safe to print.
pub(in crate::input) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace(char::is_control, "\u{fffd}")
}

impl<'a> Wire<'a> {
    pub fn packed(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0, encoding: Encoding::Packed, big_endian: false, alignment: 1 }
    }

    pub fn message(bytes: &'a [u8], encoding: Encoding) -> Result<Self, Fault> {
        match (encoding, bytes) {
            (Encoding::Packed, _) => Ok(Self::packed(bytes)),
            // Plain CDR, and its second version, which aligns 64-bit numbers to 4 bytes.
            (Encoding::Cdr, [0, kind @ (0 | 1 | 6 | 7), _, _, ..]) => {
                let alignment = if *kind < 6 { 8 } else { 4 };
                Ok(Self { bytes, position: CDR_PREFIX, encoding, big_endian: kind % 2 == 0, alignment })
            }
            (Encoding::Cdr, [0, 2 | 3 | 8..=11, ..]) => {
                Err(Fault::Damaged("a message is in XCDR for extensible types, where ROS writes plain CDR"))
            }
            (Encoding::Cdr, _) => Err(Fault::Damaged("a message does not begin as CDR does")),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.position >= self.bytes.len()
    }

    pub fn take(&mut self, count: usize) -> Result<&'a [u8], Fault> {
        let taken = self.bytes.get(self.position..).and_then(|rest| rest.get(..count)).ok_or(TOO_SHORT)?;
        self.position += count;
        Ok(taken)
    }

    /// The next number's bytes, least significant first.
    fn number<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        if self.encoding == Encoding::Cdr {
            self.position = CDR_PREFIX + (self.position - CDR_PREFIX).next_multiple_of(N.min(self.alignment));
        }
        let mut bytes = *self.take(N)?.first_chunk().ok_or(TOO_SHORT)?;
        if self.big_endian {
            bytes.reverse();
        }
        Ok(bytes)
    }

    pub fn u8(&mut self) -> Result<u8, Fault> {
        self.number().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Fault> {
        self.number().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Fault> {
        self.number().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, Fault> {
        self.number().map(u64::from_le_bytes)
    }

    pub fn f64s<const N: usize>(&mut self) -> Result<[f64; N], Fault> {
        let mut values = [0.0; N];
        for value in &mut values {
            *value = f64::from_le_bytes(self.number()?);
        }
        Ok(values)
    }

    /// How many structures follow. XCDR2 gives their size in bytes first.
    pub fn sequence(&mut self) -> Result<u32, Fault> {
        if self.alignment == 4 {
            let _bytes = self.u32()?;
        }
        self.u32()
    }

    /// Bytes that follow their own count.
    pub fn counted(&mut self) -> Result<&'a [u8], Fault> {
        let count = self.u32()?;
        self.take(count as usize)
    }

    pub fn string(&mut self) -> Result<&'a [u8], Fault> {
        self.counted().map(|bytes| bytes.strip_suffix(&[0]).unwrap_or(bytes))
    }

    /// Nanoseconds in 64 bits.
    pub fn nanos(&mut self) -> Result<Timestamp, Fault> {
        Ok(Timestamp::from_nanos(self.u64()?.try_into().unwrap_or(i64::MAX)))
    }

    /// Seconds, then nanoseconds. Only ROS 2 has signed seconds.
    pub fn time(&mut self) -> Result<Timestamp, Fault> {
        let (seconds, nanos) = (self.u32()?, self.u32()?);
        let seconds = if self.encoding == Encoding::Cdr { i64::from(seconds as i32) } else { seconds.into() };
        Ok(Timestamp::from_nanos(seconds * 1_000_000_000 + i64::from(nanos)))
    }

    pub fn header(&mut self) -> Result<Header<'a>, Fault> {
        if self.encoding == Encoding::Packed {
            let _sequence = self.u32()?;
        }
        Ok(Header { stamp: self.time()?, frame: self.string()? })
    }
}
