//! A satellite receiver's fixes as priors of the pose graph, if they are better than the track.

use nalgebra::{Isometry3, Vector3, Vector6};

use super::graph::{Graph, Prior};
use crate::earth::{Placement, Target, WANDER};
use crate::geometry::quantile;
use crate::places::Chain;

/// Fixes that err by less than this bend the track, m. So do those that lie this many times farther from it.
const SURVEY_GRADE: f64 = 0.1;
const CLEARLY_OFF: f64 = 2.0;
/// The wander of those first fixes is too small to harm a track, so they count as independent after this long, s.
const SURVEY_WANDER: f64 = 0.5;
/// Fixes along a line leave the roll open, so all nodes together keep their tilt to within this, rad.
const TILT_DEVIATION: f64 = 0.002;

/// One for each fix, on the nearest node. `None` if the track is better left as it is.
pub(super) fn priors(placement: &Placement, graph: &Graph) -> Option<Vec<Prior>> {
    let (targets, [across, _]) = (&placement.targets, placement.georeference.as_ref()?.residual_m);
    let best = quantile(targets.iter().map(|target| target.deviation[0]), 0.25)?;
    if best > SURVEY_GRADE && across < CLEARLY_OFF * best * 2.0_f64.sqrt() {
        return None;
    }
    let period = quantile(targets.array_windows().map(|[a, b]| b.time - a.time), 0.5)?;
    // A fix's error wanders slowly, so each counts for only a share of one measurement.
    let weight = |deviation: f64| {
        let wander = if deviation < SURVEY_GRADE { SURVEY_WANDER } else { WANDER };
        (period / wander).min(1.0) / (deviation * deviation)
    };
    let tilt = TILT_DEVIATION.powi(-2) / targets.len() as f64;
    let prior = |target: &Target| {
        let node = graph.nearest_node(target.scan)?;
        let pose = graph.nodes[node].pose;
        let [across, up] = target.deviation.map(weight);
        Some(Prior {
            node,
            point: pose.inverse_transform_point(&target.tracked.into()).coords,
            target: Isometry3::from_parts(target.measured.into(), pose.rotation),
            weights: Vector6::new(tilt, tilt, 0.0, across, across, up),
        })
    };
    targets.iter().map(prior).collect()
}

/// For each scan, the error of the fix before or after it plus the drift from there, m.
pub(super) fn error_bounds(chain: &Chain, targets: &[Target]) -> Vec<f64> {
    let bound = |scan: usize| {
        let next = targets.partition_point(|target| target.scan < scan);
        let through = |&Target { scan: other, deviation: [across, up], .. }: &Target| {
            2.0 * Vector3::new(across, across, up).norm()
                + chain.drift_between(other.min(scan), other.max(scan)).position
        };
        targets.iter().take(next + 1).skip(next.saturating_sub(1)).map(through).fold(f64::INFINITY, f64::min)
    };
    (0..chain.links.len()).map(bound).collect()
}
