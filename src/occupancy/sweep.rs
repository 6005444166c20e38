//! One scan as the map sees it: for each block, the voxels that were hit and those that were missed.

use multiversion::multiversion;

use super::block_map::BlockMap;
use super::echo::{DIM, Echoes, Located, Sensor};
use super::grid::{Grid, TileIndex, Voxel, between};
use super::lidar::ray_shares;
use super::mask::{BlockKey, Mask, join, split};
use super::options::{FreeSpace, MapOptions};
use super::rays::{BATCH, Rays, Spacing};
use super::settled::Settled;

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

/// The buffers are reused from scan to scan.
#[derive(Debug, Default)]
pub(super) struct Sweep {
    /// For every block that the scan meets and may change. Those with returns come first.
    pub misses: BlockMap<Mask>,
    /// For the blocks with returns, in the same slots.
    pub hits: Vec<Hits>,
    /// The brightness of the brightest echo in each voxel that was hit, block by block.
    pub brightness: Vec<f64>,
    /// Whether small gaps between the rays count as free.
    pub closes_gaps: bool,
    /// Each tile that the scan may change, with the slots of its blocks.
    pub tiles: Vec<(TileIndex, Vec<usize>)>,
    /// For each echo, 512 times its block's slot plus its bit; or [`NO_HIT`].
    places: Vec<usize>,
    /// The echoes that cast a ray.
    casting: Vec<usize>,
    rays: Rays,
}

const NO_HIT: usize = usize::MAX;

impl Sweep {
    /// Begins again with the voxels that one scan hit.
    pub fn file(&mut self, echoes: &Echoes, options: &MapOptions) {
        self.misses.clear();
        self.hits.clear();
        self.closes_gaps = echoes.sensor == Sensor::MovingLidar;
        file_echoes(self, echoes, options);
        keep_brightest(self, echoes);
    }

    /// The blocks that have returns.
    pub fn hit_blocks(&self) -> impl Iterator<Item = BlockKey> {
        self.misses.items[..self.hits.len()].iter().map(|(key, _)| *key)
    }

    /// Adds the voxels that the rays of the filed `echoes` cross from the voxel `origin`, and finds the tiles.
    pub fn cast(&mut self, origin: Voxel, echoes: &Echoes, settled: &Settled, options: &MapOptions) {
        if options.free_space != FreeSpace::None && !self.casting.is_empty() {
            let (base, origin_bit) = split(origin);
            // Rays that start past the middle of the sensor's own voxel do not sample it.
            self.misses.entry(base).insert(origin_bit);
            trace_rays(self, base, echoes, settled, options);
        }
        self.tiles = group_by_tile(self, &options.grid());
    }
}

/// Notes each echo's voxel, and whether it casts a ray.
#[multiversion(targets = "simd")]
fn file_echoes(sweep: &mut Sweep, echoes: &Echoes, options: &MapOptions) {
    let Sweep { misses, hits, places, casting, .. } = sweep;
    let (mut located, mut count) = (Located::default(), 0);
    places.clear();
    places.resize(echoes.points.len(), NO_HIT);
    casting.resize(echoes.points.len(), 0);
    for (first, points) in (0..).step_by(BATCH).zip(echoes.points.chunks(BATCH)) {
        echoes.locate(points, options, &mut located);
        for (lane, index) in (0..BATCH).zip(first..first + points.len()) {
            let mut is_repeat = false;
            if located.is_in_range[lane] {
                let [x, y, z] = &located.voxel;
                let (key, bit) = split([x[lane], y[lane], z[lane]]);
                let slot = misses.slot(key);
                if slot == hits.len() {
                    hits.push(Hits::default());
                }
                if echoes.brightness[index] == DIM {
                    misses.items[slot].1.insert(bit);
                } else {
                    is_repeat = hits[slot].voxels.contains(bit);
                    hits[slot].voxels.insert(bit);
                    places[index] = 512 * slot + bit;
                }
            }
            // Always written, and kept by counting: a branch would be mispredicted.
            casting[count] = index;
            count +=
                usize::from(located.is_sane[lane] & !(is_repeat & (echoes.sensor == Sensor::MovingLidar)));
        }
    }
    casting.truncate(count);
}

#[multiversion(targets = "simd")]
fn keep_brightest(sweep: &mut Sweep, echoes: &Echoes) {
    let mut count = 0;
    for hits in &mut sweep.hits {
        for (start, word) in hits.starts.iter_mut().zip(hits.voxels.0) {
            *start = count;
            count += word.count_ones();
        }
    }
    sweep.brightness.clear();
    sweep.brightness.resize(count as usize, 0.0);
    for (&place, &brightness) in sweep.places.iter().zip(&echoes.brightness) {
        if let Some(hits) = sweep.hits.get(place / 512) {
            let brightest = &mut sweep.brightness[hits.place(place % 512)];
            *brightest = if brightness > *brightest { brightness } else { *brightest };
        }
    }
}

/// Adds the voxels that the rays cross to the misses, but for `settled` blocks. Rays count from the block `base`.
#[multiversion(targets = "simd")]
fn trace_rays(sweep: &mut Sweep, base: BlockKey, echoes: &Echoes, settled: &Settled, options: &MapOptions) {
    let Sweep { misses, casting, rays, .. } = sweep;
    let shares = match echoes.sensor {
        Sensor::Any => vec![1.0; casting.len()],
        _ => ray_shares(echoes, casting, 1.0 / options.resolution),
    };
    for batch in casting.chunks(BATCH).zip(shares.chunks(BATCH)) {
        let [from, to] = echoes.rays(batch, join(base, 0), options);
        rays.push(&from, &to, batch.0.len());
    }
    let spacing = if echoes.sensor == Sensor::MovingLidar { Spacing::Voxel } else { Spacing::HalfVoxel };
    rays.trace(
        spacing,
        #[inline(always)]
        |[x, y, z], crossed| {
            let key = [base[0] + x, base[1] + y, base[2] + z];
            if !settled.contains(key) {
                let misses = misses.entry(key);
                *misses = *misses | crossed;
            }
        },
    );
}

#[multiversion(targets = "simd")]
fn group_by_tile(sweep: &Sweep, grid: &Grid) -> Vec<(TileIndex, Vec<usize>)> {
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
