//! Fits the lever arm: the LiDAR's position in the IMU's frame.
//!
//! Over three poses, the second difference of the IMU's position is a weighted integral of its
//! acceleration, whatever its velocity. The IMU is at `lidar - world_from_imu · lever`, so this is
//! linear in the lever arm, the accelerometer's bias and gravity.

use nalgebra::{Isometry3, Matrix3, SMatrix, SVector, Vector3};

use super::gyro::Gyro;
use super::track::Track;
use super::turns::TurnFit;
use crate::geometry::{ImuSample, Timestamp};
use crate::odometry::mean_reading;

/// The three poses are this many scans apart.
const SCANS_APART: usize = 4;
/// Steps of the integral on each side of the middle pose.
const STEPS: usize = 40;
const FEWEST_RUNS: usize = 20;
/// Without the IMU the track slides in a bare corridor. Reweighting leaves such stretches out.
const REWEIGHTINGS: usize = 8;

/// The lever arm and its covariance, in metres along the IMU's axes.
pub(super) fn fit_lever(
    track: &Track,
    imu: &[ImuSample],
    turns: &TurnFit,
) -> Option<(Vector3<f64>, Matrix3<f64>)> {
    let gyro = Gyro::new(imu, turns.gyro_bias);
    let rows: Vec<_> = track.runs(SCANS_APART).filter_map(|run| equation(&run, imu, &gyro, turns)).collect();
    if rows.len() < FEWEST_RUNS {
        return None;
    }
    let (mut weights, mut found) = (vec![1.0; rows.len()], None);
    for _ in 0..REWEIGHTINGS {
        let mut hessian = SMatrix::<f64, 9, 9>::from_diagonal_element(1e-6);
        let mut gradient = SVector::<f64, 9>::zeros();
        for ((jacobian, value), &weight) in rows.iter().zip(&weights) {
            hessian += jacobian.transpose() * jacobian * weight;
            gradient += jacobian.transpose() * value * weight;
        }
        let inverse = hessian.cholesky()?.inverse();
        let solution = inverse * gradient;
        let squares =
            Vec::from_iter(rows.iter().map(|(jacobian, value)| (jacobian * solution - value).norm_squared()));
        let weighted: f64 = squares.iter().zip(&weights).map(|(square, weight)| square * weight).sum();
        let usual = (weighted / weights.iter().sum::<f64>()).max(1e-12);
        weights = squares.iter().map(|square| (1.0 + square / (8.0 * usual)).powi(-2)).collect();
        // Runs overlap, so each is only a part of an independent measurement.
        let variance = usual / 3.0 * SCANS_APART as f64;
        found = Some((solution.fixed_rows::<3>(0).into(), inverse.fixed_view::<3, 3>(0, 0) * variance));
    }
    found
}

/// `jacobian · (lever, bias, gravity) = value`, in m/s: the change from one mean velocity to the next.
fn equation(
    [before, (time, middle), after]: &[(Timestamp, Isometry3<f64>); 3],
    imu: &[ImuSample],
    gyro: &Gyro,
    turns: &TurnFit,
) -> Option<(SMatrix<f64, 3, 9>, Vector3<f64>)> {
    let world_from_imu = middle.rotation * turns.imu_from_lidar.inverse();
    let centre = time.plus(-turns.offset);
    let attitude = |seconds: f64| {
        Some((world_from_imu * gyro.turn(centre, centre.plus(seconds))?.0).to_rotation_matrix().into_inner())
    };
    let (mut by_lever, mut by_bias, mut by_gravity) = (Matrix3::zeros(), Matrix3::zeros(), 0.0);
    let mut value = Vector3::zeros();
    for (far_time, far) in [before, after] {
        let span = far_time.since(*time);
        value += (far.translation.vector - middle.translation.vector) / span.abs();
        by_lever += (attitude(span)? - attitude(0.0)?) / span.abs();
        for step in 0..STEPS {
            let [from, halfway, to] = [0.0, 0.5, 1.0].map(|part| (step as f64 + part) / STEPS as f64 * span);
            let weight = (1.0 - halfway / span) * span.abs() / STEPS as f64;
            let (force, _) = mean_reading(imu, centre.plus(from.min(to)), centre.plus(from.max(to)));
            let rotation = attitude(halfway)?;
            value -= rotation * force * weight;
            by_bias -= rotation * weight;
            by_gravity += weight;
        }
    }
    let mut jacobian = SMatrix::<f64, 3, 9>::zeros();
    jacobian.fixed_columns_mut::<3>(0).copy_from(&by_lever);
    jacobian.fixed_columns_mut::<3>(3).copy_from(&by_bias);
    jacobian.fixed_columns_mut::<3>(6).fill_diagonal(by_gravity);
    Some((jacobian, value))
}
