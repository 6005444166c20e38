//! Builds a pruned OctoMap tree from blocks, in one pass and with no nodes in memory.

use multiversion::multiversion;

use super::key_of;
use super::octree::{DEPTH, FREE, INNER, OCCUPIED, Octree, UNKNOWN};
use crate::occupancy::block::Occupancy;
use crate::occupancy::grid::Voxel;
use crate::occupancy::mask::{BLOCK_LEVEL, BlockKey, Mask, join};

/// The levels of the tree above a block.
const LEVELS: usize = (DEPTH - BLOCK_LEVEL) as usize;

/// Times a code, the word of a node whose eight children all have that code.
const ALL_CHILDREN: u16 = 0x5555;

/// The way from the root to `voxel`, three bits a level. Sorting by it gives a file's order.
pub(in crate::occupancy) fn path_to(voxel: Voxel) -> u64 {
    // Puts two zeros before each bit.
    let spread = |key: u16| {
        let steps = [(16, 0xff00_00ff), (8, 0x00f0_0f00_f00f), (4, 0x0c30_c30c_30c3), (2, 0x2492_4924_9249)];
        steps.into_iter().fold(u64::from(key), |bits, (shift, keep)| (bits | bits << shift) & keep)
    };
    let [x, y, z] = voxel.map(|index| spread(key_of(index)));
    x | y << 1 | z << 2
}

#[derive(Default)]
pub(in crate::occupancy) struct Encoder {
    /// A word for each inner node, depth first.
    words: Vec<u16>,
    /// Where the words of the last block's ancestors are, from the root down.
    open: Vec<usize>,
    /// The way to the last block.
    path: u64,
    /// How many nodes pruning has removed.
    pub pruned: u64,
}

impl Encoder {
    /// Adds blocks, in any order. All must come later in the tree than those of earlier calls.
    pub fn extend(&mut self, blocks: &[(BlockKey, Occupancy)]) {
        let path = |key| path_to(join(key, 0)) >> (3 * BLOCK_LEVEL);
        let mut order: Vec<_> = blocks.iter().map(|(key, block)| (path(*key), block)).collect();
        order.sort_unstable_by_key(|(path, _)| *path);
        push_blocks(self, &order);
    }

    pub fn finish(&mut self, resolution: f64, origin: [f64; 3]) -> Octree {
        self.close_to(0);
        let payload = self.words.iter().flat_map(|word| word.to_le_bytes()).collect();
        Octree { resolution, origin, payload }
    }

    /// Ends the open nodes below the top `levels`.
    #[inline(always)]
    fn close_to(&mut self, levels: usize) {
        while self.open.len() > levels {
            // The root has no parent to take its code, so it is never pruned.
            if let Some(node) = self.open.pop()
                && !self.open.is_empty()
            {
                let code = self.close(node);
                self.tell_parent(code);
            }
        }
    }

    #[inline(always)]
    fn tell_parent(&mut self, code: u16) {
        let child = self.path >> (3 * (LEVELS - self.open.len())) & 7;
        self.words[self.open[self.open.len() - 1]] |= code << (2 * child);
    }

    /// The code of a finished `node`. One whose children are all alike becomes a leaf.
    #[inline(always)]
    fn close(&mut self, node: usize) -> u16 {
        let (word, code) = (self.words[node], self.words[node] & 3);
        if word != code * ALL_CHILDREN || code == INNER {
            return INNER;
        }
        self.words.truncate(node);
        self.pruned += if code == UNKNOWN { 0 } else { 8 };
        code
    }

    /// Writes the subtree of one block, and returns its code.
    #[inline(always)]
    fn block(&mut self, block: &Occupancy) -> u16 {
        if block.free == Mask::FULL {
            self.pruned += 8 + 64 + 512;
            return FREE;
        }
        let (free, occupied) = (block.free.to_octree_order(), block.occupied.to_octree_order());
        let node = self.words.len();
        self.words.push(0);
        for child in 0..8 {
            self.words[node] |= self.octant(free.0[child], occupied.0[child]) << (2 * child);
        }
        self.close(node)
    }

    /// Writes the subtree of 4 x 4 x 4 voxels, and returns its code. It has no branch to mispredict.
    #[inline(always)]
    fn octant(&mut self, free: u64, occupied: u64) -> u16 {
        // Puts a zero before each bit.
        let spread = |byte: u8| {
            let steps = [(4, 0x0f0f), (2, 0x3333), (1, 0x5555)];
            steps.into_iter().fold(u16::from(byte), |bits, (shift, keep)| (bits | bits << shift) & keep)
        };
        let (free, occupied) = (free.to_le_bytes(), occupied.to_le_bytes());
        let children: [u16; 8] =
            std::array::from_fn(|i| spread(free[i]) * FREE + spread(occupied[i]) * OCCUPIED);
        let (mut words, mut kept) = ([0; 9], 1);
        for (child, word) in children.into_iter().enumerate() {
            let is_leaf = word == (word & 3) * ALL_CHILDREN;
            words[kept] = word;
            words[0] |= if is_leaf { word & 3 } else { INNER } << (2 * child);
            kept += usize::from(!is_leaf);
            self.pruned += 8 * u64::from(is_leaf & (word != UNKNOWN));
        }
        let node = self.words.len();
        self.words.extend_from_slice(&words);
        self.words.truncate(node + kept);
        self.close(node)
    }
}

#[multiversion(targets = "simd")]
fn push_blocks(encoder: &mut Encoder, blocks: &[(u64, &Occupancy)]) {
    for &(path, block) in blocks {
        if (block.free | block.occupied).is_empty() {
            continue;
        }
        let levels_apart = (path ^ encoder.path).checked_ilog2().unwrap_or(0) as usize / 3;
        encoder.close_to(LEVELS - levels_apart);
        while encoder.open.len() < LEVELS {
            encoder.open.push(encoder.words.len());
            encoder.words.push(0);
        }
        encoder.path = path;
        let code = encoder.block(block);
        encoder.tell_parent(code);
    }
}
