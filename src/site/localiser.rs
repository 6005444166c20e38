//! Finds a recording in a site, and keeps finding it: one submap after another is registered against the site.

use std::ops::Range;

use nalgebra::Isometry3;
use serde::Serialize;

use super::{Site, SiteError};
use crate::earth::Fix;
use crate::geometry::{Pose, SteadyTime};
use crate::odometry::Registration;
use crate::places::{Atlas, Chain, Drift, Observation, Place, Query, Submap, SubmapBuilder, WINDOW, track};
use crate::warning::{Verdict, Warning, WarningCode, Warnings};

/// A place that had to be searched for, and is not sure, counts once it has been found from this many submaps in agreement.
const OBSERVATIONS: usize = 3;
/// Until the place is found, a submap ends after this many scans, though the robot may stand still.
const SCANS_AT_REST: usize = 10;
/// A search is dear, and the next submaps show much the same. So this many are passed over after one that failed.
const SKIPPED_SUBMAPS: usize = 1;
/// Nothing is matched farther than this many footprint cells from every place of the site.
const REACH_CELLS: f64 = 48.0;
/// Places within this many metres of a GNSS fix are searched first.
const NEAR_FIX: f64 = 50.0;

pub(crate) const NOT_FOUND: &str = "no place of the site was recognised, so these poses are not in its frame. Either \
    the recording is from elsewhere, or it is too short or too bare to tell: set first_pose_in_site";

/// A scan's number, and `site_from_world` there.
type Known = (usize, Isometry3<f64>);

/// Takes the odometry's scans, and says where its world lies in a [`Site`].
#[derive(Debug)]
pub struct Localiser {
    site: Site,
    /// For each place, whether a GNSS fix lies near it. Empty if none does.
    is_near_fix: Vec<bool>,
    /// The LiDAR's pose in the site, and the number of the scan that it is for.
    guess: Option<(usize, Pose)>,
    /// The stamp of the first scan.
    first_stamp: Option<SteadyTime>,
    builder: SubmapBuilder,
    /// The last few.
    submaps: Vec<Submap>,
    known: Vec<Known>,
    summary: LocalisationSummary,
    /// The first scan that no submap stands for yet.
    next_scan: usize,
    /// Observations that agree with each other, but are still too few.
    unconfirmed: Vec<(Known, Range<usize>, Observation)>,
    submaps_to_skip: usize,
}

/// What a [`Localiser`] has found, in the end.
#[derive(Debug, Clone)]
pub struct Localisation {
    corrections: Vec<Pose>,
    /// For each scan, how far off the site allows it to be, m.
    #[cfg_attr(not(feature = "bag"), expect(dead_code, reason = "only `run` lowers the bounds"))]
    pub(crate) error_bounds: Vec<f64>,
    summary: LocalisationSummary,
    pub(crate) warnings: Warnings,
}

/// How well a recording lies in a site.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LocalisationSummary {
    /// From the first scan until the place was first found; `None` if it never was.
    pub found_after_s: Option<f64>,
    /// The share of the scans that were registered against the site. The others rest on the odometry.
    pub held_share: f64,
    /// The share of their points that lie on the site's surfaces.
    pub matched_share: f64,
    /// The median distance of their points from those surfaces.
    pub residual_m: f64,
}

impl LocalisationSummary {
    /// Until [`of`](Self::of), the figures are sums over the scans.
    pub(crate) fn add(&mut self, chain: &Chain, scans: Range<usize>, observation: &Observation) {
        self.found_after_s.get_or_insert(chain.links[scans.end - 1].time.since(chain.links[0].time));
        self.held_share += scans.len() as f64;
        self.matched_share += scans.len() as f64 * observation.overlap;
        self.residual_m += scans.len() as f64 * observation.residual;
    }

    pub(crate) fn of(self, chain: &Chain) -> Self {
        let held = self.held_share.max(1.0);
        Self {
            held_share: self.held_share / chain.links.len().max(1) as f64,
            matched_share: self.matched_share / held,
            residual_m: self.residual_m / held,
            ..self
        }
    }
}

impl Localisation {
    /// For each scan that was added, `site_from_world`. Give it to [`Registration::transform`] or
    /// [`Estimate::transform`](crate::Estimate::transform).
    pub fn corrections(&self) -> &[Pose] {
        &self.corrections
    }

    /// When the place was found, and how well the scans fit.
    pub fn summary(&self) -> LocalisationSummary {
        self.summary
    }

    /// `not_localised`, if some or all of the poses could not be moved into the site's frame.
    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.list()
    }
}

impl Localiser {
    /// `guess` is the LiDAR's first pose in the site, to within about 4 m and 20°. Without one, the site is searched.
    pub fn new(site: Site, guess: Option<Pose>) -> Self {
        Self {
            site,
            is_near_fix: Vec::new(),
            guess: guess.map(|guess| (0, guess)),
            first_stamp: None,
            builder: SubmapBuilder::default(),
            submaps: Vec::new(),
            known: Vec::new(),
            summary: LocalisationSummary::default(),
            next_scan: 0,
            unconfirmed: Vec::new(),
            submaps_to_skip: 0,
        }
    }

    /// In a georeferenced site, the places near the robot's fixes are searched first.
    pub fn add_fix(&mut self, fix: &Fix) {
        let Some(georeference) = self.site.georeference().filter(|_| fix.is_sound()) else { return };
        let position = Isometry3::from(georeference.local([fix.place[0], fix.place[1], georeference.height]));
        self.is_near_fix.resize(self.site.places().len(), false);
        for (is_near, place) in self.is_near_fix.iter_mut().zip(self.site.places()) {
            *is_near |= place.frame_from_place.inv_mul(&position).translation.vector.xy().norm() < NEAR_FIX;
        }
    }

    /// Adds the next scan. About one in ten takes some tens of milliseconds.
    pub fn add(&mut self, registration: &Registration) -> Result<(), SiteError> {
        let stamp = registration.scan.stamp();
        if self.builder.chain.links.is_empty() && *self.first_stamp.get_or_insert(stamp) != stamp {
            self.guess = None;
        }
        let mut ended = self.builder.add(registration);
        if ended.is_none()
            && self.builder.chain.links.len() >= self.next_scan + SCANS_AT_REST
            && self.awaits_place()
        {
            ended = self.builder.take();
            self.builder.keep_next_scans();
        }
        ended.map_or(Ok(()), |submap| self.look_for(submap))
    }

    /// Says about where the LiDAR is at the next scan. That is tried in the place of what was found before.
    pub fn suggest(&mut self, site_from_lidar: Pose) {
        self.guess = Some((self.builder.chain.links.len(), site_from_lidar));
        self.unconfirmed.clear();
        self.submaps_to_skip = 0;
    }

    /// Forgets the scans so far, as after [`Update::Restarted`](crate::Update::Restarted). The guess holds only if
    /// the next scan is the first one again.
    pub fn restart(&mut self) {
        let guess = self.guess.filter(|(scan, _)| *scan == 0).map(|(_, guess)| guess);
        let is_near_fix = std::mem::take(&mut self.is_near_fix);
        *self = Self { first_stamp: self.first_stamp, is_near_fix, ..Self::new(self.site.clone(), guess) };
    }

    /// How it has gone so far.
    pub fn summary(&self) -> LocalisationSummary {
        self.summary.of(&self.builder.chain)
    }

    #[cfg(feature = "bag")]
    pub(crate) fn site(&self) -> &Site {
        &self.site
    }

    #[cfg(feature = "bag")]
    pub(crate) fn has_scans(&self) -> bool {
        !self.builder.chain.links.is_empty()
    }

    /// Takes the odometry's latest pose into the site's frame. `None` until the place is found, and again once
    /// the track is lost. Outside the site it stays as it was.
    pub fn site_from_world(&self) -> Option<Pose> {
        let (chain, (scan, fix)) = (&self.builder.chain, self.known.last()?);
        (!chain.drift_between(*scan, chain.links.len() - 1).is_lost()).then(|| Pose::from_isometry(fix))
    }

    /// Gives every scan its correction, those from before the place was found too.
    pub fn finish(mut self) -> Result<Localisation, SiteError> {
        self.builder.take().map_or(Ok(()), |submap| self.look_for(submap))?;
        let (chain, mut warnings) = (&self.builder.chain, Warnings::default());
        let of_site = self.site.visits().iter().map(|visit| visit.error_bound_m).fold(0.0, f64::max);
        let mut error_bounds = Vec::new();
        for (scan, link) in chain.links.iter().enumerate() {
            let next = self.known.partition_point(|fix| fix.0 < scan);
            let beside = self.known.iter().take(next + 1).skip(next.saturating_sub(1));
            let drifts = beside.map(|fix| chain.drift_between(fix.0.min(scan), fix.0.max(scan)));
            let least = drifts.min_by(|a, b| a.position.total_cmp(&b.position)).unwrap_or(Drift::LOST);
            error_bounds.push(of_site + (least + Drift::VERIFIED).position);
            if least.is_lost() {
                warnings.judge(
                    Verdict::Doubtful,
                    WarningCode::NotLocalised,
                    (link.time, link.time),
                    NOT_FOUND,
                );
            }
        }
        Ok(Localisation {
            corrections: chain.corrections(&self.known),
            error_bounds,
            summary: self.summary(),
            warnings,
        })
    }

    /// The guess, unless the place has been found since it was given.
    fn open_guess(&self) -> Option<(usize, Pose)> {
        self.guess.filter(|(scan, _)| self.known.last().is_none_or(|known| known.0 < *scan))
    }

    fn awaits_place(&self) -> bool {
        self.known.is_empty() || self.open_guess().is_some()
    }

    /// Where the anchor of `query` should be by what was `known` at another scan, and how far that may be off.
    fn carried(
        &self,
        (from, site_from_world): Known,
        (scan, query): (usize, &Query),
    ) -> (Isometry3<f64>, Drift) {
        (
            site_from_world * query.world_from_anchor,
            self.builder.chain.drift_between(from.min(scan), from.max(scan)),
        )
    }

    fn prior(&self, here: (usize, &Query)) -> (Isometry3<f64>, Drift) {
        let guessed = self.open_guess().and_then(|(scan, guess)| {
            let site_from_world =
                guess.isometry() * self.builder.chain.links.get(scan)?.world_from_lidar.inverse();
            let (pose, drift) = self.carried((scan, site_from_world), here);
            Some((pose, drift + Drift::GUESS))
        });
        let known = self.known.last().map(|&known| self.carried(known, here));
        guessed.or(known).unwrap_or((Isometry3::identity(), Drift::LOST))
    }

    fn look_for(&mut self, submap: Submap) -> Result<(), SiteError> {
        let (chain, scan, cell) = (&self.builder.chain, submap.anchor(), self.site.cell_size());
        let query = Query::of(&submap, chain);
        let scans = std::mem::replace(&mut self.next_scan, chain.links.len())..chain.links.len();
        self.submaps.retain(|earlier| chain.drift_between(earlier.anchor(), scan).is_rigid());
        self.submaps.drain(..self.submaps.len().saturating_sub(2 * WINDOW - 1));
        self.submaps.push(submap);

        let (pose, drift) = self.prior((scan, &query));
        let reach = REACH_CELLS * cell + drift.bound().position;
        let is_near = Vec::from_iter(self.site.places().iter().map(|place| place.distance_to(&pose) < reach));
        let Some(near) = is_near.iter().position(|&is_near| is_near) else { return Ok(()) };
        let observation = if drift.is_small() {
            track(&mut self.site, &query, near, (pose, drift))?
        } else {
            self.search((scan, &query), &is_near, (pose, drift))?
        };
        let Some(observation) = observation else { return Ok(()) };
        let agrees = |&(known, ..): &(Known, Range<usize>, Observation)| {
            let (expected, drift) = self.carried(known, (scan, &query));
            drift.is_rigid() && drift.explains(&expected, &observation.frame_from_anchor)
        };
        if !self.unconfirmed.last().is_some_and(agrees) {
            self.unconfirmed.clear();
        }
        let site_from_world = observation.frame_from_anchor * query.world_from_anchor.inverse();
        self.unconfirmed.push(((scan, site_from_world), scans, observation));
        // A second look from the same spot would only repeat the first.
        let metres = |known: &Known| self.builder.chain.links[known.0].metres;
        let has_moved = metres(&(scan, site_from_world)) - metres(&self.unconfirmed[0].0) > cell;
        let is_guided = drift.position < 2.0 * Drift::GUESS.position;
        if is_guided || observation.is_sure() || (has_moved && self.unconfirmed.len() >= OBSERVATIONS) {
            self.confirm();
        }
        Ok(())
    }

    fn search(
        &mut self,
        (scan, query): (usize, &Query),
        is_near: &[bool],
        prior: (Isometry3<f64>, Drift),
    ) -> Result<Option<Observation>, SiteError> {
        if self.unconfirmed.is_empty() && self.submaps_to_skip > 0 {
            self.submaps_to_skip -= 1;
            return Ok(None);
        }
        let chain = &self.builder.chain;
        let Some(here) = Place::of(&self.submaps, chain, self.site.cell_size()) else { return Ok(None) };
        let points = Vec::from_iter(self.submaps.iter().flat_map(|submap| submap.points(chain)));
        let surroundings = Query::of_points(query.world_from_anchor, points.len(), points.into_iter());
        let mut found = None;
        if self.is_near_fix.contains(&true) {
            let is_likely = |place: usize| (is_near[place] && self.is_near_fix[place]).then_some(prior);
            found = self.site.search((query, &here), &surroundings, is_likely)?;
        }
        if found.is_none() {
            found =
                self.site.search((query, &here), &surroundings, |place| is_near[place].then_some(prior))?;
        }
        self.unconfirmed
            .retain(|(known, ..)| found.is_some() || chain.drift_between(known.0, scan).is_small());
        self.submaps_to_skip = if found.is_some() { 0 } else { SKIPPED_SUBMAPS };
        Ok(found)
    }

    fn confirm(&mut self) {
        let chain = &self.builder.chain;
        self.summary
            .found_after_s
            .get_or_insert(chain.links[self.next_scan - 1].time.since(chain.links[0].time));
        for (known, scans, observation) in self.unconfirmed.drain(..) {
            self.known.push(known);
            self.summary.add(chain, scans, &observation);
        }
    }
}
