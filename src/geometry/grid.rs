//! Integer grid positions as hash keys.

/// Packs a grid index into one word, which hashes in one step. Indices wrap at ±2²⁰.
#[inline(always)]
pub(crate) fn grid_key(index: [i32; 3]) -> u64 {
    const MASK: u64 = (1 << 21) - 1;
    let [x, y, z] = index.map(|i| i as u64 & MASK);
    x | y << 21 | z << 42
}
