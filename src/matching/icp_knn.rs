//! Textbook ICP: each point is matched to the shape of its exact nearest neighbours.

use std::num::NonZero;

use nalgebra::Vector3;

use super::{Constraint, icp};
use crate::local_map::{Moments, Neighbours};

const NEIGHBOURS: NonZero<usize> = NonZero::new(12).unwrap();
/// Neighbours farther than this are not the same surface, m.
const REACH: f32 = 2.0;

pub(super) fn constrain(
    map: &Neighbours,
    point: &Vector3<f64>,
    lever: &Vector3<f32>,
    emit: impl FnMut(Constraint),
) {
    let (mut moments, mut farthest) = (Moments::ZERO, 0.0);
    for neighbour in map.nearest(point, NEIGHBOURS).take_while(|neighbour| neighbour.norm() < REACH) {
        moments.add(neighbour.into());
        farthest = neighbour.norm();
    }
    if moments.count() >= Moments::FEWEST {
        let shape = moments.fit(Vector3::zeros(), farthest, &-lever);
        icp::constrain(&shape, -shape.mean, emit);
    }
}
