//! How well a scan fits the map, and how firmly that holds its position.

use nalgebra::Vector3;

/// A scan that fixes the position along some direction no better than this leaves it open, m.
const OPEN_DEVIATION: f64 = 0.04;
/// From this deviation on, that direction is worth more points and more keyframes, m.
const SCARCE_DEVIATION: f64 = 0.012;
/// Among foliage, less than this share of the points meet a plane.
const FEW_MATCHED: f64 = 0.6;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Fit {
    pub points: usize,
    /// Points that met a mapped surface.
    pub matched: usize,
    /// Matched points that lie on their surface.
    pub inliers: f64,
    /// RMS error of the inliers, m.
    pub residual: f64,
    /// How closely all the points lie on the map, from 0 to 1.
    pub closeness: f64,
    /// The direction along which the scan says least of the position, in the world's frame.
    pub weakest: Vector3<f64>,
    /// The position's deviation along `weakest`, by this scan alone and without the noise of its normals, m.
    pub weakest_deviation: f64,
    pub facing: Facing,
    /// How much the scan corrected the predicted velocity, m/s.
    pub velocity_correction: Vector3<f64>,
    /// How much it corrected the predicted turn within the sweep, rad.
    pub turn_correction: f64,
    /// The squared Mahalanobis length of its correction to the prediction.
    pub surprise: f64,
}

impl Fit {
    /// The share of all the points that are inliers.
    pub fn overlap(&self) -> f64 {
        self.inliers / self.points.max(1) as f64
    }

    /// Whether the prediction, and not the scene, holds the weakest direction.
    pub fn is_open(&self) -> bool {
        self.weakest_deviation > OPEN_DEVIATION
    }

    /// Whether the weakest direction rests on a few points.
    pub fn is_scarce(&self) -> bool {
        self.weakest_deviation > SCARCE_DEVIATION
    }

    /// Whether the scene gives so little that it is worth more points.
    pub fn needs_detail(&self) -> bool {
        self.is_scarce() || (self.matched as f64) < FEW_MATCHED * self.points as f64
    }
}

/// The points that met a plane which faces the weakest direction.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Facing {
    pub inliers: f64,
    pub outliers: f64,
}

impl Facing {
    /// These counts, with a share of `earlier` ones: a sum over about ten scans.
    pub fn after(self, earlier: Self) -> Self {
        Self {
            inliers: self.inliers + 0.9 * earlier.inliers,
            outliers: self.outliers + 0.9 * earlier.outliers,
        }
    }

    /// By how many points the inliers carry the vote. An outlier is the rarer, so it counts for two.
    pub fn support(self) -> f64 {
        self.inliers - 2.0 * self.outliers
    }

    /// The outliers' share. Twenty inliers are added, so that a handful of points proves nothing.
    pub fn disagreement(self) -> f64 {
        self.outliers / (self.inliers + self.outliers + 20.0)
    }
}
