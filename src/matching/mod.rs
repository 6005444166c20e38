//! Matchers. Each turns a point into [`Constraint`]s; they differ in nothing else.

mod constraints;
mod icp;
mod icp_knn;
mod ndt;
mod rigid;
mod scan_to_map;

pub(crate) use constraints::{Constraint, Constraints, Gate};
use multiversion::multiversion;
use nalgebra::Vector3;
pub(crate) use rigid::{GuessError, align_rigid};
pub use scan_to_map::{Alignment, LocalMap};

use crate::local_map::{Matcher, TiledMap};

/// The variance of a thinned point, m².
const POINT_VARIANCE: f32 = 1e-4;

/// Matches world-frame points. `levers` are their offsets from the body that carries the sensor.
#[multiversion(targets("x86_64+avx2+fma"))]
pub(crate) fn match_points(
    map: &TiledMap,
    points: &[Vector3<f64>],
    levers: &[Vector3<f32>],
    constraints: &mut Constraints,
) {
    constraints.clear();
    match map.matcher() {
        Matcher::Icp => map.cells().search(points, |index, cell, offset| {
            icp::constrain(cell, offset, |constraint| constraints.push(index, &levers[index], constraint));
        }),
        Matcher::Ndt => map.cells().search(points, |index, cell, offset| {
            ndt::constrain(cell, offset, |constraint| constraints.push(index, &levers[index], constraint));
        }),
        Matcher::IcpKnn => points.iter().zip(levers).enumerate().for_each(|(index, (point, lever))| {
            icp_knn::constrain(map.neighbours(), point, lever, |constraint| {
                constraints.push(index, lever, constraint)
            });
        }),
    }
}
