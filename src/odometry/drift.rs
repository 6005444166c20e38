//! How far off the track may be. The filter knows its error only against the map, so the map's own is summed here.

use nalgebra::{Matrix3, Vector3};

use super::align::Fit;
use super::state::{POSITION, ROTATION};
use super::tracker::{Tracked, Tracker};
use super::wheels::WheelUse;
use crate::geometry::Eigen;

/// Where no surface faces the way, the filter still takes the noise of the others for information. So the drift is
/// reckoned apart, from an accelerometer's error of this many m/s², while the rig moves faster than these m/s.
const UNOBSERVED_ACCELERATION: f64 = 0.0085;
const UNOBSERVED_SPEED: f64 = 0.1;
/// A keyframe is matched against many earlier ones, so only these shares of its errors are handed on.
const POSITION_SHARE: f64 = 0.6;
const HEADING_SHARE: f64 = 0.1;
/// The scans lie off the map's surfaces by their residual. This share of that is the pose's fault.
const RESIDUAL_SHARE: f64 = 0.14;
/// In a doubtful stretch the rig may be slipping by its own speed, and at least by this, m/s.
const LEAST_SLIP: f64 = 1.0;

#[derive(Debug, Default)]
pub(super) struct Drift {
    /// The covariance of the position error that the map has taken in, and that the filter no longer sees, m².
    pub in_map: Matrix3<f64>,
    /// How long the rig has moved along a direction that no surface faces.
    pub unobserved_seconds: f64,
    /// Of the position now, and when the last keyframe was added, m².
    covariance: Matrix3<f64>,
    keyframe_covariance: Matrix3<f64>,
    /// The keyframes' variances, summed: m² and rad².
    position_walk: f64,
    heading_walk: f64,
    /// What the error in heading has made of the way since, m.
    sideways: f64,
    /// What the doubtful stretches and the wheels' scale may have cost, m.
    slip: f64,
    /// Of the last scan that fitted, m.
    residual: f64,
    speed: f64,
}

impl Drift {
    /// Takes a scan that came `seconds` after the last.
    pub fn add(&mut self, tracked: &Tracked, tracker: &Tracker, seconds: f64) {
        self.covariance = tracker.covariance.fixed_view::<3, 3>(POSITION, POSITION).into_owned();
        self.speed = tracker.state.velocity.norm();
        self.sideways += HEADING_SHARE * self.heading_walk.sqrt() * self.speed * seconds;
        if tracked.keyframe_points.is_some() {
            self.add_keyframe(tracker.covariance.fixed_view::<3, 3>(ROTATION, ROTATION).trace());
        }
        match (tracked.fit, tracked.wheels) {
            (_, WheelUse::Carried(speed_error)) => {
                self.slip += speed_error * seconds;
                self.unobserved_seconds = 0.0;
            }
            (Some(fit), _) if is_unobserved(&fit, &tracker.state.velocity) => {
                self.add_unobserved(&fit.weakest, seconds)
            }
            // One stray match does not end the stretch.
            _ => self.unobserved_seconds *= 0.8,
        }
        self.residual = tracked.fit.map_or(self.residual, |fit| fit.residual);
    }

    /// The last `seconds` were doubtful.
    pub fn add_doubt(&mut self, seconds: f64) {
        self.slip += self.speed.max(LEAST_SLIP) * seconds;
    }

    /// Of the position against the last well-matched part of the map, m.
    pub fn deviation(&self) -> f64 {
        Eigen::of(&self.covariance).values[2].max(self.unobserved_variance()).sqrt()
    }

    /// An estimate from above of the position's error, m.
    pub fn bound(&self) -> f64 {
        let variance = POSITION_SHARE.powi(2) * self.position_walk
            + self.in_map.trace()
            + self.covariance.trace().max(0.0);
        variance.sqrt() + self.sideways + self.slip + RESIDUAL_SHARE * self.residual
    }

    fn add_keyframe(&mut self, rotation_variance: f64) {
        // When the filter grows surer by matching what it mapped while it was unsure, the error has only moved into the map.
        let Eigen { values, vectors } = Eigen::of(&self.keyframe_covariance);
        let fall = values[2] - vectors[2].dot(&(self.covariance * vectors[2]));
        self.in_map += vectors[2] * vectors[2].transpose() * fall.max(0.0);
        self.keyframe_covariance = self.covariance;
        // Rounding can leave a variance of zero just below it.
        self.position_walk += Eigen::of(&self.covariance).values[2].max(0.0);
        self.heading_walk += rotation_variance.max(0.0);
    }

    fn add_unobserved(&mut self, direction: &Vector3<f64>, seconds: f64) {
        let before = self.unobserved_variance();
        self.unobserved_seconds += seconds;
        self.in_map += direction * direction.transpose() * (self.unobserved_variance() - before);
    }

    fn unobserved_variance(&self) -> f64 {
        (0.5 * UNOBSERVED_ACCELERATION * self.unobserved_seconds.powi(2)).powi(2)
    }
}

fn is_unobserved(fit: &Fit, velocity: &Vector3<f64>) -> bool {
    fit.is_degenerate() && fit.facing.inliers() == 0.0 && velocity.dot(&fit.weakest).abs() > UNOBSERVED_SPEED
}
