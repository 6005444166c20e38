//! A second look at a whole run: it closes loops, then aligns all submaps with each other.
//!
//! Submaps wait in a `spool` on disk. `loops` finds those that show one place, and the pose `graph` spreads the
//! drift that they reveal. `adjustment` then makes the surfaces that submaps share coincide. A satellite receiver's
//! `fixes` may bend the graph further, and the result may `join` an earlier site.

mod adjustment;
mod beams;
mod equations;
mod fixes;
mod graph;
mod join;
mod level;
mod loops;
mod planes;
mod refinement;
mod spool;

use nalgebra::Isometry3;

use crate::earth::Georeferencer;
use crate::geometry::quantile;
use crate::odometry::Registration;
use crate::places::{Chain, SubmapBuilder, cell_size};
use crate::site::{Layout, SiteError, Visit};
use graph::Graph;
pub use graph::Misclosure;
#[cfg(feature = "bag")]
pub(crate) use join::{Warp, join};
pub use refinement::Refinement;
use spool::Spool;

/// Takes the odometry's scans, and gives a correction for each.
///
/// It keeps about 20 kB a scan in a temporary file, and little in memory.
#[derive(Debug)]
pub struct Refiner {
    builder: SubmapBuilder,
    spool: Spool,
    may_level: bool,
}

impl Refiner {
    /// Fails if no temporary file can be made.
    pub fn new() -> Result<Self, SiteError> {
        Ok(Self { builder: SubmapBuilder::default(), spool: Spool::new()?, may_level: true })
    }

    /// Sets whether a run that has no gravity is levelled by its walls and floors. By default it is.
    pub fn set_levelling(&mut self, may_level: bool) {
        self.may_level = may_level;
    }

    /// Adds the next scan. After [`Update::Restarted`](crate::Update::Restarted), begin with a new refiner.
    pub fn add(&mut self, registration: &Registration) -> Result<(), SiteError> {
        self.builder.add(registration).map_or(Ok(()), |submap| self.spool.push(&submap))
    }

    #[cfg(feature = "bag")]
    pub(crate) fn has_scans(&self) -> bool {
        !self.builder.chain.links.is_empty()
    }

    /// Does the work, which takes about as long as the odometry did, or a few times that.
    pub fn finish(self) -> Result<Refinement, SiteError> {
        self.finish_unless(None, &mut || false)
    }

    /// As [`finish`](Self::finish), with the fixes of `gnss`, which has had the same scans' estimates. Good fixes take
    /// the drift out, and poor ones only place the site.
    pub fn finish_with(self, gnss: &Georeferencer) -> Result<Refinement, SiteError> {
        self.finish_unless(Some(gnss), &mut || false)
    }

    /// Cuts the work short as soon as `is_stopped` says so.
    pub(crate) fn finish_unless(
        mut self,
        gnss: Option<&Georeferencer>,
        is_stopped: &mut dyn FnMut() -> bool,
    ) -> Result<Refinement, SiteError> {
        self.builder.take().map_or(Ok(()), |submap| self.spool.push(&submap))?;
        let (chain, spool) = (self.builder.chain, self.spool);
        let mean_range = quantile(spool.entries.iter().map(|entry| entry.mean_range), 0.5).unwrap_or(1.0);
        let mut graph = Graph::new(&chain, &spool.entries);
        let mut places = loops::close(&mut graph, &chain, &spool, mean_range, is_stopped)?;
        let tilts = adjustment::adjust(&mut graph, &chain, &spool, mean_range, is_stopped)?;
        let known = graph.corrections();
        let pose_of = |scan| chain.correction(&known, scan) * chain.links[scan].world_from_lidar;
        let is_tilted = self.may_level && !graph.has_gravity();
        let levelling = is_tilted.then(|| level::find(&spool, mean_range, pose_of)).transpose()?;
        if let Some(Ok(turn)) = levelling {
            graph.nodes.iter_mut().for_each(|node| node.pose = turn * node.pose);
        }
        let loops = Vec::from_iter(graph.loops().map(|(a, b)| (known[a].0, known[b].0)));
        let misclosures = graph.misclosures(&chain);

        let gnss = gnss.filter(|gnss| gnss.scans() == chain.links.len());
        let placement = gnss.map(|gnss| gnss.corrected(&chain.corrections(&graph.corrections())).solve());
        let mut error_bounds = Vec::new();
        if let Some(placement) = placement
            && let Some(priors) = fixes::priors(&placement, &graph)
        {
            graph.follow_fixes(priors);
            error_bounds = fixes::error_bounds(&chain, &placement.targets);
        }
        let mut known = graph.corrections();
        keep_first_position(&mut known, &chain);
        let corrections = chain.corrections(&known);
        for (place, node) in places.iter_mut().zip(&graph.nodes) {
            place.frame_from_place = corrections[node.scan].isometry() * place.frame_from_place;
        }
        let layout = Layout {
            cell_size: cell_size(mean_range),
            constraints: graph.constraints(),
            visits: vec![Visit { places: places.len(), ..Visit::default() }],
            places,
            georeference: gnss.and_then(|gnss| gnss.corrected(&corrections).solve().georeference),
            coordinate_system: None,
        };
        Ok(Refinement {
            corrections,
            loops,
            misclosures,
            is_connected: graph.is_connected(),
            error_bounds,
            drift_shares: graph.drift_shares(&chain),
            levelling,
            chain,
            spool,
            tilts,
            layout,
            joined: None,
        })
    }
}

fn keep_first_position(known: &mut [(usize, Isometry3<f64>)], chain: &Chain) {
    if let Some((first, link)) = known.first().map(|it| it.1).zip(chain.links.first()) {
        let shift =
            link.world_from_lidar.translation.vector - (first * link.world_from_lidar).translation.vector;
        known.iter_mut().for_each(|(_, correction)| correction.translation.vector += shift);
    }
}
