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
    /// The greatest range at which a point can be matched, m. A selected tile reaches past the radius by up to its
    /// diagonal. A keyframe that is filed by its pose is used whole.
    pub(super) fn reach(&self) -> f64 {
        let tile_diagonal = 3.0_f64.sqrt() * self.local_map.tile_size;
        match self.local_map.tile_assignment {
            TileAssignment::Point => self.local_map.local_map_radius + tile_diagonal,
            TileAssignment::Pose => f64::INFINITY,
        }
    }
}
