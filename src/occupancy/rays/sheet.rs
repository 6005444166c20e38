//! One layer of blocks, flat in memory, in which rays set bits.

use super::bundle::{BATCH, Batch, FRACTION, mirror};
use crate::occupancy::mask::{BLOCK_LEVEL, BLOCK_SIDE, Mask};

/// One block: a byte for each row and column, with a bit for each slab.
type Cell = [u8; 64];

#[derive(Debug, Default)]
pub(super) struct Sheet {
    /// The part of the layer that rays meet: its first row and column of blocks, and how many of each.
    low: [i32; 2],
    size: [i32; 2],
    /// Column by column. All zero between layers.
    cells: Vec<Cell>,
    /// For each slab and each ray of a batch, the byte that it samples.
    samples: [[u32; BATCH]; BLOCK_SIDE as usize],
}

impl Sheet {
    /// Reports each block of `layer` that `batches` cross: its row and column, and the voxels, slabs along z.
    #[inline(always)]
    pub fn trace(
        &mut self,
        batches: &[Batch],
        layer: i32,
        backwards: bool,
        mut report: impl FnMut([i32; 2], Mask),
    ) {
        if batches.is_empty() {
            return;
        }
        self.fit(batches, layer);
        // One more cell takes the samples that lie before a ray's start or after its end.
        let spare = (self.size[0] * self.size[1]) as usize;
        self.cells.resize(self.cells.len().max(spare + 1), [0; 64]);
        for batch in batches {
            self.sample(batch, layer);
            self.mark(backwards);
        }
        self.cells[spare] = [0; 64];
        for (column, cells) in (self.low[1]..).zip(self.cells[..spare].chunks_mut(self.size[0] as usize)) {
            for (row, cell) in (self.low[0]..).zip(cells) {
                let crossed = Mask(std::array::from_fn(|i| u64::from_le_bytes(cell.as_chunks().0[i])));
                if !crossed.is_empty() {
                    *cell = [0; 64];
                    report([row, column], crossed);
                }
            }
        }
    }

    /// Shrinks or grows to what `batches` meet of `layer`.
    #[inline(always)]
    fn fit(&mut self, batches: &[Batch], layer: i32) {
        for side in 0..2 {
            let (mut low, mut high) = ([i32::MAX; BATCH], [i32::MIN; BATCH]);
            for batch in batches {
                for lane in 0..BATCH {
                    let near = batch.position(side, lane, layer * BLOCK_SIDE);
                    let far = near + (BLOCK_SIDE - 1) * batch.slope[side][lane];
                    low[lane] = low[lane].min(near.min(far));
                    high[lane] = high[lane].max(near.max(far));
                }
            }
            self.low[side] = low.into_iter().fold(i32::MAX, i32::min) >> (FRACTION + BLOCK_LEVEL);
            let high = high.into_iter().fold(i32::MIN, i32::max) >> (FRACTION + BLOCK_LEVEL);
            self.size[side] = high - self.low[side] + 1;
        }
    }

    #[inline(always)]
    fn sample(&mut self, batch: &Batch, layer: i32) {
        let column_bytes = 64 * self.size[0];
        let (corner, spare) = (self.low[1] * column_bytes + self.low[0] * 64, self.size[1] * column_bytes);
        for lane in 0..BATCH {
            for (slab, samples) in (layer * BLOCK_SIDE..).zip(&mut self.samples) {
                let row = batch.position(0, lane, slab) >> FRACTION;
                let column = batch.position(1, lane, slab) >> FRACTION;
                let byte = (column >> BLOCK_LEVEL) * column_bytes + 8 * row + (column & 7) - corner;
                let is_on_ray = (batch.first[lane] <= slab) & (slab < batch.end[lane]);
                samples[lane] = if is_on_ray { byte } else { spare + lane as i32 } as u32;
            }
        }
    }

    /// The hot loop of mapping: all that is left of a ray's step is one load and one `or`.
    #[inline(always)]
    fn mark(&mut self, backwards: bool) {
        let bytes = self.cells.as_flattened_mut();
        for (slab, samples) in (0..).zip(&self.samples) {
            let bit = 1 << (mirror(slab, backwards) & 7);
            for &byte in samples {
                bytes[byte as usize] |= bit;
            }
        }
    }
}
