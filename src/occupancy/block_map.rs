//! A sparse grid of blocks.

use rustc_hash::FxHashMap;

use super::mask::{BlockKey, split};

const NO_SLOT: u32 = u32::MAX;
/// No block is on this page.
const NO_PAGES: [(BlockKey, u32); 64] = [([i32::MAX; 3], 0); 64];

/// A `T` for each block that has been asked for.
///
/// Only pages of 8 x 8 x 8 blocks are hashed. Those that were used lately are found with no hashing and no cache miss.
#[derive(Debug, Clone)]
pub(super) struct BlockMap<T> {
    page_numbers: FxHashMap<BlockKey, u32>,
    /// For each block of a page, its slot: its place in `items`.
    pages: Vec<[u32; 512]>,
    /// Pages with their numbers, by the two lowest bits of each index.
    recent: [(BlockKey, u32); 64],
    pub items: Vec<(BlockKey, T)>,
}

impl<T> Default for BlockMap<T> {
    fn default() -> Self {
        Self { page_numbers: FxHashMap::default(), pages: Vec::new(), recent: NO_PAGES, items: Vec::new() }
    }
}

impl<T: Default> BlockMap<T> {
    #[inline(always)]
    pub fn get(&self, key: BlockKey) -> Option<&T> {
        let (page, place) = split(key);
        let number = self.recent_number(page).or_else(|| self.page_numbers.get(&page).copied())?;
        self.items.get(self.pages[number as usize][place] as usize).map(|(_, item)| item)
    }

    /// The place of `key` in `items`, where it is added if need be.
    #[inline(always)]
    pub fn slot(&mut self, key: BlockKey) -> usize {
        let (page, place) = split(key);
        let number = match self.recent_number(page) {
            Some(number) => number,
            None => self.turn_to(page[0], page[1], page[2]),
        };
        let slot = &mut self.pages[number as usize][place];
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
        self.recent = NO_PAGES;
        self.items.clear();
    }

    /// Bytes on the heap, without what the items point to.
    pub fn memory(&self) -> usize {
        self.page_numbers.capacity() * size_of::<(BlockKey, u32)>()
            + self.pages.capacity() * size_of::<[u32; 512]>()
            + self.items.capacity() * size_of::<(BlockKey, T)>()
    }

    #[inline(always)]
    fn recent_number(&self, page @ [x, y, z]: BlockKey) -> Option<u32> {
        let (recent, number) = &self.recent[recent_place(page)];
        ((recent[0] ^ x) | (recent[1] ^ y) | (recent[2] ^ z) == 0).then_some(*number)
    }

    /// The indices come apart, so that callers keep them in registers.
    #[cold]
    fn turn_to(&mut self, x: i32, y: i32, z: i32) -> u32 {
        let number = *self.page_numbers.entry([x, y, z]).or_insert_with(|| {
            self.pages.push([NO_SLOT; 512]);
            self.pages.len() as u32 - 1
        });
        self.recent[recent_place([x, y, z])] = ([x, y, z], number);
        number
    }
}

#[inline(always)]
fn recent_place([x, y, z]: BlockKey) -> usize {
    ((x & 3) << 4 | (y & 3) << 2 | z & 3) as usize
}
