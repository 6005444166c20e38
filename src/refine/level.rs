//! Finds up in a run that has no gravity. Walls are built upright, and ground may slope, so walls count most.

use std::collections::BTreeMap;

use nalgebra::{Isometry3, Matrix3, UnitQuaternion, Vector3};

use super::spool::Spool;
use crate::geometry::Eigen;
use crate::site::SiteError;

/// So many submaps are looked at, evenly along the run.
const MOST_SUBMAPS: usize = 300;
/// A patch of surface has this share of the scene's mean range as its edge, within these limits, m.
const PATCH_SHARE: f64 = 0.15;
const LEAST_EDGE: f64 = 0.6;
const MOST_EDGE: f64 = 3.0;
/// A patch has this many points. Their deviations are at least this share of its edge along it, and at most this share
/// of that across it.
const LEAST_POINTS: f64 = 15.0;
const LEAST_WIDTH: f64 = 0.15;
const MOST_THICKNESS: f64 = 0.12;
/// In each round, a wall or a floor leans by no more than this sine. The first is how far the LiDAR may lean.
const GATES: [f64; 7] = [0.6, 0.4, 0.25, 0.12, 0.06, 0.04, 0.04];
/// A floor counts for this share of a wall. That is enough to hold the tilt along a street, whose walls do not.
const FLOOR_WEIGHT: f64 = 0.002;
/// There must be this many upright patches, and they must be this share of those that are roughly so.
const LEAST_WALLS: usize = 20;
const LEAST_AGREEMENT: f64 = 0.5;
const ROUGHLY_UPRIGHT: f64 = 0.25;

/// The least turn that makes the run level, or why none was found.
pub(super) type Levelling = Result<UnitQuaternion<f64>, &'static str>;

/// `pose_of` gives the LiDAR's pose at a scan.
pub(super) fn find(
    spool: &Spool,
    mean_range: f64,
    pose_of: impl Fn(usize) -> Isometry3<f64>,
) -> Result<Levelling, SiteError> {
    let edge = (PATCH_SHARE * mean_range).clamp(LEAST_EDGE, MOST_EDGE);
    let (mut normals, mut lidar_z) = (Vec::new(), Vector3::zeros());
    for index in (0..spool.entries.len()).step_by(spool.entries.len() / MOST_SUBMAPS + 1) {
        let submap = spool.read(index)?;
        lidar_z += pose_of(submap.anchor()) * Vector3::z();
        let points = submap.keyframes.iter().flat_map(|keyframe| keyframe.placed(pose_of(keyframe.scan)));
        normals.extend(patch_normals(points, edge));
    }
    let up = up_from(&normals, lidar_z.try_normalize(0.0).unwrap_or(Vector3::z()));
    Ok(up.map(|up| UnitQuaternion::rotation_between(&up, &Vector3::z()).unwrap_or_default()))
}

/// The normals of the cubes of this `edge` in which `points` are flat.
fn patch_normals(
    points: impl Iterator<Item = Vector3<f64>>,
    edge: f64,
) -> impl Iterator<Item = Vector3<f64>> {
    let mut cubes = BTreeMap::<[i64; 3], (f64, Vector3<f64>, Matrix3<f64>)>::new();
    for point in points {
        let corner = (point / edge).map(f64::floor);
        let (count, sum, squares) = cubes.entry(corner.map(|index| index as i64).into()).or_default();
        let within = point - corner * edge;
        *count += 1.0;
        *sum += within;
        *squares += within * within.transpose();
    }
    cubes.into_values().filter(|(count, ..)| *count >= LEAST_POINTS).filter_map(
        move |(count, sum, squares)| {
            let Eigen { values, vectors: [normal, ..] } =
                Eigen::of(&((squares - sum * sum.transpose() / count) / count));
            let [thickness, width, _] = values.map(f64::sqrt);
            (width > LEAST_WIDTH * edge && thickness < MOST_THICKNESS * width).then_some(normal)
        },
    )
}

/// The direction near `up` that the walls among `normals` are square to.
fn up_from(normals: &[Vector3<f64>], mut up: Vector3<f64>) -> Result<Vector3<f64>, &'static str> {
    for gate in GATES {
        let weight = |lean: f64| (1.0 - (lean / gate).powi(2)).max(0.0).powi(2);
        let mut cost = Matrix3::zeros();
        for normal in normals {
            let along = normal * normal.transpose();
            cost += along * weight(normal.dot(&up));
            cost += (Matrix3::identity() - along) * FLOOR_WEIGHT * weight(normal.cross(&up).norm());
        }
        let [best, ..] = Eigen::of(&cost).vectors;
        up = best * best.dot(&up).signum();
    }
    let walls = |gate: f64| normals.iter().filter(|normal| normal.dot(&up).abs() < gate).count();
    match walls(GATES[GATES.len() - 1]) {
        count if count < LEAST_WALLS => Err("it shows too few walls"),
        count if (count as f64) < LEAST_AGREEMENT * walls(ROUGHLY_UPRIGHT) as f64 => {
            Err("its walls do not agree on which way is up")
        }
        _ => Ok(up),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Walls in all directions that lean by up to `lean`, and twice as many patches of ground that slopes by 6°.
    fn normals(walls: usize, lean: f64) -> Vec<Vector3<f64>> {
        let mut rng = fastrand::Rng::with_seed(1);
        let wall = |index: usize| {
            Vector3::new((index as f64).cos(), (index as f64).sin(), lean * (2.0 * rng.f64() - 1.0))
        };
        let ground = vec![Vector3::new(0.1, 0.0, 1.0); 400];
        (0..walls).map(wall).chain(ground).map(|normal| normal.normalize()).collect()
    }

    #[test]
    fn walls_give_up_on_sloping_ground_unless_they_are_few_or_disagree() {
        let lidar_z = Vector3::new(0.3, -0.2, 1.0).normalize();
        assert!(up_from(&normals(200, 0.01), lidar_z).unwrap().angle(&Vector3::z()) < 0.002);
        assert!(up_from(&normals(5, 0.01), lidar_z).unwrap_err().contains("few"));
        assert!(up_from(&normals(400, 0.25), lidar_z).unwrap_err().contains("agree"));
    }
}
