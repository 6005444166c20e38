//! Text files and tables as people save them: with a byte-order mark, in UTF-16, with any line ends and separators.

mod cells;
mod header;
mod place;
mod table;
mod times;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

#[cfg(feature = "bag")]
pub(crate) use cells::stamp;
pub(crate) use cells::{Cells, number};
pub(crate) use header::{Column, Dimension, Field, Quantity, find_along};
pub(crate) use place::{HEIGHT, PlaceColumns};
pub(crate) use table::Table;
pub(crate) use times::{Expected, TimeColumn};

/// The file's text, with `\n` line ends. Bytes of a legacy code page become U+FFFD: harmless in a comment,
/// and for the caller to refuse in a value.
pub(crate) fn read_text(path: &Path, max_bytes: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(max_bytes + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > max_bytes {
        return Err(io::Error::other(format!("it is larger than the limit of {} MB", max_bytes >> 20)));
    }
    let text = decode(&bytes);
    // Old editors end a file with Ctrl-Z, and some writers pad it with zeros.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\0', '\u{1a}']);
    if text.contains('\0') {
        return Err(io::Error::other("it is not text in UTF-8 or UTF-16"));
    }
    // Word processors and web pages turn spaces into no-break spaces.
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " "))
}

fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>())
    };
    // Without a mark, the zero half of the first character tells.
    match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}
