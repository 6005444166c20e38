//! The map's three kinds of file. Parsers say what is wrong; their callers name the file.

pub(super) mod encoder;
pub(super) mod metadata;
pub(super) mod octree;
pub(super) mod records;

/// A key is a voxel's index plus this, modulo 65536.
const KEY_OFFSET: i32 = 1 << 15;

/// The key of a voxel's index along one axis.
#[inline(always)]
fn key_of(index: i32) -> u16 {
    (index + KEY_OFFSET) as u16
}

/// The index with this `key` that is nearest to the index `near`.
fn index_of(key: u16, near: i32) -> i32 {
    near + i32::from(key.wrapping_sub(key_of(near)) as i16)
}
