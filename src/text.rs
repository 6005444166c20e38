//! Text files and tables as people save them: with a byte-order mark, in UTF-16, with any line ends and separators.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::geometry::Timestamp;

/// Larger stamps are in another unit: this is the year 2255.
pub(crate) const MAX_SECONDS: f64 = 9e9;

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

/// A spreadsheet's `#REF!` is a broken cell, not a comment.
pub(crate) fn without_comment(line: &str) -> &str {
    const CELL_ERRORS: [&str; 6] = ["N/A", "DIV/0!", "NAME?", "NUM!", "REF!", "VALUE!"];
    match line.split_once('#') {
        Some((data, comment)) if !CELL_ERRORS.iter().any(|error| comment.starts_with(error)) => data,
        _ => line,
    }
}

/// A comma separates cells only if nothing else splits the line into the `fewest` expected. Otherwise it is a decimal mark.
pub(crate) fn cells(line: &str, fewest: usize) -> Vec<&str> {
    let split = |at_commas: bool| -> Vec<&str> {
        line.split(|c: char| c.is_whitespace() || matches!(c, ';' | '|' | '"') || (at_commas && c == ','))
            .map(|cell| cell.trim_matches([',', '\u{feff}']))
            .filter(|cell| !cell.is_empty())
            .collect()
    };
    Some(split(false)).filter(|cells| cells.len() >= fewest).unwrap_or_else(|| split(true))
}

pub(crate) fn number(cell: &str) -> Option<f64> {
    cell.parse().or_else(|_| cell.replace(',', ".").replace('\u{2212}', "-").parse()).ok()
}

/// The names in a table's header, in lower case and without their units, as in `p_x [m]` or `time (s)`.
pub(crate) fn column_names(line: &str) -> Vec<String> {
    let line = line.trim_start_matches(['#', '%', ' ']).to_lowercase();
    let mut is_in_unit = false;
    let bare = line.chars().filter(|&c| {
        is_in_unit = matches!(c, '[' | '(') || (is_in_unit && !matches!(c, ']' | ')'));
        !is_in_unit && !matches!(c, ']' | ')')
    });
    let bare = String::from_iter(bare).replace("unnamed: ", "unnamed");
    bare.split([' ', '\t', ',', ';', '|', '"']).filter(|word| !word.is_empty()).map(String::from).collect()
}

/// A stamp in seconds or, if it is too large for that, in milliseconds, microseconds or nanoseconds since 1970.
pub(crate) fn stamp(cell: &str) -> Option<Timestamp> {
    let value = number(cell).filter(|value| value.abs() < 1e9 * MAX_SECONDS)?;
    let nanos_per_unit = [1_000_000_000, 1_000_000, 1000, 1]
        .into_iter()
        .find(|&it| value.abs() * it as f64 <= 1e9 * MAX_SECONDS)?;
    // The whole part by itself, since an `f64` lacks the digits for both.
    let (whole, fraction) = cell.split_once(['.', ',']).unwrap_or((cell, ""));
    Some(match (whole.parse::<i64>(), format!("0.{fraction}0").parse::<f64>()) {
        (Ok(whole), Ok(part)) if fraction.bytes().all(|digit| digit.is_ascii_digit()) => {
            Timestamp::from_nanos(whole * nanos_per_unit)
                .plus(part.copysign(value) * nanos_per_unit as f64 / 1e9)
        }
        _ => Timestamp::from_seconds(value * (nanos_per_unit as f64 / 1e9)),
    })
}
