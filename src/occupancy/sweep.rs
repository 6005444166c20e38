//! One scan as the map sees it: for each block, the voxels that were hit and those that were missed.

use std::array::from_fn;
use std::collections::BTreeMap;

use multiversion::multiversion;

use super::block_map::BlockMap;
use super::echo::{Echo, EchoBatch};
use super::grid::{Grid, TileIndex, Voxel, between};
use super::mask::{BlockKey, Mask, join, split};
use super::options::{FreeSpace, MapOptions};
use super::rays::{Rays, Spacing};

/// Which returns get a ray.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum RaySource {
    EveryReturn,
    /// Only the first hit in each voxel, thinned harder. A dense scan has far fewer rays, with small gaps.
    FirstInVoxel,
}

/// The voxels of one block that a scan hit.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Hits {
    pub voxels: Mask,
    /// For each word of `voxels`, where its members begin in `Sweep::brightness`.
    starts: [u32; 8],
}

impl Hits {
    /// The place of one of the voxels in `Sweep::brightness`.
    #[inline(always)]
    pub fn place(&self, bit: usize) -> usize {
        (self.starts[bit / 64] + self.voxels.below_in_word(bit)) as usize
    }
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
    /// Replaces what it holds with one scan, and returns the slots in which each tile has something to
    /// update.
    pub fn cast(
        &mut self,
        origin: Voxel,
        echoes: impl Iterator<Item = Echo>,
        source: RaySource,
        options: &MapOptions,
    ) -> BTreeMap<TileIndex, Vec<usize>> {
        self.misses.clear();
        self.hits.clear();
        self.echoes.clear();
        let (base, origin_bit) = split(origin);
        if file_echoes(self, base, echoes, source, options) {
            // Rays that start past the middle of the sensor's own voxel do not sample it.
            self.misses.entry(base).insert(origin_bit);
        }
        keep_brightest(self);
        let spacing = if source == RaySource::EveryReturn { Spacing::HalfVoxel } else { Spacing::Voxel };
        self.rays.trace(spacing, &mut |key, crossed| {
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
    source: RaySource,
    options: &MapOptions,
) -> bool {
    let (mut batch, mut any_ray) = (EchoBatch::default(), false);
    while batch.fill(&mut echoes) {
        batch.locate(join(base, 0), options);
        let mut repeats = 0;
        for lane in (0..batch.len).filter(|&lane| batch.is_in_range[lane]) {
            let (key, bit) = split([batch.voxel[0][lane], batch.voxel[1][lane], batch.voxel[2][lane]]);
            let slot = sweep.misses.slot(key);
            if slot == sweep.hits.len() {
                sweep.hits.push(Hits::default());
            }
            if let Some(brightness) = batch.brightness[lane] {
                repeats |= u32::from(sweep.hits[slot].voxels.contains(bit)) << lane;
                sweep.hits[slot].voxels.insert(bit);
                sweep.echoes.push((slot as u32, bit as u32, brightness));
            } else {
                sweep.misses.items[slot].1.insert(bit);
            }
        }
        if options.free_space != FreeSpace::None {
            sweep.rays.push(
                &batch.from,
                &batch.to,
                if source == RaySource::EveryReturn { !0 } else { !repeats },
            );
            any_ray |= batch.from != batch.to;
        }
    }
    any_ray
}

#[multiversion(targets = "simd")]
fn keep_brightest(sweep: &mut Sweep) {
    let mut count = 0;
    for hits in &mut sweep.hits {
        for (start, word) in hits.starts.iter_mut().zip(hits.voxels.0) {
            *start = count;
            count += word.count_ones();
        }
    }
    sweep.brightness.clear();
    sweep.brightness.resize(count as usize, 0.0);
    for &(slot, bit, brightness) in &sweep.echoes {
        let brightest = &mut sweep.brightness[sweep.hits[slot as usize].place(bit as usize)];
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
