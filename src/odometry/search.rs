//! The wide search, for when the prediction cannot be relied on: after a gap, or at a low rate without an IMU.
//!
//! It goes from coarse to fine. A few hundred points are aligned rigidly from each of many guesses, and the
//! best few results are handed back for the filter to align in full.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};
use rayon::prelude::*;

use super::predict::Prediction;
use super::state::State;
use super::thin_scan::ThinScan;
use crate::local_map::TiledMap;
use crate::matching::{GuessError, align_rigid};
use crate::threads::parallel;

/// Points of the coarse alignment.
const POINTS: usize = 300;
/// Guesses are this far apart, which is about what one alignment reaches: rad, and shares of the mean range.
const YAW_STEP: f64 = 0.25;
const POSITION_STEP: f64 = 0.08;
/// Without a gyro, a hand may have tilted the LiDAR too, rad.
const TILT_STEP: f64 = 0.15;
/// Seconds.
pub(super) const LOW_RATE_PERIOD: f64 = 0.15;
/// The most guesses to each side: in yaw, along the way, and across it.
const MOST_YAWS: i32 = 5;
const MOST_AHEAD: i32 = 24;
const MOST_ASIDE: i32 = 2;
const CANDIDATES: usize = 3;
/// Results this near each other are one.
const SAME_POSE: GuessError = GuessError { rotation: 0.03, position: 0.3 };

/// Poses of the body in the middle of the sweep, the best first. `last` is the last state that was known, and
/// `unpredicted` is how far the rig may have gone on during a pause.
pub(super) fn candidates(
    map: &TiledMap,
    scan: &ThinScan,
    body_from_lidar: &Isometry3<f64>,
    (prediction, last): (&Prediction, &State),
    unpredicted: Option<Vector3<f64>>,
) -> Vec<Isometry3<f64>> {
    let (predicted, deskewer) = (prediction.path.middle(), prediction.path.deskewer(body_from_lidar));
    let points = scan.points().filter(|point| !point.is_steady).step_by(scan.len() / POINTS + 1);
    let placed = points.map(|point| deskewer.place(&point.position, point.phase).0);
    let cloud = Vec::from_iter(placed.map(|point| predicted.inverse_transform_point(&point.into()).coords));

    let step = POSITION_STEP * scan.mean_range;
    let error = GuessError { rotation: YAW_STEP / 2.0, position: step / 2.0 };
    let up = last.up().unwrap_or(last.world_from_body * body_from_lidar * Vector3::z());
    let guesses = guesses(prediction, last, up, unpredicted, step);
    let mut fits: Vec<_> =
        parallel(|| guesses.par_iter().map(|guess| align_rigid(map, &cloud, guess, error)).collect());
    fits.sort_by(|a, b| b.inliers.total_cmp(&a.inliers));
    let mut best: Vec<Isometry3<f64>> = Vec::new();
    for pose in fits.iter().map(|fit| fit.world_from_cloud) {
        if best.len() < CANDIDATES && best.iter().all(|other| !is_same(other, &pose)) {
            best.push(pose);
        }
    }
    best
}

/// Whether there is no gyro and scans are far apart. Much can then happen between two, and there is time to look for it.
pub(super) fn is_unaided_at_low_rate(prediction: &Prediction, last: &State) -> bool {
    !prediction.has_gyro && prediction.state.time.since(last.time) > LOW_RATE_PERIOD
}

fn is_same(a: &Isometry3<f64>, b: &Isometry3<f64>) -> bool {
    let between = a.inv_mul(b);
    between.translation.vector.norm() < SAME_POSE.position && between.rotation.angle() < SAME_POSE.rotation
}

/// A grid over what the prediction's covariance allows, and over standing still.
fn guesses(
    prediction: &Prediction,
    last: &State,
    up: Vector3<f64>,
    unpredicted: Option<Vector3<f64>>,
    step: f64,
) -> Vec<Isometry3<f64>> {
    let still = &last.world_from_body;
    let (predicted, deviation) = (prediction.path.middle(), prediction.deviation());
    let steps = |reach: f64, step: f64, most: i32| {
        let count = ((reach / step).round() as i32).min(most);
        (-count..=count).map(move |index| f64::from(index) * step)
    };
    let yaw_reach = if unpredicted.is_some() { 2.0 * YAW_STEP } else { 3.0 * deviation.rotation };
    let unpredicted = unpredicted.unwrap_or_default();
    let way = predicted.translation.vector + unpredicted - still.translation.vector;
    let along = way
        .try_normalize(0.1 * step)
        .or((predicted * Vector3::x()).cross(&up).try_normalize(0.1))
        .unwrap_or(Vector3::x());
    // After a pause: from a little behind where the rig stood, to a third beyond where it would have got to.
    let reach = (3.0 * deviation.position).max(step) + unpredicted.norm() * 0.75;
    let centre = predicted.translation.vector + unpredicted * 0.6;
    let mut places = vec![still.translation.vector, predicted.translation.vector];
    for ahead in steps(reach, step.max(reach / f64::from(MOST_AHEAD)), MOST_AHEAD) {
        let aside = steps(2.0 * deviation.position, step, MOST_ASIDE);
        places.extend(aside.map(|aside| centre + along * ahead + up.cross(&along) * aside));
    }
    let yaws = steps(yaw_reach, YAW_STEP, MOST_YAWS).map(|yaw| UnitQuaternion::from_scaled_axis(up * yaw));
    let mut attitudes = Vec::from_iter(yaws.clone().map(|yaw| yaw * predicted.rotation));
    if still.rotation.angle_to(&predicted.rotation) > YAW_STEP / 4.0 {
        attitudes.extend(yaws.map(|yaw| yaw * still.rotation));
    }
    let mut guesses = vec![*still];
    if is_unaided_at_low_rate(prediction, last) {
        let across = up.cross(&along);
        for tilt in
            [along, -along, across, -across].map(|axis| UnitQuaternion::from_scaled_axis(axis * TILT_STEP))
        {
            guesses.extend(
                attitudes.iter().map(|attitude| Isometry3::from_parts(still.translation, tilt * attitude)),
            );
        }
    }
    for (index, place) in places.iter().enumerate() {
        if places[..index].iter().all(|other| (other - place).norm() > step / 2.0) {
            guesses
                .extend(attitudes.iter().map(|&attitude| Isometry3::from_parts((*place).into(), attitude)));
        }
    }
    guesses
}
