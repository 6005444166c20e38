//! One tile: its voxel-downsampled points, and the cells fitted to them.

use nalgebra::Vector3;
use rustc_hash::FxHashMap;

use super::cells::Cells;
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

    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + self.points.capacity() * size_of::<Vector3<f32>>()
            + self.taken.capacity() * size_of::<(u64, u64)>()
            + self.cells.bytes()
    }
}
