//! What the odometry is built with.

use crate::geometry::Pose;
use crate::local_map::LocalMapOptions;

#[derive(Debug, Clone, Copy)]
pub(crate) struct OdometryOptions {
    pub imu_from_lidar: Pose,
    /// If not, only the gyro is used.
    pub uses_accelerometer: bool,
    /// About this many points of each scan are matched.
    pub points_per_scan: usize,
    /// Least and greatest range, m.
    pub range: [f32; 2],
    pub local_map: LocalMapOptions,
}
