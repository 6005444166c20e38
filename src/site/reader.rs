//! A stored site, whose tiles are read as they are needed.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nalgebra::Vector3;
use rayon::prelude::*;

use super::format::{self, FOLDER, INDEX, Index, PLACES, TILE_CELLS, TileIndex, VERSION};
use super::{Layout, SiteError, Visit, failed};
use crate::earth::Georeference;
use crate::local_map::TiledMap;
use crate::places::{Atlas, Effort, Place, map_of};
use crate::temporary::Temporary;
use crate::threads::parallel;

/// The tiles this many to each side of the robot's are matched against.
const REACH: i32 = 2;

/// What `tilio run --refine` stores to find its places again. It is only ever read.
#[derive(Debug, Clone)]
pub struct Site {
    pub(super) tiles: Tiles,
    pub(crate) layout: Arc<Layout>,
    /// The last map that was matched against, and the tile in its middle.
    last_map: Option<(TileIndex, Arc<TiledMap>)>,
    /// The folder of a site that lasts only as long as this.
    pub(super) temporary: Option<Arc<Temporary>>,
}

/// The points of a site.
#[derive(Debug, Clone)]
pub(super) struct Tiles {
    pub folder: PathBuf,
    /// Metres.
    pub edge: f64,
    /// Sorted.
    pub indices: Vec<TileIndex>,
}

impl Site {
    /// Opens the output folder of a refined run, or the folder `site` in it. It reads the places, but no tile.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, SiteError> {
        let path = path.as_ref();
        let folder = [path.join(FOLDER), path.into()].into_iter().find(|folder| folder.join(INDEX).is_file());
        let folder = folder.ok_or_else(|| SiteError::NotASite(path.into()))?;
        let damaged = |name| SiteError::Damaged(folder.join(name));
        let text = fs::read(folder.join(INDEX)).map_err(failed(&folder.join(INDEX)))?;
        let json: serde_json::Value = serde_json::from_slice(&text).map_err(|_| damaged(INDEX))?;
        if let Some(version) = json["version"].as_u64().filter(|&version| version > VERSION.into()) {
            return Err(SiteError::Version(folder, version.try_into().unwrap_or(u32::MAX)));
        }
        let Index { version, cell_size, mut tiles, constraints, visits, georeference, coordinate_system } =
            serde_json::from_value(json).map_err(|_| damaged(INDEX))?;
        tiles.sort_unstable();
        let places = format::decode_places(&read(&folder.join(PLACES))?).ok_or_else(|| damaged(PLACES))?;
        let places = parallel(|| places.into_par_iter().map(format::place).collect());
        let layout = match version {
            1 => Layout::rigid(
                path.file_name().unwrap_or_default().to_string_lossy().into(),
                cell_size,
                places,
            ),
            _ => Layout { cell_size, places, constraints, visits, georeference, coordinate_system },
        };
        if !layout.is_sound() {
            return Err(damaged(INDEX));
        }
        let tiles = Tiles { folder, edge: TILE_CELLS * cell_size, indices: tiles };
        Ok(Self { tiles, layout: layout.into(), last_map: None, temporary: None })
    }

    /// Reads every tile, and names the first that is damaged.
    pub fn verify(&self) -> Result<(), SiteError> {
        self.tiles().try_for_each(|points| points.map(drop))
    }

    /// What it was made from, in order.
    pub fn visits(&self) -> &[Visit] {
        &self.layout.visits
    }

    /// Where it lies on the Earth, if it was made with GNSS.
    pub fn georeference(&self) -> Option<&Georeference> {
        self.layout.georeference.as_ref()
    }

    /// Each tile's points.
    pub(crate) fn tiles(&self) -> impl Iterator<Item = Result<Vec<Vector3<f64>>, SiteError>> {
        self.tiles.indices.iter().map(|&tile| self.tiles.points(tile))
    }

    /// The points within `radius` of `position`.
    pub(crate) fn points_around(
        &self,
        position: &Vector3<f64>,
        radius: f64,
    ) -> Result<Vec<Vector3<f64>>, SiteError> {
        self.tiles.points_around(position, radius)
    }
}

impl Tiles {
    pub fn points(&self, tile: TileIndex) -> Result<Vec<Vector3<f64>>, SiteError> {
        let bytes = read(&self.folder.join(format::tile_name(tile)))?;
        Ok(format::decode_tile(&bytes)
            .map(|within| (Vector3::from(tile).cast() + within) * self.edge)
            .collect())
    }

    pub fn points_around(
        &self,
        position: &Vector3<f64>,
        radius: f64,
    ) -> Result<Vec<Vector3<f64>>, SiteError> {
        let [low, high] = [-radius, radius].map(|way| self.tile_of(&position.add_scalar(way)));
        let mut points = self.points_between(low, high)?;
        points.retain(|point| (point - position).norm_squared() < radius * radius);
        Ok(points)
    }

    fn tile_of(&self, position: &Vector3<f64>) -> TileIndex {
        (position / self.edge).map(|part| part.floor() as i32).into()
    }

    /// The points of the tiles from `low` to `high`, both included.
    fn points_between(&self, low: TileIndex, high: TileIndex) -> Result<Vec<Vector3<f64>>, SiteError> {
        let row = &self.indices[self.indices.partition_point(|tile| tile[0] < low[0])..];
        let is_within = |tile: &&TileIndex| (1..3).all(|axis| (low[axis]..=high[axis]).contains(&tile[axis]));
        let mut points = Vec::new();
        for &tile in row.iter().take_while(|tile| tile[0] <= high[0]).filter(is_within) {
            points.extend(self.points(tile)?);
        }
        Ok(points)
    }
}

fn read(path: &Path) -> Result<Vec<u8>, SiteError> {
    let bytes = fs::read(path).map_err(failed(path))?;
    Ok(format::unsealed(&bytes).ok_or_else(|| SiteError::Damaged(path.into()))?.to_vec())
}

impl Atlas for Site {
    type Error = SiteError;
    /// Nothing but the search says where in a site one is.
    const EFFORT: Effort = Effort { places: 64, poses: 24 };

    fn cell_size(&self) -> f64 {
        self.layout.cell_size
    }

    fn places(&self) -> &[Place] {
        &self.layout.places
    }

    fn map(&mut self, _: usize, position: &Vector3<f64>) -> Result<Arc<TiledMap>, SiteError> {
        let middle = self.tiles.tile_of(position);
        if let Some((_, map)) = self.last_map.take_if(|(tile, _)| *tile == middle) {
            return Ok(self.last_map.insert((middle, map)).1.clone());
        }
        self.last_map = None;
        let [low, high] = [-REACH, REACH].map(|way| middle.map(|index| index.saturating_add(way)));
        let centre = Vector3::from(middle).cast().add_scalar(0.5) * self.tiles.edge;
        let map = map_of([(centre, self.tiles.points_between(low, high)?)]);
        Ok(self.last_map.insert((middle, map.into())).1.clone())
    }
}
