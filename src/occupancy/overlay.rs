//! Lays an earlier visit's map under a later one. What the later visit saw through is gone.

use std::collections::BTreeMap;
use std::num::NonZero;

use lru::LruCache;
use nalgebra::{Isometry3, Point3, Vector3};

use super::error::MapError;
use super::grid::{Region, TileIndex, between};
use super::map::{Cached, by_tile};
use super::tile::Tile;
use super::{DiskMap, OccupancyMap};

/// Tiles of the earlier map that stay in memory.
const KEPT_TILES: NonZero<usize> = NonZero::new(48).unwrap();
/// Of each kind of change, between half of this many voxels and this many are kept to be shown.
const MOST_SHOWN: usize = 40_000;

/// Some of the voxels that changed in one way.
#[derive(Debug, Clone, Default)]
pub(crate) struct Changed {
    pub count: u64,
    /// The centre of every `2^halvings`th.
    pub shown: Vec<[f64; 3]>,
    halvings: u32,
}

impl Changed {
    pub(super) fn add(&mut self, centre: [f64; 3]) {
        if self.count.is_multiple_of(1 << self.halvings) {
            self.shown.push(centre);
        }
        self.count += 1;
        if self.shown.len() == MOST_SHOWN {
            self.shown = self.shown.iter().copied().step_by(2).collect();
            self.halvings += 1;
        }
    }
}

/// Voxels that are occupied in one visit, and that the other saw through.
#[derive(Debug, Clone, Default)]
pub(crate) struct Change {
    pub appeared: Changed,
    pub gone: Changed,
}

impl DiskMap {
    /// For each point, whether this map has seen through its place, with a margin.
    pub(crate) fn sees_through(&self, points: &[[f64; 3]]) -> Result<Vec<bool>, MapError> {
        let (mut cache, mut answers) = (self.cache(), vec![false; points.len()]);
        let shares = by_tile(points, cache.options.grid());
        cache.visit(shares, |tile, share| {
            share.into_iter().for_each(|(i, voxel)| answers[i] = tile.sees_through(voxel))
        })?;
        Ok(answers)
    }

    /// Adds what `earlier` holds. `own_from_earlier` gives the transform around a point of that map. Once
    /// `is_stopped`, the rest is left out.
    pub(crate) fn add_earlier(
        &self,
        earlier: &Self,
        own_from_earlier: &dyn Fn(&Vector3<f64>) -> Isometry3<f64>,
        change: &mut Change,
        is_stopped: &mut dyn FnMut() -> bool,
    ) -> Result<(), MapError> {
        let (options, grid, earlier_grid) = (self.options(), self.options().grid(), earlier.options().grid());
        let stored = earlier.tile_indices();
        let mut transforms = BTreeMap::new();
        for &index in &stored {
            // A large tile is mostly empty.
            let Some(bounds) = earlier.cache().peek(index, Tile::known_region)? else { continue };
            let transform = own_from_earlier(&Vector3::from(bounds.min).lerp(&bounds.max.into(), 0.5));
            for own in tiles_met(&bounds, &transform, |point| grid.tile_at(point)) {
                transforms.entry(own).or_insert(transform);
            }
        }
        let mut sources = LruCache::<TileIndex, Tile>::new(KEPT_TILES);
        for (index, transform) in transforms.into_iter().take_while(|_| !is_stopped()) {
            let moved = if transform == Isometry3::identity() && grid == earlier_grid {
                earlier.tile(index)?
            } else {
                let mut met = tiles_met(&grid.tile_region(index), &transform.inverse(), |point| {
                    earlier_grid.tile_at(point)
                });
                met.retain(|source| stored.binary_search(source).is_ok());
                sources.resize(KEPT_TILES.saturating_add(met.len()));
                for &source in &met {
                    sources.try_get_or_insert(source, || earlier.tile(source))?;
                }
                let met = Vec::from_iter(met.iter().filter_map(|source| sources.peek(source)));
                Tile::empty(index, &options).resampled(&met, &transform.inverse())
            };
            if moved.voxel_count() > 0 {
                self.cache()
                    .update([(index, moved)].into(), |tile, moved| tile.add_earlier(&moved, change))?;
            }
        }
        self.flush().map(drop)
    }
}

/// The tiles that `region` may meet once it is transformed.
fn tiles_met(
    region: &Region,
    transform: &Isometry3<f64>,
    tile_at: impl Fn([f64; 3]) -> TileIndex,
) -> Vec<TileIndex> {
    // A face that stays on the face of a tile does not reach into the next.
    const INSET: f64 = 1e-6;
    let corner = |ends: [i32; 3]| {
        let along =
            |axis: usize| if ends[axis] == 0 { region.min[axis] + INSET } else { region.max[axis] - INSET };
        transform * Point3::new(along(0), along(1), along(2))
    };
    let corners = Vec::from_iter(between([0; 3], [1; 3]).map(corner));
    let (low, high) =
        corners.iter().fold((corners[0], corners[0]), |(low, high), it| (low.inf(it), high.sup(it)));
    between(tile_at(low.into()), tile_at(high.into())).collect()
}
