//! From metres to voxels and tiles, and back.

use std::ops::Range;

use super::error::{MapError, require};

/// A tile's place in the map: `floor(p / tile_size)` on each axis.
pub type TileIndex = [i32; 3];

/// A voxel's place in the map: `floor(p / resolution)` on each axis.
pub(super) type Voxel = [i32; 3];

/// A box of voxels.
pub(super) type Span = [Range<i32>; 3];

/// Voxel indices stay below this, so that sums of them cannot overflow. It is 53,000 km at 5 cm.
pub(super) const MAX_INDEX: f64 = (1 << 30) as f64;

/// Files hold 16-bit keys, which must tell the voxels of one tile apart.
const MAX_TILE_VOXELS: f64 = 32768.0;

/// A box with its faces along the world's axes. A face may be at infinity.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Region {
    /// The lowest corner, m.
    pub min: [f64; 3],
    /// The highest corner, m.
    pub max: [f64; 3],
}

impl Region {
    /// All of space.
    pub const EVERYWHERE: Self = Self { min: [f64::NEG_INFINITY; 3], max: [f64::INFINITY; 3] };

    /// All heights, up to `reach` from `centre` along x and y.
    #[cfg(feature = "bag")]
    pub(crate) fn column_around([x, y, _]: [f64; 3], reach: f64) -> Self {
        Self { min: [x - reach, y - reach, f64::NEG_INFINITY], max: [x + reach, y + reach, f64::INFINITY] }
    }
}

/// The two sizes that a map keeps for life.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Grid {
    pub resolution: f64,
    pub tile_size: f64,
}

impl Grid {
    pub fn validate(&self) -> Result<(), MapError> {
        require(self.resolution.is_normal() && self.resolution > 0.0, "occupancy.resolution", "above 0")?;
        let fits = (1.0..=MAX_TILE_VOXELS).contains(&(self.tile_size / self.resolution));
        require(fits, "outofcore.tile_size", &format!("from 1 to {MAX_TILE_VOXELS} times the resolution"))
    }

    /// `None` if `point` is not finite, or absurdly far away.
    #[inline(always)]
    pub fn voxel_at(&self, point: [f64; 3]) -> Option<Voxel> {
        let index = point.map(|x| (x / self.resolution).floor());
        index.iter().all(|i| i.abs() < MAX_INDEX).then(|| index.map(whole))
    }

    /// The voxel at the argument `name`, which must have one.
    pub fn require_voxel(&self, point: [f64; 3], name: &'static str) -> Result<Voxel, MapError> {
        let expected = || format!("a position within {MAX_INDEX} voxels of zero, not {point:?}");
        self.voxel_at(point).ok_or_else(|| MapError::Invalid { name, expected: expected() })
    }

    #[inline(always)]
    pub fn centre(&self, voxel: Voxel) -> [f64; 3] {
        voxel.map(|i| (f64::from(i) + 0.5) * self.resolution)
    }

    #[inline]
    pub fn tile_at(&self, point: [f64; 3]) -> TileIndex {
        point.map(|x| (x / self.tile_size).floor() as i32)
    }

    /// A voxel belongs to the tile of its centre.
    #[inline]
    pub fn tile_of(&self, voxel: Voxel) -> TileIndex {
        self.tile_at(self.centre(voxel))
    }

    /// Whether a point can fall in this tile.
    pub fn reaches(&self, tile: TileIndex) -> bool {
        let limit = MAX_INDEX + MAX_TILE_VOXELS;
        tile.iter().all(|&i| (f64::from(i) * self.tile_size / self.resolution).abs() <= limit)
    }

    /// The cube that `tile` covers.
    pub fn tile_region(&self, tile: TileIndex) -> Region {
        let corner = |step: f64| tile.map(|i| (f64::from(i) + step) * self.tile_size);
        Region { min: corner(0.0), max: corner(1.0) }
    }

    /// The voxels that belong to `tile`.
    pub fn tile_span(&self, tile: TileIndex) -> Span {
        let first =
            |i: i32| self.first_voxel(f64::from(i) * self.tile_size, |v| self.tile_of([v; 3])[0] >= i);
        tile.map(|i| first(i)..first(i + 1))
    }

    /// The voxels that the files of `tile` may hold. Programs that file a voxel by the point that hit it,
    /// not by its centre, go one over.
    pub fn stored_span(&self, tile: TileIndex) -> Span {
        self.tile_span(tile).map(|range| range.start - 1..range.end + 1)
    }

    /// The voxels whose centres lie in `region`.
    pub fn region_span(&self, region: &Region) -> Span {
        std::array::from_fn(|axis| {
            let (min, max) = (region.min[axis], region.max[axis]);
            let centre = |v| self.centre([v; 3])[0];
            self.first_voxel(min, |v| centre(v) >= min)..self.first_voxel(max, |v| centre(v) > max)
        })
    }

    /// The first voxel that is `past` a face near `position`. Asking beats rounding it differently here.
    fn first_voxel(&self, position: f64, past: impl Fn(i32) -> bool) -> i32 {
        let limit = 1.5 * MAX_INDEX;
        let near = (position / self.resolution).clamp(-limit, limit) as i32;
        (near - 2..near + 2).find(|&voxel| past(voxel)).unwrap_or(near + 2)
    }
}

/// The nearest integer to `x`, which must fit. Unlike `as`, which saturates, this is one addition.
#[inline(always)]
pub(super) fn whole(x: f64) -> i32 {
    // From 2^52 up, the last bit of an f64 counts ones.
    (x + 1.5 * (1_u64 << 52) as f64).to_bits() as i32
}

/// The voxels that are in both spans; `None` if there are none.
pub(super) fn overlap(a: &Span, b: &Span) -> Option<Span> {
    let both: Span = std::array::from_fn(|i| a[i].start.max(b[i].start)..a[i].end.min(b[i].end));
    both.iter().all(|range| !range.is_empty()).then_some(both)
}

/// The least span that holds all of `spans`.
pub(super) fn hull(spans: impl Iterator<Item = Span>) -> Option<Span> {
    spans.reduce(|a, b| std::array::from_fn(|i| a[i].start.min(b[i].start)..a[i].end.max(b[i].end)))
}

/// Every index from `low` to `high`, both included.
#[inline]
pub(super) fn between(low: [i32; 3], high: [i32; 3]) -> impl Iterator<Item = [i32; 3]> {
    (low[0]..=high[0])
        .flat_map(move |x| (low[1]..=high[1]).flat_map(move |y| (low[2]..=high[2]).map(move |z| [x, y, z])))
}

/// The cubes of `2^level` voxels a side that `span` meets.
pub(super) fn cubes(span: &Span, level: u32) -> impl Iterator<Item = [i32; 3]> + use<> {
    let corner = |of: fn(&Range<i32>) -> i32| span.each_ref().map(|range| of(range) >> level);
    between(corner(|range| range.start), corner(|range| range.end - 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tiles_span_holds_just_the_voxels_whose_centres_are_in_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let resolution = f64::from(rng.u8(1..50)) / 100.0;
            let grid = Grid { resolution, tile_size: f64::from(rng.u8(1..50)) / 2.0 };
            let tile = rng.i32(-100_000..100_000);
            let [span, ..] = grid.tile_span([tile; 3]);
            let tile_of = |voxel| grid.tile_of([voxel; 3])[0];
            assert!(tile_of(span.start - 1) < tile && tile_of(span.start) >= tile);
            assert!(tile_of(span.end - 1) <= tile && tile_of(span.end) > tile);
        }
    }
}
