//! How far off the track may be, and why. The filter knows its error only against the map, so the map's is summed here.
//!
//! *Drift* is the slow error of a track that is held. *Slip* is what may have been lost at once, where the scene left a
//! direction open or the data disagreed. The verdict goes by the slip, and the bound by both.

use nalgebra::{Matrix3, Vector3};

use super::state::{Covariance, POSITION, ROTATION};
use crate::geometry::Eigen;

/// A keyframe is matched against many earlier ones, so only these shares of its errors are handed on.
const POSITION_SHARE: f64 = 0.3;
const HEADING_SHARE: f64 = 0.1;
/// An error beyond this is slip, and is not counted again for each keyframe, m.
const MOST_WALK: f64 = 0.05;
/// The scans lie off the map's surfaces by their residual. This share of that is the pose's fault.
const RESIDUAL_SHARE: f64 = 0.14;

/// Why a track may have slipped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// No surface faces one direction, or no scan fitted.
    Unobserved,
    /// Surfaces that face one direction do not fit.
    Dispute,
    /// The IMU feels a motion that the scans do not show.
    Contradiction,
    /// Another start, or another place, fits about as well.
    Rival,
    /// The start left the speed in doubt, and few surfaces have faced the way since.
    GuessedSpeed,
}

impl Cause {
    pub const ALL: [Self; 5] =
        [Self::Unobserved, Self::Dispute, Self::Contradiction, Self::Rival, Self::GuessedSpeed];
}

/// Metres, by [`Cause`].
pub(super) type Slips = [f64; Cause::ALL.len()];

#[derive(Debug, Default)]
pub(super) struct ErrorBudget {
    /// The covariance of the position error that the map has taken in, and that the filter no longer sees, m².
    pub in_map: Matrix3<f64>,
    /// The position's covariance now, and when the last keyframe was added, m².
    covariance: Matrix3<f64>,
    keyframe_covariance: Matrix3<f64>,
    /// The keyframes' variances, summed: m² and rad².
    position_walk: f64,
    heading_walk: f64,
    /// What the error in heading, and in the wheels' scale, has made of the way since, m.
    carried: f64,
    /// The slips that the covariances do not show.
    slips: Slips,
    /// The residual of the last scan that fitted, m.
    pub residual: f64,
    /// The way so far, m.
    pub path: f64,
}

impl ErrorBudget {
    /// Takes the filter's `covariance` after a step of these `metres`.
    pub fn add_step(&mut self, covariance: &Covariance, metres: f64, is_keyframe: bool) {
        self.covariance = covariance.fixed_view::<3, 3>(POSITION, POSITION).into_owned();
        self.path += metres;
        self.carried += HEADING_SHARE * self.heading_walk.sqrt() * metres;
        if !is_keyframe {
            return;
        }
        // When the filter grows surer by matching what it mapped while it was unsure, the error has only moved into the map.
        let Eigen { values, vectors: [.., widest] } = Eigen::of(&self.keyframe_covariance);
        let fall = values[2] - widest.dot(&(self.covariance * widest));
        self.in_map += outer(&widest) * fall.max(0.0);
        self.keyframe_covariance = self.covariance;
        self.position_walk += Eigen::of(&self.covariance).values[2].min(MOST_WALK.powi(2));
        self.heading_walk += covariance.fixed_view::<3, 3>(ROTATION, ROTATION).trace().max(0.0);
    }

    /// Wheels whose scale may be off have carried the track, to within these `metres`.
    pub fn add_wheel_error(&mut self, metres: f64) {
        self.carried += metres;
    }

    pub fn add_slip(&mut self, cause: Cause, metres: f64) {
        self.slips[cause as usize] += metres;
    }

    /// The slip for each cause, m.
    pub fn slips(&self) -> Slips {
        let mut slips = self.slips;
        slips[Cause::Unobserved as usize] = Eigen::of(&(self.in_map + self.covariance)).values[2].sqrt();
        slips
    }

    /// An estimate from above of the position's error, m.
    pub fn bound(&self) -> f64 {
        let variance = POSITION_SHARE.powi(2) * self.position_walk
            + self.in_map.trace()
            + self.covariance.trace().max(0.0);
        variance.sqrt() + self.carried + self.slips.iter().sum::<f64>() + RESIDUAL_SHARE * self.residual
    }
}

fn outer(direction: &Vector3<f64>) -> Matrix3<f64> {
    direction * direction.transpose()
}
