//! The normal distributions transform: the Mahalanobis distance from a cell's Gaussian, as one
//! constraint along each of its axes.

use nalgebra::Vector3;

use super::constraints::{Constraint, POINT_VARIANCE};
use crate::local_map::Gaussian;

/// Along a surface, the spread is that of the cell and not of the scene, and a pull toward the mean only
/// holds the pose back. So those variances are multiplied by this.
const ALONG_SURFACE: f32 = 1e3;
/// The same for a shape that is no plane, since the cell's walls cut it too.
const CUT_BY_CELL: f32 = 30.0;

/// `offset` runs from the cell's mean to the point.
#[inline(always)]
pub(super) fn constrain(cell: &Gaussian, offset: Vector3<f32>, mut emit: impl FnMut(Constraint)) {
    let [thickness, width, length] = cell.variances;
    let variances = if cell.is_plane() {
        [cell.plane_variance(&offset), ALONG_SURFACE * width, ALONG_SURFACE * length]
    } else if cell.is_solid() {
        [thickness, width, length].map(|variance| CUT_BY_CELL * variance)
    } else {
        return;
    };
    for (axis, direction) in cell.axes().into_iter().enumerate() {
        let (variance, is_plane) = (variances[axis], axis == 0 && cell.is_plane());
        emit(Constraint {
            direction,
            direction_variance: if is_plane { cell.normal_variance() } else { 0.0 },
            error: direction.dot(&offset),
            variance: POINT_VARIANCE + variance,
            is_plane,
        });
    }
}
