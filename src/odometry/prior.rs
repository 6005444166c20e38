//! Another system's poses, as one more guess of the state at a sweep's start.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use super::state::{Covariance, POSITION, RATE, ROTATION, State, VELOCITY, add_variance};
use super::thin_scan::ThinScan;

/// How far another system's step from one scan to the next may be off: m, a share of the step's length, and rad.
const STEP_ERROR: f64 = 0.03;
const SCALE_ERROR: f64 = 0.03;
const TURN_ERROR: f64 = 0.005;
/// How far its velocities may be off: m/s and rad/s.
const VELOCITY_ERROR: f64 = 0.5;
const RATE_ERROR: f64 = 0.1;

/// What another system says of the LiDAR in the middle of a sweep.
#[derive(Debug, Clone, Copy)]
pub(super) struct Prior {
    /// In a frame of that system's own.
    pub pose: Isometry3<f64>,
    /// Along the LiDAR's axes: m/s and rad/s.
    pub velocity: Vector3<f64>,
    pub rate: Vector3<f64>,
}

impl Prior {
    /// Moves the filter to the start of `scan` as this prior has it. `world_from_prior` held at the last scan.
    pub fn advance(
        &self,
        (state, covariance): (&mut State, &mut Covariance),
        world_from_prior: &Isometry3<f64>,
        body_from_lidar: &Isometry3<f64>,
        scan: &ThinScan,
    ) {
        let world_from_lidar = world_from_prior * self.pose;
        let mut body = world_from_lidar * body_from_lidar.inverse();
        let step = (body.translation.vector - state.world_from_body.translation.vector).norm();
        let lever = body.translation.vector - world_from_lidar.translation.vector;
        state.rate = world_from_lidar * self.rate;
        state.velocity = world_from_lidar * self.velocity + state.rate.cross(&lever);
        let half_sweep = scan.end.since(scan.start) / 2.0;
        body.translation.vector -= state.velocity * half_sweep;
        body.rotation = UnitQuaternion::from_scaled_axis(-state.rate * half_sweep) * body.rotation;
        body.rotation.renormalize();
        state.world_from_body = body;
        state.time = scan.start;

        add_variance(covariance, POSITION, (STEP_ERROR + SCALE_ERROR * step).powi(2));
        add_variance(covariance, ROTATION, TURN_ERROR.powi(2));
        for (at, deviation) in [(VELOCITY, VELOCITY_ERROR), (RATE, RATE_ERROR)] {
            covariance.fixed_rows_mut::<3>(at).fill(0.0);
            covariance.fixed_columns_mut::<3>(at).fill(0.0);
            add_variance(covariance, at, deviation * deviation);
        }
    }
}
