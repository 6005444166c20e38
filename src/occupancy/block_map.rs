//! A sparse grid of blocks.

use rustc_hash::FxHashMap;

use super::mask::{BlockKey, split};

const NO_SLOT: u32 = u32::MAX;

/// A `T` for each block that has been asked for.
///
/// Only pages of 8 x 8 x 8 blocks are hashed. The next block is nearly always on the same page as the last,
/// so it is found with no hashing and no cache miss.
#[derive(Debug, Clone, Default)]
pub(super) struct BlockMap<T> {
    page_numbers: FxHashMap<BlockKey, usize>,
    /// For each block of a page, its slot: its place in `items`.
    pages: Vec<[u32; 512]>,
    last_page: Option<(BlockKey, usize)>,
    pub items: Vec<(BlockKey, T)>,
}

impl<T: Default> BlockMap<T> {
    pub fn get(&self, key: BlockKey) -> Option<&T> {
        let (page, place) = split(key);
        self.items.get(self.pages[*self.page_numbers.get(&page)?][place] as usize).map(|(_, item)| item)
    }

    /// The place of `key` in `items`, where it is added if need be.
    #[inline(always)]
    pub fn slot(&mut self, key: BlockKey) -> usize {
        let (page, place) = split(key);
        let number = match self.last_page {
            Some((last, number)) if (0..3).fold(0, |any, i| any | (last[i] ^ page[i])) == 0 => number,
            _ => self.turn_to(page),
        };
        let slot = &mut self.pages[number][place];
        if *slot == NO_SLOT {
            *slot = self.items.len() as u32;
            self.items.push((key, T::default()));
        }
        *slot as usize
    }

    #[inline(always)]
    pub fn entry(&mut self, key: BlockKey) -> &mut T {
        let slot = self.slot(key);
        &mut self.items[slot].1
    }

    pub fn clear(&mut self) {
        self.page_numbers.clear();
        self.pages.clear();
        self.last_page = None;
        self.items.clear();
    }

    /// Bytes on the heap, without what the items point to.
    pub fn memory(&self) -> usize {
        self.page_numbers.capacity() * size_of::<(BlockKey, usize)>()
            + self.pages.capacity() * size_of::<[u32; 512]>()
            + self.items.capacity() * size_of::<(BlockKey, T)>()
    }

    #[inline(always)]
    fn turn_to(&mut self, page: BlockKey) -> usize {
        let number = self.page_numbers.get(&page).copied().unwrap_or_else(|| {
            self.page_numbers.insert(page, self.pages.len());
            self.pages.push([NO_SLOT; 512]);
            self.pages.len() - 1
        });
        self.last_page = Some((page, number));
        number
    }
}
