//! One tile: its voxel-downsampled points, and the cells fitted to them.

use nalgebra::Vector3;
use rustc_hash::FxHashMap;

use super::cells::{Cells, Levels};
use crate::geometry::grid_key;

#[derive(Debug, Clone, Default)]
pub(super) struct Tile {
    pub index: [i32; 3],
    /// From the tile's lowest corner, which keeps `f32` precise far from the world's origin.
    pub points: Vec<Vector3<f32>>,
    pub cells: Cells,
    /// The number of the last rebuild that selected this tile.
    pub last_selected: u64,
    /// The leaves that hold a point: one bit each, in blocks of 4 x 4 x 4.
    taken: FxHashMap<u64, u64>,
    /// Rebuilds since it was last selected or added to.
    pub idle_rebuilds: u32,
    /// The nearest place that it has been seen from, in its own frame.
    viewpoint: Option<Vector3<f32>>,
    /// If it is packed, the bytes that it had before. A packed tile has only its points.
    unpacked_bytes: Option<usize>,
}

impl Tile {
    pub fn new(index: [i32; 3]) -> Self {
        Self { index, ..Self::default() }
    }

    /// Keeps `point` unless its leaf already has one. A `leaf` of 0 keeps every point.
    #[inline(always)]
    pub fn insert(&mut self, point: Vector3<f32>, leaf: f32) -> bool {
        if leaf > 0.0 {
            let index = point / leaf;
            let [x, y, z] = [index.x.floor() as i32, index.y.floor() as i32, index.z.floor() as i32];
            let bit = 1 << (x & 3 | (y & 3) << 2 | (z & 3) << 4);
            let block = self.taken.entry(grid_key([x >> 2, y >> 2, z >> 2])).or_default();
            if *block & bit != 0 {
                return false;
            }
            *block |= bit;
        }
        self.points.push(point);
        true
    }

    /// Fits the cells that have changed, as seen from `viewpoint`.
    #[inline(always)]
    pub fn refit(&mut self, levels: Levels, viewpoint: Vector3<f32>) {
        self.cells.refit(levels, &viewpoint);
        let distance = |from: &Vector3<f32>| (from - self.points[0]).norm_squared();
        self.viewpoint =
            self.viewpoint.filter(|nearest| distance(nearest) < distance(&viewpoint)).or(Some(viewpoint));
    }

    /// Lets go of all that the points can give again, which is nine tenths of its memory.
    pub fn pack(&mut self) {
        self.unpacked_bytes = Some(self.bytes());
        self.points.shrink_to_fit();
        self.cells.cells = Vec::new();
        self.taken = FxHashMap::default();
    }

    pub fn is_packed(&self) -> bool {
        self.unpacked_bytes.is_some()
    }

    /// Files the points again. Cells pass points on by their planes, so they are fitted along the way.
    #[cold]
    pub fn unpack(&mut self, leaf: f32, levels: Option<Levels>) {
        const POINTS_PER_FIT: usize = 32;
        self.unpacked_bytes = None;
        self.cells = Cells::default();
        for points in std::mem::take(&mut self.points).chunks(POINTS_PER_FIT) {
            points.iter().for_each(|&point| _ = self.insert(point, leaf));
            if let Some(levels) = levels {
                points.iter().for_each(|&point| self.cells.add(levels, point));
                self.cells.refit(levels, &self.viewpoint.unwrap_or_default());
            }
        }
    }

    /// A packed tile counts as it would in use, so that packing does not change which tiles are kept.
    pub fn bytes(&self) -> usize {
        if let Some(bytes) = self.unpacked_bytes {
            return bytes;
        }
        size_of::<Self>()
            + self.points.capacity() * size_of::<Vector3<f32>>()
            + self.taken.capacity() * size_of::<(u64, u64)>()
            + self.cells.bytes()
    }
}
