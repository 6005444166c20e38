//! Matchers. Each turns a point into [`Constraint`]s; they differ in nothing else.

mod constraints;
mod icp;
mod icp_knn;
mod ndt;
mod rigid;
mod scan_to_map;
mod sides;

pub(crate) use constraints::{Constraint, Constraints, Gate};
use multiversion::multiversion;
use nalgebra::Vector3;
pub(crate) use rigid::{GuessError, align_rigid};
pub use scan_to_map::{Alignment, LocalMap};

use crate::local_map::{Gaussian, Matcher, TiledMap};

/// Whether it matters from which side a thing was mapped.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Sides {
    /// Every match counts, which finds a pose from farther off.
    Ignored,
    /// Matches from another side count less, which takes a bias out of a pose that is nearly right.
    Weighed,
}

/// Matches world-frame points. `levers` are their offsets from the body that carries the sensor.
#[multiversion(targets("x86_64+avx2+fma"))]
pub(crate) fn match_points(
    map: &TiledMap,
    points: &[Vector3<f64>],
    levers: &[Vector3<f32>],
    sides: Sides,
    constraints: &mut Constraints,
) {
    constraints.clear();
    let weight = |cell: &Gaussian, lever: &Vector3<f32>, constraint: &Constraint| match sides {
        Sides::Ignored => 1.0,
        Sides::Weighed => sides::weight(cell, &(lever / lever.norm().max(f32::MIN_POSITIVE)), constraint),
    };
    match map.matcher() {
        Matcher::Icp => map.cells().search(points, |index, cell, offset| {
            let lever = &levers[index];
            icp::constrain(cell, offset, |it| constraints.push(index, lever, it, weight(cell, lever, &it)));
        }),
        Matcher::Ndt => map.cells().search(points, |index, cell, offset| {
            let lever = &levers[index];
            ndt::constrain(cell, offset, |it| constraints.push(index, lever, it, weight(cell, lever, &it)));
        }),
        Matcher::IcpKnn => points.iter().zip(levers).enumerate().for_each(|(index, (point, lever))| {
            icp_knn::constrain(map.neighbours(), point, lever, |constraint| {
                constraints.push(index, lever, constraint, 1.0)
            });
        }),
    }
}
