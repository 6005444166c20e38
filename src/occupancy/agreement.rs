//! Whether a scan lies in the frame of a stored map.

use rustc_hash::FxHashSet;

use super::{MapError, OccupancyMap, VoxelState};
use crate::geometry::WorldCloud;

/// A floor fits in any frame, so points within these metres of the LiDAR's height are used, if there are enough.
const BAND: f64 = 0.5;
const ENOUGH: usize = 40;
/// One point is taken from each cube of this edge, so that a passer-by close to the LiDAR has no great say, m.
const SPACING: f64 = 0.3;
/// Of the points in places that the map has seen, this share must lie on its surfaces.
const LEAST_SHARE_OF_SEEN: f64 = 0.7;
/// Under this share of all the points on its surfaces, the scan shows a place that the map does not have.
const LEAST_SHARE_OF_ALL: f64 = 0.3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Agreement {
    Fits,
    Contradicts,
    /// The map has seen too little of what the scan shows.
    Unknown,
}

pub(super) fn agreement(map: &impl OccupancyMap, cloud: &WorldCloud) -> Result<Agreement, MapError> {
    let (points, step) = (sample(cloud), map.options().resolution);
    let around = |point: &[f64; 3]| -> [[f64; 3]; 27] {
        std::array::from_fn(|i| {
            [0, 1, 2].map(|axis| point[axis] + step * ([i % 3, i / 3 % 3, i / 9][axis] as f64 - 1.0))
        })
    };
    let states = map.voxels(&Vec::from_iter(points.iter().flat_map(around)))?;
    let is_surface =
        |state: &VoxelState| matches!(state, VoxelState::Observed { log_odds, .. } if *log_odds > 0.0);
    let on_surface = states.chunks(27).filter(|around| around.iter().any(is_surface)).count();
    let is_seen = |around: &&[VoxelState]| around[13] != VoxelState::Unknown || around.iter().any(is_surface);
    let seen = states.chunks(27).filter(is_seen).count();
    Ok(if seen >= ENOUGH && (on_surface as f64) < LEAST_SHARE_OF_SEEN * seen as f64 {
        Agreement::Contradicts
    } else if on_surface as f64 > LEAST_SHARE_OF_ALL * points.len() as f64 {
        Agreement::Fits
    } else {
        Agreement::Unknown
    })
}

/// The nearer half of the points that tell, since the map may have been built with a shorter range.
fn sample(cloud: &WorldCloud) -> Vec<[f64; 3]> {
    let mut cubes = FxHashSet::default();
    let is_first_in_cube = |point: &[f64; 3]| cubes.insert(point.map(|x| (x / SPACING).floor() as i64));
    let mut points = Vec::from_iter(cloud.points.iter().copied().filter(is_first_in_cube));
    let is_level = |point: &[f64; 3]| (point[2] - cloud.origin[2]).abs() < BAND;
    if points.iter().copied().filter(is_level).count() >= 2 * ENOUGH {
        points.retain(is_level);
    }
    let range = |point: &[f64; 3]| nalgebra::distance(&(*point).into(), &cloud.origin.into());
    points.sort_by(|a, b| range(a).total_cmp(&range(b)));
    points.truncate(points.len().div_ceil(2));
    points
}
