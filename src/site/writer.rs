//! Writes a site under another name, and renames it once it is whole.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use nalgebra::{Vector3, Vector4};
use rustc_hash::FxHashMap;

use super::format::{self, FOLDER, INDEX, Index, PLACES, TILE_CELLS, VERSION};
use super::reader::Tiles;
use super::{Layout, Site, SiteError, failed};
use crate::buckets::{Buckets, CloudPoint};
use crate::temporary::Temporary;

/// A tile keeps the mean point of each voxel, of which it has this many along an edge.
const VOXELS: f64 = 4.0 * TILE_CELLS;

pub(crate) struct SiteWriter {
    draft: Temporary,
    /// `None` for a site that is not to last, and need not be waited for until it is on the disk.
    folder: Option<PathBuf>,
    points: Buckets,
    tiles: Tiles,
}

impl SiteWriter {
    /// A writer of the folder `site` in `parent`.
    pub fn create(parent: &Path, cell_size: f64) -> Result<Self, SiteError> {
        let folder = parent.join(FOLDER);
        let draft = folder.with_extension(format!("{}.part", std::process::id()));
        fs::create_dir_all(&draft).map_err(failed(&draft))?;
        Self::new(draft, Some(folder), cell_size)
    }

    /// A writer of a site that lasts as long as its [`Site`].
    pub fn temporary(cell_size: f64) -> Result<Self, SiteError> {
        let draft = tempfile::Builder::new().prefix("tilio-site-").tempdir();
        Self::new(draft.map_err(failed(&std::env::temp_dir()))?.keep(), None, cell_size)
    }

    fn new(draft: PathBuf, folder: Option<PathBuf>, cell_size: f64) -> Result<Self, SiteError> {
        let tiles = Tiles { folder: draft.clone(), edge: TILE_CELLS * cell_size, indices: Vec::new() };
        let draft = Temporary::new(draft);
        let points = Buckets::new(draft.path(), tiles.edge).map_err(failed(draft.path()))?;
        Ok(Self { draft, folder, points, tiles })
    }

    /// Adds points, in any order.
    pub fn add(&mut self, points: impl IntoIterator<Item = Vector3<f64>>) -> Result<(), SiteError> {
        let added = points.into_iter().try_for_each(|point| self.points.add(&CloudPoint::at(point)));
        added.map_err(failed(self.draft.path()))
    }

    /// Writes the tiles, which must get no more points.
    pub(super) fn write_tiles(&mut self) -> Result<&Tiles, SiteError> {
        for tile in self.points.cubes() {
            // For each voxel, the sum of its points within the tile, and their number.
            let mut voxels = FxHashMap::<[u8; 3], Vector4<f64>>::default();
            let add = |point: CloudPoint| {
                let within = Vector3::from(point.position) / self.tiles.edge - Vector3::from(tile).cast();
                *voxels.entry(within.map(|part| (part * VOXELS) as u8).into()).or_default() +=
                    within.push(1.0);
            };
            self.points.take(tile, add).map_err(failed(self.draft.path()))?;
            let points = voxels.into_values().map(|sum| sum.xyz() / sum.w);
            self.write(&format::tile_name(tile), &format::sealed(format::encode_tile(points)))?;
            self.tiles.indices.push(tile);
        }
        Ok(&self.tiles)
    }

    /// Fails if the folder holds a site already.
    pub fn finish(mut self, layout: &Layout) -> Result<(), SiteError> {
        self.write_all(layout)?;
        self.folder
            .iter()
            .try_for_each(|folder| fs::rename(self.draft.path(), folder).map_err(failed(folder)))
    }

    /// Finishes a temporary site.
    pub fn open(mut self, layout: &Layout) -> Result<Site, SiteError> {
        self.write_all(layout)?;
        let mut site = Site::open(self.draft.path())?;
        site.temporary = Some(self.draft.into());
        Ok(site)
    }

    fn write_all(&mut self, layout: &Layout) -> Result<(), SiteError> {
        let index = Index {
            version: VERSION,
            cell_size: layout.cell_size,
            tiles: self.write_tiles()?.indices.clone(),
            constraints: layout.constraints.clone(),
            visits: layout.visits.clone(),
            georeference: layout.georeference.clone(),
            coordinate_system: layout.coordinate_system.clone(),
        };
        self.write(PLACES, &format::sealed(format::encode_places(&layout.places)))?;
        self.write(
            INDEX,
            &serde_json::to_vec(&index).map_err(io::Error::from).map_err(failed(self.draft.path()))?,
        )
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<(), SiteError> {
        let path = self.draft.path().join(name);
        let mut file = File::create(&path).map_err(failed(&path))?;
        file.write_all(bytes).map_err(failed(&path))?;
        if self.folder.is_some() { file.sync_data().map_err(failed(&path)) } else { Ok(()) }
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
