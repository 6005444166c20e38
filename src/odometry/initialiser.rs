//! Finds the state before the first scan, at rest or in motion.
//!
//! A map can only be built from a deskewed scan, and deskewing needs the velocity that only
//! matching reveals. So the first scans are tracked on trial, the guess is refined from the result,
//! and they are tracked again. Where the first guess is not clearly right, so are rival ones, and one score decides.

use nalgebra::{Isometry3, Matrix3, UnitQuaternion, Vector3};

use super::OdometryOptions;
use super::fit::Facing;
use super::frame::Frame;
use super::noise::NoiseModel;
use super::seeds::{self, AVERAGED, dead_reckon};
use super::state::*;
use super::tracker::Tracker;
use crate::geometry::{STANDARD_GRAVITY, levelled};
use crate::threads::{both, share};

/// How many scans the start is solved from. Gravity shows only as the path's curvature, which takes time.
pub(crate) const WINDOW: usize = 16;
/// Dead reckoning with an unknown gyro bias holds for no longer than this, s.
const LONGEST_RECKONING: f64 = 3.5;
/// Without an accelerometer, the velocity is taken to be steady for this long, s.
const STEADY_SECONDS: f64 = 0.45;
/// Below this speed, in m/s, a few scans will do. Gravity is then as the accelerometer reads it, unless they
/// show an acceleration above this, m/s².
pub(super) const STILL_SPEED: f64 = 0.2;
const STILL_ACCELERATION: f64 = 0.5;
/// The window is tracked again while that changes the velocity by more than this, m/s.
const CONVERGED_VELOCITY: f64 = 0.6;
const MAX_TRIALS: usize = 4;
/// A brisk walk, m/s. Faster rigs show their speed in the first guess.
pub(super) const RIVAL_SPEED: f64 = 1.5;
/// Rivals whose velocities differ by no more than this lead to one track, once the scene holds it, m/s.
pub(super) const SMALL_SPREAD: f64 = 2.0 * RIVAL_SPEED;
/// A start is clear if its support, summed over the last scans of its trial, is this many points.
const CLEAR_SUPPORT: f64 = 200.0;
/// Support by this many points in a scan doubles the score.
const FEW_POINTS: f64 = 15.0;
/// The likeliest seed stands unless another's score is this many times its own.
const MARGIN: f64 = 1.1;
/// A rival stays in doubt unless the best one's score is this many times its own.
const CLEARLY_BETTER: f64 = 1.2;

/// Deviations at switch-on: rad/s, m/s², and rad/s of the angular rate.
const PRIORS: [(usize, f64); 3] = [(GYRO_BIAS, 0.01), (ACCEL_BIAS, 0.2), (RATE, 0.5)];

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
    /// What the trial has left open of the velocity.
    velocity_covariance: Matrix3<f64>,
    facing: Facing,
    weakest: Vector3<f64>,
}

/// Means over the scans of a window. See [`Fit`](super::fit::Fit).
#[derive(Debug, Default)]
struct Evidence {
    closeness: f64,
    support: f64,
    surprise: f64,
}

impl Evidence {
    /// High if the scans lie close on the map, the surfaces that face the weakest direction agree, and the motion
    /// is as predicted. Each knot's six degrees of freedom add one each to the surprise of a sound track.
    fn score(&self) -> f64 {
        self.closeness * (FEW_POINTS + self.support.max(0.0)) / (18.0 + self.surprise).powi(2)
    }
}

pub(super) struct Solved {
    pub tracker: Tracker,
    /// By how much the velocity differs of a rival that fits about as well, m/s.
    pub spread: f64,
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
        let (mut best, others) = self.best_of(self.rivals());
        let differences =
            Vec::from_iter(others.iter().map(|other| other.state.velocity - best.state.velocity));
        let spread = differences.iter().map(Vector3::norm).fold(0.0, f64::max);
        // The filter can settle a small difference by itself, if it is told of it.
        for difference in differences.iter().filter(|difference| difference.norm() <= SMALL_SPREAD) {
            best.velocity_covariance += difference * difference.transpose() / 4.0;
        }
        let turn = move_world(&mut best.state, &self.body_from_lidar, anchor).to_rotation_matrix();
        let mut tracker = self.solved_tracker(&best);
        let mut of_velocity = tracker.covariance.fixed_view_mut::<3, 3>(VELOCITY, VELOCITY);
        of_velocity += turn * best.velocity_covariance * turn.transpose();
        Solved { tracker, spread }
    }

    /// The distinct solutions that the seeds lead to, the likeliest first.
    fn rivals(&self) -> Vec<Solution> {
        let rest = seeds::at_rest(self.frames);
        let from = |velocity: Vector3<f64>| State { velocity, ..rest.clone() };
        let mut rivals = Vec::<Solution>::new();
        let is_new = |rivals: &[Solution], velocity: &Vector3<f64>| {
            rivals.iter().all(|rival| (rival.state.velocity - velocity).norm() > CONVERGED_VELOCITY)
        };
        let mut seeds = seeds::by_shift(&rest, &self.body_from_lidar, self.frames);
        let first = self.refined(self.roughly_refined(from(seeds.first().copied().unwrap_or_default())));
        let is_clear = first.facing.support() > CLEAR_SUPPORT;
        // In a corridor, standing still fits nearly as well as walking either way.
        let walking = [RIVAL_SPEED, -RIVAL_SPEED].map(|speed| first.state.velocity + speed * first.weakest);
        rivals.push(first);
        seeds.extend((!is_clear).then(Vector3::zeros));
        let by_aids = seeds::by_aids(&self.body_from_lidar, self.frames);
        for seed in by_aids.iter().rev().chain(seeds.iter().skip(1)) {
            let rival = is_new(&rivals, seed).then(|| self.refined(self.roughly_refined(from(*seed))));
            if let Some(rival) = rival.filter(|rival| is_new(&rivals, &rival.state.velocity)) {
                // Where the scans cannot tell, what was measured is the likeliest.
                let place = if by_aids.contains(seed) && !is_clear { 0 } else { rivals.len() };
                rivals.insert(place, rival);
            }
        }
        // Without an accelerometer the first scans change the speed freely, so such rivals would only repeat the first.
        if !is_clear && self.frames[0].has_accel {
            for rival in both(walking, |seed| self.refined(from(seed))) {
                rivals.extend(is_new(&rivals, &rival.state.velocity).then_some(rival));
            }
        }
        rivals
    }

    /// The rival with the highest score, and the others that come near it.
    fn best_of(&self, mut rivals: Vec<Solution>) -> (Solution, Vec<Solution>) {
        if rivals.len() == 1 {
            return (rivals.remove(0), rivals);
        }
        let mut evidences = share(&rivals, |rival| self.evidence(rival));
        let (first, of_first) = (rivals.remove(0), evidences.remove(0));
        let first_speed = first.state.velocity.norm();
        let mut best = (MARGIN * of_first.score(), first);
        let mut others = Vec::new();
        for (rival, mut evidence) in rivals.into_iter().zip(evidences) {
            // Traffic and the rig's own parts keep pace with it, so they favour any slower start.
            if rival.state.velocity.norm() < first_speed - CONVERGED_VELOCITY {
                evidence.closeness /= MARGIN;
                evidence.support = evidence.support.min(of_first.support);
            }
            let rival = (evidence.score(), rival);
            others.push(if rival.0 > best.0 { std::mem::replace(&mut best, rival) } else { rival });
        }
        others.retain(|other| CLEARLY_BETTER * other.0 > best.0);
        (best.1, others.into_iter().map(|other| other.1).collect())
    }

    /// What the scans say when the window is tracked from `solution`.
    fn evidence(&self, solution: &Solution) -> Evidence {
        let mut tracker = self.solved_tracker(solution);
        let weight = 1.0 / (self.frames.len() - 1).max(1) as f64;
        let mut mean = Evidence::default();
        for fit in self.frames.iter().filter_map(|frame| tracker.track(frame).fit) {
            mean.closeness += weight * fit.closeness;
            mean.support += weight * fit.facing.support();
            mean.surprise += weight * fit.surprise;
        }
        mean
    }

    fn solved_tracker(&self, solution: &Solution) -> Tracker {
        let mut tracker = self.tracker(&solution.state, Uncertainty::SOLVED);
        tracker.noise = solution.noise;
        tracker
    }

    fn roughly_refined(&self, mut guess: State) -> State {
        self.use_known_gravity(&mut guess);
        if let Some(pair) = self.frames.get(..2) {
            let mut trial = self.tracker(&guess, Uncertainty::COARSE);
            refine_guess(&mut guess, &mut trial, pair, Uncertainty::COARSE);
        }
        guess
    }

    /// Tracks the window until the guess stays as it is.
    fn refined(&self, guess: State) -> Solution {
        let measured_gravity = guess.gravity;
        let is_still = guess.velocity.norm() < STILL_SPEED;
        let frames = self.trial_frames(is_still);
        let mut solution = Solution { state: guess, ..Solution::default() };
        if frames.len() < 2 {
            return solution;
        }
        let state = &mut solution.state;
        for _ in 0..MAX_TRIALS {
            let before = state.velocity;
            let mut trial = self.tracker(state, Uncertainty::FINER);
            refine_guess(state, &mut trial, frames, Uncertainty::FINER);
            solution.facing = trial.matcher.facing;
            solution.weakest = trial.matcher.weakest;
            solution.noise = trial.noise;
            solution.velocity_covariance =
                trial.covariance.fixed_view::<3, 3>(VELOCITY, VELOCITY).into_owned();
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

    /// The frames that tell of the state at the start: those that the IMU leads back from, or else the first few.
    fn trial_frames(&self, is_still: bool) -> &[Frame] {
        let within = |seconds: f64| {
            let is_within = move |frame: &&Frame| frame.scan.end.since(self.frames[0].scan.start) < seconds;
            self.frames.iter().take_while(is_within)
        };
        let count = match within(LONGEST_RECKONING).take_while(|frame| frame.has_accel).count() {
            0 => within(STEADY_SECONDS).count(),
            count if is_still => count.min(AVERAGED),
            count => count,
        };
        &self.frames[..count.max(2).min(self.frames.len())]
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
    if frames.len() > 2 && frames[0].has_accel {
        // The gyro's bias is not taken over: a trial from a wrong speed learns a false one, which is slow to unlearn.
        let State { gravity, accel_bias, .. } = trial.state;
        guess.find_gravity(&-gravity);
        guess.accel_bias = accel_bias;
    }
    // What dead reckoning still misses grows with time at the rate that the guess lacks: fit that line.
    let times: Vec<f64> = frames.iter().map(|frame| frame.scan.end.since(guess.time)).collect();
    let mean = times.iter().sum::<f64>() / times.len() as f64;
    let spread: f64 = times.iter().map(|time| (time - mean).powi(2)).sum();
    let reckoned = Vec::from_iter(dead_reckon(guess, frames).iter().map(|path| *path.middle()));
    for ((time, tracked), reckoned) in times.iter().zip(&middles).zip(&reckoned) {
        let slope = (time - mean) / spread;
        guess.velocity += (tracked.translation.vector - reckoned.translation.vector) * slope;
    }
    // The angular rate changes too quickly for that, so the first two scans give it.
    let [first, second] = [0, 1].map(|at| (middles[at].rotation / reckoned[at].rotation).scaled_axis());
    guess.rate += (second - first) / (times[1] - times[0]);
}

/// Gives the LiDAR the pose `anchor`, but with the roll and pitch that put gravity along -z. Returns the turn.
fn move_world(
    state: &mut State,
    body_from_lidar: &Isometry3<f64>,
    anchor: &Isometry3<f64>,
) -> UnitQuaternion<f64> {
    let lidar_from_old = (state.world_from_body * body_from_lidar).inverse();
    let mut new_from_lidar = *anchor;
    if let Some(up) = state.up().map(|up| lidar_from_old * up) {
        new_from_lidar.rotation = levelled(&up, anchor.rotation.euler_angles().2);
    }
    let new_from_old = new_from_lidar * lidar_from_old;
    state.world_from_body = new_from_old * state.world_from_body;
    for vector in [&mut state.velocity, &mut state.gravity, &mut state.rate] {
        *vector = new_from_old * *vector;
    }
    new_from_old.rotation
}
