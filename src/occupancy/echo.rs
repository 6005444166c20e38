//! The measurements of a scan, from metres to voxels.

use super::grid::{MAX_INDEX, Voxel, whole};
use super::options::MapOptions;
use super::rays::{BATCH, Positions, lane_of};

/// One measurement, in the world's frame.
pub(super) struct Echo {
    /// Where the sensor was. It must lie within `max_range` of the scan's origin.
    pub from: [f64; 3],
    pub point: [f64; 3],
    /// 0 to 1; `None` if the echo is so dim that it is a miss.
    pub brightness: Option<f64>,
    /// How much of the way to the point counts as crossed, 0 to 1.
    pub ray_share: f64,
}

/// Echoes field by field, for SIMD.
#[derive(Default)]
pub(super) struct EchoBatch {
    pub len: usize,
    /// The sensor and the point, m; after `locate`, the two ends of the ray.
    pub from: Positions,
    pub to: Positions,
    pub brightness: [Option<f64>; BATCH],
    ray_share: [f64; BATCH],
    pub voxel: [[i32; BATCH]; 3],
    pub is_in_range: [bool; BATCH],
}

impl EchoBatch {
    /// Takes the next echoes. Returns false if there are none.
    #[inline(always)]
    pub fn fill(&mut self, echoes: &mut impl Iterator<Item = Echo>) -> bool {
        self.len = 0;
        for (lane, echo) in (0..BATCH).zip(echoes) {
            for axis in 0..3 {
                self.from[axis][lane] = echo.from[axis];
                self.to[axis][lane] = echo.point[axis];
            }
            self.brightness[lane] = echo.brightness;
            self.ray_share[lane] = echo.ray_share;
            self.len = lane + 1;
        }
        self.len > 0
    }

    /// Finds each point's voxel, and each ray's ends in voxels from `corner`. A wild point's ray has no
    /// length.
    #[inline(always)]
    pub fn locate(&mut self, corner: Voxel, options: &MapOptions) {
        let (per_metre, reach) = (1.0 / options.resolution, options.max_range / options.resolution);
        for lane in 0..BATCH {
            let (mut from, mut to) = (lane_of(&self.from, lane), lane_of(&self.to, lane));
            let (mut is_sane, mut range_squared) = (lane < self.len, 0.0);
            for axis in 0..3 {
                // Divided as in `Grid::voxel_at`, so that queries find the same voxel.
                let index = to[axis] / options.resolution;
                is_sane &= index.floor().abs() < MAX_INDEX;
                self.voxel[axis][lane] = whole(index.floor());
                from[axis] = from[axis] * per_metre - f64::from(corner[axis]);
                to[axis] = index - f64::from(corner[axis]);
                range_squared += (to[axis] - from[axis]).powi(2);
            }
            let share_in_range = reach / range_squared.sqrt();
            self.is_in_range[lane] = is_sane & (share_in_range >= 1.0);
            let spared = 1.0 - self.ray_share[lane].min(share_in_range);
            for axis in 0..3 {
                self.from[axis][lane] = if is_sane { from[axis] } else { 0.0 };
                self.to[axis][lane] = if is_sane { to[axis] - spared * (to[axis] - from[axis]) } else { 0.0 };
            }
        }
    }
}
