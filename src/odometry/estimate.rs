//! What the odometry says about one scan.

use crate::geometry::{Pose, Timestamp};

/// The state at the end of one scan.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The scan's end, on the LiDAR's clock.
    pub time: Timestamp,
    /// The LiDAR's pose. The world's z points up when there is an IMU.
    pub world_from_lidar: Pose,
    /// Covariance of that pose against the local map: position (m), then rotation (rad), both along
    /// the world's axes. It does not include the map's own drift.
    pub covariance: [[f64; 6]; 6],
    /// Of the LiDAR's origin, along the world's axes, m/s.
    pub velocity: [f64; 3],
    /// Along the LiDAR's axes, rad/s.
    pub angular_velocity: [f64; 3],
    /// Along the IMU's axes, rad/s.
    pub gyro_bias: [f64; 3],
    /// Along the IMU's axes, m/s².
    pub accel_bias: [f64; 3],
    /// The IMU did not cover this scan.
    pub lidar_only: bool,
    /// The scan was added to the local map.
    pub keyframe: bool,
    /// The scan fitted the map. If not, the pose is a prediction and the scan belongs in no map.
    pub trusted: bool,
    /// The scene left a direction of travel unconstrained.
    pub weak_geometry: bool,
    /// The share of the sampled points that lie on a mapped surface, 0 to 1.
    pub matched_share: f64,
    /// Their RMS distance from it, m.
    pub residual: f64,
}
