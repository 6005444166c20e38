//! The voxels that the rays of one scan cross.
//!
//! A ray is sampled once in each one-voxel *slab* across its main axis, at the slab's middle, so it marks
//! an unbroken line of voxels that it truly passes through. Walking rays one by one through the map
//! would cost a branch and a cache miss a step. Instead, the rays that share a main axis and direction
//! advance together through one *layer* of eight slabs at a time. Their samples are computed with SIMD and
//! set bits in a flat sheet of blocks that stays in the cache; the map sees each block only once.

use std::array::from_fn;

use multiversion::multiversion;

use super::mask::{BLOCK_LEVEL, BLOCK_SIDE, BlockKey, Mask};

/// The longest ray. It keeps fixed-point positions inside an `i32`, and within 0.07 voxels of the truth.
pub(super) const MAX_RAY_VOXELS: f64 = 8192.0;

/// Positions across a ray's main axis are fixed-point numbers with this many binary decimals.
const FRACTION: u32 = 16;

/// Rays are traced in batches of this many: a few SIMD registers' worth.
const BATCH: usize = 32;

/// For each main axis, the axes of a sheet's rows and columns: x and y, with z in place of the main one.
const ACROSS: [[usize; 2]; 3] = [[2, 1], [0, 2], [0, 1]];

/// Rays with one main axis and direction. Slabs count along that direction. Unused lanes sample no slab.
#[derive(Debug, Clone, Default)]
struct Batch {
    /// The first slab to sample, and the one after the last.
    first: [i32; BATCH],
    end: [i32; BATCH],
    /// Row and column in slab 0, and their change from slab to slab.
    start: [[i32; BATCH]; 2],
    slope: [[i32; BATCH]; 2],
    len: usize,
}

/// One block of a sheet: a byte for each row and column, with a bit for each slab.
type Cell = [u8; 64];

/// Rays waiting to be traced. Positions are in voxels, from a block's corner near the sensor.
#[derive(Debug, Default)]
pub(super) struct Rays {
    /// For +x, -x, +y, -y, +z and -z: the rays by the layer in which they end.
    directions: [Vec<Vec<Batch>>; 6],
    /// All zero between layers.
    sheet: Vec<Cell>,
}

impl Rays {
    /// Adds the ray that stops short of the voxel at `to`.
    #[inline(always)]
    pub fn push(&mut self, from: [f64; 3], to: [f64; 3]) {
        let step: [f64; 3] = from_fn(|axis| to[axis] - from[axis]);
        let wider = usize::from(step[1].abs() > step[0].abs());
        let axis = if step[2].abs() > step[wider].abs() { 2 } else { wider };
        let backwards = step[axis] < 0.0;
        let along = if backwards { -from[axis] } else { from[axis] };
        let (first, end) = ((along - 0.5).ceil() as i32, mirror(to[axis].floor() as i32, backwards));
        if first >= end {
            return;
        }
        let layers = &mut self.directions[2 * axis + usize::from(backwards)];
        let last_layer = ((end - 1) >> BLOCK_LEVEL).max(0) as usize;
        if layers.len() <= last_layer {
            layers.resize_with(last_layer + 1, Vec::new);
        }
        let batches = &mut layers[last_layer];
        if batches.last().is_none_or(|batch| batch.len == BATCH) {
            batches.push(Batch::default());
        }
        let last = batches.len() - 1;
        let batch = &mut batches[last];
        let (lane, per_slab) = (batch.len, 1.0 / step[axis].abs());
        (batch.first[lane], batch.end[lane]) = (first, end);
        for (side, across) in ACROSS[axis].into_iter().enumerate() {
            let (slope, one) = (step[across] * per_slab, f64::from(1 << FRACTION));
            batch.start[side][lane] = ((from[across] + (0.5 - along) * slope) * one).floor() as i32;
            batch.slope[side][lane] = (slope * one).round_ties_even() as i32;
        }
        batch.len += 1;
    }

    /// Reports the voxels that the rays cross, and forgets the rays. A block may come more than once.
    pub fn trace(&mut self, report: &mut dyn FnMut(BlockKey, Mask)) {
        for (direction, layers) in self.directions.iter_mut().enumerate() {
            trace_direction(layers, direction / 2, direction % 2 == 1, &mut self.sheet, report);
            layers.iter_mut().for_each(Vec::clear);
        }
    }
}

/// Between an index along an axis and one that counts the other way.
#[inline(always)]
fn mirror(index: i32, backwards: bool) -> i32 {
    if backwards { -1 - index } else { index }
}

#[multiversion(targets = "simd")]
fn trace_direction(
    layers: &[Vec<Batch>],
    axis: usize,
    backwards: bool,
    sheet: &mut Vec<Cell>,
    report: &mut dyn FnMut(BlockKey, Mask),
) {
    // A sensor that moves may start rays behind slab 0.
    let first_slab = layers.iter().flatten().flat_map(|batch| batch.first).min().unwrap_or(0);
    for layer in first_slab >> BLOCK_LEVEL..layers.len() as i32 {
        let batches = || layers[layer.max(0) as usize..].iter().flatten();
        let Some(window) = Window::around(batches(), layer) else { continue };
        // One more cell takes the samples that lie before a ray's start or after its end.
        let cells = window.cells();
        if sheet.len() <= cells {
            sheet.resize(cells + 1, [0; 64]);
        }
        for batch in batches() {
            window.mark(batch, layer, backwards, sheet.as_flattened_mut());
        }
        sheet[cells] = [0; 64];
        for (index, cell) in sheet[..cells].iter_mut().enumerate() {
            let crossed = Mask(from_fn(|i| u64::from_le_bytes(cell.as_chunks().0[i])));
            if !crossed.is_empty() {
                *cell = [0; 64];
                let mut key = [mirror(layer, backwards); 3];
                key[ACROSS[axis][0]] = window.low[0] + index as i32 / window.size[1];
                key[ACROSS[axis][1]] = window.low[1] + index as i32 % window.size[1];
                report(key, crossed.swap_with_z(axis));
            }
        }
    }
}

/// The part of a layer that rays meet, in rows and columns of blocks.
struct Window {
    low: [i32; 2],
    size: [i32; 2],
}

impl Window {
    #[inline(always)]
    fn around<'a>(batches: impl Iterator<Item = &'a Batch>, layer: i32) -> Option<Self> {
        let (mut low, mut high) = ([[i32::MAX; BATCH]; 2], [[i32::MIN; BATCH]; 2]);
        for batch in batches {
            for side in 0..2 {
                for lane in 0..BATCH {
                    let near = batch.position(side, lane, layer * BLOCK_SIDE);
                    let far = batch.position(side, lane, layer * BLOCK_SIDE + BLOCK_SIDE - 1);
                    low[side][lane] = low[side][lane].min(near.min(far));
                    high[side][lane] = high[side][lane].max(near.max(far));
                }
            }
        }
        let low = low.map(|lanes| lanes.into_iter().fold(i32::MAX, i32::min) >> BLOCK_LEVEL);
        let high = high.map(|lanes| lanes.into_iter().fold(i32::MIN, i32::max) >> BLOCK_LEVEL);
        (low[0] <= high[0]).then(|| Self { low, size: from_fn(|side| high[side] - low[side] + 1) })
    }

    #[inline(always)]
    fn cells(&self) -> usize {
        (self.size[0] * self.size[1]) as usize
    }

    /// Sets the bits that `batch` samples in `layer`. This is the hot loop of mapping.
    #[inline(always)]
    fn mark(&self, batch: &Batch, layer: i32, backwards: bool, sheet: &mut [u8]) {
        let spare = 64 * self.cells() as i32;
        let mut bytes = [[0; BATCH]; BLOCK_SIDE as usize];
        for (slab, bytes) in (layer * BLOCK_SIDE..).zip(&mut bytes) {
            for (lane, byte) in bytes.iter_mut().enumerate() {
                let (row, column) = (batch.position(0, lane, slab), batch.position(1, lane, slab));
                let cell = ((row >> BLOCK_LEVEL) - self.low[0]) * self.size[1] + (column >> BLOCK_LEVEL)
                    - self.low[1];
                let on_ray = (batch.first[lane] <= slab) & (slab < batch.end[lane]);
                *byte =
                    if on_ray { cell << 6 | (row & 7) << 3 | column & 7 } else { spare + lane as i32 } as u32;
            }
        }
        for (slab, bytes) in (0..).zip(&bytes) {
            let bit = 1 << (mirror(slab, backwards) & 7);
            for &byte in bytes {
                sheet[byte as usize] |= bit;
            }
        }
    }
}

impl Batch {
    /// The row (side 0) or column (side 1) of one ray in `slab`.
    #[inline(always)]
    fn position(&self, side: usize, lane: usize, slab: i32) -> i32 {
        (self.start[side][lane] + slab * self.slope[side][lane]) >> FRACTION
    }
}
