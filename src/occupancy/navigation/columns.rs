//! A part of the map as vertical columns of voxels. All lengths here are in voxels.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::options::Area;
use crate::occupancy::cache::TileCache;
use crate::occupancy::error::MapError;
use crate::occupancy::grid::{Span, TileIndex, overlap};
use crate::occupancy::mask::{BlockKey, Mask, join, split};

pub(super) struct Columns {
    pub area: Area,
    /// Where each column's occupied voxels begin in `heights`, and where the last one's end.
    starts: Vec<u32>,
    /// Rising, within each column.
    heights: Vec<i32>,
    free: FxHashMap<BlockKey, Mask>,
}

impl Columns {
    /// Reads the selected voxels of `tiles`. Occupied means at least `floor` in log-odds.
    pub fn read(
        cache: &TileCache,
        tiles: &BTreeMap<TileIndex, Span>,
        floor: f64,
        area: Area,
    ) -> Result<Self, MapError> {
        let wanted = [area[0].clone(), area[1].clone(), i32::MIN..i32::MAX];
        let starts = vec![0; area[0].len() * area[1].len() + 1];
        let mut columns = Self { area, starts, heights: Vec::new(), free: FxHashMap::default() };
        let mut occupied = Vec::new();
        for (&index, span) in tiles {
            let Some(span) = overlap(span, &wanted) else { continue };
            for (key, block) in cache.peek(index, |tile| tile.occupancy(&span, floor))? {
                let free = columns.free.entry(key).or_default();
                *free = *free | block.free;
                let voxels = block.occupied.bits().map(|bit| join(key, bit));
                occupied.extend(voxels.map(|[x, y, z]| (columns.index([x, y]) as u32, z)));
            }
        }
        occupied.sort_unstable();
        for &(column, _) in &occupied {
            columns.starts[column as usize + 1] += 1;
        }
        for column in 1..columns.starts.len() {
            columns.starts[column] += columns.starts[column - 1];
        }
        columns.heights = occupied.into_iter().map(|(_, z)| z).collect();
        Ok(columns)
    }

    /// The heights of the occupied voxels over a cell, rising.
    pub fn occupied(&self, cell: [i32; 2]) -> &[i32] {
        if !(self.area[0].contains(&cell[0]) && self.area[1].contains(&cell[1])) {
            return &[];
        }
        let index = self.index(cell);
        &self.heights[self.starts[index] as usize..self.starts[index + 1] as usize]
    }

    /// The heights of the voxels in `cell` that have nothing above them within `headroom`.
    pub fn surfaces(&self, cell: [i32; 2], headroom: i32) -> impl Iterator<Item = i32> {
        let heights = self.occupied(cell);
        let is_clear = move |i: &usize| heights.get(i + 1).is_none_or(|above| above - heights[*i] > headroom);
        (0..heights.len()).filter(is_clear).map(|i| heights[i])
    }

    pub fn has_free(&self, [x, y]: [i32; 2], mut heights: impl Iterator<Item = i32>) -> bool {
        heights.any(|z| {
            let (key, bit) = split([x, y, z]);
            self.free.get(&key).is_some_and(|free| free.contains(bit))
        })
    }

    /// Every cell with a free voxel over it, some more than once.
    pub fn cells_with_free(&self) -> impl Iterator<Item = [i32; 2]> {
        let voxels = self.free.iter().flat_map(|(&key, free)| free.bits().map(move |bit| join(key, bit)));
        voxels.map(|[x, y, _]| [x, y])
    }

    fn index(&self, [x, y]: [i32; 2]) -> usize {
        (y - self.area[1].start) as usize * self.area[0].len() + (x - self.area[0].start) as usize
    }
}
