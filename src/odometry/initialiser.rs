//! Finds the state before the first scan, at rest or in motion.
//!
//! A map can only be built from a deskewed scan, and deskewing needs the velocity that only
//! matching reveals. So the first scans are tracked on trial, the guess is refined from the result,
//! and they are tracked again.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use super::OdometryOptions;
use super::align::Fit;
use super::guess::{AVERAGED, VOTERS_WITHOUT_IMU, count_inertial, dead_reckon, first_guess};
use super::noise::NoiseModel;
use super::state::*;
use super::tracker::{Frame, Tracker};

/// How many scans the start is solved from. Gravity shows only as the path's curvature, which takes time.
pub(crate) const WINDOW: usize = 16;
/// Below this speed, in m/s, a few scans will do. Gravity is then as the accelerometer reads it, unless they
/// show an acceleration above this, m/s².
const STILL_SPEED: f64 = 0.2;
const STILL_ACCELERATION: f64 = 0.5;
/// The window is tracked again while that changes the velocity by more than this, m/s.
const CONVERGED_VELOCITY: f64 = 0.6;
const MAX_TRIALS: usize = 4;

/// Along an open road the first scans can feign any acceleration, so there the accelerometer counts more. It is
/// trusted to this many m/s² for each share of the information that the direction has, and at best to this.
const GRAVITY_DEVIATION_BY_SHARE: f64 = 100.0;
const LEAST_GRAVITY_DEVIATION: f64 = 0.15;
/// Deviations at switch-on: rad/s, m/s², and rad/s of the angular rate.
const PRIORS: [(usize, f64); 3] = [(GYRO_BIAS, 0.02), (ACCEL_BIAS, 0.2), (RATE, 0.5)];

/// The IMU is suspect if the second scan has this many times the inliers without it.
const SUSPECT_INLIER_RATIO: f64 = 1.3;

/// The standard deviations of a guess.
#[derive(Debug, Clone, Copy)]
struct Uncertainty {
    /// m/s.
    velocity: f64,
    /// Sideways, m/s².
    gravity: f64,
    /// A direction along which gravity is known better, and how well, m/s².
    except: Option<(Vector3<f64>, f64)>,
}

impl Uncertainty {
    const COARSE: Self = Self { velocity: 1.5, gravity: 2.0, except: None };
    const FINER: Self = Self { velocity: 0.5, gravity: 1.5, except: None };
    const SOLVED: Self = Self { velocity: 0.1, gravity: 0.3, except: None };

    /// What is left once the second scan has had this `fit`.
    fn after(fit: &Fit) -> Self {
        let except =
            Some((fit.weakest, LEAST_GRAVITY_DEVIATION.max(GRAVITY_DEVIATION_BY_SHARE * fit.weakest_share)));
        if fit.is_nearly_degenerate() { Self { velocity: 1.0, except, ..Self::FINER } } else { Self::FINER }
    }

    fn covariance(&self, state: &State) -> Covariance {
        let mut covariance = Covariance::zeros();
        for (at, deviation) in PRIORS.into_iter().chain([(VELOCITY, self.velocity)]) {
            add_variance(&mut covariance, at, deviation * deviation);
        }
        let mut gravity = gravity_covariance(&state.gravity, self.gravity);
        if let Some((direction, deviation)) = self.except {
            let along = gravity * direction;
            gravity -= along * along.transpose() / (along.dot(&direction) + deviation * deviation);
        }
        covariance.fixed_view_mut::<3, 3>(GRAVITY, GRAVITY).copy_from(&gravity);
        covariance
    }
}

pub(super) struct Initialiser<'a> {
    pub options: &'a OdometryOptions,
    pub body_from_lidar: Isometry3<f64>,
    pub frames: &'a [Frame],
}

impl Initialiser<'_> {
    /// A tracker that is ready for the first frame, where the LiDAR has the position and heading of
    /// `anchor`; and whether the IMU is suspect.
    pub fn solve(&self, anchor: &Isometry3<f64>) -> (Tracker, bool) {
        let (mut guess, fit) = self.solve_pair(self.frames);
        let (uncertainty, measured_gravity, is_still) =
            (Uncertainty::after(&fit), guess.gravity, guess.velocity.norm() < STILL_SPEED);
        // Without an IMU only the first two scans tell of the velocity at the start.
        let inertial = count_inertial(self.frames);
        let count = if is_still { inertial.min(AVERAGED) } else { inertial };
        let mut noise = NoiseModel::default();
        for frames in self.frames.get(..count.max(2)).into_iter().cycle().take(MAX_TRIALS) {
            let (before, mut trial) = (guess.velocity, self.tracker(&guess, uncertainty));
            refine_guess(&mut guess, &mut trial, frames, uncertainty);
            noise = trial.noise;
            if (guess.velocity - before).norm() < CONVERGED_VELOCITY {
                break;
            }
        }
        if is_still && (guess.gravity - measured_gravity).norm() < STILL_ACCELERATION {
            guess.gravity = measured_gravity;
        }
        move_world(&mut guess, &self.body_from_lidar, anchor);
        let mut tracker = self.tracker(&guess, Uncertainty::SOLVED);
        tracker.noise = noise;

        // A gyro that is far off from the first instant smears the map so that nothing contradicts it.
        let without_imu = |frame: &Frame| Frame { scan: frame.scan.clone(), imu: Vec::new() };
        let lidar_only = || Vec::from_iter(self.frames.iter().take(VOTERS_WITHOUT_IMU).map(without_imu));
        (
            tracker,
            inertial >= 2
                && self.solve_pair(&lidar_only()).1.inliers() > SUSPECT_INLIER_RATIO * fit.inliers(),
        )
    }

    /// A guess that is refined from the first two of `frames`, and the second one's fit.
    fn solve_pair(&self, frames: &[Frame]) -> (State, Fit) {
        let mut guess = first_guess(&self.body_from_lidar, frames);
        let mut trial = self.tracker(&guess, Uncertainty::COARSE);
        let fit = frames.get(..2).map(|pair| refine_guess(&mut guess, &mut trial, pair, Uncertainty::COARSE));
        (guess, fit.unwrap_or_default())
    }

    fn tracker(&self, state: &State, uncertainty: Uncertainty) -> Tracker {
        let mut tracker = Tracker::new(self.options, state.clone(), uncertainty.covariance(state));
        tracker.knows_gravity = !self.frames[0].imu.is_empty();
        tracker
    }
}

/// Tracks `frames` with `trial`, and changes `guess` so that dead reckoning from it gives the same path.
/// Returns the last frame's fit.
fn refine_guess(guess: &mut State, trial: &mut Tracker, frames: &[Frame], uncertainty: Uncertainty) -> Fit {
    let mut middles = vec![*trial.track(&frames[0]).path.middle()];
    // A wrong guess has skewed the map about that scan's middle, so the next scan must be free to shift.
    let skew = uncertainty.velocity * frames[1].scan.end.since(frames[0].scan.end);
    add_variance(&mut trial.covariance, POSITION, skew * skew);
    add_variance(
        &mut trial.covariance,
        ROTATION,
        if frames[0].imu.is_empty() { skew * skew / 16.0 } else { 0.0 },
    );
    let mut fit = Fit::default();
    for tracked in frames[1..].iter().map(|frame| trial.track(frame)) {
        middles.push(*tracked.path.middle());
        fit = tracked.fit.unwrap_or_default();
    }
    if frames.len() > 2 {
        let State { gravity, accel_bias, gyro_bias, .. } = trial.state;
        guess.find_gravity(&-gravity);
        (guess.accel_bias, guess.gyro_bias) = (accel_bias, gyro_bias);
    }
    // What dead reckoning still failed_scans grows with time at the rate that the guess lacks: fit that line.
    let times: Vec<f64> = frames.iter().map(|frame| frame.scan.end.since(guess.time)).collect();
    let mean = times.iter().sum::<f64>() / times.len() as f64;
    let spread: f64 = times.iter().map(|time| (time - mean).powi(2)).sum();
    for ((time, tracked), reckoned) in times.iter().zip(&middles).zip(dead_reckon(guess, frames)) {
        let slope = (time - mean) / spread;
        guess.velocity += (tracked.translation.vector - reckoned.middle().translation.vector) * slope;
        guess.rate += (tracked.rotation / reckoned.middle().rotation).scaled_axis() * slope;
    }
    fit
}

/// Gives the LiDAR the pose `anchor`, but with the roll and pitch that put gravity along -z.
fn move_world(state: &mut State, body_from_lidar: &Isometry3<f64>, anchor: &Isometry3<f64>) {
    let lidar_from_old = (state.world_from_body * body_from_lidar).inverse();
    let mut new_from_lidar = *anchor;
    if let Some(up) = state.up().map(|up| lidar_from_old * up) {
        let (roll, pitch) = (up.y.atan2(up.z), (-up.x).atan2(up.yz().norm()));
        new_from_lidar.rotation =
            UnitQuaternion::from_euler_angles(roll, pitch, anchor.rotation.euler_angles().2);
    }
    let new_from_old = new_from_lidar * lidar_from_old;
    state.world_from_body = new_from_old * state.world_from_body;
    for vector in [&mut state.velocity, &mut state.gravity, &mut state.rate] {
        *vector = new_from_old * *vector;
    }
}
