//! Compares the accelerometer with the track: for the lever arm, the axes' signs and the track's scale.
//!
//! Over three poses, the second difference of the IMU's position is a weighted integral of its
//! acceleration, whatever its velocity. The IMU is at `lidar - world_from_imu · lever`, so this is
//! linear in the lever arm, the accelerometer's bias and gravity.

use nalgebra::{Isometry3, Matrix3, Matrix3x4, SMatrix, SVector, Vector3, Vector4};

use super::gyro::Gyro;
use super::track::Track;
use super::turns::TurnFit;
use crate::geometry::{ImuMeasurement, SteadyTime, quantile};
use crate::odometry::mean_reading;

/// The three poses are this many scans apart.
const SCANS_APART: usize = 4;
/// Steps of the integral on each side of the middle pose.
const STEPS: usize = 16;
const FEWEST_RUNS: usize = 20;
/// Without the IMU the track slides in a bare corridor. Reweighting leaves such stretches out.
const REWEIGHTINGS: usize = 8;

/// Beyond these, a lever arm (m) and a bias (m/s²) are no explanation for a residual of [`RESIDUAL`] m/s.
const LIKELY_LEVER: f64 = 1.0;
const LIKELY_BIAS: f64 = 0.3;
const RESIDUAL: f64 = 0.05;

/// `jacobian · (lever, bias, gravity) = terms · (scale, -signs)`, in m/s: the change from one mean velocity to the next.
struct Equation {
    jacobian: SMatrix<f64, 3, 9>,
    /// The change of velocity as the track shows it, and as each axis of the accelerometer does.
    terms: Matrix3x4<f64>,
}

pub(super) struct Accelerations(Vec<Equation>);

/// What no likely lever arm, bias and gravity explain of each equation's terms.
pub(super) struct Residuals(Vec<Matrix3x4<f64>>);

impl Residuals {
    /// The median square of the residuals, (m/s)², if the track and the accelerometer's axes are multiplied by these.
    pub fn cost(&self, scale: f64, [x, y, z]: [f64; 3]) -> f64 {
        let squares = self.0.iter().map(|terms| (terms * Vector4::new(scale, -x, -y, -z)).norm_squared());
        quantile(squares, 0.5).unwrap_or(0.0)
    }
}

impl Accelerations {
    /// `None` if the track is too short, or there is no accelerometer.
    pub fn of(track: &Track, imu: &[ImuMeasurement], turns: &TurnFit) -> Option<Self> {
        let gyro = Gyro::new(imu, turns.gyro_bias);
        let rows: Vec<_> =
            track.runs(SCANS_APART).filter_map(|run| equation(&run, imu, &gyro, turns)).collect();
        (rows.len() >= FEWEST_RUNS && imu.iter().any(|sample| sample.accel != [0.0; 3])).then_some(Self(rows))
    }

    pub fn residuals(&self) -> Option<Residuals> {
        let prior = SVector::<f64, 9>::from_fn(|row, _| {
            [LIKELY_LEVER, LIKELY_BIAS].get(row / 3).map_or(0.0, |it| (RESIDUAL / it).powi(2))
        });
        let hessian: SMatrix<f64, 9, 9> = self.0.iter().map(|row| row.jacobian.tr_mul(&row.jacobian)).sum();
        let gradient: SMatrix<f64, 9, 4> = self.0.iter().map(|row| row.jacobian.tr_mul(&row.terms)).sum();
        let solution =
            (hessian + SMatrix::from_diagonal(&prior) * self.0.len() as f64).cholesky()?.solve(&gradient);
        Some(Residuals(self.0.iter().map(|row| row.terms - row.jacobian * solution).collect()))
    }

    /// The lever arm and its covariance, in metres along the IMU's axes.
    pub fn lever(&self) -> Option<(Vector3<f64>, Matrix3<f64>)> {
        let rows = Vec::from_iter(
            self.0.iter().map(|row| (row.jacobian, row.terms * Vector4::new(1.0, -1.0, -1.0, -1.0))),
        );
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
            let squares = Vec::from_iter(
                rows.iter().map(|(jacobian, value)| (jacobian * solution - value).norm_squared()),
            );
            let weighted: f64 = squares.iter().zip(&weights).map(|(square, weight)| square * weight).sum();
            let usual = (weighted / weights.iter().sum::<f64>()).max(1e-12);
            weights = squares.iter().map(|square| (1.0 + square / (8.0 * usual)).powi(-2)).collect();
            // Runs overlap, so each is only a part of an independent measurement.
            let variance = usual / 3.0 * SCANS_APART as f64;
            found = Some((solution.fixed_rows::<3>(0).into(), inverse.fixed_view::<3, 3>(0, 0) * variance));
        }
        found
    }
}

fn equation(
    [before, (time, middle), after]: &[(SteadyTime, Isometry3<f64>); 3],
    imu: &[ImuMeasurement],
    gyro: &Gyro,
    turns: &TurnFit,
) -> Option<Equation> {
    let world_from_imu = middle.rotation * turns.imu_from_lidar.inverse();
    let centre = time.plus(-turns.offset);
    let attitude = |seconds: f64| {
        Some((world_from_imu * gyro.turn(centre, centre.plus(seconds))?.0).to_rotation_matrix().into_inner())
    };
    let (mut by_lever, mut by_bias, mut by_gravity) = (Matrix3::zeros(), Matrix3::zeros(), 0.0);
    let (mut tracked, mut by_axis) = (Vector3::zeros(), Matrix3::zeros());
    for (far_time, far) in [before, after] {
        let span = far_time.since(*time);
        tracked += (far.translation.vector - middle.translation.vector) / span.abs();
        by_lever += (attitude(span)? - attitude(0.0)?) / span.abs();
        for step in 0..STEPS {
            let [from, halfway, to] = [0.0, 0.5, 1.0].map(|part| (step as f64 + part) / STEPS as f64 * span);
            let weight = (1.0 - halfway / span) * span.abs() / STEPS as f64;
            let (force, _) = mean_reading(imu, centre.plus(from.min(to)), centre.plus(from.max(to)));
            let rotation = attitude(halfway)?;
            by_axis += rotation * Matrix3::from_diagonal(&(force * weight));
            by_bias -= rotation * weight;
            by_gravity += weight;
        }
    }
    let mut jacobian = SMatrix::<f64, 3, 9>::zeros();
    jacobian.fixed_columns_mut::<3>(0).copy_from(&by_lever);
    jacobian.fixed_columns_mut::<3>(3).copy_from(&by_bias);
    jacobian.fixed_columns_mut::<3>(6).fill_diagonal(by_gravity);
    let mut terms = by_axis.insert_column(0, 0.0);
    terms.set_column(0, &tracked);
    Some(Equation { jacobian, terms })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The scale that a short track lacks, if it shows each change of speed with this much `noise`, and `size` times as large.
    fn missing_scale(seed: u64, size: f64, noise: f64) -> Option<f64> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut terms = || {
            let (felt, error) = (rng.f64() - 0.5, noise * (rng.f64() - 0.5));
            Matrix3x4::from_rows(&[
                [size * (felt + error), felt, 0.0, 0.0].into(),
                [0.0; 4].into(),
                [0.0; 4].into(),
            ])
        };
        Residuals(Vec::from_iter((0..50).map(|_| terms()))).missing_scale()
    }

    #[test]
    fn a_noisy_track_seldom_passes_for_one_that_is_too_large() {
        // By its cost alone, two in three would.
        assert!((0..100).filter_map(|seed| missing_scale(seed, 1.0, 1.0)).count() < 8);
    }

    #[test]
    fn a_track_that_slides_back_as_the_rig_speeds_up_refutes_no_signs() {
        let refutes_signs = |share: f64| {
            let terms = |step: i32| {
                let mut terms = Matrix3x4::zeros();
                terms.m12 = 0.1 * f64::from(step);
                terms.m11 = share * terms.m12;
                terms
            };
            Residuals((1..30).map(terms).collect()).refutes_signs()
        };
        assert!(refutes_signs(-1.0), "the accelerometer is negated");
        assert!(!refutes_signs(-0.4) && !refutes_signs(1.0));
    }

    #[test]
    fn a_clear_track_that_is_twice_too_large_is_found() {
        for seed in 0..100 {
            // A median of 50 residuals gives the factor to about a tenth of itself.
            assert!(missing_scale(seed, 2.0, 0.1).is_some_and(|scale| (scale - 0.5).abs() < 0.07), "{seed}");
        }
    }
}
