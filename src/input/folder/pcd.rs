//! The Point Cloud Library's format: ASCII, binary or compressed.

use std::ops::Range;

use super::body::{self, CUT_OFF, Column, Format, Rows};
use crate::input::error::Fault;
use crate::input::ros::Wire;
use crate::input::table::Table;

const BAD_HEADER: Fault = Fault::Damaged("a .pcd file does not begin with a whole PCD header");
/// LZF cannot expand its input more than this many times.
const MAX_LZF_RATIO: usize = 90;

pub(super) fn parse(bytes: &[u8]) -> Result<Table, Fault> {
    let Rows { columns, count, format, offset, height } = rows(bytes)?;
    let body = &bytes[offset..];
    let table = match format {
        Format::Ascii => body::ascii(&columns, count, body),
        Format::Binary { .. } => body::binary(&columns, count, body),
        Format::Compressed => {
            rows_of_fields(&columns, &unpack(body, body::layout(&columns, count)?.1)?, count, 0..count)
        }
    }?;
    Ok(Table { height, ..table })
}

/// From the start of a file.
pub(super) fn rows(bytes: &[u8]) -> Result<Rows<'_>, Fault> {
    let (lines, body) = body::split_header(bytes, "DATA").ok_or(BAD_HEADER)?;
    let entry =
        |key: &str| lines.iter().find(|line| line.first().is_some_and(|it| it.eq_ignore_ascii_case(key)));
    let word = |key: &str, index: usize| entry(key)?.get(index + 1).copied();
    let count = |key: &str, index: usize| word(key, index)?.parse::<u32>().ok().map(|count| count as usize);

    let names = &entry("FIELDS").ok_or(BAD_HEADER)?[1..];
    let column = |at: usize| {
        body::column(names[at], word("TYPE", at)?, count("SIZE", at)?, count("COUNT", at).unwrap_or(1))
    };
    let columns: Vec<Column> = (0..names.len()).map(column).collect::<Option<_>>().ok_or(BAD_HEADER)?;
    let height = count("HEIGHT", 0).unwrap_or(1);
    let points =
        count("POINTS", 0).map(|it| it as u64).or(count("WIDTH", 0).map(|it| it as u64 * height as u64));
    let points = points.ok_or(BAD_HEADER)?;
    let format = match word("DATA", 0).map(str::to_ascii_lowercase).as_deref() {
        Some("ascii") => Format::Ascii,
        Some("binary") => Format::Binary { is_big_endian: false },
        Some("binary_compressed") => Format::Compressed,
        _ => return Err(BAD_HEADER),
    };
    Ok(Rows { columns, count: points, format, offset: bytes.len() - body.len(), height })
}

/// The `size` bytes of a compressed body.
pub(super) fn unpack(body: &[u8], size: usize) -> Result<Vec<u8>, Fault> {
    if size == 0 {
        return Ok(Vec::new());
    }
    let mut wire = Wire::packed(body);
    let (packed_size, _size) = (wire.u32()? as usize, wire.u32()?);
    let packed = wire.take(packed_size).ok().filter(|it| it.len() * MAX_LZF_RATIO >= size).ok_or(CUT_OFF)?;
    let by_field = lzf::decompress(packed, size).ok().filter(|plain| plain.len() == size);
    by_field.ok_or(Fault::Damaged("a compressed .pcd file is corrupt"))
}

/// The `wanted` ones of `count` points that are stored a field at a time.
pub(super) fn rows_of_fields(
    columns: &[Column],
    by_field: &[u8],
    count: u64,
    wanted: Range<u64>,
) -> Result<Table, Fault> {
    let (mut table, bytes) = body::layout(columns, wanted.end - wanted.start)?;
    table.data = vec![0; bytes];
    for (column, (_, offset, _)) in columns.iter().zip(&table.fields).filter(|(column, _)| column.count > 0) {
        let values = by_field[offset * count as usize..].chunks_exact(column.size * column.count);
        for (row, value) in table.data.chunks_exact_mut(table.step).zip(values.skip(wanted.start as usize)) {
            row[*offset..][..value.len()].copy_from_slice(value);
        }
    }
    Ok(table)
}
