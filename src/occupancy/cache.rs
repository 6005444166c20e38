//! The tiles that are in memory, in front of those on disk. Both back ends are this, with or without a store.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use super::echo::Echoes;
use super::error::MapError;
use super::grid::{Span, TileIndex, overlap};
use super::options::MapOptions;
use super::query::Selection;
use super::settled::Settled;
use super::store::Store;
use super::sweep::Sweep;
use super::tile::Tile;
use crate::threads;

/// A cache that sizes itself starts with this many tiles.
const LEAST_CAPACITY: usize = 16;
/// From this many blocks on, a scan gains more from other cores than it costs to wake them.
const PARALLEL_FROM: usize = 4000;

#[derive(Debug)]
pub struct TileCache {
    pub(super) options: MapOptions,
    /// Unbounded, so that it never drops a tile by itself: `evict` saves it first.
    pub(super) tiles: LruCache<TileIndex, Tile, FxBuildHasher>,
    capacity: usize,
    pub(super) store: Option<Store>,
    /// The tiles saved since the user last asked.
    pub(super) saved: BTreeSet<TileIndex>,
    /// Buffers: one for each scan of a batch.
    sweeps: Vec<Sweep>,
    /// How many tiles the last scans met. They are the ones used last, and the next will meet much the same.
    last_scan_tiles: usize,
}

impl TileCache {
    pub(super) fn new(options: MapOptions, store: Option<Store>) -> Self {
        let capacity =
            if store.is_some() { options.cache_size.unwrap_or(LEAST_CAPACITY) } else { usize::MAX };
        let tiles = LruCache::unbounded_with_hasher(FxBuildHasher);
        Self {
            options,
            tiles,
            capacity,
            store,
            saved: BTreeSet::new(),
            sweeps: Vec::new(),
            last_scan_tiles: 0,
        }
    }

    /// Changes the options, unless the result is out of range.
    pub(super) fn configure(&mut self, change: impl FnOnce(&mut MapOptions)) -> Result<(), MapError> {
        let mut options = self.options;
        change(&mut options);
        options.validate().map(|()| self.options = options)
    }

    /// Casts `scans` side by side, and then lets each tile take its share of them in order. So the map is the same
    /// however the scans are batched, and whatever the threads.
    pub(super) fn insert_scans<'a, S: Sync>(
        &mut self,
        scans: &'a [S],
        echoes_of: impl Fn(&'a S) -> Echoes<'a> + Sync,
    ) -> Result<(), MapError> {
        self.require_writer()?;
        let (options, mut all_sweeps) = (self.options, take(&mut self.sweeps));
        all_sweeps.resize_with(all_sweeps.len().max(scans.len()), Sweep::default);
        let sweeps = &mut all_sweeps[..scans.len()];
        let filed = threads::share(sweeps.iter_mut().zip(scans), |(sweep, scan)| {
            let echoes = echoes_of(scan);
            let origin = options.grid().require_voxel(echoes.origin, "a scan's origin")?;
            sweep.file(&echoes, &options);
            Ok((origin, echoes))
        });
        let filed = filed.into_iter().collect::<Result<Vec<_>, MapError>>()?;

        let mut settled = Settled::default();
        self.tiles.iter().take(self.last_scan_tiles).for_each(|(_, tile)| settled.extend(tile.settled()));
        // A hit gives a block a record, which the rays of the later scans must reach.
        sweeps.iter().rev().skip(1).flat_map(Sweep::hit_blocks).for_each(|key| settled.remove(key));
        threads::share(sweeps.iter_mut().zip(filed), |(sweep, (origin, echoes))| {
            sweep.cast(origin, &echoes, &settled, &options);
        });
        let result = self.apply_sweeps(sweeps);
        self.sweeps = all_sweeps;
        result
    }

    fn apply_sweeps(&mut self, sweeps: &[Sweep]) -> Result<(), MapError> {
        let mut shares = BTreeMap::<TileIndex, Vec<(&Sweep, &[usize])>>::new();
        for sweep in sweeps {
            for (index, slots) in &sweep.tiles {
                shares.entry(*index).or_default().push((sweep, slots));
            }
            if self.options.cache_size.is_none() {
                // The spare half holds tiles that scans meet only now and then.
                self.capacity = self.capacity.max(sweep.tiles.len() + sweep.tiles.len() / 2);
            }
        }
        self.last_scan_tiles = shares.len();
        let rule = self.options.iwlo;
        let apply = |tile: &mut Tile, share: Vec<(&Sweep, &[usize])>| {
            share.into_iter().for_each(|(sweep, slots)| tile.apply(sweep, slots, &rule));
        };
        if sweeps.iter().map(|sweep| sweep.misses.items.len()).sum::<usize>() >= PARALLEL_FROM {
            let cached =
                self.tiles.iter_mut().filter_map(|(index, tile)| Some((tile, take(shares.get_mut(index)?))));
            threads::share(cached, |(tile, share)| apply(tile, share));
        }
        self.update(shares, apply)
    }

    /// Gives each tile its share of an update. A tile that cannot be read or saved does not stop the others.
    pub(super) fn update<T>(
        &mut self,
        shares: BTreeMap<TileIndex, T>,
        mut apply: impl FnMut(&mut Tile, T),
    ) -> Result<(), MapError> {
        self.require_writer()?;
        let (mut read, mut evicted) = (Ok(()), Ok(()));
        for (index, share) in self.cached_first(shares) {
            read = read.and(self.fetch(index).map(|tile| apply(tile, share)));
            evicted = evicted.and_then(|()| self.evict());
        }
        read.and(evicted)
    }

    /// Brings each tile that exists into the cache, and shows it to `look` with its share of a query.
    pub(super) fn visit<T>(
        &mut self,
        shares: BTreeMap<TileIndex, T>,
        mut look: impl FnMut(&Tile, T),
    ) -> Result<(), MapError> {
        for (index, share) in self.cached_first(shares) {
            if self.tiles.contains(&index) || self.store_with(index).is_some() {
                look(self.fetch(index)?, share);
                self.evict()?;
            }
        }
        Ok(())
    }

    /// Shows one tile to `look`, and leaves the cache as it is.
    pub(super) fn peek<T>(&self, index: TileIndex, look: impl FnOnce(&Tile) -> T) -> Result<T, MapError> {
        match self.tiles.peek(&index) {
            Some(tile) => Ok(look(tile)),
            None => self.read(index).map(|tile| look(&tile)),
        }
    }

    /// The tiles that `selection` meets, in order, each with the voxels that are selected in it.
    pub(super) fn select(&self, selection: &Selection) -> Result<BTreeMap<TileIndex, Span>, MapError> {
        selection.validate()?;
        let grid = self.options.grid();
        let wanted = grid.region_span(&selection.region);
        let clip = |index| {
            overlap(&grid.tile_span(index), &wanted)?;
            Some((index, overlap(&grid.stored_span(index), &wanted)?))
        };
        Ok(self.indices(selection.cached_only).into_iter().filter_map(clip).collect())
    }

    pub(super) fn indices(&self, cached_only: bool) -> BTreeSet<TileIndex> {
        let mut indices = BTreeSet::from_iter(self.tiles.iter().map(|(index, _)| *index));
        if !cached_only && let Some(store) = &self.store {
            indices.extend(&store.tiles);
        }
        indices
    }

    /// Saves the dirty tiles among `wanted`, all together, and returns their indices.
    pub(super) fn flush(&mut self, wanted: impl Fn(&TileIndex) -> bool) -> Result<Vec<TileIndex>, MapError> {
        let Some(store) = &mut self.store else { return Ok(Vec::new()) };
        let mut dirty: Vec<_> =
            self.tiles.iter_mut().filter(|(index, tile)| tile.dirty && wanted(index)).collect();
        dirty.sort_unstable_by_key(|(index, _)| **index);
        if !dirty.is_empty() {
            store.save(dirty.iter_mut().map(|(index, tile)| (**index, tile.encoder())).collect())?;
        }
        dirty.iter_mut().for_each(|(_, tile)| tile.dirty = false);
        let indices: Vec<_> = dirty.into_iter().map(|(index, _)| *index).collect();
        self.saved.extend(&indices);
        Ok(indices)
    }

    /// Reads tiles again, to see what a writer has saved. A tile with unsaved changes is kept.
    pub(super) fn reload(&mut self, indices: &[TileIndex]) -> Result<(), MapError> {
        let Some(store) = &mut self.store else { return Ok(()) };
        store.list_tiles()?;
        for index in indices {
            if self.tiles.peek(index).is_some_and(|tile| !tile.dirty) {
                self.tiles.pop(index);
            }
        }
        self.visit(indices.iter().map(|&index| (index, ())).collect(), |_, ()| {})
    }

    pub(super) fn clear(&mut self) -> Result<(), MapError> {
        self.store.as_mut().map_or(Ok(()), Store::clear)?;
        self.tiles.clear();
        self.saved.clear();
        Ok(())
    }

    fn require_writer(&self) -> Result<(), MapError> {
        self.store.as_ref().map_or(Ok(()), Store::require_writer)
    }

    /// Orders work so that a small cache does not evict a tile just before it is needed.
    fn cached_first<T>(&self, shares: BTreeMap<TileIndex, T>) -> Vec<(TileIndex, T)> {
        let mut shares = Vec::from_iter(shares);
        shares.sort_by_key(|(index, _)| !self.tiles.contains(index));
        shares
    }

    fn fetch(&mut self, index: TileIndex) -> Result<&mut Tile, MapError> {
        let read = if self.tiles.contains(&index) { None } else { Some(self.read(index)?) };
        Ok(self.tiles.get_or_insert_mut(index, || read.expect("a tile that is not cached was read")))
    }

    fn read(&self, index: TileIndex) -> Result<Tile, MapError> {
        let tile = Tile::empty(index, &self.options);
        match self.store_with(index) {
            Some(store) => tile.read(store, &self.options.iwlo),
            None => Ok(tile),
        }
    }

    pub(super) fn store_with(&self, index: TileIndex) -> Option<&Store> {
        self.store.as_ref().filter(|store| store.tiles.contains(&index))
    }

    /// Drops the least recently used tiles that exceed the capacity. One that cannot be saved stays.
    fn evict(&mut self) -> Result<(), MapError> {
        while self.tiles.len() > self.capacity {
            if self.tiles.peek_lru().is_some_and(|(_, tile)| tile.dirty) {
                // Each save has a fixed cost, so the tiles that are next in line go along.
                let oldest = self.tiles.iter().rev().take(self.capacity / 4 + 1);
                let oldest: BTreeSet<_> = oldest.map(|(index, _)| *index).collect();
                self.flush(|index| oldest.contains(index))?;
            }
            self.tiles.pop_lru();
        }
        Ok(())
    }
}

impl Drop for TileCache {
    fn drop(&mut self) {
        // A last resort, with no one to tell. Callers that want to know flush first.
        let _ = self.flush(|_| true);
    }
}
