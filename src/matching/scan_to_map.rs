//! The local map and its matchers, for a program with a front-end of its own.

use std::sync::Arc;

use nalgebra::Vector3;

use super::rigid::{GuessError, align_rigid};
use crate::geometry::Pose;
use crate::local_map::{LocalMapOptions, MapWorker, TiledMap};

/// About what a constant-velocity guess misses by, at its worst.
const GUESS_ERROR: GuessError = GuessError { rotation: 0.05, position: 0.5 };

/// The tiled local map, without the estimator: add keyframes, and align clouds with it.
#[derive(Debug)]
pub struct LocalMap(MapWorker);

/// Where a cloud fits the map, and how well.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Alignment {
    /// Takes the cloud's points into the map's frame.
    pub world_from_cloud: Pose,
    /// The pose stopped changing. That can be a wrong minimum, so look at `matched_share` too.
    pub converged: bool,
    /// The share of the cloud's points that lie on a mapped surface, 0 to 1.
    pub matched_share: f64,
    /// The RMS distance of the matched points from their surfaces, m.
    pub residual: f64,
}

impl LocalMap {
    pub(crate) fn with_options(options: LocalMapOptions) -> Self {
        Self(MapWorker::new(TiledMap::new(options)))
    }

    /// Adds a `cloud` in the sensor's frame, and rebuilds the map around the sensor.
    ///
    /// That happens on another thread, which the next call waits for. Points that are not finite are left out.
    pub fn add_new_keyframe(&mut self, world_from_cloud: &Pose, cloud: &[[f64; 3]]) {
        let pose = world_from_cloud.isometry();
        let placed = finite(cloud.iter().map(|&point| pose.transform_point(&point.into()).coords));
        self.0.add_new_keyframe(pose.translation.vector, Arc::new(placed));
    }

    /// The points of the tiles around the last keyframe, in the world's frame.
    pub fn get_map(&mut self) -> Vec<[f64; 3]> {
        self.0.fresh().get_map().into_iter().map(Into::into).collect()
    }

    /// Aligns a `cloud` in the sensor's frame, from a `guess` that is within about half a metre and 5°.
    ///
    /// Every point is matched, and a few thousand are enough.
    pub fn align(&mut self, cloud: &[[f64; 3]], guess: &Pose) -> Alignment {
        let cloud = finite(cloud.iter().map(|&point| point.into()));
        let fit = align_rigid(self.0.fresh(), &cloud, &guess.isometry(), GUESS_ERROR);
        Alignment {
            world_from_cloud: Pose::from_isometry(&fit.world_from_cloud),
            converged: fit.converged,
            matched_share: fit.inliers / cloud.len().max(1) as f64,
            residual: fit.residual,
        }
    }
}

fn finite(points: impl Iterator<Item = Vector3<f64>>) -> Vec<Vector3<f64>> {
    points.filter(|point| point.iter().all(|x| x.is_finite())).collect()
}
