//! A whole map in one PCD, PLY, LAS or LAZ file, read a batch at a time.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::ops::ControlFlow;
use std::path::Path;

use super::body::{self, CUT_OFF, Column, Format, MAX_HEADER_BYTES};
use super::{pcd, ply};
use crate::buckets::{CloudPoint, widened};
use crate::input::error::{BagError, Fault};
use crate::input::table::{Table, UINT32};
use crate::las_point::from_las;

const BATCH: u64 = 1 << 16;
/// LZF cannot be read in parts, so such a file's points are in memory at once.
const MOST_PACKED_BYTES: u64 = 1 << 31;

/// Takes a batch of points.
type Visitor<'a> = &'a mut dyn FnMut(&mut Vec<CloudPoint>) -> ControlFlow<()>;

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

pub(crate) fn is_cloud_file(path: &Path) -> bool {
    path.is_file() && ["pcd", "ply", "las", "laz"].contains(&extension(path).as_str())
}

/// Hands `visit` the points until it breaks. A LAS file's times are as it stores them.
pub(crate) fn read_cloud(path: &Path, visit: Visitor) -> Result<(), BagError> {
    let read = if extension(path).starts_with("la") { read_las(path, visit) } else { read_rows(path, visit) };
    read.map_err(|fault| match fault {
        Fault::Damaged(what) => Fault::Refused(format!("the cloud cannot be read: {what}")).in_file(path),
        fault => fault.in_file(path),
    })
}

fn read_las(path: &Path, visit: Visitor) -> Result<(), Fault> {
    let refused = |error: las::Error| Fault::Refused(format!("the cloud cannot be read: {error}"));
    let mut reader = las::Reader::new(BufReader::new(File::open(path)?)).map_err(refused)?;
    loop {
        let batch = reader.read_points(BATCH).map_err(refused)?;
        let mut points =
            batch.points().map(|it| it.map(from_las)).collect::<Result<Vec<_>, _>>().map_err(refused)?;
        if points.is_empty() || visit(&mut points).is_break() {
            return Ok(());
        }
    }
}

fn read_rows(path: &Path, visit: Visitor) -> Result<(), Fault> {
    let (mut file, mut start) = (BufReader::new(File::open(path)?), Vec::new());
    file.by_ref().take(MAX_HEADER_BYTES as u64).read_to_end(&mut start)?;
    let rows = if extension(path) == "pcd" { pcd::rows(&start)? } else { ply::rows(&start)? };
    file.seek(SeekFrom::Start(rows.offset as u64))?;
    let step: usize = rows.columns.iter().map(|column| column.size * column.count).sum();
    let mut unpacked = Vec::new();
    if rows.format == Format::Compressed {
        let size = rows.count.checked_mul(step as u64).filter(|&size| size <= MOST_PACKED_BYTES);
        let size =
            size.ok_or(Fault::Refused("a compressed PCD file cannot be streamed. Save it as binary".into()))?;
        file.by_ref().take(MOST_PACKED_BYTES).read_to_end(&mut unpacked)?;
        unpacked = pcd::unpack(&unpacked, size as usize)?;
    }
    for first in (0..rows.count).step_by(BATCH as usize) {
        let (count, mut bytes) = (BATCH.min(rows.count - first), Vec::new());
        let table = match rows.format {
            Format::Ascii => {
                read_lines(&mut file, count, &mut bytes)?;
                body::ascii(&rows.columns, count, &bytes)?
            }
            Format::Binary { is_big_endian } => {
                file.by_ref().take(body::layout(&rows.columns, count)?.1 as u64).read_to_end(&mut bytes)?;
                Table { big_endian: is_big_endian, ..body::binary(&rows.columns, count, &bytes)? }
            }
            Format::Compressed => {
                pcd::rows_of_fields(&rows.columns, &unpacked, rows.count, first..first + count)?
            }
        };
        if visit(&mut points_of(&table)?).is_break() {
            break;
        }
    }
    Ok(())
}

fn read_lines(file: &mut impl BufRead, count: u64, bytes: &mut Vec<u8>) -> Result<(), Fault> {
    const LONGEST_LINE: u64 = 1 << 12;
    for _ in 0..count {
        let start = bytes.len();
        while bytes[start..].trim_ascii().is_empty() {
            bytes.truncate(start);
            if file.by_ref().take(LONGEST_LINE).read_until(b'\n', bytes)? == 0 {
                return Err(CUT_OFF);
            }
        }
    }
    Ok(())
}

fn points_of(table: &Table) -> Result<Vec<CloudPoint>, Fault> {
    let field = |name: &str| table.fields.iter().find(|field| field.0.eq_ignore_ascii_case(name));
    let [Some(x), Some(y), Some(z), intensity, time] = ["x", "y", "z", "intensity", "time"].map(field) else {
        return Err(Fault::Damaged("it has no fields x, y and z"));
    };
    let (packed, channels) = (field("rgb").or(field("rgba")), ["red", "green", "blue"].map(field));
    let point = |row: &[u8]| {
        let value =
            |&(_, offset, datatype): &(String, usize, u8)| number(&row[offset..], datatype, table.big_endian);
        let position = [x, y, z].map(value);
        let (intensity, time) = (intensity.map_or(0.0, value) as f32, time.map_or(0.0, value));
        let colour = match (packed, channels) {
            // PCL keeps the three bytes in one field, whatever type it declares.
            (Some(&(_, offset, _)), _) => {
                let [blue, green, red, _] =
                    (number(&row[offset..], UINT32, table.big_endian) as u32).to_le_bytes();
                [red, green, blue]
            }
            (None, channels) => channels.map(|channel| channel.map_or(0.0, value) as u8),
        };
        CloudPoint { intensity, time, colour: widened(colour), ..CloudPoint::at(position) }
    };
    let points = table.data.chunks_exact(table.step.max(1)).map(point);
    Ok(points.filter(|point| point.position.iter().all(|part| part.abs() < 5e7)).collect())
}

/// The value that `bytes` begin with; NaN if they are too few.
fn number(bytes: &[u8], datatype: u8, is_big_endian: bool) -> f64 {
    let (kind, size) = Column::DATATYPES[usize::from(datatype) - 1];
    let Some(bytes) = bytes.get(..size) else { return f64::NAN };
    let push = |word: u64, &byte: &u8| word << 8 | u64::from(byte);
    let word = if is_big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rfold(0, push) };
    match (kind, size) {
        ("F", 4) => f32::from_bits(word as u32).into(),
        ("F", _) => f64::from_bits(word),
        ("I", _) => ((word << (64 - 8 * size)) as i64 >> (64 - 8 * size)) as f64,
        _ => word as f64,
    }
}
