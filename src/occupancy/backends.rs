//! The two back ends.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::cache::TileCache;
use super::error::MapError;
use super::grid::{Grid, TileIndex};
use super::map::{Cached, OccupancyMap};
use super::options::MapOptions;
use super::store::Store;
use super::tile::Tile;

/// A map that keeps all of its tiles in memory. Its operations are those of [`OccupancyMap`].
#[derive(Debug)]
pub struct MemoryMap(Mutex<TileCache>);

impl MemoryMap {
    /// An empty map. `options.cache_size` has no effect.
    pub fn new(options: MapOptions) -> Result<Self, MapError> {
        options.validate()?;
        Ok(Self(Mutex::new(TileCache::new(options, None))))
    }
}

/// A map on disk, behind a cache of the tiles last used. Its operations are those of [`OccupancyMap`].
///
/// Dropping it saves what is dirty, but only [`flush`](OccupancyMap::flush) can report a failure.
#[derive(Debug)]
pub struct DiskMap(Mutex<TileCache>);

impl DiskMap {
    /// Opens the map in `folder` as its only writer, or starts one there. A save that was cut off is finished
    /// or undone. A map with another resolution or tile size is refused.
    pub fn open(folder: impl AsRef<Path>, options: MapOptions) -> Result<Self, MapError> {
        options.validate()?;
        Ok(Self::over(Store::open(folder.as_ref(), options.grid())?, options))
    }

    /// Opens the map in `folder` for queries, with its own resolution and tile size. It writes nothing, and a
    /// writer may be at work: [`reload`](OccupancyMap::reload) shows what that has saved since.
    pub fn open_read_only(folder: impl AsRef<Path>) -> Result<Self, MapError> {
        Ok(Self::for_queries(Store::open_read_only(folder.as_ref())?))
    }

    /// Opens the map in `folder` as `open` does, so that a save that was cut off is finished or undone, but
    /// with its own resolution and tile size. Where writing is not allowed, it is opened read-only.
    pub fn recover(folder: impl AsRef<Path>) -> Result<Self, MapError> {
        let reader = Store::open_read_only(folder.as_ref())?;
        let store = match Store::open(folder.as_ref(), reader.grid) {
            Err(MapError::Io { cause, .. })
                if matches!(cause.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) =>
            {
                reader
            }
            writer => writer?,
        };
        Ok(Self::for_queries(store))
    }

    /// Checks that the saved files of a tile can be read, and that they agree with each other.
    pub fn verify_tile(&self, index: TileIndex) -> Result<(), MapError> {
        let cache = self.cache();
        cache.store_with(index).map_or(Ok(()), |store| Tile::empty(index, &cache.options).verify(store))
    }

    fn for_queries(store: Store) -> Self {
        let Grid { resolution, tile_size } = store.grid;
        let defaults = MapOptions::default();
        let max_range = defaults.max_range.min(super::rays::MAX_RAY_VOXELS * resolution);
        Self::over(store, MapOptions { resolution, tile_size, max_range, ..defaults })
    }

    fn over(store: Store, options: MapOptions) -> Self {
        Self(Mutex::new(TileCache::new(options, Some(store))))
    }
}

/// Only a caller's progress function can panic under the lock, and that leaves the tiles whole.
fn lock(cache: &Mutex<TileCache>) -> MutexGuard<'_, TileCache> {
    cache.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Cached for MemoryMap {
    fn cache(&self) -> MutexGuard<'_, TileCache> {
        lock(&self.0)
    }
}

impl Cached for DiskMap {
    fn cache(&self) -> MutexGuard<'_, TileCache> {
        lock(&self.0)
    }
}

impl OccupancyMap for MemoryMap {}
impl OccupancyMap for DiskMap {}
