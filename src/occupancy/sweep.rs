//! One scan as the map sees it: for each block, the voxels that were hit and those that were missed.

use std::array::from_fn;
use std::collections::BTreeMap;

use multiversion::multiversion;

use super::block_map::BlockMap;
use super::grid::{Grid, MAX_INDEX, TileIndex, Voxel, between, whole};
use super::mask::{BlockKey, Mask, join, split};
use super::options::{FreeSpace, MapOptions};
use super::rays::{BATCH, Positions, Rays, lane_of};

/// One measurement, in the world's frame.
pub(super) struct Echo {
    /// Where the sensor was. It must lie within `max_range` of the scan's origin.
    pub from: [f64; 3],
    pub point: [f64; 3],
    /// 0 to 1; `None` if the echo is so dim that it is a miss.
    pub brightness: Option<f64>,
    /// How much of the way to the point counts as crossed, 0 to 1.
    pub ray_share: f64,
}

/// The voxels of one block that a scan hit.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Hits {
    pub voxels: Mask,
    /// Where they begin in `Sweep::brightness`.
    pub first: usize,
}

/// Its buffers are reused from scan to scan.
#[derive(Debug, Default)]
pub(super) struct Sweep {
    /// For every block that the scan meets. Those with returns come first.
    pub misses: BlockMap<Mask>,
    /// For the blocks with returns, in the same slots.
    pub hits: Vec<Hits>,
    /// Of the brightest echo in each voxel that was hit, block by block.
    pub brightness: Vec<f64>,
    /// For each echo that is a hit: its block's slot, its bit and its brightness.
    echoes: Vec<(u32, u32, f64)>,
    rays: Rays,
}

impl Sweep {
    /// Replaces what it holds with one scan, and returns the slots in which each tile has something to update.
    pub fn cast(
        &mut self,
        origin: Voxel,
        echoes: impl Iterator<Item = Echo>,
        options: &MapOptions,
    ) -> BTreeMap<TileIndex, Vec<usize>> {
        self.misses.clear();
        self.hits.clear();
        self.echoes.clear();
        let (base, origin_bit) = split(origin);
        if file_echoes(self, base, echoes, options) {
            // Rays that start past the middle of the sensor's own voxel do not sample it.
            self.misses.entry(base).insert(origin_bit);
        }
        keep_brightest(self);
        self.rays.trace(&mut |key, crossed| {
            let misses = self.misses.entry(from_fn(|axis| base[axis] + key[axis]));
            *misses = *misses | *crossed;
        });
        group_by_tile(self, &options.grid())
    }
}

/// Notes each echo's voxel, and queues its ray relative to the block `base`. Returns whether there are rays.
#[multiversion(targets = "simd")]
fn file_echoes<E: Iterator<Item = Echo>>(
    sweep: &mut Sweep,
    base: BlockKey,
    mut echoes: E,
    options: &MapOptions,
) -> bool {
    let (mut batch, mut any_ray) = (EchoBatch::default(), false);
    while batch.fill(&mut echoes) {
        batch.locate(join(base, 0), options);
        for lane in (0..batch.len).filter(|&lane| batch.is_in_range[lane]) {
            let (key, bit) = split([batch.voxel[0][lane], batch.voxel[1][lane], batch.voxel[2][lane]]);
            let slot = sweep.misses.slot(key);
            if slot == sweep.hits.len() {
                sweep.hits.push(Hits::default());
            }
            if let Some(brightness) = batch.brightness[lane] {
                sweep.hits[slot].voxels.insert(bit);
                sweep.echoes.push((slot as u32, bit as u32, brightness));
            } else {
                sweep.misses.items[slot].1.insert(bit);
            }
        }
        if options.free_space != FreeSpace::None {
            sweep.rays.push(&batch.from, &batch.to);
            any_ray |= batch.from != batch.to;
        }
    }
    any_ray
}

/// Echoes field by field, for SIMD.
#[derive(Default)]
struct EchoBatch {
    len: usize,
    /// The sensor and the point, m; after `locate`, the two ends of the ray.
    from: Positions,
    to: Positions,
    brightness: [Option<f64>; BATCH],
    ray_share: [f64; BATCH],
    voxel: [[i32; BATCH]; 3],
    is_in_range: [bool; BATCH],
}

impl EchoBatch {
    /// Takes the next echoes. Returns false if there are none.
    #[inline(always)]
    fn fill(&mut self, echoes: &mut impl Iterator<Item = Echo>) -> bool {
        self.len = 0;
        for (lane, echo) in (0..BATCH).zip(echoes) {
            for axis in 0..3 {
                (self.from[axis][lane], self.to[axis][lane]) = (echo.from[axis], echo.point[axis]);
            }
            (self.brightness[lane], self.ray_share[lane]) = (echo.brightness, echo.ray_share);
            self.len = lane + 1;
        }
        self.len > 0
    }

    /// Finds each point's voxel, and each ray's ends in voxels from `corner`. A wild point's ray has no length.
    #[inline(always)]
    fn locate(&mut self, corner: Voxel, options: &MapOptions) {
        let (per_metre, reach) = (1.0 / options.resolution, options.max_range / options.resolution);
        for lane in 0..BATCH {
            let (mut from, mut to) = (lane_of(&self.from, lane), lane_of(&self.to, lane));
            let (mut is_sane, mut range_squared) = (lane < self.len, 0.0);
            for axis in 0..3 {
                // Divided as in `Grid::voxel_at`, so that queries find the same voxel.
                let index = to[axis] / options.resolution;
                is_sane &= index.floor().abs() < MAX_INDEX;
                self.voxel[axis][lane] = whole(index.floor());
                from[axis] = from[axis] * per_metre - f64::from(corner[axis]);
                to[axis] = index - f64::from(corner[axis]);
                range_squared += (to[axis] - from[axis]).powi(2);
            }
            let share_in_range = reach / range_squared.sqrt();
            self.is_in_range[lane] = is_sane & (share_in_range >= 1.0);
            let spared = 1.0 - self.ray_share[lane].min(share_in_range);
            for axis in 0..3 {
                self.from[axis][lane] = if is_sane { from[axis] } else { 0.0 };
                self.to[axis][lane] = if is_sane { to[axis] - spared * (to[axis] - from[axis]) } else { 0.0 };
            }
        }
    }
}

#[multiversion(targets = "simd")]
fn keep_brightest(sweep: &mut Sweep) {
    let mut count = 0;
    for hits in &mut sweep.hits {
        hits.first = count;
        count += hits.voxels.len();
    }
    sweep.brightness.clear();
    sweep.brightness.resize(count, 0.0);
    for &(slot, bit, brightness) in &sweep.echoes {
        let hits = &sweep.hits[slot as usize];
        let brightest = &mut sweep.brightness[hits.first + hits.voxels.ranks()(bit as usize)];
        *brightest = brightest.max(brightness);
    }
}

#[multiversion(targets = "simd")]
fn group_by_tile(sweep: &Sweep, grid: &Grid) -> BTreeMap<TileIndex, Vec<usize>> {
    let mut tiles = BlockMap::<Vec<usize>>::default();
    for (slot, (key, _)) in sweep.misses.items.iter().enumerate() {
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
        slots.iter().any(|&slot| {
            let ((key, misses), hits) = (sweep.misses.items[slot], sweep.hits.get(slot));
            !((misses | hits.map_or(Mask::EMPTY, |hits| hits.voxels)) & Mask::within(key, &span)).is_empty()
        })
    };
    tiles.items.into_iter().filter(is_touched).collect()
}
