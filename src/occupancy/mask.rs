//! Blocks of 8 x 8 x 8 voxels, and sets of their voxels as 512 bits.

use std::array::from_fn;
use std::ops::{BitAnd, BitOr, Not};

use super::grid::{Span, Voxel};

/// A block is `2^BLOCK_LEVEL` voxels a side.
pub(super) const BLOCK_LEVEL: u32 = 3;
pub(super) const BLOCK_SIDE: i32 = 1 << BLOCK_LEVEL;

/// A block's place in the map: its voxels' indices over 8.
pub(super) type BlockKey = [i32; 3];

/// The block of `voxel`, and its bit there: `64x + 8y + z`, which is the order of keys in a file.
#[inline(always)]
pub(super) fn split(voxel: Voxel) -> (BlockKey, usize) {
    let [x, y, z] = voxel;
    let bit = (x & 7) << 6 | (y & 7) << 3 | z & 7;
    ([x >> BLOCK_LEVEL, y >> BLOCK_LEVEL, z >> BLOCK_LEVEL], bit as usize)
}

/// The inverse of [`split`].
#[inline(always)]
pub(super) fn join(key: BlockKey, bit: usize) -> Voxel {
    from_fn(|axis| key[axis] * BLOCK_SIDE + (bit >> (6 - 3 * axis) & 7) as i32)
}

/// A set of one block's voxels: a word for each x, a byte for each y, a bit for each z.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Mask(pub [u64; 8]);

impl Mask {
    pub const EMPTY: Self = Self([0; 8]);
    pub const FULL: Self = Self([u64::MAX; 8]);

    /// The voxels of block `key` that lie in `span`.
    #[inline(always)]
    pub fn within(key: BlockKey, span: &Span) -> Self {
        let is_inside = |axis: usize| {
            let first = key[axis] * BLOCK_SIDE;
            (span[axis].start <= first) & (first + BLOCK_SIDE <= span[axis].end)
        };
        if is_inside(0) & is_inside(1) & is_inside(2) {
            return Self::FULL;
        }
        // Along one axis: the voxels before `limit`, at `width` bits a voxel.
        let before = |axis: usize, limit: i32, width: i64| {
            let voxels = (i64::from(limit) - i64::from(key[axis] * BLOCK_SIDE)).clamp(0, 8);
            ((1_u128 << (voxels * width)) - 1) as u64
        };
        let inside =
            |axis, width| before(axis, span[axis].end, width) & !before(axis, span[axis].start, width);
        let (xs, word) = (inside(0, 1), inside(1, 8) & (inside(2, 1) * 0x0101_0101_0101_0101));
        Self(from_fn(|x| if xs >> x & 1 == 1 { word } else { 0 }))
    }

    /// The cube of `2^level` voxels a side, below a whole block, whose lowest voxel is `bit`.
    #[inline(always)]
    pub fn cube(bit: usize, level: u32) -> Self {
        let square: u64 = [0x1, 0x0303, 0x0f0f_0f0f][level as usize];
        Self(from_fn(|x| if x >> level == bit >> (6 + level) { square << (bit % 64) } else { 0 }))
    }

    #[inline(always)]
    pub fn insert(&mut self, bit: usize) {
        self.0[bit / 64] |= 1 << (bit % 64);
    }

    #[inline(always)]
    pub fn remove(&mut self, bit: usize) {
        self.0[bit / 64] &= !(1 << (bit % 64));
    }

    /// The cubes of 2 x 2 x 2 voxels that have a member, each as its lowest voxel's bit in a word for every other x.
    #[inline(always)]
    pub fn coarse(&self) -> [u64; 4] {
        from_fn(|i| {
            let along_x = self.0[2 * i] | self.0[2 * i + 1];
            let along_y = along_x | along_x >> 8;
            (along_y | along_y >> 1) & 0x0055_0055_0055_0055
        })
    }

    #[inline(always)]
    pub fn contains(&self, bit: usize) -> bool {
        self.0[bit / 64] >> (bit % 64) & 1 == 1
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |any, word| any | word) == 0
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The members, rising.
    #[inline(always)]
    pub fn bits(mut self) -> impl Iterator<Item = usize> {
        // Jumping over empty words, rather than looping, spares mispredicted branches.
        let mut filled = (0..8).fold(0_u32, |filled, i| filled | u32::from(self.0[i] != 0) << i);
        std::iter::from_fn(move || {
            let i = filled.trailing_zeros() as usize;
            let word = self.0.get_mut(i)?;
            let bit = word.trailing_zeros() as usize;
            *word &= *word - 1;
            filled ^= u32::from(*word == 0) << i;
            Some(64 * i + bit)
        })
    }

    /// The members, falling.
    #[inline(always)]
    pub fn bits_falling(self) -> impl Iterator<Item = usize> {
        Self(from_fn(|i| self.0[7 - i].reverse_bits())).bits().map(|bit| 511 - bit)
    }

    /// A function that counts the members below a bit: its place in a list with an item a member.
    #[inline(always)]
    pub fn ranks(self) -> impl Fn(usize) -> usize {
        let mut before = [0; 8];
        for i in 1..8 {
            before[i] = before[i - 1] + self.0[i - 1].count_ones();
        }
        move |bit| (before[bit / 64] + self.below_in_word(bit)) as usize
    }

    /// How many members are below `bit` in its own word.
    #[inline(always)]
    pub fn below_in_word(&self, bit: usize) -> u32 {
        (self.0[bit / 64] & ((1 << (bit % 64)) - 1)).count_ones()
    }

    /// The mirror image in which `axis` (0 for x, 1 for y) and z have changed places.
    #[inline(always)]
    pub fn swap_with_z(self, axis: usize) -> Self {
        match axis {
            0 => self.swap_digits(0, 6).swap_digits(1, 7).swap_digits(2, 8),
            1 => self.swap_digits(0, 3).swap_digits(1, 4).swap_digits(2, 5),
            _ => self,
        }
    }

    /// In an octree's order: a word for each child of the block, a byte for each grandchild.
    #[inline(always)]
    pub fn to_octree_order(self) -> Self {
        self.swap_with_z(0).swap_digits(1, 3).swap_digits(2, 6).swap_digits(5, 7)
    }

    /// Moves each member to the bit whose binary digits `low` and `high` are exchanged.
    #[inline(always)]
    fn swap_digits(self, low: usize, high: usize) -> Self {
        // The bits of a word whose position has this digit set.
        let with_digit = |digit: usize| !(u64::MAX / ((1 << (1 << digit)) + 1));
        if high < 6 {
            let (moved, shift) = (with_digit(low) & !with_digit(high), (1 << high) - (1 << low));
            return Self(self.0.map(|word| {
                let change = (word ^ word >> shift) & moved;
                word ^ change ^ change << shift
            }));
        }
        let (mut words, partner, shift) = (self.0, 1 << (high - 6), 1 << low);
        for i in 0..8 {
            if i & partner == 0 {
                let change = (words[i] >> shift ^ words[i | partner]) & !with_digit(low);
                words[i] ^= change << shift;
                words[i | partner] ^= change;
            }
        }
        Self(words)
    }
}

impl BitOr for Mask {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(from_fn(|i| self.0[i] | other.0[i]))
    }
}

impl BitAnd for Mask {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(from_fn(|i| self.0[i] & other.0[i]))
    }
}

impl Not for Mask {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        Self(self.0.map(|word| !word))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn only(bit: usize) -> Mask {
        let mut mask = Mask::EMPTY;
        mask.insert(bit);
        mask
    }

    #[test]
    fn reordering_moves_every_voxel_to_its_place() {
        for bit in 0..512 {
            let [x, y, z] = join([0; 3], bit);
            assert_eq!(only(bit).swap_with_z(0), only(split([z, y, x]).1));
            assert_eq!(only(bit).swap_with_z(1), only(split([x, z, y]).1));
            let child = |level: i32| (x >> level & 1) + 2 * (y >> level & 1) + 4 * (z >> level & 1);
            assert_eq!(only(bit).to_octree_order(), only((64 * child(2) + 8 * child(1) + child(0)) as usize));
        }
    }

    #[test]
    fn a_clipped_block_lists_and_ranks_the_voxels_in_the_span() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..500 {
            let span: Span = from_fn(|_| rng.i32(-12..0)..rng.i32(-8..4));
            let inside = |bit: &usize| (0..3).all(|axis| span[axis].contains(&join([-1; 3], *bit)[axis]));
            let (mask, expected) = (Mask::within([-1; 3], &span), Vec::from_iter((0..512).filter(inside)));
            assert_eq!(Vec::from_iter(mask.bits()), expected);
            assert!(mask.bits_falling().eq(expected.into_iter().rev()));
            assert!(mask.bits().map(mask.ranks()).eq(0..mask.len()));
        }
    }
}
