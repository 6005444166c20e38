//! What the odometry is built with.

use crate::geometry::Pose;
use crate::local_map::{LocalMapOptions, TileAssignment};

#[derive(Debug, Clone, Copy)]
pub(crate) struct OdometryOptions {
    pub imu_from_lidar: Pose,
    /// If not, only the gyro is used.
    pub uses_accelerometer: bool,
    /// About this many points of each scan are matched.
    pub points_per_scan: usize,
    /// How many scans the start is solved from.
    pub start_scans: usize,
    /// Least and greatest range, m.
    pub range: [f32; 2],
    pub local_map: LocalMapOptions,
}

impl OdometryOptions {
    /// The greatest range at which a point can be matched, m. Tiles reach a little past the radius. Filed by its pose, a keyframe is used whole.
    pub(super) fn reach(&self) -> f64 {
        match self.local_map.tile_assignment {
            TileAssignment::Point => self.local_map.local_map_radius + self.local_map.tile_size,
            TileAssignment::Pose => f64::INFINITY,
        }
    }
}
