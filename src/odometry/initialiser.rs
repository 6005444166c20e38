//! Finds the state before the first scan, at rest or in motion.
//!
//! A map can only be built from a deskewed scan, and deskewing needs the velocity that only
//! matching reveals. So the first scans are tracked on trial, the guess is refined from the result,
//! and they are tracked again.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use super::OdometryOptions;
use super::align::{Facing, LEAST_INLIERS};
use super::guess::{AVERAGED, dead_reckon, first_guesses};
use super::noise::NoiseModel;
use super::state::*;
use super::tracker::{Frame, Tracker};
use crate::geometry::STANDARD_GRAVITY;
use crate::threads::both;

/// How many scans the start is solved from. Gravity shows only as the path's curvature, which takes time.
pub(crate) const WINDOW: usize = 16;
/// Below this speed, in m/s, a few scans will do. Gravity is then as the accelerometer reads it, unless they
/// show an acceleration above this, m/s².
const STILL_SPEED: f64 = 0.2;
const STILL_ACCELERATION: f64 = 0.5;
/// The window is tracked again while that changes the velocity by more than this, m/s.
const CONVERGED_VELOCITY: f64 = 0.6;
const MAX_TRIALS: usize = 4;
/// A brisk walk, m/s. Faster rigs show their speed in the first guess.
const RIVAL_SPEED: f64 = 1.5;
/// The wheels' speed is taken if the scans then lie this share as closely on the map.
const NEARLY_AS_CLOSE: f64 = 0.97;
/// A faster start, which leaves the traffic unmatched, is taken if they lie this share as closely.
const ABOUT_AS_CLOSE: f64 = 0.9;
/// Under this overlap a start from rest is tried, and it is taken if the scans then lie this many times as closely.
const POOR_OVERLAP: f64 = 0.35;
const FAR_CLOSER: f64 = 1.5;

/// Deviations at switch-on: rad/s, m/s², and rad/s of the angular rate.
const PRIORS: [(usize, f64); 3] = [(GYRO_BIAS, 0.02), (ACCEL_BIAS, 0.2), (RATE, 0.5)];

/// The standard deviations of a guess.
#[derive(Debug, Clone, Copy)]
struct Uncertainty {
    /// m/s.
    velocity: f64,
    /// Sideways, m/s².
    gravity: f64,
}

impl Uncertainty {
    const COARSE: Self = Self { velocity: 1.5, gravity: 2.0 };
    const FINER: Self = Self { velocity: 0.5, gravity: 1.5 };
    const SOLVED: Self = Self { velocity: 0.1, gravity: 0.3 };

    fn covariance(&self, state: &State) -> Covariance {
        let mut covariance = Covariance::zeros();
        for (at, deviation) in PRIORS.into_iter().chain([(VELOCITY, self.velocity)]) {
            add_variance(&mut covariance, at, deviation * deviation);
        }
        let gravity = gravity_covariance(&state.gravity, self.gravity);
        covariance.fixed_view_mut::<3, 3>(GRAVITY, GRAVITY).copy_from(&gravity);
        covariance
    }
}

/// A state before the first scan, and what the trial from it has shown.
#[derive(Debug, Default)]
struct Solution {
    state: State,
    noise: NoiseModel,
    facing: Facing,
    weakest: Vector3<f64>,
    overlap: f64,
}

/// Means over the scans of a window.
#[derive(Debug, Default)]
struct Evidence {
    /// Of the surfaces that face the weakest direction.
    support: f64,
    closeness: f64,
}

pub(super) struct Solved {
    pub tracker: Tracker,
    /// A slower start fits too.
    pub has_two_speeds: bool,
}

pub(super) struct Initialiser<'a> {
    pub options: &'a OdometryOptions,
    pub body_from_lidar: Isometry3<f64>,
    pub frames: &'a [Frame],
    /// Up in the LiDAR's first frame, if that is known already.
    pub lidar_up: Option<Vector3<f64>>,
}

impl Initialiser<'_> {
    /// A tracker that is ready for the first frame, where the LiDAR has the position and heading of
    /// `anchor`.
    pub fn solve(&self, anchor: &Isometry3<f64>) -> Solved {
        let (guess, faster) = first_guesses(&self.body_from_lidar, self.frames);
        let first = self.best_solution(self.roughly_refined(guess));
        let faster = faster.and_then(|guess| self.past_traffic(guess, &first));
        let has_two_speeds = faster.is_some();
        let Solution { mut state, noise, .. } = faster.unwrap_or(first);
        move_world(&mut state, &self.body_from_lidar, anchor);
        let mut tracker = self.tracker(&state, Uncertainty::SOLVED);
        tracker.noise = noise;
        Solved { tracker, has_two_speeds }
    }

    fn roughly_refined(&self, mut guess: State) -> State {
        self.use_known_gravity(&mut guess);
        if let Some(pair) = self.frames.get(..2) {
            let mut trial = self.tracker(&guess, Uncertainty::COARSE);
            refine_guess(&mut guess, &mut trial, pair, Uncertainty::COARSE);
        }
        guess
    }

    /// The solution from a `faster` guess, if it stays faster than the `first` and fits about as well. What keeps pace
    /// with the rig then misled that one. Wheels have settled this already.
    fn past_traffic(&self, faster: State, first: &Solution) -> Option<Solution> {
        if self.frames[0].wheels.is_some() {
            return None;
        }
        let rival = self.refined(self.roughly_refined(faster));
        if rival.state.velocity.norm() < first.state.velocity.norm() + RIVAL_SPEED {
            return None;
        }
        let [of_first, of_rival] = both([first, &rival], |it| self.evidence(it));
        (of_rival.closeness > ABOUT_AS_CLOSE * of_first.closeness).then_some(rival)
    }

    /// In a corridor, standing still fits nearly as well as walking. Only the few surfaces that face along it can
    /// tell, so if they do not bear the guess out, it is tried walking either way.
    fn best_solution(&self, guess: State) -> Solution {
        let first = self.refined(guess.clone());
        if let Some(by_wheels) = self.by_wheels(&guess, &first) {
            return by_wheels;
        }
        if let Some(at_rest) = self.at_rest(&guess, &first) {
            return at_rest;
        }
        let is_supported = first.facing.support() >= 4.0 * LEAST_INLIERS;
        if is_supported || !self.frames.iter().all(|frame| frame.has_accel) {
            return first;
        }
        let support_of = |solution: &Solution| self.evidence(solution).support;
        let mut to_beat = support_of(&first).max(0.0) + LEAST_INLIERS;
        let rivals = both([RIVAL_SPEED, -RIVAL_SPEED], |speed| {
            let velocity = first.state.velocity + speed * first.weakest;
            let rival = self.refined(State { velocity, ..guess.clone() });
            (support_of(&rival), rival)
        });
        let mut best = first;
        for (support, rival) in rivals {
            if support > to_beat {
                to_beat = support;
                best = rival;
            }
        }
        best
    }

    /// The solution from the wheels' speed, if that differs from the `first`, and the scans do not prefer that one.
    fn by_wheels(&self, guess: &State, first: &Solution) -> Option<Solution> {
        let velocity = self.body_from_lidar * self.frames[0].wheels?;
        if (velocity - first.state.velocity).norm() < CONVERGED_VELOCITY {
            return None;
        }
        let rival = self.refined(State { velocity, ..guess.clone() });
        if (rival.state.velocity - first.state.velocity).norm() < CONVERGED_VELOCITY {
            return None;
        }
        let [of_first, of_rival] = both([first, &rival], |it| self.evidence(it));
        let is_as_good = of_rival.support + LEAST_INLIERS > of_first.support
            && of_rival.closeness > NEARLY_AS_CLOSE * of_first.closeness;
        is_as_good.then_some(rival)
    }

    /// With no gyro, a turn can pass for a shift in the first guess. So if the `first` solution fits poorly, the
    /// one from rest is taken if it fits far better. On a road it always fits about as well.
    fn at_rest(&self, guess: &State, first: &Solution) -> Option<Solution> {
        let is_poor = first.overlap < POOR_OVERLAP && first.state.velocity.norm() > RIVAL_SPEED;
        if !self.frames[0].imu.is_empty() || !is_poor {
            return None;
        }
        let rival = self.refined(State { time: guess.time, ..State::default() });
        let [of_first, of_rival] = both([first, &rival], |it| self.evidence(it));
        (of_rival.closeness > FAR_CLOSER * of_first.closeness).then_some(rival)
    }

    /// What the scans say when the window is tracked from `solution`.
    fn evidence(&self, solution: &Solution) -> Evidence {
        let mut tracker = self.tracker(&solution.state, Uncertainty::SOLVED);
        tracker.noise = solution.noise;
        let mut mean = Evidence::default();
        for fit in self.frames.iter().filter_map(|frame| tracker.track(frame).fit) {
            mean.support += fit.facing.support() / self.frames.len() as f64;
            mean.closeness += fit.closeness / self.frames.len() as f64;
        }
        mean
    }

    /// Tracks the window until the guess stays as it is.
    fn refined(&self, guess: State) -> Solution {
        let measured_gravity = guess.gravity;
        let is_still = guess.velocity.norm() < STILL_SPEED;
        // Without an IMU only the first two scans tell of the velocity at the start.
        let count = self.frames.iter().take_while(|frame| frame.has_accel).count();
        let count = if is_still { count.min(AVERAGED) } else { count };
        let mut solution = Solution { state: guess, ..Solution::default() };
        let Some(frames) = self.frames.get(..count.max(2)) else { return solution };
        let state = &mut solution.state;
        for _ in 0..MAX_TRIALS {
            let before = state.velocity;
            let mut trial = self.tracker(state, Uncertainty::FINER);
            refine_guess(state, &mut trial, frames, Uncertainty::FINER);
            solution.noise = trial.noise;
            solution.facing = trial.matcher.facing;
            solution.weakest = trial.matcher.weakest;
            solution.overlap = trial.matcher.usual_overlap.unwrap_or(0.0);
            if (state.velocity - before).norm() < CONVERGED_VELOCITY {
                break;
            }
        }
        if is_still && (state.gravity - measured_gravity).norm() < STILL_ACCELERATION {
            state.gravity = measured_gravity;
        }
        self.use_known_gravity(state);
        solution
    }

    fn use_known_gravity(&self, guess: &mut State) {
        if let Some(up) = self.lidar_up
            && guess.up().is_some()
        {
            guess.find_gravity(&(self.body_from_lidar * up * STANDARD_GRAVITY));
        }
    }

    fn tracker(&self, state: &State, mut uncertainty: Uncertainty) -> Tracker {
        if self.lidar_up.is_some() {
            uncertainty.gravity = Uncertainty::SOLVED.gravity;
        }
        let mut tracker = Tracker::new(self.options, state.clone(), uncertainty.covariance(state));
        tracker.knows_gravity = self.frames[0].has_accel;
        tracker
    }
}

/// Tracks `frames` with `trial`, and changes `guess` so that dead reckoning from it gives the same path.
fn refine_guess(guess: &mut State, trial: &mut Tracker, frames: &[Frame], uncertainty: Uncertainty) {
    let mut middles = vec![*trial.track(&frames[0]).path.middle()];
    // A wrong guess has skewed the map about that scan's middle, so the next scan must be free to shift.
    let skew = uncertainty.velocity * frames[1].scan.end.since(frames[0].scan.end);
    add_variance(&mut trial.covariance, POSITION, skew * skew);
    add_variance(
        &mut trial.covariance,
        ROTATION,
        if frames[0].imu.is_empty() { skew * skew / 16.0 } else { 0.0 },
    );
    middles.extend(frames[1..].iter().map(|frame| *trial.track(frame).path.middle()));
    if frames.len() > 2 {
        let State { gravity, accel_bias, gyro_bias, .. } = trial.state;
        guess.find_gravity(&-gravity);
        guess.accel_bias = accel_bias;
        guess.gyro_bias = gyro_bias;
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
