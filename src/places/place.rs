//! A place: a level frame, and what stands upright around it.

use nalgebra::{Isometry3, UnitQuaternion, Vector3, Vector6};

use super::chain::Chain;
use super::footprint::Footprint;
use super::submap::{Submap, map_of};
use crate::local_map::TiledMap;
use crate::matching::{Constraints, Sides, match_points};

/// A place is seen in this many submaps.
pub(crate) const WINDOW: usize = 5;
/// Points of a registration.
pub(super) const POINTS: usize = 3000;
/// A point agrees with a plane within two deviations and this many metres: another LiDAR, or a drifted map, adds that.
const TOLERANCE: f32 = 0.05;

#[derive(Debug, Clone)]
pub(crate) struct Place {
    /// The place's z points up.
    pub frame_from_place: Isometry3<f64>,
    pub footprint: Footprint,
}

impl Place {
    /// Around the last of `submaps`, in the odometry's frame.
    pub fn of(submaps: &[Submap], chain: &Chain, cell: f64) -> Option<Self> {
        let last = submaps.last()?;
        let origin = chain.links[last.anchor()].world_from_lidar.translation;
        let up = last.up.map_or_else(|| ground_normal(last, chain), |(up, _)| up);
        let level = UnitQuaternion::rotation_between(&Vector3::z(), &up).unwrap_or_default();
        Some(Self::at(
            Isometry3::from_parts(origin, level),
            submaps.iter().flat_map(|it| it.points(chain)),
            cell,
        ))
    }

    pub fn at(
        frame_from_place: Isometry3<f64>,
        points: impl Iterator<Item = Vector3<f64>>,
        cell: f64,
    ) -> Self {
        let in_cells =
            points.map(|point| frame_from_place.inverse_transform_point(&point.into()).coords / cell);
        Self { frame_from_place, footprint: Footprint::of(in_cells) }
    }

    /// The same place, with cells that are `ratio` times smaller.
    pub fn rescaled(&self, ratio: f64) -> Self {
        Self { frame_from_place: self.frame_from_place, footprint: self.footprint.rescaled(ratio) }
    }

    pub fn distance_to(&self, pose: &Isometry3<f64>) -> f64 {
        (self.frame_from_place.translation.vector - pose.translation.vector).norm()
    }
}

/// Without gravity: the commonest direction of the planes that face about along the world's z.
fn ground_normal(submap: &Submap, chain: &Chain) -> Vector3<f64> {
    let origin = chain.links[submap.anchor()].world_from_lidar.translation.vector;
    let cloud = Vec::from_iter(submap.points(chain));
    let sample = Vec::from_iter(cloud.iter().copied().step_by(cloud.len() / POINTS + 1));
    commonest_direction(&normals_of(&cloud, &sample, Some(origin)), Vector3::z())
}

/// The normals of the planes of `cloud`, at those points of `sample` that lie on one. `origin` is where it was seen from.
pub(crate) fn normals_of(
    cloud: &[Vector3<f64>],
    sample: &[Vector3<f64>],
    origin: Option<Vector3<f64>>,
) -> Vec<Vector3<f64>> {
    let Some(first) = cloud.first() else { return Vec::new() };
    let map = map_of([(origin.unwrap_or(first.add_scalar(2.0)), cloud.to_vec())]);
    planes_met(&map, sample).into_iter().map(|plane| plane.normal).collect()
}

/// The direction that most `normals` within 45° of `start` have, either way.
pub(crate) fn commonest_direction(normals: &[Vector3<f64>], start: Vector3<f64>) -> Vector3<f64> {
    [0.7, 0.9, 0.97, 0.99].into_iter().fold(start, |up, least_cosine| {
        let near = normals.iter().filter(|it| it.dot(&up).abs() > least_cosine);
        near.map(|it| it * it.dot(&up).signum()).sum::<Vector3<f64>>().try_normalize(1.0).unwrap_or(up)
    })
}

/// A plane of the map that a point meets.
pub(super) struct PlaneMet {
    pub normal: Vector3<f64>,
    /// The point's from it, m.
    pub distance: f64,
    pub agrees: bool,
}

pub(super) fn planes_met(map: &TiledMap, points: &[Vector3<f64>]) -> Vec<PlaneMet> {
    let mut constraints = Constraints::default();
    match_points(map, points, &vec![Vector3::zeros(); points.len()], Sides::Ignored, &mut constraints);
    let still = Vector6::zeros();
    let planes = constraints.each(&still).map(|(_, constraint, _)| constraint).filter(|it| it.is_plane);
    Vec::from_iter(planes.map(|it| PlaneMet {
        normal: it.direction.cast(),
        distance: it.error.abs().into(),
        agrees: it.error.abs() < 2.0 * it.variance.sqrt() + TOLERANCE,
    }))
}
