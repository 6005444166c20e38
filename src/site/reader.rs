//! A stored site, whose tiles are read as they are needed.

use std::fs;
use std::path::{Path, PathBuf};

use nalgebra::Vector3;
use rayon::prelude::*;

use super::format::{self, FOLDER, INDEX, Index, PLACES, TILE_CELLS, TileIndex, VERSION};
use super::{SiteError, failed};
use crate::local_map::TiledMap;
use crate::places::{Atlas, Place, map_of};
use crate::threads::parallel;

/// The tiles this many to each side of the robot's are matched against.
const REACH: i32 = 2;

/// What `tilio run --refine` stores to find its places again. It is only ever read.
#[derive(Debug, Clone)]
pub struct Site {
    folder: PathBuf,
    cell_size: f64,
    /// Sorted.
    tiles: Vec<TileIndex>,
    places: Vec<Place>,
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
        let index =
            serde_json::from_value(json).ok().filter(|it: &Index| (0.01..=10.0).contains(&it.cell_size));
        let Index { cell_size, mut tiles, .. } = index.ok_or_else(|| damaged(INDEX))?;
        tiles.sort_unstable();
        let places = format::decode_places(&read(&folder.join(PLACES))?).ok_or_else(|| damaged(PLACES))?;
        Ok(Self {
            folder,
            cell_size,
            tiles,
            places: parallel(|| places.into_par_iter().map(format::place).collect()),
        })
    }

    /// Reads every tile, and names the first that is damaged.
    pub fn verify(&self) -> Result<(), SiteError> {
        self.tiles.iter().try_for_each(|&tile| read(&self.folder.join(format::tile_name(tile))).map(drop))
    }
}

fn read(path: &Path) -> Result<Vec<u8>, SiteError> {
    let bytes = fs::read(path).map_err(failed(path))?;
    Ok(format::unsealed(&bytes).ok_or_else(|| SiteError::Damaged(path.into()))?.to_vec())
}

impl Atlas for Site {
    type Error = SiteError;

    fn cell_size(&self) -> f64 {
        self.cell_size
    }

    fn places(&self) -> &[Place] {
        &self.places
    }

    fn map(&mut self, _: usize, position: &Vector3<f64>) -> Result<TiledMap, SiteError> {
        let (edge, mut points) = (TILE_CELLS * self.cell_size, Vec::new());
        let centre = (position / edge).map(|part| part.floor() as i32);
        let first = self.tiles.partition_point(|tile| tile[0] < centre.x.saturating_sub(REACH));
        let is_near = |tile: &TileIndex, axis: usize| tile[axis].abs_diff(centre[axis]) <= REACH as u32;
        for &tile in self.tiles[first..]
            .iter()
            .take_while(|it| is_near(it, 0))
            .filter(|it| is_near(it, 1) && is_near(it, 2))
        {
            let bytes = read(&self.folder.join(format::tile_name(tile)))?;
            points.extend(
                format::decode_tile(&bytes).map(|within| (Vector3::from(tile).cast() + within) * edge),
            );
        }
        Ok(map_of([(*position, points)]))
    }
}
