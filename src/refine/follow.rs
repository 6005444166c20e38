//! Bends a refined track to a satellite receiver's fixes, if those are better than the track.

use nalgebra::{Isometry3, Vector3, Vector6};

use super::graph::{Graph, Prior, REFINED_SHARES};
use crate::earth::{Placement, Target, WANDER};
use crate::geometry::quantile;
use crate::places::{Chain, Drift};
use crate::site::Constraint;

/// Fixes that err by less than this are followed, m. So are those that lie this many times farther from the track.
const SURVEY_GRADE: f64 = 0.1;
const CLEARLY_OFF: f64 = 2.0;
/// Nodes are this many seconds apart, and no more than this many.
const NODE_INTERVAL: f64 = 0.19;
const MOST_NODES: f64 = 10_000.0;
/// Around a fix that stays this many deviations off, so many steps to each side are loosened; at most so many times.
const MOST_OFF: f64 = 2.5;
const LOOSENED_STEPS: usize = 8;
const LOOSENINGS: usize = 10;
/// Fixes along a line leave the roll open, so all nodes together keep their tilt to within this, rad.
const TILT_DEVIATION: f64 = 0.002;

/// What following the fixes gives.
pub(super) struct Followed {
    /// Some scans, and their corrections.
    pub known: Vec<(usize, Isometry3<f64>)>,
    /// For each scan, how far off the fixes allow it to be, m.
    pub error_bounds: Vec<f64>,
}

/// `known` are the corrections so far, and `loops` pairs of scans. `None` if the track is better left as it is.
pub(super) fn follow(
    placement: &Placement,
    chain: &Chain,
    known: &[(usize, Isometry3<f64>)],
    loops: &[(usize, usize)],
) -> Option<Followed> {
    let (targets, [across, _]) = (&placement.targets, placement.georeference.as_ref()?.residual_m);
    let best = quantile(targets.iter().map(|target| target.deviation[0]), 0.25)?;
    if best > SURVEY_GRADE && across < CLEARLY_OFF * best * 2.0_f64.sqrt() {
        return None;
    }
    let interval = NODE_INTERVAL.max((targets.last()?.time - targets[0].time) / MOST_NODES);
    let mut kept: Vec<Target> = Vec::new();
    for target in targets {
        if kept.last().is_none_or(|last| target.time - last.time >= interval) {
            kept.push(*target);
        }
    }
    let mut scans = Vec::from_iter(known.iter().map(|it| it.0).chain(kept.iter().map(|it| it.scan)));
    scans.sort_unstable();
    scans.dedup();
    let node_of = |scan: usize| scans.partition_point(|&other| other < scan);
    let step = |(node, &[a, b]): (usize, &[usize; 2])| Constraint(node, node + 1, chain.drift_between(a, b));
    let mut constraints = Vec::from_iter(scans.array_windows().enumerate().map(step));
    constraints.extend(loops.iter().map(|&(a, b)| Constraint(node_of(a), node_of(b), Drift::VERIFIED)));
    let poses = scans.iter().map(|&scan| chain.correction(known, scan) * chain.links[scan].world_from_lidar);
    let mut graph = Graph::flexible(poses, &constraints);

    let period = quantile(kept.array_windows().map(|[a, b]| b.time - a.time), 0.5)?;
    let (share, tilt) = ((period / WANDER).min(1.0), TILT_DEVIATION.powi(-2) / kept.len() as f64);
    let prior = |target: &Target| {
        let (node, [across, up]) = (node_of(target.scan), target.deviation.map(|it| share / (it * it)));
        let pose = graph.nodes[node].pose;
        Prior {
            node,
            point: pose.inverse_transform_point(&target.tracked.into()).coords,
            target: Isometry3::from_parts(target.measured.into(), pose.rotation),
            weights: Vector6::new(tilt, tilt, 0.0, across, across, up),
        }
    };
    let priors = Vec::from_iter(kept.iter().map(prior));
    // Where the fixes still lie farther off than they err, the track was worse than its drift says.
    let mut is_loose = Vec::new();
    for _ in 0..LOOSENINGS {
        graph.loosen(&is_loose);
        graph.follow(priors.clone(), REFINED_SHARES);
        is_loose = vec![false; scans.len() - 1];
        for (prior, target) in priors.iter().zip(&kept) {
            let error =
                graph.nodes[prior.node].pose.transform_point(&prior.point.into()).coords - target.measured;
            let [across, up] = target.deviation;
            if error.component_div(&Vector3::new(across, across, up)).norm() > MOST_OFF {
                is_loose[prior.node.saturating_sub(LOOSENED_STEPS)
                    ..(prior.node + LOOSENED_STEPS).min(scans.len() - 1)]
                    .fill(true);
            }
        }
        if !is_loose.contains(&true) {
            break;
        }
    }
    let correction = |(&scan, node): (&usize, &super::graph::Node)| {
        (scan, node.pose * chain.links[scan].world_from_lidar.inverse())
    };
    Some(Followed {
        known: scans.iter().zip(&graph.nodes).map(correction).collect(),
        error_bounds: error_bounds(chain, targets),
    })
}

/// The error of the fix before or after each scan, and the drift from there.
fn error_bounds(chain: &Chain, targets: &[Target]) -> Vec<f64> {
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
