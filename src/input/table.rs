//! Points as rows of bytes: what files and packets give, and what a `PointCloud2` holds.

use crate::geometry::Point;

/// `PointField`'s codes for `u32`, `f32` and `f64`.
pub(super) const UINT32: u8 = 6;
pub(super) const FLOAT32: u8 = 7;
pub(super) const FLOAT64: u8 = 8;

/// Points, and where their fields lie.
#[derive(Debug, Default)]
pub(super) struct Table {
    /// Each one's name, offset and `PointField` datatype.
    pub fields: Vec<(String, usize, u8)>,
    pub step: usize,
    /// Rows of an organised cloud; otherwise 1.
    pub height: usize,
    pub big_endian: bool,
    pub data: Vec<u8>,
}

impl Table {
    /// A table with no points yet. All fields are of one `datatype`, which takes `size` bytes.
    pub fn uniform<'a>(names: impl IntoIterator<Item = &'a str>, datatype: u8, size: usize) -> Self {
        let fields = Vec::from_iter(
            names.into_iter().enumerate().map(|(at, name)| (name.into(), size * at, datatype)),
        );
        Self { step: size * fields.len(), fields, height: 1, ..Self::default() }
    }

    pub fn of(points: &[Point]) -> Self {
        let row = |&Point { position: [x, y, z], time, intensity, .. }: &Point| {
            [x, y, z, intensity, time].map(f32::to_le_bytes)
        };
        let data = Vec::from_iter(points.iter().map(row)).into_flattened().into_flattened();
        Self { data, ..Self::uniform(["x", "y", "z", "intensity", "time"], FLOAT32, 4) }
    }
}
