//! Point-to-plane ICP against the planes kept in cells, with point terms where there is no plane.

use nalgebra::Vector3;

use super::constraints::{Constraint, POINT_VARIANCE};
use crate::local_map::Gaussian;

/// Only points that spread less than this, in m², are a thing with a place of its own.
const COMPACT: f32 = 0.02;
/// Points that deviate by this share of their cell's edge run right through it. An even fill has 0.29.
const THROUGH_CELL: f32 = 0.22;
/// The variance of a point term, m². It is wide, as the mean moves with the side that a thing is seen from.
const POINT_TERM_VARIANCE: f32 = 0.1;

/// `offset` runs from the cell's mean to the point.
#[inline(always)]
pub(super) fn constrain(cell: &Gaussian, offset: Vector3<f32>, mut emit: impl FnMut(Constraint)) {
    if cell.is_plane() {
        let variance = POINT_VARIANCE + cell.plane_variance(&offset);
        emit(Constraint {
            direction: cell.normal,
            direction_variance: cell.normal_variance(),
            error: cell.normal.dot(&offset),
            variance,
            is_plane: true,
        });
    } else if cell.variances.iter().sum::<f32>() < COMPACT && cell.is_solid() {
        // Along a corner or a trunk that runs through the cell, the mean is merely the cell's middle.
        let has_place = |axis: &usize| cell.variances[*axis] < (THROUGH_CELL * cell.edge()).powi(2);
        for direction in (0..3).filter(has_place).map(|axis| cell.axes()[axis]) {
            emit(Constraint {
                direction,
                direction_variance: 0.0,
                error: direction.dot(&offset),
                variance: POINT_TERM_VARIANCE,
                is_plane: false,
            });
        }
    }
}
