//! The states before the first scan that are worth trying, as far as they can be told without matching.

use nalgebra::{Isometry3, Vector3};

use super::frame::Frame;
use super::imu::mean_reading;
use super::noise::Noise;
use super::path::SweepPath;
use super::predict::{Motion, predict};
use super::shift::horizontal_shifts;
use super::state::{Covariance, State};

/// The accelerometer is averaged over this many scans.
pub(super) const AVERAGED: usize = 5;
/// How many scans vote for the velocity.
const VOTERS: usize = 12;

/// Standing still, with gravity as the accelerometer reads it.
pub(super) fn at_rest(frames: &[Frame]) -> State {
    let mut state = State { time: frames[0].scan.start, ..State::default() };
    if frames[0].has_accel {
        let frames = &frames[..count_inertial(frames).min(AVERAGED)];
        let force = |(path, Frame { scan, imu, .. }): (&SweepPath, &Frame)| {
            path.middle() * mean_reading(imu, scan.start, scan.end).0
        };
        let sum: Vector3<f64> = dead_reckon(&state, frames).iter().zip(frames).map(force).sum();
        state.find_gravity(&(sum / frames.len() as f64));
    }
    state
}

/// The velocities that the shift from scan to scan suggests, the likeliest first.
pub(super) fn by_shift(
    rest: &State,
    body_from_lidar: &Isometry3<f64>,
    frames: &[Frame],
) -> Vec<Vector3<f64>> {
    let inertial = count_inertial(frames);
    let voters = if inertial >= 2 { inertial } else { frames.len() };
    let frames = &frames[..voters.min(VOTERS)];
    let mut steps = Vec::from_iter(frames.array_windows().map(|[a, b]| b.scan.end.since(a.scan.end)));
    steps.sort_by(f64::total_cmp);
    let Some(&period) = steps.get(steps.len().saturating_sub(1) / 2) else { return Vec::new() };
    let place = |(path, frame): (&SweepPath, &Frame)| path.deskewer(body_from_lidar).place_all(&frame.scan);
    let clouds = Vec::from_iter(dead_reckon(rest, frames).iter().zip(frames).map(place));
    let shifts = horizontal_shifts(&clouds, &rest.up().unwrap_or(body_from_lidar * Vector3::z()));
    // Traffic only ever votes for a shorter shift, so a longer one with nearly as many votes comes first.
    shifts.rival.into_iter().chain([shifts.best]).map(|shift| shift / period).collect()
}

/// The first velocity of each source of wheel samples, and that of another system's poses.
pub(super) fn by_aids(body_from_lidar: &Isometry3<f64>, frames: &[Frame]) -> Vec<Vector3<f64>> {
    let sources = frames.iter().map(|frame| frame.wheels.len()).max().unwrap_or(0);
    let first_of = |source: usize| frames.iter().find_map(|frame| *frame.wheels.get(source)?);
    let by_prior = frames.iter().find_map(|frame| Some(frame.prior?.velocity));
    let velocities = (0..sources).filter_map(first_of).chain(by_prior);
    velocities.filter(|it| it.norm().is_finite()).map(|velocity| body_from_lidar * velocity).collect()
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
