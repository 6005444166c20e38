//! Finds a recording in a site, and keeps finding it: one submap after another is registered against the site.

use nalgebra::Isometry3;

use super::{Site, SiteError};
use crate::geometry::{Pose, SteadyTime};
use crate::odometry::Registration;
use crate::places::{Atlas, Drift, Place, Query, Submap, SubmapBuilder, WINDOW, recognise, track};
use crate::warning::{Verdict, Warning, WarningCode, Warnings};

/// How far off a first pose that the user gives may be.
const GUESS: Drift = Drift { position: 1.0, rotation: 0.1 };
/// A place that had to be searched for counts once it has been found from this many submaps in agreement.
const SIGHTINGS: usize = 3;
/// A robot that stands still cannot confirm a place. It is searched for after this many scans, and counts at once if
/// the user has said where to look.
const SCANS_AT_REST: usize = 20;
/// A search is dear, and the next submaps show much the same. So this many are passed over after one that failed.
const SKIPPED_SUBMAPS: usize = 3;
/// Nothing is matched farther than this many footprint cells from every place of the site.
const REACH_CELLS: f64 = 48.0;

pub(crate) const NOT_FOUND: &str = "no place of the site was recognised, so these poses are not in its frame. Either \
    the recording is from elsewhere, or it is too short or too bare to tell: set first_pose_in_site";

/// A scan's number, and `site_from_world` there.
type Fix = (usize, Isometry3<f64>);

/// Takes the odometry's scans, and says where its world lies in a [`Site`].
#[derive(Debug)]
pub struct Localiser {
    site: Site,
    guess: Option<Pose>,
    /// Of the scan that the guess is for.
    first_stamp: Option<SteadyTime>,
    builder: SubmapBuilder,
    /// The last few.
    submaps: Vec<Submap>,
    fixes: Vec<Fix>,
    /// Sightings that agree with each other, but are still too few.
    unconfirmed: Vec<Fix>,
    submaps_to_skip: usize,
}

/// What a [`Localiser`] has found, in the end.
#[derive(Debug, Clone)]
pub struct Localisation {
    corrections: Vec<Pose>,
    pub(crate) warnings: Warnings,
}

impl Localisation {
    /// For each scan that was added, `site_from_world`. Give it to [`Registration::transform`] or
    /// [`Estimate::transform`](crate::Estimate::transform).
    pub fn corrections(&self) -> &[Pose] {
        &self.corrections
    }

    /// `not_localised`, if some or all of the poses could not be moved into the site's frame.
    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.list()
    }
}

impl Localiser {
    /// `guess` is the LiDAR's first pose in the site, to within about 4 m and 20°. Without one, the site is searched.
    pub fn new(site: Site, guess: Option<Pose>) -> Self {
        let builder = SubmapBuilder::default();
        Self {
            site,
            guess,
            first_stamp: None,
            builder,
            submaps: Vec::new(),
            fixes: Vec::new(),
            unconfirmed: Vec::new(),
            submaps_to_skip: 0,
        }
    }

    /// Adds the next scan. About one in ten takes some tens of milliseconds.
    pub fn add(&mut self, registration: &Registration) -> Result<(), SiteError> {
        let stamp = registration.scan.stamp();
        if self.builder.chain.links.is_empty() && *self.first_stamp.get_or_insert(stamp) != stamp {
            self.guess = None;
        }
        let mut ended = self.builder.add(registration);
        if ended.is_none() && self.builder.chain.links.len() == SCANS_AT_REST && self.submaps.is_empty() {
            ended = self.builder.take();
        }
        ended.map_or(Ok(()), |submap| self.look_for(submap))
    }

    /// Says about where the LiDAR is at the next scan. What was found before no longer holds.
    pub fn suggest(&mut self, site_from_lidar: Pose) {
        *self = Self::new(self.site.clone(), Some(site_from_lidar));
    }

    /// Forgets the scans so far, as after [`Update::Restarted`](crate::Update::Restarted). The guess holds only if
    /// the next scan is the first one again.
    pub fn restart(&mut self) {
        *self = Self { first_stamp: self.first_stamp, ..Self::new(self.site.clone(), self.guess) };
    }

    #[cfg(feature = "bag")]
    pub(crate) fn has_scans(&self) -> bool {
        !self.builder.chain.links.is_empty()
    }

    /// Takes the odometry's latest pose into the site's frame. `None` until the place is found, and again once
    /// the track is lost. Outside the site it stays as it was.
    pub fn site_from_world(&self) -> Option<Pose> {
        let (chain, (scan, fix)) = (&self.builder.chain, self.fixes.last()?);
        (!chain.drift_between(*scan, chain.links.len() - 1).is_lost()).then(|| Pose::from_isometry(fix))
    }

    /// Gives every scan its correction, those from before the place was found too.
    pub fn finish(mut self) -> Result<Localisation, SiteError> {
        self.builder.take().map_or(Ok(()), |submap| self.look_for(submap))?;
        let (chain, mut warnings) = (&self.builder.chain, Warnings::default());
        for (scan, link) in chain.links.iter().enumerate() {
            let next = self.fixes.partition_point(|fix| fix.0 < scan);
            let mut beside = self.fixes.iter().take(next + 1).skip(next.saturating_sub(1));
            if beside.all(|fix| chain.drift_between(fix.0.min(scan), fix.0.max(scan)).is_lost()) {
                warnings.judge(
                    Verdict::Doubtful,
                    WarningCode::NotLocalised,
                    (link.time, link.time),
                    NOT_FOUND,
                );
            }
        }
        Ok(Localisation { corrections: chain.corrections(&self.fixes), warnings })
    }

    fn look_for(&mut self, submap: Submap) -> Result<(), SiteError> {
        let (chain, scan, cell) = (&self.builder.chain, submap.anchor(), self.site.cell_size());
        let query = Query::of(&submap, chain);
        self.submaps.retain(|earlier| chain.drift_between(earlier.anchor(), scan).is_rigid());
        self.submaps.drain(..self.submaps.len().saturating_sub(WINDOW - 1));
        self.submaps.push(submap);

        let carried = |&(from, site_from_world): &Fix| {
            (site_from_world * query.world_from_anchor, chain.drift_between(from, scan))
        };
        let guessed = self
            .guess
            .map(|guess| carried(&(0, guess.isometry() * chain.links[0].world_from_lidar.inverse())));
        let prior = self.fixes.last().map(carried).or(guessed.map(|(pose, drift)| (pose, drift + GUESS)));
        let (pose, drift) = prior.unwrap_or((Isometry3::identity(), Drift::LOST));
        let distance =
            |place: &Place| (place.frame_from_place.translation.vector - pose.translation.vector).norm();
        let reach = REACH_CELLS * cell + drift.bound().position;
        let is_near = Vec::from_iter(self.site.places().iter().map(|place| distance(place) < reach));
        let Some(near) = is_near.iter().position(|&is_near| is_near) else { return Ok(()) };
        let fix =
            |site_from_anchor: Isometry3<f64>| (scan, site_from_anchor * query.world_from_anchor.inverse());
        if drift.is_small() {
            self.fixes.extend(
                track(&mut self.site, &query, near, (pose, drift))?.map(|it| fix(it.frame_from_anchor)),
            );
            return Ok(());
        }
        if self.unconfirmed.is_empty() && self.submaps_to_skip > 0 {
            self.submaps_to_skip -= 1;
            return Ok(());
        }
        let Some(here) = Place::of(&self.submaps, chain, cell) else { return Ok(()) };
        let Some(found) =
            recognise(&mut self.site, (&query, &here), |place| is_near[place].then_some((pose, drift)))?
        else {
            self.unconfirmed.retain(|fix| chain.drift_between(fix.0, scan).is_small());
            self.submaps_to_skip = SKIPPED_SUBMAPS;
            return Ok(());
        };
        self.submaps_to_skip = 0;
        let agrees = |(expected, drift): (Isometry3<f64>, Drift)| {
            drift.is_rigid() && drift.explains(&expected, &found.frame_from_anchor)
        };
        if !self.unconfirmed.last().map(carried).is_some_and(agrees) {
            self.unconfirmed.clear();
        }
        self.unconfirmed.push(fix(found.frame_from_anchor));
        if self.unconfirmed.len() >= SIGHTINGS || drift.position < 2.0 * GUESS.position {
            self.fixes.append(&mut self.unconfirmed);
        }
        Ok(())
    }
}
