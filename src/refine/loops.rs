//! Looks for each submap among the earlier ones, and adds what it finds to the graph.

use std::ops::Range;
use std::sync::Arc;

use nalgebra::{Isometry3, Vector3};
use rayon::prelude::*;

use super::graph::{Edge, Graph};
use super::spool::Spool;
use crate::local_map::TiledMap;
use crate::places::{
    Atlas, Chain, Drift, Effort, Observation, Place, Query, Submap, WINDOW, cell_size, map_of, recognise,
    track,
};
use crate::site::SiteError;
use crate::threads::parallel;

/// Two submaps can show one place within this share of the mean range. They make a loop only if the way between
/// them is longer than the second share: the odometry has matched nearer ones already.
const REACH: f64 = 1.0;
const LEAST_WAY: f64 = 3.0;
/// A place that had to be searched for counts once one of the next this many submaps confirms it.
const CONFIRMATION_SUBMAPS: usize = 4;

/// The earlier submaps, in the frame of the graph as it stands.
struct Earlier<'a> {
    chain: &'a Chain,
    spool: &'a Spool,
    cell: f64,
    places: Vec<Place>,
    /// What took each place out of the odometry's frame.
    corrections: Vec<(usize, Isometry3<f64>)>,
}

impl Atlas for Earlier<'_> {
    type Error = SiteError;
    const EFFORT: Effort = Effort { places: 16, poses: 3 };

    fn cell_size(&self) -> f64 {
        self.cell
    }

    fn places(&self) -> &[Place] {
        &self.places
    }

    fn map(&mut self, place: usize, _: &Vector3<f64>) -> Result<Arc<TiledMap>, SiteError> {
        let (submaps, correction) =
            (around(self.spool, self.chain, place, place + WINDOW)?, self.corrections[place].1);
        let moved = |point: Vector3<f64>| correction.transform_point(&point.into()).coords;
        let origin =
            |submap: &Submap| moved(self.chain.links[submap.anchor()].world_from_lidar.translation.vector);
        Ok(Arc::new(map_of(
            submaps.iter().map(|submap| (origin(submap), submap.points(self.chain).map(moved).collect())),
        )))
    }
}

impl Earlier<'_> {
    fn follow(&mut self, graph: &Graph) {
        let now = graph.corrections();
        for ((place, before), now) in self.places.iter_mut().zip(&self.corrections).zip(&now) {
            place.frame_from_place = now.1 * before.1.inverse() * place.frame_from_place;
        }
        self.corrections = now;
    }
}

/// The submaps from a window before `index` up to `end`, but for those across a break in the track.
fn around(spool: &Spool, chain: &Chain, index: usize, end: usize) -> Result<Vec<Submap>, SiteError> {
    let indices: Range<usize> = (index + 1).saturating_sub(WINDOW)..end.min(spool.entries.len());
    let anchor = |index: usize| spool.entries[index].anchor;
    let is_rigid =
        |&other: &usize| chain.drift_between(anchor(other.min(index)), anchor(other.max(index))).is_rigid();
    indices.filter(is_rigid).map(|other| spool.read(other)).collect()
}

/// Closes the loops, and gives each submap's place, in the odometry's frame.
pub(super) fn close(
    graph: &mut Graph,
    chain: &Chain,
    spool: &Spool,
    mean_range: f64,
    is_stopped: &mut dyn FnMut() -> bool,
) -> Result<Vec<Place>, SiteError> {
    let (cell, count) = (cell_size(mean_range), graph.nodes.len());
    let place = |index| Ok::<_, SiteError>(Place::of(&around(spool, chain, index, index + 1)?, chain, cell));
    let places = (0..count).into_par_iter().map(place).filter_map(Result::transpose);
    let places: Vec<Place> = parallel(|| places.collect::<Result<_, SiteError>>())?;
    let mut atlas = Earlier { chain, spool, cell, places: places.clone(), corrections: graph.corrections() };
    let mut unconfirmed: Vec<Edge> = Vec::new();
    for later in (0..count).take_while(|_| !is_stopped()) {
        // Right after a loop, another would add little, and each costs a map.
        if graph.loops().last().is_some_and(|(_, last)| last + 1 == later) {
            continue;
        }
        let (drifts, pose) = (graph.drifts_from(later), graph.nodes[later].pose);
        let metres = |node: usize| chain.links[graph.nodes[node].scan].metres;
        let distance =
            |node: usize| (graph.nodes[node].pose.translation.vector - pose.translation.vector).norm();
        let candidates = Vec::from_iter((0..later).filter(|&node| {
            let is_apart = metres(later) - metres(node) > LEAST_WAY * mean_range || !drifts[node].is_rigid();
            is_apart && distance(node) < REACH * mean_range + drifts[node].bound().position
        }));
        let Some(&nearest) = candidates.iter().min_by(|&&a, &&b| distance(a).total_cmp(&distance(b))) else {
            continue;
        };
        let query = Query::of(&spool.read(later)?, chain);
        let edge = |Observation { place, frame_from_anchor, .. }| Edge {
            nodes: (place, later),
            earlier_from_later: graph.nodes[place].pose.inv_mul(&frame_from_anchor),
            drift: Drift::VERIFIED,
        };
        let unsure = |node: usize| {
            (!drifts[node].is_small() && candidates.binary_search(&node).is_ok())
                .then(|| (pose, drifts[node]))
        };
        let tracked = if drifts[nearest].is_small() {
            track(&mut atlas, &query, nearest, (pose, drifts[nearest]))?
        } else {
            None
        };
        let found = match tracked {
            // A piece that is not yet joined may be anywhere, so it is looked for even so.
            Some(_) if !candidates.iter().any(|&node| drifts[node].is_lost()) => None,
            _ => recognise(&mut atlas, (&query, &places[later]), unsure)?,
        };
        let (mut accepted, found) = (Vec::from_iter(tracked.map(edge)), found.map(edge));
        unconfirmed.retain(|edge| edge.nodes.1 + CONFIRMATION_SUBMAPS >= later);
        if let Some(found) = found {
            match unconfirmed.iter().position(|earlier| agree(graph, &drifts, earlier, &found)) {
                Some(index) => accepted.extend([std::mem::take(&mut unconfirmed)[index], found]),
                None => unconfirmed.push(found),
            }
        }
        accepted.into_iter().for_each(|edge| graph.add_loop(edge));
        atlas.follow(graph);
    }
    graph.settle();
    Ok(places)
}

/// Whether two loops ask for the same correction. `drifts` count from the later node of `second`.
fn agree(graph: &Graph, drifts: &[Drift], first: &Edge, second: &Edge) -> bool {
    let carried_on =
        graph.expected(first) * graph.nodes[first.nodes.1].pose.inv_mul(&graph.nodes[second.nodes.1].pose);
    let drift = drifts[first.nodes.1] + graph.drifts_from(first.nodes.0)[second.nodes.0];
    drift.is_rigid() && drift.explains(&carried_on, &graph.expected(second))
}
