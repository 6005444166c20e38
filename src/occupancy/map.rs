//! The operations of a map, whichever back end holds it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::MutexGuard;

use super::cache::TileCache;
use super::echo::{DIM, Echoes, Sensor};
use super::error::MapError;
use super::export::{self, Exported};
use super::format::octree::Octree;
use super::grid::{Grid, Region, TileIndex, Voxel};
use super::iwlo::Iwlo;
use super::lidar;
use super::merge::merge;
use super::navigation::{GridOptions, NavigationGrid};
use super::options::MapOptions;
use super::query::{OccupiedVoxel, Selection, VoxelState};
use super::store::Store;
use super::tile::{Tile, require_one_each};
use crate::geometry::WorldCloud;

/// The probability above which listings and messages count a voxel as occupied, unless told otherwise.
const EVEN_ODDS: f64 = 0.5;

/// Where a map keeps its tiles.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// All in memory: a [`MemoryMap`](super::MemoryMap).
    Memory,
    /// On disk, behind a cache: a [`DiskMap`](super::DiskMap).
    Disk,
}

/// The back ends' one duty. It cannot be named outside the crate, so `OccupancyMap` can grow.
pub trait Cached {
    fn cache(&self) -> MutexGuard<'_, TileCache>;
}

/// An occupancy map. [`MemoryMap`](super::MemoryMap) and [`DiskMap`](super::DiskMap) give equal results.
///
/// A map locks itself, so threads can share it. Updates leave out points that are not finite. An update that
/// fails on one tile still reaches the others, so do not repeat it; after a failed save, nothing is lost, and
/// [`flush`](Self::flush) can be tried again.
pub trait OccupancyMap: Cached + Send + Sync {
    /// Which back end this is.
    fn backend(&self) -> Backend {
        if self.is_persistent() { Backend::Disk } else { Backend::Memory }
    }

    /// Whether the map outlives the program.
    fn is_persistent(&self) -> bool {
        self.cache().store.is_some()
    }

    /// Applies one observation for each point, in order. No rays are cast.
    fn update(&self, points: &[[f64; 3]], intensities: &[f64], occupied: &[bool]) -> Result<(), MapError> {
        require_one_each(points, &[intensities.len(), occupied.len()])?;
        let mut cache = self.cache();
        let (shares, rule) = (by_tile(points, cache.options.grid()), cache.options.iwlo);
        cache.update(shares, |tile, share| {
            share.into_iter().for_each(|(i, voxel)| tile.observe(voxel, intensities[i], occupied[i], &rule));
        })
    }

    /// Inserts a scan taken from `origin`, with intensities on the rule's scale: a dim return is a miss. So
    /// is the ray before each return. A voxel changes once, and its brightest hit wins.
    fn insert_scan(
        &self,
        origin: [f64; 3],
        points: &[[f64; 3]],
        intensities: &[f64],
    ) -> Result<(), MapError> {
        require_one_each(points, &[intensities.len()])?;
        let mut cache = self.cache();
        let rule = cache.options.iwlo;
        cache.insert_scans(&[points], |points| Echoes {
            sensor: Sensor::Any,
            origin,
            travel: [0.0; 3],
            points,
            phases: &[],
            brightness: intensities.iter().map(|&it| rule.brightness(it).unwrap_or(DIM)).collect(),
        })
    }

    /// Inserts a registered LiDAR scan, as `tilio run` does. Every return is a hit, whatever the scale of
    /// the intensities. Each ray starts where the sensor was at the time, and does not erase ground that it
    /// skims.
    fn insert_cloud(&self, cloud: &WorldCloud) -> Result<(), MapError> {
        self.insert_clouds(std::slice::from_ref(cloud))
    }

    /// Gives the map that [`insert_cloud`](Self::insert_cloud) would for each in turn, but casts them side by side.
    /// It holds them all in memory, so give it about as many as there are cores.
    fn insert_clouds(&self, clouds: &[WorldCloud]) -> Result<(), MapError> {
        let mut cache = self.cache();
        let options = cache.options;
        cache.insert_scans(clouds, |cloud| lidar::echoes(cloud, &options))
    }

    /// The settings in force.
    fn options(&self) -> MapOptions {
        self.cache().options
    }

    /// Replaces the whole update rule.
    fn set_iwlo(&self, iwlo: Iwlo) -> Result<(), MapError> {
        self.cache().configure(|options| options.iwlo = iwlo)
    }

    /// Sets the steps of a hit and of a miss.
    fn set_log_odds(&self, occupied: f64, free: f64) -> Result<(), MapError> {
        self.cache().configure(|MapOptions { iwlo, .. }| {
            iwlo.log_odds_occupied = occupied;
            iwlo.log_odds_free = free;
        })
    }

    /// Sets the intensity up to which a return is a miss, and the one that weighs most.
    fn set_intensity_range(&self, threshold: f64, max: f64) -> Result<(), MapError> {
        self.cache().configure(|MapOptions { iwlo, .. }| {
            iwlo.intensity_threshold = threshold;
            iwlo.intensity_max = max;
        })
    }

    /// Sets how observations that contradict a voxel are damped.
    fn set_adaptive(&self, enabled: bool, threshold: f64, max_ratio: f64) -> Result<(), MapError> {
        self.cache().configure(|MapOptions { iwlo, .. }| {
            (iwlo.adaptive_enabled, iwlo.adaptive_threshold, iwlo.adaptive_max_ratio) =
                (enabled, threshold, max_ratio);
        })
    }

    /// Sets the probability above which a voxel counts as occupied.
    fn set_occupied_threshold(&self, probability: f64) -> Result<(), MapError> {
        self.cache().configure(|options| options.occupied_threshold = probability)
    }

    /// The state of the voxel at `point`.
    fn voxel(&self, point: [f64; 3]) -> Result<VoxelState, MapError> {
        self.voxels(&[point]).map(|states| states[0])
    }

    /// The state of the voxel at each point. Each tile is read once, however small the cache.
    fn voxels(&self, points: &[[f64; 3]]) -> Result<Vec<VoxelState>, MapError> {
        let (mut cache, mut states) = (self.cache(), vec![VoxelState::Unknown; points.len()]);
        let shares = by_tile(points, cache.options.grid());
        cache.visit(shares, |tile, share| {
            share.into_iter().for_each(|(i, _)| states[i] = tile.voxel(points[i]))
        })?;
        Ok(states)
    }

    /// Streams the selected voxels that are above a probability (by default 0.5), a tile at a time.
    fn occupied_voxels(
        &self,
        selection: &Selection,
    ) -> Box<dyn Iterator<Item = Result<OccupiedVoxel, MapError>> + '_> {
        let floor = selection.or_above(EVEN_ODDS).floor();
        let tiles = match self.cache().select(selection) {
            Ok(tiles) => tiles,
            Err(error) => return Box::new([Err(error)].into_iter()),
        };
        Box::new(tiles.into_iter().flat_map(move |(index, span)| {
            let (voxels, error) = match self.cache().peek(index, |tile| tile.occupied_in(&span, floor)) {
                Ok(voxels) => (voxels, None),
                Err(error) => (Vec::new(), Some(Err(error))),
            };
            voxels.into_iter().map(Ok).chain(error)
        }))
    }

    /// Saves every dirty tile, all together, and returns their indices. In memory, there is nothing to save.
    fn flush(&self) -> Result<Vec<TileIndex>, MapError> {
        self.cache().flush(|_| true)
    }

    /// Saves one tile if it is dirty, and returns whether it was.
    fn flush_tile(&self, index: TileIndex) -> Result<bool, MapError> {
        self.cache().flush(|other| *other == index).map(|saved| !saved.is_empty())
    }

    /// The tiles that were flushed or evicted to disk since the last call.
    fn take_saved(&self) -> Vec<TileIndex> {
        std::mem::take(&mut self.cache().saved).into_iter().collect()
    }

    /// Merges the selection into one tree. By default, occupied means log-odds of 0 or more, as in a tile's
    /// file. Free space is kept; a voxel between 0.5 and a higher threshold is left unknown.
    fn octree(&self, selection: &Selection) -> Result<Octree, MapError> {
        merge(&self.cache(), selection, &mut |_, _| {})
    }

    /// The tree for an `octomap_msgs/Octomap`, by default above 0.5: see [`Octree::payload`] and
    /// [`Octree::ID`].
    fn octomap_message(&self, selection: &Selection) -> Result<Octree, MapError> {
        self.octree(&selection.or_above(EVEN_ODDS))
    }

    /// Writes the selection as a `.bt` file, by default above the occupied threshold. Free space is kept.
    fn save_octree(&self, path: &Path, selection: &Selection) -> Result<(), MapError> {
        self.octree(&selection.or_above(self.options().occupied_threshold))?.save(path)
    }

    /// Writes the selection, by default above the occupied threshold, in the format of `path`'s extension:
    /// `.bt`, `.pcd`, `.ply`, or `.pgm` for a Nav2 grid with its `.yaml`: see
    /// [`navigation_grid`](Self::navigation_grid).
    ///
    /// `progress` is told the steps done and their total. The map is locked meanwhile, so it must not use it.
    fn export(
        &self,
        path: &Path,
        selection: &Selection,
        progress: &mut dyn FnMut(usize, usize),
    ) -> Result<Exported, MapError> {
        self.export_with(path, selection, &GridOptions::default(), progress)
    }

    /// As [`export`](Self::export), with the options of a grid.
    fn export_with(
        &self,
        path: &Path,
        selection: &Selection,
        options: &GridOptions,
        progress: &mut dyn FnMut(usize, usize),
    ) -> Result<Exported, MapError> {
        let cache = self.cache();
        export::write(
            &cache,
            path,
            (&selection.or_above(cache.options.occupied_threshold), options),
            progress,
        )
    }

    /// The grid that a robot plans on. It follows the ground, unless the selection has a lowest or a highest z: then
    /// a cell is occupied if any selected voxel over it is, and otherwise free if any is.
    fn navigation_grid(
        &self,
        selection: &Selection,
        options: &GridOptions,
    ) -> Result<NavigationGrid, MapError> {
        let cache = self.cache();
        NavigationGrid::of(&cache, &selection.or_above(cache.options.occupied_threshold), options)
    }

    /// The tile that holds `point`.
    fn tile_at(&self, point: [f64; 3]) -> TileIndex {
        self.options().grid().tile_at(point)
    }

    /// The folder that a tile has, or would have, on disk.
    fn tile_folder(&self, index: TileIndex) -> Option<PathBuf> {
        self.cache().store.as_ref().map(|store| store.tile_folder(index))
    }

    /// A copy of one tile. One that the map does not have is empty.
    fn tile(&self, index: TileIndex) -> Result<Tile, MapError> {
        let cache = self.cache();
        Tile::new(index, &cache.options).and_then(|_| cache.peek(index, Tile::clone))
    }

    /// How many tiles are in memory.
    fn cached_tile_count(&self) -> usize {
        self.cache().tiles.len()
    }

    /// How many tiles the map has, saved or not.
    fn tile_count(&self) -> usize {
        self.tile_indices().len()
    }

    /// All tiles, saved or not, in order.
    fn tile_indices(&self) -> Vec<TileIndex> {
        self.cache().indices(false).into_iter().collect()
    }

    /// Brings the tiles that `region` meets into the cache, as far as they fit.
    fn preload(&self, region: Region) -> Result<(), MapError> {
        let mut cache = self.cache();
        let tiles = cache.select(&Selection::all().within(region))?;
        cache.visit(tiles, |_, _| {})
    }

    /// Reads tiles from disk again, as a reader does to follow a writer. Unsaved changes are kept.
    fn reload(&self, indices: &[TileIndex]) -> Result<(), MapError> {
        self.cache().reload(indices)
    }

    /// [Prunes](Tile::prune) the cached tiles, and returns the nodes removed. Saved trees are always pruned.
    fn prune(&self) -> u64 {
        self.cache().tiles.iter_mut().map(|(_, tile)| tile.prune()).sum()
    }

    /// Forgets every tile, in memory and on disk. Files that are not the map's own stay.
    fn clear(&self) -> Result<(), MapError> {
        self.cache().clear()
    }

    /// Bytes that the cached tiles take.
    fn memory_usage(&self) -> usize {
        self.cache().tiles.iter().map(|(_, tile)| tile.memory_usage()).sum()
    }

    /// Nodes in the octrees of the cached tiles.
    fn node_count(&self) -> u64 {
        self.cache().tiles.iter().map(|(_, tile)| tile.node_count()).sum()
    }

    /// Bytes in the map's files.
    fn disk_usage(&self) -> Result<u64, MapError> {
        self.cache().store.as_ref().map_or(Ok(0), Store::disk_usage)
    }
}

/// For each tile, the points that fall in it: their places in `points`, and their voxels.
pub(super) fn by_tile(points: &[[f64; 3]], grid: Grid) -> BTreeMap<TileIndex, Vec<(usize, Voxel)>> {
    let mut tiles = BTreeMap::<_, Vec<_>>::new();
    for (i, &point) in points.iter().enumerate() {
        if let Some(voxel) = grid.voxel_at(point) {
            tiles.entry(grid.tile_of(voxel)).or_default().push((i, voxel));
        }
    }
    tiles
}
