//! Carries the state and its covariance through one sweep.
//!
//! The scan will correct the pose at three *knots*: the sweep's start, middle and end. So the
//! prediction also keeps how the errors at those instants vary with each other and with the final
//! state. With an IMU they are tightly bound; without one, the same solve finds the motion within
//! the sweep.

use std::ops::AddAssign;

use nalgebra::{Isometry3, Matrix3, SMatrix, UnitQuaternion, Vector3, Vector6};

use super::imu::mean_reading;
use super::noise::Noise;
use super::path::{KNOT_ERRORS, KnotMatrix, Knots, SLICES, SweepPath};
use super::state::*;
use crate::geometry::{Eigen, ImuMeasurement, SteadyTime};
use crate::matching::GuessError;

/// The variance of the angular rate when the gyro stops, (rad/s)².
const LAST_RATE_VARIANCE: f64 = 0.01;
/// How far the biases wander in a second: rad/s and m/s².
const GYRO_BIAS_WALK: f64 = 1e-4;
const ACCEL_BIAS_WALK: f64 = 2e-3;
/// The map tilts and shifts a little as it grows, which the body sees as these walks: m/s², m/s² for each m/s
/// of speed, and m.
const GRAVITY_WALK: f64 = 1e-3;
const GRAVITY_WALK_BY_SPEED: f64 = 1.5e-4;
const POSITION_WALK: f64 = 1e-3;

/// A real sweep does not quite go on from the last: a driver's azimuths may span a little over a turn, and its
/// stamps jitter. With no gyro to outvote it, that would pass for a steady turn. So the pose may jump at the
/// seam by about this, rad, and by the way made in these seconds.
const SEAM_ROTATION: f64 = 0.003;
const SEAM_SECONDS: f64 = 0.003;

/// What drives the prediction.
#[derive(Debug, Clone, Copy)]
pub(super) enum Motion<'a> {
    Inertial(&'a [ImuMeasurement], Noise),
    /// No accelerometer: the acceleration is the linear noise.
    GyroOnly(&'a [ImuMeasurement], Noise),
    /// No IMU: the acceleration and the angular acceleration are this noise.
    ConstantVelocity(Noise),
}

impl Motion<'_> {
    pub fn has_gyro(&self) -> bool {
        !matches!(self, Self::ConstantVelocity(_))
    }

    pub fn has_accelerometer(&self) -> bool {
        matches!(self, Self::Inertial(..))
    }
}

#[derive(Debug, Clone)]
pub(super) struct Prediction {
    /// At the sweep's end.
    pub state: State,
    pub covariance: Covariance,
    pub path: SweepPath,
    pub knot_covariance: KnotMatrix,
    /// Between the final state's errors and the knots'.
    pub cross_covariance: SMatrix<f64, ERRORS, KNOT_ERRORS>,
    pub has_gyro: bool,
}

/// Longest step between sweeps, s.
const GAP_STEP: f64 = 0.01;
const MAX_GAP_STEPS: f64 = 10_000.0;

pub(super) fn predict(
    state: &State,
    covariance: &Covariance,
    motion: Motion,
    (start, end): (SteadyTime, SteadyTime),
) -> Prediction {
    let mut prediction = Prediction {
        state: state.clone(),
        covariance: *covariance,
        path: SweepPath::default(),
        knot_covariance: KnotMatrix::zeros(),
        cross_covariance: SMatrix::zeros(),
        has_gyro: motion.has_gyro(),
    };
    let gap = start.since(state.time);
    let steps = (gap.abs() / GAP_STEP).ceil().min(MAX_GAP_STEPS);
    for step in 1..=steps as usize {
        let increment = advance(&mut prediction.state, motion, state.time.plus(gap * step as f64 / steps));
        prediction.propagate(motion, &increment);
    }
    if !motion.has_gyro() {
        add_variance(&mut prediction.covariance, ROTATION, SEAM_ROTATION.powi(2));
        add_variance(&mut prediction.covariance, POSITION, (SEAM_SECONDS * state.velocity.norm()).powi(2));
    }
    prediction.path.poses[0] = prediction.state.world_from_body;
    prediction.mark_knot(0);
    for knot in 1..3 {
        let mut half = Increment::default();
        for slice in (knot - 1) * SLICES / 2 + 1..=knot * SLICES / 2 {
            let time = end.plus(end.since(start) * (slice as f64 / SLICES as f64 - 1.0));
            half.extend(&advance(&mut prediction.state, motion, time));
            prediction.path.poses[slice] = prediction.state.world_from_body;
        }
        prediction.propagate(motion, &half);
        prediction.mark_knot(knot);
    }
    prediction
}

/// Integrals over a stretch of time, which decide how errors spread in it.
#[derive(Debug, Default)]
struct Increment {
    seconds: f64,
    /// The integral of `world_from_body`'s rotation matrix.
    attitude: Matrix3<f64>,
    /// The integral of the specific force, in the world's frame.
    force: Vector3<f64>,
    /// The integral of the angular rate, in the world's frame.
    turn: Vector3<f64>,
}

impl Increment {
    fn extend(&mut self, next: &Self) {
        self.seconds += next.seconds;
        self.attitude += next.attitude;
        self.force += next.force;
        self.turn += next.turn;
    }
}

/// One step of dead reckoning, by the midpoint rule.
fn advance(state: &mut State, motion: Motion, to: SteadyTime) -> Increment {
    let seconds = to.since(state.time);
    let rotation = state.world_from_body.rotation;
    let mut reading = None;
    if let Motion::Inertial(samples, _) | Motion::GyroOnly(samples, _) = motion {
        let (accel, gyro) = mean_reading(samples, state.time.min(to), state.time.max(to));
        state.rate = rotation * (gyro - state.gyro_bias);
        reading = motion.has_accelerometer().then(|| accel - state.accel_bias);
    }
    let half_turn = UnitQuaternion::from_scaled_axis(state.rate * seconds / 2.0);
    let attitude = (half_turn * rotation).to_rotation_matrix().into_inner();
    let force = reading.map_or(-state.gravity, |accel| attitude * accel);
    let gain = (force + state.gravity) * seconds;
    state.world_from_body.rotation = half_turn * half_turn * rotation;
    state.world_from_body.translation.vector += (state.velocity + gain / 2.0) * seconds;
    state.velocity += gain;
    state.time = to;
    Increment { seconds, attitude: attitude * seconds, force: force * seconds, turn: state.rate * seconds }
}

impl Prediction {
    /// Given the knots' corrections and their new covariance, the rest of the state follows by regression.
    pub fn corrected(&self, knots: &Knots, covariance: &KnotMatrix, prior_information: &KnotMatrix) -> Self {
        let gain = self.cross_covariance * prior_information;
        let mut posterior = Self { path: self.path.corrected(knots), state: self.state.clone(), ..*self };
        posterior.state.correct(&(gain * knots));
        posterior.covariance -= gain * (self.knot_covariance - covariance) * gain.transpose();
        posterior.covariance.fill_upper_triangle_with_lower_triangle();
        posterior
    }

    /// The prediction, given a measurement of the pose in the middle of the sweep.
    pub fn given_middle(&self, world_from_body: &Isometry3<f64>, deviation: GuessError) -> Option<Self> {
        let (mut prior, middle) = (self.clone(), self.path.middle());
        let turn = (world_from_body.rotation / middle.rotation).scaled_axis();
        let shift = world_from_body.translation.vector - middle.translation.vector;
        let innovation = Vector6::from_iterator(turn.iter().chain(&shift).copied());
        // The covariance may have been too small to reach it. So the whole sweep may also be offset that way.
        let offset = innovation * innovation.transpose() / 9.0;
        prior.covariance.fixed_view_mut::<6, 6>(0, 0).add_assign(offset);
        for column in [0, 6, 12] {
            prior.cross_covariance.fixed_view_mut::<6, 6>(0, column).add_assign(offset);
            for row in [0, 6, 12] {
                prior.knot_covariance.fixed_view_mut::<6, 6>(row, column).add_assign(offset);
            }
        }
        let with_knots = prior.knot_covariance.fixed_columns::<6>(6).into_owned();
        let with_state = prior.cross_covariance.fixed_columns::<6>(6).into_owned();
        let inverse = (with_knots.fixed_rows::<6>(6) + deviation.covariance()).cholesky()?.inverse();
        prior.path = prior.path.corrected(&(with_knots * inverse * innovation));
        prior.state.correct(&(with_state * inverse * innovation));
        prior.covariance -= with_state * inverse * with_state.transpose();
        prior.cross_covariance -= with_state * inverse * with_knots.transpose();
        prior.knot_covariance -= with_knots * inverse * with_knots.transpose();
        Some(prior)
    }

    /// The deviations of the pose in the middle of the sweep, each along its worst axis.
    pub fn deviation(&self) -> GuessError {
        let worst =
            |at: usize| Eigen::of(&self.knot_covariance.fixed_view::<3, 3>(at, at).into()).values[2].sqrt();
        GuessError { rotation: worst(6), position: worst(9) }
    }

    fn mark_knot(&mut self, knot: usize) {
        let with_pose = self.covariance.fixed_columns::<6>(ROTATION);
        self.cross_covariance.fixed_columns_mut::<6>(6 * knot).copy_from(&with_pose);
        let with_earlier_knots = self.cross_covariance.fixed_rows::<6>(ROTATION);
        self.knot_covariance.fixed_rows_mut::<6>(6 * knot).copy_from(&with_earlier_knots);
        self.knot_covariance.fill_upper_triangle_with_lower_triangle();
    }

    /// `P ← F P Fᵀ + Q`.
    fn propagate(&mut self, motion: Motion, increment: &Increment) {
        transition(&mut self.cross_covariance, motion, increment);
        transition(&mut self.covariance, motion, increment);
        self.covariance.transpose_mut();
        transition(&mut self.covariance, motion, increment);

        let (covariance, seconds) = (&mut self.covariance, increment.seconds.abs());
        match motion {
            Motion::Inertial(_, noise) | Motion::GyroOnly(_, noise) => {
                add_variance(covariance, ROTATION, noise.angular * seconds);
                add_random_walk(covariance, (POSITION, VELOCITY), noise.linear, seconds);
                covariance.fixed_rows_mut::<3>(RATE).fill(0.0);
                covariance.fixed_columns_mut::<3>(RATE).fill(0.0);
                self.cross_covariance.fixed_rows_mut::<3>(RATE).fill(0.0);
                add_variance(covariance, RATE, LAST_RATE_VARIANCE);
            }
            Motion::ConstantVelocity(noise) => {
                add_random_walk(covariance, (ROTATION, RATE), noise.angular, seconds);
                add_random_walk(covariance, (POSITION, VELOCITY), noise.linear, seconds);
            }
        }
        add_variance(covariance, GYRO_BIAS, GYRO_BIAS_WALK.powi(2) * seconds);
        add_variance(covariance, ACCEL_BIAS, ACCEL_BIAS_WALK.powi(2) * seconds);
        // Gravity and its drift take the same steps.
        let walk = GRAVITY_WALK.powi(2) + GRAVITY_WALK_BY_SPEED.powi(2) * self.state.velocity.norm_squared();
        for (row, column) in [
            (GRAVITY, GRAVITY),
            (GRAVITY, GRAVITY_DRIFT),
            (GRAVITY_DRIFT, GRAVITY),
            (GRAVITY_DRIFT, GRAVITY_DRIFT),
        ] {
            (0..3).for_each(|axis| covariance[(row + axis, column + axis)] += walk * seconds);
        }
        add_variance(covariance, POSITION, POSITION_WALK.powi(2) * seconds);
    }
}

/// Multiplies `errors` by the transition matrix `F`, whose few blocks are applied one by one.
fn transition<const N: usize>(errors: &mut SMatrix<f64, ERRORS, N>, motion: Motion, increment: &Increment) {
    let seconds = increment.seconds;
    for mut column in errors.column_iter_mut() {
        let part = |at: usize| column.fixed_rows::<3>(at).into_owned();
        let (turn, gain) = match motion {
            Motion::Inertial(..) => {
                let turn = -increment.attitude * part(GYRO_BIAS);
                let tilted = (part(ROTATION) + turn / 2.0).cross(&increment.force);
                (turn, tilted - increment.attitude * part(ACCEL_BIAS) + part(GRAVITY) * seconds)
            }
            Motion::GyroOnly(..) => (-increment.attitude * part(GYRO_BIAS), Vector3::zeros()),
            Motion::ConstantVelocity(_) => {
                (part(RATE) * seconds + increment.turn.cross(&part(ROTATION)), Vector3::zeros())
            }
        };
        let shift = (part(VELOCITY) + gain / 2.0) * seconds;
        for (at, change) in [(ROTATION, turn), (POSITION, shift), (VELOCITY, gain)] {
            let mut rows = column.fixed_rows_mut::<3>(at);
            rows += change;
        }
    }
}

/// Adds white noise of spectral `density` to a rate, and so to its integral.
fn add_random_walk(
    covariance: &mut Covariance,
    (integral, rate): (usize, usize),
    density: f64,
    seconds: f64,
) {
    add_variance(covariance, rate, density * seconds);
    add_variance(covariance, integral, density * seconds.powi(3) / 3.0);
    for axis in 0..3 {
        covariance[(integral + axis, rate + axis)] += density * seconds * seconds / 2.0;
        covariance[(rate + axis, integral + axis)] += density * seconds * seconds / 2.0;
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::SVector;

    use super::*;

    #[test]
    fn errors_spread_as_dead_reckoning_spreads_them() {
        let at = SteadyTime::from_seconds;
        let samples = [ImuMeasurement { time: at(0.0), accel: [1.0, -2.0, 9.0], gyro: [0.3, -0.5, 0.8] }];
        let state = State {
            velocity: Vector3::x(),
            gravity: Vector3::z() * -9.8,
            rate: Vector3::y() / 4.0,
            ..State::default()
        };
        for motion in [
            Motion::Inertial(&samples, Noise::default()),
            Motion::GyroOnly(&samples, Noise::default()),
            Motion::ConstantVelocity(Noise::default()),
        ] {
            let after = |state: &State, covariance: &Covariance| {
                predict(state, covariance, motion, (at(0.02), at(0.12)))
            };
            let plain = after(&state, &Covariance::zeros());
            for index in 0..ERRORS {
                let error = SVector::<f64, ERRORS>::from_fn(|row, _| f64::from(row == index));
                let mut wrong = state.clone();
                wrong.correct(&(error * 1e-6));
                let [right, wrong] =
                    [&plain, &after(&wrong, &Covariance::zeros())].map(|it| it.state.world_from_body);
                let (turn, shift) = (
                    (wrong.rotation / right.rotation).scaled_axis(),
                    wrong.translation.vector - right.translation.vector,
                );
                let numeric = SVector::<f64, 6>::from_iterator(turn.iter().chain(&shift).map(|x| x * 1e6));
                let spread =
                    after(&state, &(error * error.transpose())).knot_covariance - plain.knot_covariance;
                let expected = numeric * numeric.transpose();
                assert!(
                    (spread.fixed_view::<6, 6>(12, 12) - expected).norm() <= 0.04 * expected.norm() + 1e-9,
                    "error {index}"
                );
            }
        }
    }
}
