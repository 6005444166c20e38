//! The site's files. Each binary one is little-endian, and ends with the CRC-32 of the rest.

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use super::{Constraint, Visit};
use crate::earth::Georeference;
use crate::geometry::Pose;
use crate::places::{Footprint, Place};

pub(crate) const FOLDER: &str = "site";
pub(crate) const INDEX: &str = "site.json";
pub(super) const PLACES: &str = "places.bin";
pub(super) const VERSION: u32 = 2;
/// A tile's edge, in footprint cells.
pub(super) const TILE_CELLS: f64 = 32.0;
/// A point's coordinates count this many steps across its tile.
const STEPS: f64 = 65_536.0;

pub(super) type TileIndex = [i32; 3];

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Index {
    pub version: u32,
    /// The edge of the footprints' cells, m.
    pub cell_size: f64,
    pub tiles: Vec<TileIndex>,
    // Version 1 has none of these.
    #[serde(default)]
    #[serde(rename = "ties")]
    pub constraints: Vec<Constraint>,
    #[serde(default)]
    pub visits: Vec<Visit>,
    #[serde(default)]
    pub georeference: Option<Georeference>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub coordinate_system: Option<String>,
}

pub(super) fn tile_name([x, y, z]: TileIndex) -> String {
    format!("tile_{x}_{y}_{z}.bin")
}

pub(super) fn sealed(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

pub(super) fn unsealed(bytes: &[u8]) -> Option<&[u8]> {
    let (body, checksum) = bytes.split_last_chunk()?;
    (crc32fast::hash(body) == u32::from_le_bytes(*checksum)).then_some(body)
}

/// `points` run from 0 to 1 across the tile.
pub(super) fn encode_tile(points: impl Iterator<Item = Vector3<f64>>) -> Vec<u8> {
    points.flat_map(<[f64; 3]>::from).flat_map(|part| ((part * STEPS) as u16).to_le_bytes()).collect()
}

pub(super) fn decode_tile(bytes: &[u8]) -> impl Iterator<Item = Vector3<f64>> {
    let part = |bytes| (f64::from(u16::from_le_bytes(bytes)) + 0.5) / STEPS;
    bytes.as_chunks().0.as_chunks::<3>().0.iter().map(move |point| point.map(part).into())
}

pub(super) fn encode_places(places: &[Place]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for Place { frame_from_place, footprint } in places {
        let Pose { translation, rotation } = Pose::from_isometry(frame_from_place);
        bytes.extend(translation.iter().chain(&rotation).flat_map(|part| part.to_le_bytes()));
        bytes.extend((footprint.cells.len() as u16).to_le_bytes());
        bytes.extend(footprint.cells.as_flattened().iter().map(|&part| part as u8));
    }
    bytes
}

pub(super) fn decode_places(mut bytes: &[u8]) -> Option<Vec<(Pose, Vec<[i8; 3]>)>> {
    let mut places = Vec::new();
    while !bytes.is_empty() {
        let numbers: &[[u8; 8]; 7] = bytes.split_off(..56)?.as_chunks().0.first_chunk()?;
        let numbers @ [x, y, z, rotation @ ..] = numbers.map(f64::from_le_bytes);
        let count = u16::from_le_bytes(*bytes.split_off(..2)?.first_chunk()?);
        let cells = bytes
            .split_off(..3 * usize::from(count))?
            .as_chunks()
            .0
            .iter()
            .map(|cell| cell.map(|part| part as i8));
        let is_unit = (nalgebra::Vector4::from(rotation).norm() - 1.0).abs() < 1e-3;
        (is_unit && numbers.iter().all(|x| x.abs() < 1e8)).then_some(())?;
        places.push((Pose { translation: [x, y, z], rotation }, cells.collect()));
    }
    Some(places)
}

pub(super) fn place((pose, cells): (Pose, Vec<[i8; 3]>)) -> Place {
    Place { frame_from_place: pose.isometry(), footprint: Footprint::from_cells(cells) }
}
