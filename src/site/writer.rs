//! Writes a site under another name, and renames it once it is whole.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use nalgebra::{Vector3, Vector4};

use super::format::{self, FOLDER, INDEX, Index, PLACES, TILE_CELLS, TileIndex, VERSION};
use super::{SiteError, failed};
use crate::places::Place;
use crate::temporary::Temporary;

/// A tile keeps the mean point of each voxel, of which it has this many along an edge.
const VOXELS: f64 = 4.0 * TILE_CELLS;

pub(crate) struct SiteWriter {
    draft: Temporary,
    folder: PathBuf,
    index: Index,
    /// For each voxel of each open tile, the sum of its points within the tile, and their number.
    open: BTreeMap<TileIndex, rustc_hash::FxHashMap<[u8; 3], Vector4<f64>>>,
}

impl SiteWriter {
    pub fn create(parent: &Path, cell_size: f64) -> Result<Self, SiteError> {
        let folder = parent.join(FOLDER);
        let draft = Temporary::new(folder.with_extension(format!("{}.part", std::process::id())));
        fs::create_dir_all(draft.path()).map_err(failed(draft.path()))?;
        Ok(Self {
            draft,
            folder,
            index: Index { version: VERSION, cell_size, tiles: Vec::new() },
            open: BTreeMap::new(),
        })
    }

    pub fn tile_size(&self) -> f64 {
        TILE_CELLS * self.index.cell_size
    }

    pub fn add(&mut self, point: &Vector3<f64>) {
        let in_tiles = point / self.tile_size();
        let (tile, within) = (in_tiles.map(f64::floor), in_tiles.map(|part| part - part.floor()));
        let voxels = self.open.entry(tile.map(|part| part as i32).into()).or_default();
        *voxels.entry(within.map(|part| (part * VOXELS) as u8).into()).or_default() += within.push(1.0);
    }

    /// Writes the open tiles, which must get no more points.
    pub fn flush(&mut self) -> Result<(), SiteError> {
        for (tile, voxels) in std::mem::take(&mut self.open) {
            // Rounding can put a point just across the edge of a tile that is done.
            if let Err(place) = self.index.tiles.binary_search(&tile) {
                let points = voxels.into_values().map(|sum| sum.xyz() / sum.w);
                self.write(&format::tile_name(tile), &format::sealed(format::encode_tile(points)))?;
                self.index.tiles.insert(place, tile);
            }
        }
        Ok(())
    }

    /// Fails if the folder holds a site already.
    pub fn finish(self, places: &[Place]) -> Result<(), SiteError> {
        self.write(PLACES, &format::sealed(format::encode_places(places)))?;
        self.write(
            INDEX,
            &serde_json::to_vec(&self.index).map_err(io::Error::from).map_err(failed(&self.folder))?,
        )?;
        fs::rename(self.draft.path(), &self.folder).map_err(failed(&self.folder))
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<(), SiteError> {
        let path = self.draft.path().join(name);
        File::create(&path)
            .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_data()))
            .map_err(failed(&path))
    }
}

/// Whether a file in a site's folder is the site's own.
#[cfg(feature = "bag")]
pub(crate) fn is_site_file(name: &str) -> bool {
    [INDEX, PLACES].contains(&name) || (name.starts_with("tile_") && name.ends_with(".bin"))
}

/// Whether this is the name of a site that was not finished.
#[cfg(feature = "bag")]
pub(crate) fn is_site_draft(name: &str) -> bool {
    matches!(Vec::from_iter(name.split('.'))[..], [FOLDER, process, "part"] if process.parse::<u32>().is_ok())
}
