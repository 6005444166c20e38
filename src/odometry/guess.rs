//! The state before the first scan, as well as it can be told without matching.

use nalgebra::{Isometry3, Vector3};

use super::imu::mean_reading;
use super::noise::Noise;
use super::path::SweepPath;
use super::predict::{Motion, predict};
use super::shift::horizontal_shifts;
use super::state::{Covariance, State};
use super::tracker::Frame;

/// The accelerometer is averaged over this many scans.
pub(super) const AVERAGED: usize = 5;
/// How many scans vote for the velocity.
const VOTERS: usize = 12;

/// Gravity from the accelerometer, and the velocity from the shift from scan to scan. A second guess is faster.
pub(super) fn first_guesses(body_from_lidar: &Isometry3<f64>, frames: &[Frame]) -> (State, Option<State>) {
    let mut guess = State { time: frames[0].scan.start, ..State::default() };
    let inertial = count_inertial(frames);
    if frames[0].has_accel {
        let frames = &frames[..inertial.min(AVERAGED)];
        let force = |(path, Frame { scan, imu, .. }): (&SweepPath, &Frame)| {
            path.middle() * mean_reading(imu, scan.start, scan.end).0
        };
        let sum: Vector3<f64> = dead_reckon(&guess, frames).iter().zip(frames).map(force).sum();
        guess.find_gravity(&(sum / frames.len() as f64));
    }
    if let Some(known) = &frames[0].known {
        guess.adopt(known);
        return (guess, None);
    }
    let voters = if inertial >= 2 { inertial } else { frames.len() };
    let frames = &frames[..voters.min(VOTERS)];
    let mut steps = Vec::from_iter(frames.array_windows().map(|[a, b]| b.scan.end.since(a.scan.end)));
    steps.sort_by(f64::total_cmp);
    let Some(&period) = steps.get(steps.len().saturating_sub(1) / 2) else { return (guess, None) };
    let place = |(path, frame): (&SweepPath, &Frame)| path.deskewer(body_from_lidar).place_all(&frame.scan);
    let clouds = Vec::from_iter(dead_reckon(&guess, frames).iter().zip(frames).map(place));
    let shifts = horizontal_shifts(&clouds, &guess.up().unwrap_or(body_from_lidar * Vector3::z()));
    let moving_by = |shift: Vector3<f64>| State { velocity: shift / period, ..guess.clone() };
    (moving_by(shifts.best), shifts.rival.map(moving_by))
}

/// How many of `frames` come before the IMU's first hole.
fn count_inertial(frames: &[Frame]) -> usize {
    frames.iter().take_while(|frame| !frame.imu.is_empty()).count()
}

/// The path through each of `frames` that follows from `state` alone.
pub(super) fn dead_reckon(state: &State, frames: &[Frame]) -> Vec<SweepPath> {
    let mut state = state.clone();
    let is_inertial = count_inertial(frames) == frames.len();
    let step = |frame: &Frame| {
        let motion = match (is_inertial, frame.has_accel) {
            (true, true) => Motion::Inertial(&frame.imu, Noise::default()),
            (true, false) => Motion::GyroOnly(&frame.imu, Noise::default()),
            (false, _) => Motion::ConstantVelocity(Noise::default()),
        };
        let prediction = predict(&state, &Covariance::zeros(), motion, (frame.scan.start, frame.scan.end));
        state = prediction.state;
        prediction.path
    };
    frames.iter().map(step).collect()
}
