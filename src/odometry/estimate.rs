//! What the odometry says about one scan.

use nalgebra::{Isometry3, Matrix3, Matrix6, Vector3};

use super::budget::ErrorBudget;
use super::noise::gyro_variance;
use super::state::{GYRO_BIAS, POSITION, RATE, ROTATION, State, VELOCITY};
use super::tracker::{Tracked, Tracker};
use crate::geometry::{ImuMeasurement, Pose, Timestamp};

/// The state at the end of one scan.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The scan's end, on the LiDAR's clock.
    pub time: Timestamp,
    /// The LiDAR's pose. The world's z points up when there is an IMU.
    pub world_from_lidar: Pose,
    /// Covariance of that pose: position (m), then rotation (rad), both along the world's axes. It includes
    /// the drift of stretches that left a direction open, but not the slow drift of a well-matched map.
    pub covariance: [[f64; 6]; 6],
    /// The velocity of the LiDAR's origin, along the world's axes, m/s.
    pub velocity: [f64; 3],
    /// Along the LiDAR's axes, rad/s.
    pub angular_velocity: [f64; 3],
    /// Covariance of `velocity`, along the world's axes.
    pub velocity_covariance: [[f64; 3]; 3],
    /// The variance of each part of `angular_velocity`.
    pub angular_velocity_variance: f64,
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
    /// The RMS distance of the matched points from their surfaces, m.
    pub residual: f64,
    /// An estimate from above of the position's error, slow drift included, m.
    pub error_bound: f64,
}

impl Estimate {
    /// Takes the pose, its covariance and the velocity into another frame.
    pub fn transform(&mut self, other_from_world: &Pose) {
        let rotation = other_from_world.isometry().rotation.to_rotation_matrix();
        let both = nalgebra::Matrix2::identity().kronecker(rotation.matrix());
        self.world_from_lidar = *other_from_world * self.world_from_lidar;
        self.covariance = (both * Matrix6::from(self.covariance) * both.transpose()).symmetric_part().into();
        self.velocity = (rotation * Vector3::from(self.velocity)).into();
        self.velocity_covariance =
            (rotation * Matrix3::from(self.velocity_covariance) * rotation.inverse()).into();
    }

    /// Moves the tracker's state from the body to the LiDAR.
    pub(super) fn new(
        time: Timestamp,
        tracker: &Tracker,
        (tracked, imu): (&Tracked, &[ImuMeasurement]),
        body_from_lidar: &Isometry3<f64>,
        budget: &ErrorBudget,
    ) -> Self {
        let State { world_from_body, velocity, gyro_bias, accel_bias, rate, .. } = tracker.state;
        let world_from_lidar = world_from_body * body_from_lidar;
        let lever = world_from_body * body_from_lidar.translation.vector;
        // From the body's (rotation, position) errors to the LiDAR's (position, rotation).
        let mut jacobian = Matrix6::zeros();
        jacobian.fixed_view_mut::<3, 3>(0, ROTATION).copy_from(&-lever.cross_matrix());
        jacobian.fixed_view_mut::<3, 3>(0, POSITION).fill_with_identity();
        jacobian.fixed_view_mut::<3, 3>(3, ROTATION).fill_with_identity();
        let mut covariance = jacobian * tracker.covariance.fixed_view::<6, 6>(0, 0) * jacobian.transpose();
        let mut of_position = covariance.fixed_view_mut::<3, 3>(0, 0);
        of_position += budget.in_map;
        let fit = tracked.fit.unwrap_or_default();
        let block = |at: usize| tracker.covariance.fixed_view::<3, 3>(at, at).into_owned();
        let angular_velocity_variance = if tracked.lidar_only {
            block(RATE).trace() / 3.0
        } else {
            block(GYRO_BIAS).trace() / 3.0 + gyro_variance(imu)
        };
        let of_lever = lever.cross_matrix() * lever.cross_matrix().transpose() * angular_velocity_variance;
        Self {
            velocity_covariance: (block(VELOCITY) + of_lever).symmetric_part().into(),
            angular_velocity_variance,
            time,
            world_from_lidar: Pose::from_isometry(&world_from_lidar),
            covariance: covariance.symmetric_part().into(),
            velocity: (velocity + rate.cross(&lever)).into(),
            angular_velocity: world_from_lidar.inverse_transform_vector(&rate).into(),
            gyro_bias: gyro_bias.into(),
            accel_bias: accel_bias.into(),
            lidar_only: tracked.lidar_only,
            keyframe: tracked.keyframe_points.is_some(),
            trusted: tracked.trusted,
            weak_geometry: tracked.fit.is_some_and(|fit| fit.is_open()),
            matched_share: fit.overlap(),
            residual: fit.residual,
            error_bound: budget.bound(),
        }
    }
}
