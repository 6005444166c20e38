//! The voxels that the rays of one scan cross.
//!
//! A ray is sampled once in each one-voxel *slab* across its main axis, at the slab's middle, so it marks
//! an unbroken line of voxels that it truly passes through. Walking rays one by one through the map
//! would cost a branch and a cache miss a step. Instead, the rays that share a main axis and direction
//! go together, from their far ends inwards, through one *layer* of eight slabs at a time. Their samples are
//! computed with SIMD and set bits in a flat *sheet* of blocks, so the map sees each block only once. Near
//! the sensor, where dozens of rays share a voxel, those that have all but merged go on as one.

use std::array::from_fn;

use multiversion::multiversion;

use super::grid::whole;
use super::mask::{BLOCK_LEVEL, BLOCK_SIDE, BlockKey, Mask};

/// The longest ray. It keeps fixed-point positions inside an `i32`, and within 0.07 voxels of the truth.
pub(super) const MAX_RAY_VOXELS: f64 = 8192.0;

/// Positions across a ray's main axis are fixed-point numbers with this many binary decimals.
const FRACTION: u32 = 16;

/// Rays are traced in batches of this many: a few SIMD registers' worth.
const BATCH: usize = 32;

/// For each main axis, the axes of a sheet's rows and columns: x and y, with z in place of the main one.
const ACROSS: [[usize; 2]; 3] = [[2, 1], [0, 2], [0, 1]];

/// Rays are thinned as they enter these layers. Further out, few are close enough to repay the search.
const THINNING_LAYERS: [i32; 5] = [15, 9, 5, 3, 1];

/// Thinning remembers `2^RECENT_BITS` rays. One that it has forgotten costs only time.
const RECENT_BITS: u32 = 12;

/// Slabs count along the ray's direction.
#[derive(Debug, Clone, Copy)]
struct Ray {
    /// The first slab to sample, and the one after the last.
    first: i32,
    end: i32,
    /// Row and column in slab 0, and their change from slab to slab.
    start: [i32; 2],
    slope: [i32; 2],
}

/// Rays field by field, for SIMD.
#[derive(Debug, Clone, Default)]
struct Batch {
    first: [i32; BATCH],
    end: [i32; BATCH],
    start: [[i32; BATCH]; 2],
    slope: [[i32; BATCH]; 2],
}

/// The rays that cross the layer in hand. The last batch is filled up with copies of the last ray.
#[derive(Debug, Default)]
struct Bundle {
    batches: Vec<Batch>,
    len: usize,
}

/// One block of a sheet: a byte for each row and column, with a bit for each slab.
type Cell = [u8; 64];

/// Rays waiting to be traced. Positions are in voxels, from a block's corner near the sensor.
#[derive(Debug, Default)]
pub(super) struct Rays {
    /// For +x, -x, +y, -y, +z and -z: the rays by the layer in which they end.
    directions: [Vec<Vec<Ray>>; 6],
    bundle: Bundle,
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
        let (first, end) = (whole((along - 0.5).ceil()), mirror(whole(to[axis].floor()), backwards));
        if first >= end {
            return;
        }
        let (across, one) = (ACROSS[axis], f64::from(1 << FRACTION));
        let per_slab = one / step[axis].abs();
        let slope = across.map(|axis| step[axis] * per_slab);
        let start = from_fn(|side| whole((from[across[side]] * one + (0.5 - along) * slope[side]).floor()));

        let layers = &mut self.directions[2 * axis + usize::from(backwards)];
        let last_layer = ((end - 1) >> BLOCK_LEVEL).max(0) as usize;
        if layers.len() <= last_layer {
            layers.resize_with(last_layer + 1, Vec::new);
        }
        layers[last_layer].push(Ray { first, end, start, slope: slope.map(whole) });
    }

    /// Reports the voxels that the rays cross, and forgets the rays. A block may come more than once.
    pub fn trace(&mut self, report: &mut dyn FnMut(BlockKey, &Mask)) {
        (0..self.directions.len()).for_each(|direction| trace_direction(self, direction, report));
    }
}

/// Between an index along an axis and one that counts the other way.
#[inline(always)]
fn mirror(index: i32, backwards: bool) -> i32 {
    if backwards { -1 - index } else { index }
}

#[multiversion(targets = "simd")]
fn trace_direction(rays: &mut Rays, direction: usize, report: &mut dyn FnMut(BlockKey, &Mask)) {
    let Rays { directions, bundle, sheet } = rays;
    let (layers, axis, backwards) = (&mut directions[direction], direction / 2, direction % 2 == 1);
    bundle.len = 0;
    // A sensor that moves may start rays behind slab 0.
    let first_slab = layers.iter().flatten().map(|ray| ray.first).min().unwrap_or(0).min(0);
    for layer in (first_slab >> BLOCK_LEVEL..layers.len() as i32).rev() {
        if THINNING_LAYERS.contains(&layer) {
            bundle.thin((layer + 1) * BLOCK_SIDE);
        }
        if let Ok(index) = usize::try_from(layer) {
            bundle.take(&mut layers[index]);
        }
        let batches = &bundle.batches[..bundle.len.div_ceil(BATCH)];
        let Some(window) = Window::around(batches, layer) else { continue };

        // One more cell takes the samples that lie before a ray's start or after its end.
        let cells = window.cells();
        if sheet.len() <= cells {
            sheet.resize(cells + 1, [0; 64]);
        }
        for batch in batches {
            window.mark(batch, layer, backwards, sheet.as_flattened_mut());
        }
        sheet[cells] = [0; 64];
        for (column, cells) in (window.low[1]..).zip(sheet[..cells].chunks_mut(window.size[0] as usize)) {
            for (row, cell) in (window.low[0]..).zip(cells) {
                let crossed = Mask(from_fn(|i| u64::from_le_bytes(cell.as_chunks().0[i])));
                if !crossed.is_empty() {
                    *cell = [0; 64];
                    let layer = mirror(layer, backwards);
                    let key = [[layer, column, row], [row, layer, column], [row, column, layer]][axis];
                    report(key, &crossed.swap_with_z(axis));
                }
            }
        }
    }
}

impl Bundle {
    /// Moves `rays` into the bundle.
    #[inline(always)]
    fn take(&mut self, rays: &mut Vec<Ray>) {
        let needed = (self.len + rays.len()).div_ceil(BATCH);
        self.batches.resize(needed.max(self.batches.len()), Batch::default());
        for ray in rays.drain(..) {
            self.set(self.len, ray);
            self.len += 1;
        }
        for spare in self.len..needed * BATCH {
            self.set(spare, self.get(self.len - 1));
        }
    }

    /// Keeps one of the rays that share a half voxel both at the sensor and at `slab`, and so all the way
    /// between. A voxel holds a whole half voxel wherever it lies, so this opens no hole among dense rays.
    #[inline(always)]
    fn thin(&mut self, slab: i32) {
        let (mut recent, count) = ([0; 1 << RECENT_BITS], std::mem::take(&mut self.len));
        for (number, first) in (0..count).step_by(BATCH).enumerate() {
            let courses = self.batches[number].courses(slab);
            for (i, course) in (first..count).zip(courses) {
                let twin = std::mem::replace(&mut recent[(course >> (64 - RECENT_BITS)) as usize], course);
                // Without a branch, which would be mispredicted.
                self.set(self.len, self.get(i));
                self.len += usize::from(twin != course);
            }
        }
    }

    #[inline(always)]
    fn get(&self, index: usize) -> Ray {
        let (Batch { first, end, start, slope }, lane) = (&self.batches[index / BATCH], index % BATCH);
        let (start, slope) = ([start[0][lane], start[1][lane]], [slope[0][lane], slope[1][lane]]);
        Ray { first: first[lane], end: end[lane], start, slope }
    }

    #[inline(always)]
    fn set(&mut self, index: usize, ray: Ray) {
        let (batch, lane) = (&mut self.batches[index / BATCH], index % BATCH);
        (batch.first[lane], batch.end[lane]) = (ray.first, ray.end);
        [batch.start[0][lane], batch.start[1][lane]] = ray.start;
        [batch.slope[0][lane], batch.slope[1][lane]] = ray.slope;
    }
}

impl Batch {
    /// The row (side 0) or column (side 1) of one ray in `slab`, in fixed point.
    #[inline(always)]
    fn position(&self, side: usize, lane: usize, slab: i32) -> i32 {
        self.start[side][lane] + slab * self.slope[side][lane]
    }

    /// For each ray, a hash of its first slab and of its half voxels at the sensor and at `slab`.
    #[inline(always)]
    fn courses(&self, slab: i32) -> [u64; BATCH] {
        let mut courses = [0; BATCH];
        for (lane, course) in courses.iter_mut().enumerate() {
            let half_voxel = |side, slab| (self.position(side, lane, slab) >> (FRACTION - 1)) as u64 & 0xfff;
            let ends = half_voxel(0, 0) << 36
                | half_voxel(1, 0) << 24
                | half_voxel(0, slab) << 12
                | half_voxel(1, slab);
            // The top bit keeps it from 0, which marks a place that is empty. An odd factor loses nothing.
            *course = (1 << 63 | (self.first[lane] as u64) << 48 | ends).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        }
        courses
    }
}

/// The part of a layer that rays meet, in rows and columns of blocks. Its sheet is stored column by column.
struct Window {
    low: [i32; 2],
    size: [i32; 2],
}

impl Window {
    #[inline(always)]
    fn around(batches: &[Batch], layer: i32) -> Option<Self> {
        let (mut low, mut high) = ([[i32::MAX; BATCH]; 2], [[i32::MIN; BATCH]; 2]);
        for batch in batches {
            for side in 0..2 {
                for lane in 0..BATCH {
                    let near = batch.position(side, lane, layer * BLOCK_SIDE);
                    let far = near + (BLOCK_SIDE - 1) * batch.slope[side][lane];
                    low[side][lane] = low[side][lane].min(near.min(far));
                    high[side][lane] = high[side][lane].max(near.max(far));
                }
            }
        }
        let low = low.map(|lanes| lanes.into_iter().fold(i32::MAX, i32::min) >> (FRACTION + BLOCK_LEVEL));
        let high = high.map(|lanes| lanes.into_iter().fold(i32::MIN, i32::max) >> (FRACTION + BLOCK_LEVEL));
        (!batches.is_empty()).then(|| Self { low, size: from_fn(|side| high[side] - low[side] + 1) })
    }

    #[inline(always)]
    fn cells(&self) -> usize {
        (self.size[0] * self.size[1]) as usize
    }

    /// Sets the bits that `batch` samples in `layer`. This is the hot loop of mapping.
    #[inline(always)]
    fn mark(&self, batch: &Batch, layer: i32, backwards: bool, sheet: &mut [u8]) {
        let (spare, column_bytes) = (64 * self.cells() as i32, 64 * self.size[0]);
        let corner = self.low[1] * column_bytes + self.low[0] * 64;
        let mut bytes = [[0; BATCH]; BLOCK_SIDE as usize];
        for lane in 0..BATCH {
            for (slab, bytes) in (layer * BLOCK_SIDE..).zip(&mut bytes) {
                let row = batch.position(0, lane, slab) >> FRACTION;
                let column = batch.position(1, lane, slab) >> FRACTION;
                let inside = (column >> BLOCK_LEVEL) * column_bytes + 8 * row + (column & 7) - corner;
                let on_ray = (batch.first[lane] <= slab) & (slab < batch.end[lane]);
                bytes[lane] = if on_ray { inside } else { spare + lane as i32 } as u32;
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
