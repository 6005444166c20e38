//! One tile as two visits saw it.

use std::ops::Range;

use nalgebra::{Isometry3, Point3, Vector3};

use super::Tile;
use crate::occupancy::block::Block;
use crate::occupancy::block_map::BlockMap;
use crate::occupancy::grid::{Region, Voxel, between, cubes, hull, overlap};
use crate::occupancy::mask::{BLOCK_LEVEL, BLOCK_SIDE, BlockKey, Mask, join, split};
use crate::occupancy::overlay::Change;
use crate::occupancy::query::floor_above;

/// A voxel that is less sure to be occupied may be a stray echo, and does not count as a change.
const SURE: f64 = 0.7;

impl Tile {
    /// Whether rays have passed through `voxel` and its six neighbours, and nothing stands beside it. Without that
    /// margin, a pose that is a little off would erase still surfaces. Other tiles' voxels are not asked.
    pub(in crate::occupancy) fn sees_through(&self, voxel: Voxel) -> bool {
        let state = |voxel| {
            let (key, bit) = split(voxel);
            let block = self.blocks.get(key)?;
            block
                .record(bit)
                .map(|record| record.log_odds >= 0.0)
                .or(block.free.contains(bit).then_some(false))
        };
        let agrees = |offset: Voxel| {
            let other = [0, 1, 2].map(|axis| voxel[axis] + offset[axis]);
            let is_corner = offset.iter().filter(|&&step| step != 0).count() > 1;
            state(other).map_or_else(
                || is_corner || self.grid.tile_of(other) != self.index,
                |is_occupied| !is_occupied,
            )
        };
        state(voxel) == Some(false) && between([-1; 3], [1; 3]).all(agrees)
    }

    /// Takes on what an `earlier` visit knew, but for what this one saw through.
    pub(in crate::occupancy) fn add_earlier(&mut self, earlier: &Self, change: &mut Change) {
        let sure = floor_above(SURE);
        for (key, block) in &self.blocks.items {
            let voxels = block.occupancy(sure).occupied.bits().map(|bit| join(*key, bit));
            voxels
                .filter(|&voxel| earlier.sees_through(voxel))
                .for_each(|voxel| change.appeared.add(self.grid.centre(voxel)));
        }
        let mut kept = Vec::new();
        for (key, block) in &earlier.blocks.items {
            for (bit, &record) in block.entries() {
                let (voxel, own) = (join(*key, bit), self.blocks.get(*key));
                let is_surer = match own.and_then(|own| own.record(bit)) {
                    Some(later) => record.log_odds > later.log_odds.max(0.0),
                    None => record.log_odds >= 0.0 || own.is_none_or(|own| !own.free.contains(bit)),
                };
                if is_surer && !self.sees_through(voxel) {
                    kept.push((*key, bit, record));
                } else if is_surer && record.log_odds >= sure {
                    change.gone.add(self.grid.centre(voxel));
                }
            }
        }
        kept.into_iter().for_each(|(key, bit, record)| self.blocks.entry(key).set(bit, record));
        for (key, block) in &earlier.blocks.items {
            let own = self.blocks.entry(*key);
            own.free = (own.free | block.free) & !own.recorded();
        }
        self.touch();
    }

    /// The least box of blocks that holds all that the tile knows.
    pub(in crate::occupancy) fn known_region(&self) -> Option<Region> {
        let spans =
            self.blocks.items.iter().map(|(key, _)| join(*key, 0).map(|first| first..first + BLOCK_SIDE));
        let span = overlap(&hull(spans)?, &self.grid.tile_span(self.index))?;
        let corner =
            |end: fn(&Range<i32>) -> i32| span.each_ref().map(|it| f64::from(end(it)) * self.grid.resolution);
        Some(Region { min: corner(|it| it.start), max: corner(|it| it.end) })
    }

    /// Fills an empty tile: each voxel becomes as the one of the `sources` that its centre falls in.
    pub(in crate::occupancy) fn resampled(
        mut self,
        sources: &[&Self],
        source_from_own: &Isometry3<f64>,
    ) -> Self {
        let Some(source_grid) = sources.first().map(|tile| tile.grid) else { return self };
        // A block on the face of a tile has a part in each.
        let mut known = BlockMap::<[Mask; 2]>::default();
        for (key, block) in sources.iter().flat_map(|tile| &tile.blocks.items) {
            let [free, recorded] = known.entry(*key);
            (*free, *recorded) = (*free | block.free, *recorded | block.recorded());
        }
        let record_at = |voxel| {
            let (key, bit) = split(voxel);
            sources.iter().find_map(|tile| tile.blocks.get(key)?.record(bit))
        };
        let in_voxels = |own: Voxel| {
            (source_from_own * Point3::from(self.grid.centre(own))).coords / source_grid.resolution
        };
        let steps = source_from_own.rotation.to_rotation_matrix().into_inner()
            * (self.grid.resolution / source_grid.resolution);
        let span = self.grid.tile_span(self.index);
        let mut blocks = BlockMap::default();
        // Only the blocks that a known one may reach, since a large tile is mostly empty.
        let (own_from_source, mut reached) = (source_from_own.inverse(), BlockMap::<()>::default());
        let half_diagonal = 0.87 * f64::from(BLOCK_SIDE) * source_grid.resolution;
        for (key, _) in &known.items {
            let [first, last] = [0, 511].map(|bit| Vector3::from(source_grid.centre(join(*key, bit))));
            let centre = (own_from_source * Point3::from(first.lerp(&last, 0.5))).coords;
            let [low, high] = [-half_diagonal, half_diagonal]
                .map(|way| voxel_of(&(centre.add_scalar(way) / self.grid.resolution)));
            let near = overlap(&span, &[0, 1, 2].map(|axis| low[axis]..high[axis] + 1));
            near.iter().flat_map(|near| cubes(near, BLOCK_LEVEL)).for_each(|key| _ = reached.slot(key));
        }
        for (key, ()) in reached.items {
            let (first, inside) = (in_voxels(join(key, 0)), Mask::within(key, &span));
            let last_step = f64::from(BLOCK_SIDE - 1);
            let ends =
                [f64::min, f64::max].map(|end| first + steps.map(|it| end(it, 0.0)).column_sum() * last_step);
            let [low, high] = ends.map(|end| split(voxel_of(&end)).0);
            let met = || between(low, high).map(|key| known.get(key));
            let mut block = Block::default();
            if met().all(|masks| masks.is_some_and(|masks| masks[0] == Mask::FULL)) {
                block.free = inside;
            } else if met().any(|masks| masks.is_some()) {
                let mut last: (BlockKey, _) = (low, known.get(low));
                for bit in inside.bits() {
                    let source = voxel_of(&(first + steps * Vector3::from(join([0; 3], bit)).cast()));
                    let (source_key, source_bit) = split(source);
                    if source_key != last.0 {
                        last = (source_key, known.get(source_key));
                    }
                    let Some([free, recorded]) = last.1 else { continue };
                    if free.contains(source_bit) {
                        block.free.insert(bit);
                    } else if recorded.contains(source_bit) {
                        record_at(source).into_iter().for_each(|record| block.set(bit, record));
                    }
                }
            }
            if block.has_records() || !block.free.is_empty() {
                *blocks.entry(key) = block;
            }
        }
        self.blocks = blocks;
        self
    }
}

fn voxel_of(position: &Vector3<f64>) -> Voxel {
    // Rounding is one addition, where `floor` may be a call.
    [position.x, position.y, position.z].map(|part| crate::occupancy::grid::whole(part - 0.5))
}
