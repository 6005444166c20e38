//! What a fit says against a prior value, one principal axis at a time.

use nalgebra::{Matrix3, Unit, UnitQuaternion, Vector3};

use crate::geometry::Eigen;

/// How finely one quantity matters, in its own unit.
#[derive(Debug, Clone, Copy)]
pub(super) struct Scale {
    /// A smaller difference is not worth acting on.
    tolerance: f64,
    /// A fit with a smaller deviation has revealed the value.
    observed: f64,
    /// A fit with a larger deviation is noise, however far it strays.
    unobserved: f64,
}

/// Seconds.
pub(super) const OFFSET: Scale = Scale { tolerance: 0.0012, observed: 0.001, unobserved: 0.02 };
/// Radians: 0.35°, 0.25° and 4°.
pub(super) const ROTATION: Scale = Scale { tolerance: 0.006, observed: 0.0044, unobserved: 0.07 };
/// Metres.
pub(super) const LEVER: Scale = Scale { tolerance: 0.08, observed: 0.03, unobserved: 0.15 };

/// A difference must exceed the tolerance by this many deviations.
const SIGMAS: f64 = 4.0;

impl Scale {
    pub fn reveals(self, deviation: f64) -> bool {
        deviation < self.observed
    }

    pub fn contradicts(self, difference: f64, deviation: f64) -> bool {
        deviation < self.unobserved && difference.abs() > self.tolerance + SIGMAS * deviation
    }
}

/// A fit of three values, weighed against their prior.
#[derive(Debug, Clone)]
pub(super) struct Evidence<T> {
    /// The fit, but with the prior along each unseen axis.
    pub value: T,
    pub contradicts: bool,
    /// Along the IMU's axes.
    pub unseen: Vec<Vector3<f64>>,
    /// The largest along the other axes.
    pub deviation: f64,
}

impl Evidence<Vector3<f64>> {
    pub fn of_lever(prior: Vector3<f64>, fit: Vector3<f64>, covariance: &Matrix3<f64>) -> Self {
        let weighed = weigh(fit - prior, covariance, LEVER);
        let value = weighed.unseen.iter().fold(fit, |value, axis| value - axis * axis.dot(&(fit - prior)));
        Self { value, ..weighed }
    }
}

impl Evidence<UnitQuaternion<f64>> {
    pub fn of_rotation(
        prior: UnitQuaternion<f64>,
        fit: UnitQuaternion<f64>,
        covariance: &Matrix3<f64>,
    ) -> Self {
        let Evidence { unseen, deviation, .. } = weigh((fit / prior).scaled_axis(), covariance, ROTATION);
        let value = match unseen[..] {
            [] => fit,
            // Of all the fits that differ by a turn about that axis, the nearest to the prior.
            [axis] => {
                let change = fit / prior;
                let twist = 2.0 * change.imag().dot(&axis).atan2(change.w);
                UnitQuaternion::from_axis_angle(&Unit::new_normalize(axis), -twist) * fit
            }
            _ => prior,
        };
        let contradicts = weigh((value / prior).scaled_axis(), covariance, ROTATION).contradicts;
        Self { value, contradicts, unseen, deviation }
    }
}

/// The evidence for a `difference` from the prior. An axis is seen if it is contradicted or revealed.
fn weigh(difference: Vector3<f64>, covariance: &Matrix3<f64>, scale: Scale) -> Evidence<Vector3<f64>> {
    let Eigen { values, vectors } = Eigen::of(covariance);
    let deviations = values.map(f64::sqrt);
    let contradicts = |i: usize| scale.contradicts(difference.dot(&vectors[i]), deviations[i]);
    let (seen, unseen): (Vec<_>, Vec<_>) =
        (0..3).partition(|&i| contradicts(i) || scale.reveals(deviations[i]));
    Evidence {
        value: difference,
        contradicts: (0..3).any(contradicts),
        unseen: unseen.into_iter().map(|i| vectors[i]).collect(),
        deviation: seen.into_iter().map(|i| deviations[i]).fold(0.0, f64::max),
    }
}
