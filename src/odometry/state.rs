//! What the filter estimates.
//!
//! Errors are additive, except that of the attitude: true = `Exp(δθ)` · estimate, with `δθ` along
//! the world's axes.

use nalgebra::{Isometry3, Matrix3, SMatrix, SVector, Vector3};

use crate::geometry::{STANDARD_GRAVITY, SteadyTime, perturbed};

/// Where each part's three errors begin. The pose comes first.
pub(super) const ROTATION: usize = 0;
pub(super) const POSITION: usize = 3;
pub(super) const VELOCITY: usize = 6;
pub(super) const GYRO_BIAS: usize = 9;
pub(super) const ACCEL_BIAS: usize = 12;
pub(super) const GRAVITY: usize = 15;
pub(super) const RATE: usize = 18;
pub(super) const GRAVITY_DRIFT: usize = 21;
pub(super) const ERRORS: usize = 24;

/// Gravity's strength varies over the Earth by about this, m/s².
const GRAVITY_VARIATION: f64 = 0.02;
/// An accelerometer that reads less than this has had gravity removed, m/s².
const LEAST_FORCE: f64 = 4.0;

pub(super) type Covariance = SMatrix<f64, ERRORS, ERRORS>;

/// The state of the body, whose frame is the IMU's.
#[derive(Debug, Clone, Default)]
pub(super) struct State {
    pub time: SteadyTime,
    pub world_from_body: Isometry3<f64>,
    /// In the world's frame, m/s.
    pub velocity: Vector3<f64>,
    pub gyro_bias: Vector3<f64>,
    pub accel_bias: Vector3<f64>,
    /// In the world's frame, m/s².
    pub gravity: Vector3<f64>,
    /// Angular rate in the world's frame, rad/s. Estimated only while there is no gyro to measure it.
    pub rate: Vector3<f64>,
    /// The part of `gravity` that comes from the map's drift in tilt since the start, m/s².
    pub gravity_drift: Vector3<f64>,
}

impl State {
    /// Sets gravity to oppose a specific `force` in the body's frame; to zero if the force holds none.
    pub fn find_gravity(&mut self, force: &Vector3<f64>) {
        let up = force.try_normalize(LEAST_FORCE).unwrap_or_default();
        self.gravity = self.world_from_body * up * -STANDARD_GRAVITY;
    }

    /// `None` without gravity.
    pub fn up(&self) -> Option<Vector3<f64>> {
        (-self.gravity).try_normalize(LEAST_FORCE)
    }

    /// Up, where the map began.
    pub fn first_up(&self) -> Option<Vector3<f64>> {
        (self.gravity_drift - self.gravity).try_normalize(LEAST_FORCE)
    }

    /// The rotation vector that would turn the map around the body back to how it lay at the start.
    pub fn levelling(&self) -> Vector3<f64> {
        self.up().map_or(Vector3::zeros(), |up| up.cross(&self.gravity_drift) / STANDARD_GRAVITY)
    }

    pub fn correct(&mut self, error: &SVector<f64, ERRORS>) {
        let part = |at: usize| error.fixed_rows::<3>(at).into_owned();
        self.world_from_body = perturbed(&self.world_from_body, part(ROTATION), part(POSITION));
        self.velocity += part(VELOCITY);
        self.gyro_bias += part(GYRO_BIAS);
        self.accel_bias += part(ACCEL_BIAS);
        self.gravity += part(GRAVITY);
        self.rate += part(RATE);
        self.gravity_drift += part(GRAVITY_DRIFT);
    }
}

/// Gravity's strength is known, and its direction only to `deviation` m/s² sideways.
pub(super) fn gravity_covariance(gravity: &Vector3<f64>, deviation: f64) -> Matrix3<f64> {
    let sideways =
        |down: Vector3<f64>| (Matrix3::identity() - down * down.transpose()) * deviation * deviation;
    gravity.try_normalize(LEAST_FORCE).map_or(Matrix3::zeros(), sideways)
        + Matrix3::from_diagonal_element(GRAVITY_VARIATION.powi(2))
}

/// Adds `variance` to each of the three errors that begin at `at`.
pub(super) fn add_variance(covariance: &mut Covariance, at: usize, variance: f64) {
    (at..at + 3).for_each(|i| covariance[(i, i)] += variance);
}
