//! One scan file to a table of points.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::{pcd, ply};
use crate::input::error::{Fault, SCAN_BYTES};
use crate::input::table::{FLOAT32, Table};

type Parser = fn(&[u8]) -> Result<Table, Fault>;

pub(super) fn format_of(file: &Path) -> Option<Parser> {
    match file.extension()?.to_ascii_lowercase().to_str()? {
        "pcd" => Some(pcd::parse),
        "ply" => Some(ply::parse),
        "bin" => Some(kitti),
        _ => None,
    }
}

pub(super) fn read(path: &Path) -> Result<Table, Fault> {
    let mut file = File::open(path)?;
    let mut bytes = Vec::with_capacity(SCAN_BYTES.check(file.metadata()?.len())?);
    file.read_to_end(&mut bytes)?;
    format_of(path).ok_or(Fault::Damaged("a file is no scan"))?(&bytes)
}

/// x, y, z and reflectance as `f32`, with no header.
fn kitti(bytes: &[u8]) -> Result<Table, Fault> {
    let table = Table::uniform(["x", "y", "z", "intensity"], FLOAT32, 4);
    // With any other number of columns, coordinates would fall into the reflectance's place.
    let reflectances = bytes.as_chunks::<4>().0.iter().skip(3).step_by(4).take(1000);
    let negative = reflectances.clone().filter(|&&bits| f32::from_le_bytes(bits) < 0.0).count();
    if !bytes.len().is_multiple_of(table.step) || 10 * negative > reflectances.len() {
        return Err(Fault::Damaged("a .bin file is cut off, or is not KITTI's four f32 for each point"));
    }
    Ok(Table { data: bytes.to_vec(), ..table })
}
