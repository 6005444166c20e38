//! The measurements of a scan, from metres to voxels.

use super::grid::{MAX_INDEX, Voxel, whole};
use super::options::MapOptions;
use super::rays::{BATCH, Positions, lane_of};

/// What took a scan. It decides which echoes cast a ray, and how far that goes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sensor {
    /// Every echo casts a ray, all the way.
    Any,
    /// Every echo casts a ray, which spares the ground. Gaps between rays would stay, and never be cleared.
    LidarAtRest,
    /// Only the first hit in each voxel casts a ray, and the small gaps that this leaves in the air are closed.
    MovingLidar,
}

/// One scan, in the world's frame.
pub(super) struct Echoes<'a> {
    pub sensor: Sensor,
    /// Where the sensor was in the middle of the sweep, and how far it went: at most `max_range`. Metres.
    pub origin: [f64; 3],
    pub travel: [f64; 3],
    pub points: &'a [[f64; 3]],
    /// From -0.5 to 0.5 through the sweep. There may be fewer than points.
    pub phases: &'a [f32],
    /// Each point's brightness, 0 to 1; or [`DIM`].
    pub brightness: Vec<f64>,
}

/// The brightness of an echo that is a miss.
pub(super) const DIM: f64 = -1.0;

/// The voxels of a batch of echoes, field by field for SIMD.
#[derive(Default)]
pub(super) struct Located {
    pub voxel: [[i32; BATCH]; 3],
    /// The point is finite, and not absurdly far away.
    pub is_sane: [bool; BATCH],
    pub is_in_range: [bool; BATCH],
}

impl Echoes<'_> {
    /// `points` are at most a batch.
    #[inline(always)]
    pub fn locate(&self, points: &[[f64; 3]], options: &MapOptions, located: &mut Located) {
        let mut positions = Positions::default();
        for (lane, point) in (0..BATCH).zip(points) {
            [positions[0][lane], positions[1][lane], positions[2][lane]] = *point;
        }
        for lane in 0..BATCH {
            let (mut is_sane, mut range_squared) = (true, 0.0);
            for (axis, position) in lane_of(&positions, lane).into_iter().enumerate() {
                // Divided as in `Grid::voxel_at`, so that queries find the same voxel.
                let index = (position / options.resolution).floor();
                is_sane &= index.abs() < MAX_INDEX;
                located.voxel[axis][lane] = whole(index);
                range_squared += (position - self.origin[axis]).powi(2);
            }
            located.is_sane[lane] = is_sane;
            located.is_in_range[lane] = is_sane & (range_squared <= options.max_range.powi(2));
        }
    }

    /// The two ends of the rays of a batch of sane echoes, in voxels from `corner`. `shares` say how much of the way
    /// to each echo counts as crossed.
    #[inline(always)]
    pub fn rays(
        &self,
        (indices, shares): (&[usize], &[f32]),
        corner: Voxel,
        options: &MapOptions,
    ) -> [Positions; 2] {
        let ([mut from, mut to], [mut phases, mut ray_shares]) =
            ([Positions::default(); 2], [[0.0_f32; BATCH]; 2]);
        for (lane, (&index, &share)) in (0..BATCH).zip(indices.iter().zip(shares)) {
            [to[0][lane], to[1][lane], to[2][lane]] = self.points[index];
            phases[lane] = self.phases.get(index).copied().unwrap_or_default();
            ray_shares[lane] = share;
        }
        let (per_metre, reach) = (1.0 / options.resolution, options.max_range / options.resolution);
        for lane in 0..BATCH {
            let phase = if phases[lane].is_nan() { 0.0 } else { phases[lane].clamp(-0.5, 0.5) };
            let mut range_squared = 0.0;
            for axis in 0..3 {
                let sensor = self.origin[axis] + f64::from(phase) * self.travel[axis];
                from[axis][lane] = sensor * per_metre - f64::from(corner[axis]);
                to[axis][lane] = to[axis][lane] / options.resolution - f64::from(corner[axis]);
                range_squared += (to[axis][lane] - from[axis][lane]).powi(2);
            }
            let spared = 1.0 - f64::from(ray_shares[lane]).min(reach / range_squared.sqrt());
            for axis in 0..3 {
                to[axis][lane] -= spared * (to[axis][lane] - from[axis][lane]);
            }
        }
        [from, to]
    }
}
