//! One scan as the map sees it: for each block, the voxels that were hit and those that were missed.

use std::array::from_fn;
use std::collections::BTreeMap;

use multiversion::multiversion;

use super::grid::{Grid, TileIndex, between};
use super::mask::{BLOCK_SIDE, BlockMap, Mask, join, split};
use super::options::{FreeSpace, MapOptions};
use super::rays::Rays;
use crate::geometry::WorldCloud;

/// One measurement, in the world's frame.
pub(super) struct Echo {
    /// Where the sensor was. It must lie within `max_range` of the scan's origin.
    pub from: [f64; 3],
    pub point: [f64; 3],
    /// 0 to 1; `None` if the echo is so dim that it is a miss.
    pub brightness: Option<f64>,
}

/// A LiDAR scan's returns, all as hits. The scan's brightest sets the scale, so the sensor's does not matter.
pub(super) fn echoes_of(cloud: &WorldCloud, max_range: f64) -> impl Iterator<Item = Echo> + use<'_> {
    let brightest = cloud.intensities.iter().copied().filter(|i| i.is_finite()).fold(0.0, f32::max);
    let is_plausible = cloud.travel.iter().map(|x| x * x).sum::<f64>() <= max_range.powi(2);
    let travel = if is_plausible { cloud.travel } else { [0.0; 3] };
    cloud.points.iter().enumerate().map(move |(i, &point)| {
        let phase = cloud.phases.get(i).filter(|phase| !phase.is_nan()).map_or(0.0, |p| p.clamp(-0.5, 0.5));
        let share =
            cloud.intensities.get(i).map(|intensity| intensity / brightest).filter(|share| !share.is_nan());
        Echo {
            from: from_fn(|axis| cloud.origin[axis] + f64::from(phase) * travel[axis]),
            point,
            // With no intensity, a return is neither bright nor dim.
            brightness: Some(share.map_or(0.5, |share| share.clamp(0.0, 1.0).into())),
        }
    })
}

/// What one scan saw in one block.
#[derive(Debug, Default)]
pub(super) struct Seen {
    pub hits: Mask,
    pub misses: Mask,
    /// Where this block's hits begin in `Sweep::brightness`.
    pub first_hit: usize,
}

/// Its buffers are reused from scan to scan.
#[derive(Debug, Default)]
pub(super) struct Sweep {
    pub blocks: BlockMap<Seen>,
    /// Of the brightest echo in each voxel that was hit, block by block.
    pub brightness: Vec<f64>,
    /// For each echo that is a hit: its block's slot, its bit and its brightness.
    hits: Vec<(u32, u32, f64)>,
    rays: Rays,
}

impl Sweep {
    /// The slots of the blocks in which each tile has something to update.
    pub fn by_tile(&self, grid: &Grid) -> BTreeMap<TileIndex, Vec<usize>> {
        group_by_tile(&self.blocks, grid)
    }
}

/// Replaces what `sweep` holds with the scan `echoes`. Points that are not finite are left out.
#[multiversion(targets = "simd")]
pub(super) fn cast<E: Iterator<Item = Echo>>(
    sweep: &mut Sweep,
    origin: [f64; 3],
    echoes: E,
    options: &MapOptions,
) {
    let Sweep { blocks, brightness, hits, rays } = sweep;
    blocks.clear();
    hits.clear();
    let grid = options.grid();
    let Some((base, origin_bit)) = grid.voxel_at(origin).map(split) else { return };
    let in_voxels = |p: [f64; 3]| from_fn(|i| p[i] / grid.resolution - f64::from(base[i] * BLOCK_SIDE));
    let mut any_ray = false;
    for Echo { from, point, brightness } in echoes {
        let Some((key, bit)) = grid.voxel_at(point).map(split) else { continue };
        let range_squared: f64 = (0..3).map(|i| (point[i] - from[i]).powi(2)).sum();
        let mut end = point;
        if range_squared > options.max_range.powi(2) {
            let share = options.max_range / range_squared.sqrt();
            end = from_fn(|i| from[i] + share * (point[i] - from[i]));
        } else if let Some(brightness) = brightness {
            let slot = blocks.slot(key);
            blocks.items[slot].1.hits.insert(bit);
            hits.push((slot as u32, bit as u32, brightness));
        } else {
            blocks.entry(key).misses.insert(bit);
        }
        if options.free_space != FreeSpace::None {
            rays.push(in_voxels(from), in_voxels(end));
            any_ray = true;
        }
    }

    let mut count = 0;
    for (_, seen) in &mut blocks.items {
        seen.first_hit = count;
        count += seen.hits.len();
    }
    brightness.clear();
    brightness.resize(count, 0.0);
    for &(slot, bit, value) in &*hits {
        let seen = &blocks.items[slot as usize].1;
        let brightest = &mut brightness[seen.first_hit + seen.hits.ranks()(bit as usize)];
        *brightest = brightest.max(value);
    }

    if any_ray {
        // Rays that start past the middle of the sensor's own voxel do not sample it.
        blocks.entry(base).misses.insert(origin_bit);
    }
    rays.trace(&mut |key, crossed| {
        let seen = blocks.entry(from_fn(|i| base[i] + key[i]));
        seen.misses = seen.misses | crossed;
    });
}

#[multiversion(targets = "simd")]
fn group_by_tile(blocks: &BlockMap<Seen>, grid: &Grid) -> BTreeMap<TileIndex, Vec<usize>> {
    let mut tiles = BlockMap::<Vec<usize>>::default();
    for (slot, (key, _)) in blocks.items.iter().enumerate() {
        // Tiles need not be a whole number of blocks, so a block may straddle several.
        let (low, high) = (grid.tile_of(join(*key, 0)), grid.tile_of(join(*key, 511)));
        if low == high {
            tiles.entry(low).push(slot);
        } else {
            between(low, high).for_each(|tile| tiles.entry(tile).push(slot));
        }
    }
    let is_touched = |(tile, slots): &(TileIndex, Vec<usize>)| {
        let span = grid.tile_span(*tile);
        let mut seen = slots.iter().map(|&slot| &blocks.items[slot]);
        seen.any(|(key, seen)| !((seen.hits | seen.misses) & Mask::within(*key, &span)).is_empty())
    };
    tiles.items.into_iter().filter(is_touched).collect()
}
