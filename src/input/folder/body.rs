//! What PCD and PLY files have in common: a header of lines, then rows of numbers as text or as bytes.

use crate::input::error::{Fault, POINTS, SCAN_BYTES};
use crate::input::table::{FLOAT64, Table};

/// A header is a few hundred bytes.
pub(super) const MAX_HEADER_BYTES: usize = 64 << 10;
pub(super) const CUT_OFF: Fault = Fault::Damaged("a scan file holds fewer points than it claims");

/// The header's lines as words, up to the one that begins with `last`; and the bytes after that.
pub(super) fn split_header<'a>(bytes: &'a [u8], last: &str) -> Option<(Vec<Vec<&'a str>>, &'a [u8])> {
    let (mut lines, mut length) = (Vec::new(), 0);
    for line in bytes[..bytes.len().min(MAX_HEADER_BYTES)].split_inclusive(|&byte| byte == b'\n') {
        length += line.len();
        // A comment may be in any encoding.
        let words = Vec::from_iter(
            str::from_utf8(line).unwrap_or("").trim_start_matches('\u{feff}').split_whitespace(),
        );
        let is_last = words.first().is_some_and(|word| word.eq_ignore_ascii_case(last));
        lines.push(words);
        if is_last {
            return Some((lines, &bytes[length..]));
        }
    }
    None
}

/// A field's name, its `PointField` datatype, the bytes of one value, and how many values it has.
pub(super) struct Column<'a> {
    pub name: &'a str,
    pub datatype: u8,
    pub size: usize,
    pub count: usize,
}

impl Column<'_> {
    /// The kind and the size of each datatype, from 1 on.
    pub const DATATYPES: [(&'static str, usize); 10] =
        [("I", 1), ("U", 1), ("I", 2), ("U", 2), ("I", 4), ("U", 4), ("F", 4), ("F", 8), ("I", 8), ("U", 8)];
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    Ascii,
    Binary {
        is_big_endian: bool,
    },
    /// PCD's: LZF, over each field's values in turn.
    Compressed,
}

/// What a header says of the points that follow it.
pub(super) struct Rows<'a> {
    pub columns: Vec<Column<'a>>,
    pub count: u64,
    pub format: Format,
    /// Where in the file they begin.
    pub offset: usize,
    /// Rows of an organised cloud; otherwise 1.
    pub height: usize,
}

/// `kind` is `I`, `U` or `F`, as in a PCD file.
pub(super) fn column<'a>(name: &'a str, kind: &str, size: usize, count: usize) -> Option<Column<'a>> {
    let datatype =
        Column::DATATYPES.iter().position(|known| known.0.eq_ignore_ascii_case(kind) && known.1 == size)? + 1;
    (count <= usize::from(u16::MAX)).then_some(Column { name, datatype: datatype as u8, size, count })
}

/// A table with no points yet, and the bytes that `points` of them take.
pub(super) fn layout(columns: &[Column], points: u64) -> Result<(Table, usize), Fault> {
    let mut table = Table { height: 1, ..Table::default() };
    for column in columns {
        table.fields.push((column.name.into(), table.step, column.datatype));
        table.step += column.size * column.count;
    }
    let bytes = SCAN_BYTES.check(POINTS.check(points)? as u64 * table.step as u64)?;
    Ok((table, bytes))
}

pub(super) fn binary(columns: &[Column], points: u64, body: &[u8]) -> Result<Table, Fault> {
    let (table, bytes) = layout(columns, points)?;
    Ok(Table { data: body.get(..bytes).ok_or(CUT_OFF)?.to_vec(), ..table })
}

pub(super) fn ascii(columns: &[Column], points: u64, body: &[u8]) -> Result<Table, Fault> {
    let mut table = Table::uniform(columns.iter().map(|column| column.name), FLOAT64, 8);
    SCAN_BYTES.check(points.saturating_mul(table.step as u64))?;
    let mut words = body.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    for column in columns.iter().cycle().take(POINTS.check(points)?.saturating_mul(columns.len())) {
        let word = words.next().ok_or(CUT_OFF)?;
        let value: Option<f64> = str::from_utf8(word).ok().and_then(crate::text::number);
        table.data.extend(
            value.ok_or(Fault::Damaged("a scan file has a word where a number belongs"))?.to_le_bytes(),
        );
        words.by_ref().take(column.count.saturating_sub(1)).for_each(drop);
    }
    Ok(table)
}
