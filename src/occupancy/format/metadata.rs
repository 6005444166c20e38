//! `metadata.json`: the map's two sizes, and the box around its tiles.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::occupancy::grid::{Grid, TileIndex};

const VERSION: &str = "1.0";

#[derive(Serialize, Deserialize)]
struct Metadata {
    version: String,
    resolution: f64,
    tile_size: f64,
    /// For other programs. The tiles' folders are the truth.
    #[serde(skip_deserializing)]
    bounds: Bounds,
}

#[derive(Default, Serialize)]
struct Bounds {
    min: TileIndex,
    max: TileIndex,
}

pub(in crate::occupancy) fn encode(grid: Grid, tiles: &BTreeSet<TileIndex>) -> Vec<u8> {
    let extreme = |pick: fn(i32, i32) -> i32| {
        std::array::from_fn(|axis| tiles.iter().map(|tile| tile[axis]).reduce(pick).unwrap_or(0))
    };
    let Grid { resolution, tile_size } = grid;
    let bounds = Bounds { min: extreme(i32::min), max: extreme(i32::max) };
    let metadata = Metadata { version: VERSION.into(), resolution, tile_size, bounds };
    (serde_json::to_string_pretty(&metadata).expect("numbers and text are always JSON") + "\n").into_bytes()
}

pub(in crate::occupancy) fn decode(bytes: &[u8]) -> Result<Grid, String> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let Metadata { version, resolution, tile_size, .. } =
        serde_json::from_slice(bytes).map_err(|error| error.to_string())?;
    if version.split('.').next() != VERSION.split('.').next() {
        return Err(format!("its version is {version:?}, and this program reads {VERSION}"));
    }
    let grid = Grid { resolution, tile_size };
    grid.validate().map(|()| grid).map_err(|error| error.to_string())
}
