//! The Stanford polygon format: ASCII, or binary in either byte order. Only the vertices are read.

use super::body::{self, Column};
use crate::bag::encode::Table;
use crate::bag::error::Fault;

const BAD_HEADER: Fault =
    Fault::Damaged("a .ply file does not begin with a whole PLY header, with its vertices first");

pub(super) fn parse(bytes: &[u8]) -> Result<Table, Fault> {
    let (lines, body) = body::split_header(bytes, "end_header").ok_or(BAD_HEADER)?;
    let (mut format, mut points, mut columns) = ("", None, Vec::new());
    for line in &lines {
        match (&line[..], points) {
            (["format", name, ..], _) => format = name,
            (["element", "vertex", count], None) => {
                points = Some(count.parse::<u64>().map_err(|_| BAD_HEADER)?)
            }
            (["element", _, "0"], None) => {}
            (["element", ..], _) => break,
            (["property", kind, name], Some(_)) => columns.push(column(kind, name).ok_or(BAD_HEADER)?),
            (["property", ..], Some(_)) => return Err(BAD_HEADER),
            _ => {}
        }
    }
    let points = points.ok_or(BAD_HEADER)?;
    match format {
        "ascii" => body::ascii(&columns, points, body),
        "binary_little_endian" => body::binary(&columns, points, body),
        "binary_big_endian" => Ok(Table { big_endian: true, ..body::binary(&columns, points, body)? }),
        _ => Err(BAD_HEADER),
    }
}

fn column<'a>(kind: &str, name: &'a str) -> Option<Column<'a>> {
    let (kind, size) = match kind {
        "char" | "int8" => ("I", 1),
        "uchar" | "uint8" => ("U", 1),
        "short" | "int16" => ("I", 2),
        "ushort" | "uint16" => ("U", 2),
        "int" | "int32" => ("I", 4),
        "uint" | "uint32" => ("U", 4),
        "int64" => ("I", 8),
        "uint64" => ("U", 8),
        "float" | "float32" => ("F", 4),
        "double" | "float64" => ("F", 8),
        _ => return None,
    };
    // CloudCompare gives its fields this prefix.
    body::column(name.strip_prefix("scalar_").unwrap_or(name), kind, size, 1)
}
