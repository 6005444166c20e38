//! Rigid transforms as plain arrays, so that the public API names no linear algebra crate.

use std::ops::Mul;

use nalgebra::{Isometry3, Point3, Quaternion, Translation3, UnitQuaternion, Vector3};

/// A rigid transform. One named `a_from_b` takes coordinates in frame `b` to frame `a`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Pose {
    /// Metres.
    pub translation: [f64; 3],
    /// A unit quaternion: x, y, z, w.
    pub rotation: [f64; 4],
}

impl Pose {
    /// The transform that changes nothing.
    pub const IDENTITY: Self = Self { translation: [0.0; 3], rotation: [0.0, 0.0, 0.0, 1.0] };

    /// `b_from_a`, given `a_from_b`.
    #[must_use]
    pub fn inverse(&self) -> Self {
        Self::from_isometry(&self.isometry().inverse())
    }

    /// Rotates `point`, then translates it.
    pub fn transform(&self, point: [f64; 3]) -> [f64; 3] {
        (self.isometry() * Point3::from(point)).into()
    }

    pub(crate) fn isometry(&self) -> Isometry3<f64> {
        let rotation = UnitQuaternion::from_quaternion(Quaternion::from(self.rotation));
        Isometry3::from_parts(Translation3::from(self.translation), rotation)
    }

    pub(crate) fn from_isometry(isometry: &Isometry3<f64>) -> Self {
        Self { translation: isometry.translation.vector.into(), rotation: isometry.rotation.coords.into() }
    }
}

impl Default for Pose {
    fn default() -> Self {
        Self::IDENTITY
    }
}

/// `a_from_b * b_from_c` is `a_from_c`.
impl Mul for Pose {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        Self::from_isometry(&(self.isometry() * other.isometry()))
    }
}

/// `pose` turned in place by the rotation vector `turn`, and moved by `shift`.
pub(crate) fn perturbed(pose: &Isometry3<f64>, turn: Vector3<f64>, shift: Vector3<f64>) -> Isometry3<f64> {
    let mut rotation = UnitQuaternion::from_scaled_axis(turn) * pose.rotation;
    rotation.renormalize_fast();
    Isometry3::from_parts((pose.translation.vector + shift).into(), rotation)
}
