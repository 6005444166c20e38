//! Many tiles into one OctoMap tree, with only a few of them in memory at a time.

use std::array::from_fn;
use std::collections::BTreeMap;

use super::block::Occupancy;
use super::block_map::BlockMap;
use super::cache::TileCache;
use super::error::MapError;
use super::format::encoder::{Encoder, path_to};
use super::format::octree::{DEPTH, Octree};
use super::grid::{Grid, Span, Voxel, cubes, hull, overlap};
use super::mask::{BLOCK_LEVEL, BLOCK_SIDE};
use super::query::Selection;

/// A tree holds the voxels from minus this index up to it.
const REACH: i32 = 1 << (DEPTH - 1);

/// The voxel whose corner is the zero of what is written for `selection`. Blocks move whole.
pub(super) fn origin_voxel(grid: &Grid, selection: &Selection) -> Result<Voxel, MapError> {
    let voxel = grid.require_voxel(selection.origin, "the origin")?;
    Ok(voxel.map(|index| (index + BLOCK_SIDE / 2) >> BLOCK_LEVEL << BLOCK_LEVEL))
}

/// The tree is written depth first, so it is built from cubes of its own, a little larger than a tile.
pub(super) fn merge(
    cache: &TileCache,
    selection: &Selection,
    progress: &mut dyn FnMut(usize, usize),
) -> Result<Octree, MapError> {
    let (grid, tiles) = (cache.options.grid(), cache.select(selection)?);
    let (origin, floor) = (origin_voxel(&grid, selection)?, selection.floor());
    let tree: Span = origin.map(|index| index - REACH..index + REACH);
    let tile_side = (grid.tile_size / grid.resolution).ceil() as u32;
    let level = (tile_side.next_power_of_two().ilog2() + 1).clamp(BLOCK_LEVEL, DEPTH - 1);

    let mut parts = BTreeMap::<u64, Vec<_>>::new();
    for (&index, span) in &tiles {
        let inside = overlap(span, &tree);
        if inside.as_ref() != Some(span) {
            let known = |span: &Span| {
                let count = |(_, block): &(_, Occupancy)| (block.free | block.occupied).len();
                cache.peek(index, |tile| tile.occupancy(span, floor).iter().map(count).sum::<usize>())
            };
            if known(span)? > inside.as_ref().map_or(Ok(0), known)? {
                let all = hull(tiles.values().cloned()).unwrap_or(tree);
                let centre = grid.centre(all.map(|range| range.start.midpoint(range.end))).map(f64::round);
                return Err(MapError::BeyondOctree { reach: f64::from(REACH) * grid.resolution, centre });
            }
        }
        let Some(inside) = inside else { continue };
        for cube in cubes(&from_fn(|i| inside[i].start - origin[i]..inside[i].end - origin[i]), level) {
            let corner = cube.map(|index| index << level);
            let cube = from_fn(|i| origin[i] + corner[i]..origin[i] + corner[i] + (1 << level));
            parts
                .entry(path_to(corner))
                .or_default()
                .extend(overlap(&cube, &inside).map(|part| (index, part)));
        }
    }

    let mut encoder = Encoder::default();
    for (done, cube) in parts.values().enumerate() {
        let mut blocks = BlockMap::<Occupancy>::default();
        for (index, part) in cube {
            for (key, block) in cache.peek(*index, |tile| tile.occupancy(part, floor))? {
                let merged = blocks.entry(from_fn(|i| key[i] - (origin[i] >> BLOCK_LEVEL)));
                merged.occupied = merged.occupied | block.occupied;
                merged.free = (merged.free | block.free) & !merged.occupied;
            }
        }
        encoder.extend(&blocks.items);
        progress(done + 1, parts.len());
    }
    Ok(encoder.finish(grid.resolution, origin.map(|index| f64::from(index) * grid.resolution)))
}
