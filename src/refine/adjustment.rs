//! Aligns all submaps with each other at once: a bundle adjustment on planes, after BALM (Liu and Zhang, 2021).
//!
//! Each round finds the `planes` that submaps share, tile by tile, and takes one Gauss-Newton step on the poses and
//! the beams' tilts. The graph's edges hold whatever the planes leave open.

use nalgebra::{Matrix6, Vector3, Vector6};
use rayon::prelude::*;

use super::beams::{Evidence, Tilts};
use super::equations::Equations;
use super::graph::{Graph, Node};
use super::planes::Planes;
use super::spool::Spool;
use crate::geometry::best_rotation;
use crate::places::{Chain, Drift};
use crate::site::SiteError;
use crate::threads::parallel;

/// In each round, how far submaps may still be apart, in shares of a largest cell's edge.
const GATES: [f64; 4] = [0.05, 0.02, 0.015, 0.01];
/// Until this round the shared tilt is far off, and would pass for that of single beams.
const FIRST_BEAM_ROUND: usize = 2;
/// The largest cells have this share of the mean range, within these limits, m.
const CELL_SHARE: f64 = 0.2;
const LEAST_CELL_EDGE: f64 = 1.0;
const MOST_CELL_EDGE: f64 = 4.0;
/// A tile's edge, in the largest cells. Tiles are worked on apart, and this many at a time.
const TILE_CELLS: f64 = 16.0;
const TILES_AT_ONCE: usize = 32;
/// Where more submaps than this reach a tile, they are aligned in groups, so that time and memory stay bounded.
const MOST_SUBMAPS: usize = 32;
/// Beside the planes, the odometry counts with these shares of its drift. Its steps are better than its drift says,
/// and must hold a tunnel's length. Its turns carry the bend that the planes are to take out.
const ODOMETRY_SHARES: Drift = Drift { position: 0.1, rotation: 3.0 };
/// How far all beams may be off together, rad.
const TILT_DEVIATION: f64 = 0.01;
/// The planes' own error bends a track by up to these metres, and this share of the square of its extent, 1/m.
const OWN_BEND_METRES: f64 = 0.03;
const OWN_CURVATURE: f64 = 8e-7;

/// Moves the graph's nodes, and gives the beams' tilts.
pub(super) fn adjust(
    graph: &mut Graph,
    chain: &Chain,
    spool: &Spool,
    mean_range: f64,
    is_stopped: &mut dyn FnMut() -> bool,
) -> Result<Tilts, SiteError> {
    let (edge, count) = ((CELL_SHARE * mean_range).clamp(LEAST_CELL_EDGE, MOST_CELL_EDGE), graph.nodes.len());
    let (mut tilts, mut shared_tilt) = (Tilts::NONE, 0.0);
    // Planes follow every error of the beams, and gravity follows none. So with gravity and no loop, they are
    // believed only where they hold every direction, and show a bend that is beyond their own error.
    let is_trusted = graph.loops().next().is_some() || !graph.has_gravity();
    if !is_trusted && !chain.is_well_held() {
        return Ok(tilts);
    }
    for (round, gate) in GATES.into_iter().enumerate().take_while(|_| !is_stopped()) {
        let known = graph.corrections();
        let pose_of = |scan| chain.correction(&known, scan) * chain.links[scan].world_from_lidar;
        // The grid moves, so that no surface lies on a cell's face in every round.
        let corner = Vector3::new(0.38, 0.62, 0.29) * edge * (round + 1) as f64;
        let tiling = spool.tiling(&pose_of, TILE_CELLS * edge, corner)?;
        let groups = Vec::from_iter(tiling.tiles.iter().flat_map(|(&tile, submaps)| {
            let groups = submaps.len().div_ceil(MOST_SUBMAPS);
            (0..groups)
                .map(move |first| (tile, Vec::from_iter(submaps.iter().copied().skip(first).step_by(groups))))
        }));
        let of_group =
            |(tile, submaps): &([i32; 2], Vec<usize>)| -> Result<(Equations, Evidence), SiteError> {
                let mut planes = Planes::new(tiling.corner_of(*tile), edge, gate * edge);
                for &submap in submaps {
                    planes.begin_submap(submap, graph.nodes[submap].pose.translation.vector);
                    tiling.visit(*tile, submap, &tilts, |point| planes.add(&point))?;
                }
                Ok(planes.equations(count))
            };
        let (mut equations, mut evidence) = (graph.equations(ODOMETRY_SHARES, None), Evidence::default());
        for batch in groups.chunks(TILES_AT_ONCE) {
            for (of_poses, of_beams) in
                parallel(|| batch.par_iter().map(of_group).collect::<Result<Vec<_>, _>>())?
            {
                equations.merge(of_poses);
                evidence.merge(&of_beams);
            }
        }
        // The shared tilt is the first unknown of one more block.
        let prior = Vector6::repeat(TILT_DEVIATION.powi(-2));
        equations.add(&[(count, Matrix6::identity())], &Vector6::ith(0, shared_tilt), &prior);
        let Some(steps) = equations.solve(count + 1) else { break };
        graph.apply(&steps);
        tilts.step(steps[count].x, (round >= FIRST_BEAM_ROUND).then_some(&evidence));
        shared_tilt += steps[count].x;
        if !is_trusted && round == 0 && !is_clearly_bent(graph) {
            graph.nodes.iter_mut().for_each(|node| node.pose = node.odometry);
            return Ok(Tilts::NONE);
        }
    }
    Ok(tilts)
}

/// Whether the nodes have moved from the odometry's by more than a rigid motion and the planes' own error.
fn is_clearly_bent(graph: &Graph) -> bool {
    let count = graph.nodes.len().max(1) as f64;
    let centred = |position: fn(&Node) -> Vector3<f64>| {
        let mean = graph.nodes.iter().map(position).sum::<Vector3<f64>>() / count;
        Vec::from_iter(graph.nodes.iter().map(|node| position(node) - mean))
    };
    let (now, before) =
        (centred(|it| it.pose.translation.vector), centred(|it| it.odometry.translation.vector));
    let Some(turn) = best_rotation(&now.iter().zip(&before).map(|(a, b)| a * b.transpose()).sum()) else {
        return false;
    };
    let bend =
        (now.iter().zip(&before).map(|(a, b)| (a - turn * b).norm_squared()).sum::<f64>() / count).sqrt();
    let extent = 2.0 * now.iter().map(Vector3::norm).fold(0.0, f64::max);
    bend > OWN_BEND_METRES.max(OWN_CURVATURE * extent * extent)
}
