//! What a second look has found, and the site that it makes.

use std::path::Path;

use super::beams::Tilts;
use super::graph::Misclosure;
use super::join::{Join, join};
use super::level::Levelling;
use super::spool::Spool;
use crate::earth::Georeference;
use crate::geometry::Pose;
use crate::odometry::Registration;
use crate::places::{Chain, Drift};
use crate::site::{Layout, LocalisationSummary, Site, SiteError, SiteWriter};

/// What a [`Refiner`](crate::Refiner) has found.
#[derive(Debug)]
pub struct Refinement {
    pub(super) corrections: Vec<Pose>,
    pub(super) loops: Vec<(usize, usize)>,
    pub(super) misclosures: Vec<Misclosure>,
    pub(super) is_connected: bool,
    /// For each scan, what GNSS allows, m. Empty unless that was followed.
    pub(super) error_bounds: Vec<f64>,
    /// For each submap, the share of the odometry's drift that the loops have left. Empty if there are none.
    pub(super) drift_shares: Vec<f64>,
    /// `None` if the run has gravity, or was not to be levelled.
    pub(super) levelling: Option<Levelling>,
    pub(super) chain: Chain,
    pub(super) spool: Spool,
    pub(super) tilts: Tilts,
    /// The layout of this visit alone, in its own frame.
    pub(super) layout: Layout,
    pub(super) joined: Option<(Site, Join)>,
}

impl Refinement {
    /// For each scan that was added, `refined_from_odometry`. Give it to [`Registration::transform`] or
    /// [`Estimate::transform`](crate::Estimate::transform), or use [`apply`](Self::apply).
    pub fn corrections(&self) -> &[Pose] {
        &self.corrections
    }

    /// Gives the scan with this `number` its correction, its beams' tilts, and the error bound that loops and GNSS allow.
    pub fn apply(&self, number: usize, registration: &mut Registration) {
        let Some(correction) = self.corrections.get(number) else { return };
        registration.transform(correction);
        registration.beam_tilts = self.tilts.for_clouds();
        let bound = &mut registration.estimate.error_bound;
        let submap = self.spool.entries.partition_point(|entry| entry.anchor <= number).saturating_sub(1);
        // A part of the bound is random, and falls only with the root of the way.
        *bound *= self.drift_shares.get(submap).map_or(1.0, |share| share.sqrt());
        *bound = self.error_bounds.get(number).map_or(*bound, |by_gnss| by_gnss.min(*bound));
    }

    /// By how many degrees a run without gravity was turned to make it level, or why it was not. `None` if that was
    /// not tried, or a site has given the frame.
    pub fn levelling(&self) -> Option<Result<f64, &'static str>> {
        self.levelling.filter(|_| self.joined.is_none()).map(|it| it.map(|turn| turn.angle().to_degrees()))
    }

    /// The loops: pairs of scans that show one place, by their numbers.
    pub fn loops(&self) -> &[(usize, usize)] {
        &self.loops
    }

    /// One for each loop.
    pub fn misclosures(&self) -> &[Misclosure] {
        &self.misclosures
    }

    /// Whether every pose is tied to the first, by the track or, where that was lost, by loops.
    pub fn is_connected(&self) -> bool {
        self.is_connected
    }

    /// Where the corrected poses' frame lies on the Earth.
    pub fn georeference(&self) -> Option<Georeference> {
        self.layout().georeference
    }

    /// Fits this visit to an earlier `site`, once. The corrections then lead into that site's frame, and
    /// [`save_site`](Self::save_site) stores both. False if they share no place, and then nothing changes.
    ///
    /// `guess` is the LiDAR's first pose in the site.
    pub fn join(&mut self, site: &mut Site, guess: Option<Pose>) -> Result<bool, SiteError> {
        let Some(first) = self.chain.links.first().filter(|_| self.joined.is_none()) else {
            return Ok(false);
        };
        let first = self.corrections[0].isometry() * first.world_from_lidar;
        let guess = guess.map(|guess| (guess.isometry() * first.inverse(), Drift::GUESS));
        let mut writer = SiteWriter::temporary(self.layout.cell_size)?;
        self.add_points(&mut writer)?;
        let Some(found) = join(site, &writer.open(&self.layout)?, guess, &mut || false)? else {
            return Ok(false);
        };
        let anchors = self.spool.entries.iter().map(|entry| entry.anchor);
        let warp = Vec::from_iter(anchors.zip(found.warp.corrections.iter().copied()));
        let mut refined = self.chain.clone();
        for (link, correction) in refined.links.iter_mut().zip(&self.corrections) {
            link.world_from_lidar = correction.isometry() * link.world_from_lidar;
        }
        self.corrections =
            refined.corrections(&warp).into_iter().zip(&self.corrections).map(|(a, &b)| a * b).collect();
        self.joined = Some((site.clone(), found));
        Ok(true)
    }

    /// How it lies in the site that it was joined to.
    pub fn localisation(&self) -> Option<LocalisationSummary> {
        let mut summary = LocalisationSummary::default();
        for (place, observation) in &self.joined.as_ref()?.1.observations {
            let scans = self.spool.scans_of(*place, self.chain.links.len());
            summary.add(&self.chain, scans, observation);
        }
        Some(summary.of(&self.chain))
    }

    /// Stores a [`Site`] as the folder `site` in `folder`: whole, or not at all.
    pub fn save_site(&self, folder: &Path) -> Result<(), SiteError> {
        let layout = self.layout();
        let mut writer = SiteWriter::create(folder, layout.cell_size)?;
        self.add_points(&mut writer)?;
        self.joined.iter().flat_map(|(site, _)| site.tiles()).try_for_each(|points| writer.add(points?))?;
        writer.finish(&layout)
    }

    /// This visit's layout, together with that of the site that it was joined to.
    pub(crate) fn layout(&self) -> Layout {
        self.joined
            .as_ref()
            .map_or_else(|| self.layout.clone(), |(site, join)| join.layout(&site.layout, &self.layout))
    }

    /// This visit's own.
    pub(crate) fn add_points(&self, writer: &mut SiteWriter) -> Result<(), SiteError> {
        for submap in 0..self.spool.entries.len() {
            for keyframe in self.spool.read(submap)?.keyframes {
                let pose = self.corrections[keyframe.scan].isometry()
                    * self.chain.links[keyframe.scan].world_from_lidar;
                let points = keyframe.placed(pose).zip(&keyframe.points);
                writer
                    .add(points.map(|(point, &[.., sine])| self.tilts.raised(&pose, point, sine).position))?;
            }
        }
        Ok(())
    }
}

#[cfg(feature = "bag")]
impl Refinement {
    pub(crate) fn describe_visit(
        &mut self,
        name: String,
        verdict: crate::warning::Verdict,
        error_bound_m: f64,
    ) {
        self.layout.visits[0] =
            crate::site::Visit { name, verdict, error_bound_m, ..self.layout.visits[0].clone() };
    }

    /// Where the odometry had `scan`.
    pub(crate) fn odometry_position(&self, scan: usize) -> [f64; 3] {
        self.chain.links[scan].world_from_lidar.translation.into()
    }

    /// From the odometry's world into the result's, at the first scan.
    pub(crate) fn first_correction(&self) -> Pose {
        let is_moved = self.joined.is_some() || matches!(self.levelling, Some(Ok(_)));
        self.corrections.first().copied().filter(|_| is_moved).unwrap_or_default()
    }
}
