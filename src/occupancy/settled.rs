//! The blocks that no ray can change: with `compact` free space, those that are all free and have no record.
//!
//! Leaving one out of a sweep gives the same map, so the set need not be complete.

use super::block_map::BlockMap;
use super::mask::{BlockKey, Mask, split};

/// A bit for each block, in groups of 8 x 8 x 8.
#[derive(Debug, Clone, Default)]
pub(super) struct Settled(BlockMap<Mask>);

impl Settled {
    #[inline(always)]
    pub fn contains(&self, key: BlockKey) -> bool {
        let (group, bit) = split(key);
        self.0.get(group).is_some_and(|blocks| blocks.contains(bit))
    }

    #[inline(always)]
    pub fn insert(&mut self, key: BlockKey) {
        let (group, bit) = split(key);
        self.0.entry(group).insert(bit);
    }

    #[inline(always)]
    pub fn remove(&mut self, key: BlockKey) {
        let (group, bit) = split(key);
        self.0.entry(group).remove(bit);
    }

    pub fn extend(&mut self, other: &Self) {
        for &(group, blocks) in &other.0.items {
            let own = self.0.entry(group);
            *own = *own | blocks;
        }
    }

    /// Bytes on the heap.
    pub fn memory(&self) -> usize {
        self.0.memory()
    }
}
