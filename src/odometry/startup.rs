//! Finds the state before the first scan, at rest or in motion.
//!
//! A map can only be built from a deskewed scan, and deskewing needs the velocity that only
//! matching reveals. So the first scans are tracked on trial, the guess is mended from the result,
//! and they are tracked again.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use super::align::Fit;
use super::imu::mean_reading;
use super::noise::{Noise, NoiseModel};
use super::path::SweepPath;
use super::predict::{Motion, predict};
use super::shift::horizontal_shift;
use super::state::*;
use super::tracker::{Frame, Tracker};
use crate::settings::Settings;

/// How many scans the start is solved from. Gravity shows only as the path's curvature, which takes time.
pub(super) const WINDOW: usize = 16;
/// Below this speed, in m/s, the accelerometer reads gravity, and a third of the window will do.
const STILL: f64 = 0.2;
/// The window is tracked again while that changes the velocity by more than this, m/s.
const CONVERGED: f64 = 0.6;
const MAX_TRIALS: usize = 4;

/// How far off a guess may be: m/s of velocity, and m/s² of gravity sideways.
#[derive(Debug, Clone, Copy)]
struct Doubt(f64, f64);

const COARSE: Doubt = Doubt(1.5, 2.0);
const FINER: Doubt = Doubt(0.5, 1.5);
/// On an open road the first scans can feign any acceleration, so the accelerometer's gravity counts more.
const FINER_IF_SCARCE: Doubt = Doubt(1.0, 0.3);
const SOLVED: Doubt = Doubt(0.1, 0.3);
/// Deviations at switch-on: rad/s, m/s², and rad/s of the angular rate.
const PRIORS: [(usize, f64); 3] = [(GYRO_BIAS, 0.02), (ACCEL_BIAS, 0.2), (RATE, 0.5)];

/// The IMU is suspect if the second scan has this many times the inliers without it.
const BETTER_WITHOUT: f64 = 1.3;

pub(super) struct Startup<'a> {
    pub settings: &'a Settings,
    pub body_from_lidar: Isometry3<f64>,
    pub frames: &'a [Frame],
}

impl Startup<'_> {
    /// A tracker that is ready for the first frame, where the LiDAR has the position and heading of
    /// `anchor`; and whether the IMU is suspect.
    pub fn solve(&self, anchor: &Isometry3<f64>) -> (Tracker, bool) {
        let (mut guess, fit) = self.solve_pair(self.frames);
        let doubt = if fit.is_scarce() { FINER_IF_SCARCE } else { FINER };
        // Without an IMU only the first two scans tell of the velocity at the start.
        let inertial = self.frames.iter().take_while(|frame| !frame.imu.is_empty()).count();
        let count = if guess.velocity.norm() < STILL { inertial / 3 } else { inertial };
        let mut noise = NoiseModel::default();
        for frames in self.frames.get(..count.max(2)).into_iter().cycle().take(MAX_TRIALS) {
            let (before, mut trial) = (guess.velocity, self.tracker(&guess, doubt));
            mend(&mut guess, &mut trial, frames, doubt);
            noise = trial.noise;
            if (guess.velocity - before).norm() < CONVERGED {
                break;
            }
        }
        move_world(&mut guess, &self.body_from_lidar, anchor);
        let mut tracker = self.tracker(&guess, SOLVED);
        tracker.noise = noise;

        // A gyro that is far off from the first instant smears the map so that nothing contradicts it.
        let without_imu = |frame: &Frame| Frame { scan: frame.scan.clone(), imu: Vec::new() };
        let pair = || Vec::from_iter(self.frames.iter().take(2).map(without_imu));
        (tracker, inertial >= 2 && self.solve_pair(&pair()).1.inliers() > BETTER_WITHOUT * fit.inliers())
    }

    /// A guess from the first two of `frames`, and the second one's fit.
    fn solve_pair(&self, frames: &[Frame]) -> (State, Fit) {
        let mut guess = first_guess(&self.body_from_lidar, frames);
        let mut trial = self.tracker(&guess, COARSE);
        let fit = frames.get(..2).map(|pair| mend(&mut guess, &mut trial, pair, COARSE));
        (guess, fit.unwrap_or_default())
    }

    fn tracker(&self, state: &State, doubt: Doubt) -> Tracker {
        let mut tracker =
            Tracker::new(self.settings, self.body_from_lidar, state.clone(), covariance(state, doubt));
        tracker.knows_gravity = !self.frames[0].imu.is_empty();
        tracker
    }
}

/// Gravity from the accelerometer, and the velocity from the shift between two scans.
fn first_guess(body_from_lidar: &Isometry3<f64>, frames: &[Frame]) -> State {
    let first = &frames[0];
    let mut guess = State { time: first.scan.start, ..State::default() };
    if !first.imu.is_empty() {
        guess.find_gravity(&mean_reading(&first.imu, first.scan.start, first.scan.end).0);
    }
    if let Some(pair @ [_, second]) = frames.get(..2) {
        let paths = dead_reckon(&guess, pair);
        let [before, after] =
            [0, 1].map(|index| paths[index].deskewer(body_from_lidar).place_all(&pair[index].scan));
        let up = guess.up().unwrap_or(body_from_lidar * Vector3::z());
        guess.velocity = horizontal_shift(&before, &after, &up) / second.scan.end.since(first.scan.end);
    }
    guess
}

fn covariance(state: &State, Doubt(velocity, gravity): Doubt) -> Covariance {
    let mut covariance = Covariance::zeros();
    for (at, deviation) in PRIORS.into_iter().chain([(VELOCITY, velocity)]) {
        add_variance(&mut covariance, at, deviation * deviation);
    }
    covariance
        .fixed_view_mut::<3, 3>(GRAVITY, GRAVITY)
        .copy_from(&gravity_covariance(&state.gravity, gravity));
    covariance
}

fn dead_reckon(state: &State, frames: &[Frame]) -> Vec<SweepPath> {
    let mut state = state.clone();
    let inertial = frames.iter().all(|frame| !frame.imu.is_empty());
    let step = |frame: &Frame| {
        let motion = if inertial {
            Motion::Inertial(&frame.imu, Noise::default())
        } else {
            Motion::Coasting(Noise::default())
        };
        let prediction = predict(&state, &Covariance::zeros(), motion, (frame.scan.start, frame.scan.end));
        state = prediction.state;
        prediction.path
    };
    frames.iter().map(step).collect()
}

/// Tracks `frames` with `trial`, and changes `guess` so that dead reckoning from it gives the same path.
/// Returns the last frame's fit.
fn mend(guess: &mut State, trial: &mut Tracker, frames: &[Frame], Doubt(velocity, _): Doubt) -> Fit {
    let mut middles = vec![*trial.track(&frames[0]).path.middle()];
    // A wrong guess has skewed the map about that scan's middle, so the next scan must be free to shift.
    let skew = velocity * frames[1].scan.end.since(frames[0].scan.end);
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
    // What dead reckoning still misses grows with time at the rate that the guess lacks: fit that line.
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
