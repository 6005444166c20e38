//! A second look at a whole run: it closes loops, then aligns all submaps with each other.
//!
//! Submaps wait in a `spool` on disk. `loops` finds those that show one place, and the pose `graph` spreads the
//! drift that they reveal. `adjustment` then makes the surfaces that submaps share coincide.

mod adjustment;
mod beams;
mod equations;
mod graph;
mod loops;
mod planes;
mod spool;

use std::path::Path;

use nalgebra::Isometry3;

use crate::geometry::{Pose, quantile};
use crate::odometry::Registration;
use crate::places::{Chain, Place, SubmapBuilder, cell_size};
use crate::site::{SiteError, SiteWriter};
use beams::Tilts;
use graph::Graph;
use spool::Spool;

/// Takes the odometry's scans, and gives a correction for each.
///
/// It keeps about 20 kB a scan in a temporary file, and little in memory.
#[derive(Debug)]
pub struct Refiner {
    builder: SubmapBuilder,
    spool: Spool,
}

/// What a [`Refiner`] has found.
#[derive(Debug)]
pub struct Refinement {
    corrections: Vec<Pose>,
    loops: Vec<(usize, usize)>,
    is_connected: bool,
    chain: Chain,
    spool: Spool,
    places: Vec<Place>,
    cell: f64,
    tilts: Tilts,
}

impl Refiner {
    /// Fails if no temporary file can be made.
    pub fn new() -> Result<Self, SiteError> {
        Ok(Self { builder: SubmapBuilder::default(), spool: Spool::new()? })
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
        self.finish_unless(&mut || false)
    }

    /// Cuts the work short as soon as `is_stopped` says so.
    pub(crate) fn finish_unless(
        mut self,
        is_stopped: &mut dyn FnMut() -> bool,
    ) -> Result<Refinement, SiteError> {
        self.builder.take().map_or(Ok(()), |submap| self.spool.push(&submap))?;
        let (chain, spool) = (self.builder.chain, self.spool);
        let mean_range = quantile(spool.entries.iter().map(|entry| entry.mean_range), 0.5).unwrap_or(1.0);
        let (cell, mut graph) = (cell_size(mean_range), Graph::new(&chain, &spool.entries));
        let places = loops::close(&mut graph, &chain, &spool, mean_range, is_stopped)?;
        let tilts = adjustment::adjust(&mut graph, &chain, &spool, mean_range, is_stopped)?;
        // The first pose stays at the origin.
        let mut known = graph.corrections();
        if let Some((first, link)) = known.first().map(|it| it.1).zip(chain.links.first()) {
            let shift =
                link.world_from_lidar.translation.vector - (first * link.world_from_lidar).translation.vector;
            known.iter_mut().for_each(|(_, correction)| correction.translation.vector += shift);
        }
        let moved = |(place, (_, correction)): (Place, &(usize, Isometry3<f64>))| Place {
            frame_from_place: correction * place.frame_from_place,
            ..place
        };
        Ok(Refinement {
            corrections: chain.corrections(&known),
            loops: graph.loops().map(|(a, b)| (known[a].0, known[b].0)).collect(),
            is_connected: graph.is_connected(),
            places: places.into_iter().zip(&known).map(moved).collect(),
            chain,
            spool,
            cell,
            tilts,
        })
    }
}

impl Refinement {
    /// For each scan that was added, `refined_from_odometry`. Give it to [`Registration::transform`] or
    /// [`Estimate::transform`](crate::Estimate::transform).
    pub fn corrections(&self) -> &[Pose] {
        &self.corrections
    }

    /// The loops: pairs of scans that show one place, by their numbers.
    pub fn loops(&self) -> &[(usize, usize)] {
        &self.loops
    }

    /// Whether every pose is tied to the first, by the track or, where that was lost, by loops.
    pub fn is_connected(&self) -> bool {
        self.is_connected
    }

    /// Stores a [`Site`](crate::Site) as the folder `site` in `folder`: whole, or not at all.
    pub fn save_site(&self, folder: &Path) -> Result<(), SiteError> {
        let mut writer = SiteWriter::create(folder, self.cell)?;
        let pose_of =
            |scan: usize| self.corrections[scan].isometry() * self.chain.links[scan].world_from_lidar;
        // Several of the site's tiles at a time, so that each submap is read only a few times.
        let tiling = self.spool.tiling(&pose_of, 4.0 * writer.tile_size(), Default::default())?;
        for (index, submaps) in &tiling.tiles {
            for &submap in submaps {
                tiling.visit(*index, submap, &self.tilts, |point| writer.add(&point.position))?;
            }
            writer.flush()?;
        }
        writer.finish(&self.places)
    }

    /// Where the odometry had `scan`.
    #[cfg(feature = "bag")]
    pub(crate) fn odometry_position(&self, scan: usize) -> [f64; 3] {
        self.chain.links[scan].world_from_lidar.translation.into()
    }
}
