//! The voxels that the rays of one scan cross.
//!
//! A ray is sampled once in each one-voxel *slab* across its main axis, at the slab's middle, so it marks
//! an unbroken line of voxels that it truly passes through. Walking rays one by one through the map
//! would cost a branch and a cache miss a step. Instead, the rays that share a main axis and direction
//! go together as a *bundle*, from their far ends inwards, through one *layer* of eight slabs at a time.
//! Their samples are computed with SIMD and set bits in a flat *sheet* of blocks, which the map then takes
//! whole. Near the sensor, where dozens of rays share a voxel, those that have all but merged go on as one.

mod bundle;
mod sheet;

pub(super) use self::bundle::{BATCH, Spacing};
use self::bundle::{Batch, Bundle, FRACTION, Ray, mirror};
use self::sheet::Sheet;
use super::grid::whole;
use super::mask::{BLOCK_LEVEL, BLOCK_SIDE, BlockKey, Mask};

/// The longest ray. It keeps fixed-point positions inside an `i32`, and within 0.07 voxels of the truth.
pub(super) const MAX_RAY_VOXELS: f64 = 8192.0;

/// Rays are thinned as they enter these layers. Further out, few are close enough to repay the search.
const THINNING_LAYERS: [i32; 7] = [29, 21, 14, 9, 5, 3, 1];

/// A batch of positions, axis by axis.
pub(super) type Positions = [[f64; BATCH]; 3];

/// Rays waiting to be traced. Positions are in voxels, from a block's corner near the sensor.
#[derive(Debug, Default)]
pub(super) struct Rays {
    /// For +x, -x, +y, -y, +z and -z: the rays by the layer in which they end.
    directions: [Vec<Vec<Ray>>; 6],
    /// A sensor that moves may start rays behind slab 0.
    first_slab: i32,
    bundle: Bundle,
    sheet: Sheet,
}

impl Rays {
    /// Adds the first `count` rays of a batch. Each stops short of the voxel at `to`.
    #[inline(always)]
    pub fn push(&mut self, from: &Positions, to: &Positions, count: usize) {
        let (mut batch, mut directions) = (Batch::default(), [0_u32; BATCH]);
        for (lane, direction) in directions.iter_mut().enumerate() {
            let (from, to) = (lane_of(from, lane), lane_of(to, lane));
            let [x, y, z] = [(to[0] - from[0]).abs(), (to[1] - from[1]).abs(), (to[2] - from[2]).abs()];
            let axis = if (z > x) & (z > y) { 2 } else { u32::from(y > x) };
            let ((from, from_along), (to, to_along)) = (turn(from, axis), turn(to, axis));
            let backwards = to_along < from_along;
            let along = if backwards { -from_along } else { from_along };
            *direction = 2 * axis + u32::from(backwards);
            batch.first[lane] = whole((along - 0.5).ceil());
            batch.end[lane] = mirror(whole(to_along.floor()), backwards);
            let one = f64::from(1 << FRACTION);
            let per_slab = one / (to_along - from_along).abs();
            for side in 0..2 {
                let slope = (to[side] - from[side]) * per_slab;
                batch.start[side][lane] = whole((from[side] * one + (0.5 - along) * slope).floor());
                batch.slope[side][lane] = whole(slope);
            }
        }
        for (lane, &direction) in (0..count).zip(&directions) {
            let (ray, layers) = (batch.get(lane), &mut self.directions[direction as usize]);
            if ray.first < ray.end {
                self.first_slab = self.first_slab.min(ray.first);
                let last_layer = ((ray.end - 1) >> BLOCK_LEVEL).max(0) as usize;
                if layers.len() <= last_layer {
                    layers.resize_with(last_layer + 1, Vec::new);
                }
                layers[last_layer].push(ray);
            }
        }
    }

    /// Reports the voxels that the rays cross, and forgets the rays. A block may come more than once.
    #[inline(always)]
    pub fn trace(&mut self, spacing: Spacing, mut report: impl FnMut(BlockKey, Mask)) {
        let first_layer = std::mem::take(&mut self.first_slab) >> BLOCK_LEVEL;
        let Self { directions, bundle, sheet, .. } = self;
        for (direction, layers) in directions.iter_mut().enumerate() {
            let (axis, backwards) = (direction / 2, direction % 2 == 1);
            bundle.clear();
            for layer in (first_layer..layers.len() as i32).rev() {
                if THINNING_LAYERS.contains(&layer) {
                    bundle.thin((layer + 1) * BLOCK_SIDE, spacing);
                }
                bundle.take(usize::try_from(layer).map_or(&mut Vec::new(), |index| &mut layers[index]));
                sheet.trace(
                    bundle.batches(),
                    layer,
                    backwards,
                    #[inline(always)]
                    |[row, column], crossed| {
                        let layer = mirror(layer, backwards);
                        let key = match axis {
                            0 => [layer, column, row],
                            1 => [row, layer, column],
                            _ => [row, column, layer],
                        };
                        report(key, crossed.swap_with_z(axis));
                    },
                );
            }
        }
    }
}

#[inline(always)]
pub(super) fn lane_of(positions: &Positions, lane: usize) -> [f64; 3] {
    [positions[0][lane], positions[1][lane], positions[2][lane]]
}

/// Row and column, and the place along the main `axis`: x, y and z, after that axis and z have changed
/// places.
#[inline(always)]
fn turn([x, y, z]: [f64; 3], axis: u32) -> ([f64; 2], f64) {
    let (row, column) = (if axis == 0 { z } else { x }, if axis == 1 { z } else { y });
    let level = if axis == 0 { x } else { y };
    ([row, column], if axis == 2 { z } else { level })
}
