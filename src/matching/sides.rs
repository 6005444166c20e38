//! How much a match is worth when the thing is now seen from another side.
//!
//! A LiDAR maps only the near side of a trunk, a bush or a wall. Once the rig has passed, it sees the far side, and
//! matching that to the near one holds the rig back: by a thousandth of the way in a forest.

use nalgebra::Vector3;

use super::Constraint;
use crate::local_map::Gaussian;

/// The weight of a plane that is seen from behind. It may be a sheet, but is more likely a wall's other face.
const FROM_BEHIND: f32 = 0.05;
/// A surface shifts with the view by up to this many times its relief. A solid's mean shifts far more than that.
const PLANE_SHIFT: f32 = 5.0;
const SOLID_SHIFT: f32 = 30.0;
/// A plane's thickness up to this is range noise, and no relief, m.
const RANGE_NOISE: f32 = 0.015;

/// From 1, for a unit `ray` like those that gave the `cell` its points, down to 0.
#[inline(always)]
pub(super) fn weight(cell: &Gaussian, ray: &Vector3<f32>, constraint: &Constraint) -> f32 {
    let (now, before) = (constraint.direction.dot(ray), constraint.direction.dot(&cell.sight()));
    let [thickness, width, _] = cell.variances;
    let shift_variance = if constraint.is_plane {
        PLANE_SHIFT.powi(2) * (thickness - RANGE_NOISE.powi(2)).max(0.0)
    } else {
        SOLID_SHIFT.powi(2) * width
    };
    let side = if constraint.is_plane && now * before < 0.0 { FROM_BEHIND } else { 1.0 };
    side * constraint.variance / (constraint.variance + shift_variance * (now - before).powi(2))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::local_map::Moments;

    /// The weight of a wall at x = 0 with this `relief`, which was mapped from -x, and is now met by `ray`.
    fn weight_of_wall(relief: f32, ray: Vector3<f32>) -> f32 {
        let (mut moments, mut rng) = (Moments::ZERO, fastrand::Rng::with_seed(1));
        (0..200).for_each(|_| moments.add([relief * rng.f32(), rng.f32(), rng.f32()]));
        let cell = moments.fit(Vector3::zeros(), 1.0, &Vector3::new(-10.0, 0.5, 0.5));
        let constraint = Constraint {
            direction: cell.normal,
            direction_variance: 0.0,
            error: 0.0,
            variance: 1e-3,
            is_plane: true,
        };
        weight(&cell, &ray.normalize(), &constraint)
    }

    #[test]
    fn a_smooth_wall_counts_from_any_angle_in_front_and_a_rough_one_only_as_it_was_seen() {
        let (head_on, grazing) = (Vector3::x(), Vector3::new(0.2, 1.0, 0.0));
        assert_eq!(weight_of_wall(0.01, grazing), 1.0);
        assert!(weight_of_wall(0.01, -head_on) < 0.1);
        assert!(weight_of_wall(0.2, head_on) > 0.99);
        assert!(weight_of_wall(0.2, grazing) < 0.1);
    }
}
