//! Finds where a scan fits the map: from the prediction or, if that cannot be relied on, by a wide search.

use nalgebra::{Isometry3, Vector3};

use super::align::Aligner;
use super::fit::{Facing, Fit};
use super::predict::Prediction;
use super::search::{LOW_RATE_PERIOD, candidates, is_unaided_at_low_rate};
use super::state::*;
use super::thin_scan::ThinScan;
use crate::geometry::SteadyTime;
use crate::local_map::TiledMap;
use crate::matching::GuessError;

/// A fit is accepted if it has this many inliers, and they are this share of the matched points.
const LEAST_INLIERS: f64 = 15.0;
const LEAST_INLIER_SHARE: f64 = 0.45;
/// A prediction is wide beyond these deviations, and tight, as an IMU's is, within this angle, rad.
const WIDE: GuessError = GuessError { rotation: 0.04, position: 0.3 };
const TIGHT_ROTATION: f64 = 0.004;
/// The search runs from a wide prediction; and from any but a tight one, under this share of the usual overlap.
const SEARCH_BELOW: f64 = 0.7;
/// At a usual rate, a scan with this share of the usual overlap needs none even then.
const SOUND_OVERLAP: f64 = 0.9;
/// The fit has fallen under this share of the usual overlap.
const FALLEN: f64 = 0.8;
/// What a search finds is refused under this share of the usual overlap.
const FOUND_OVERLAP: f64 = 0.5;
/// Along a wall, a pose far off fits as well as the right one. So a pose loses this share of its inliers for each
/// jump that it lies from both the last one and the prediction. A jump is three deviations, or these metres.
const JUMP_HANDICAP: f64 = 0.03;
const LEAST_JUMP: f64 = 0.5;
const MOST_JUMPS: f64 = 3.0;
/// From one scan to the next, the rig strays from the prediction by fewer jumps than this.
const REACHABLE_JUMPS: f64 = 1.5;
/// Another pose with this share of the best one's inliers makes that ambiguous.
const RIVAL_SHARE: f64 = 0.95;
/// How well the search finds a pose.
const FOUND_ERROR: GuessError = GuessError { rotation: 0.02, position: 0.15 };
/// Each scan's share in the usual overlap.
const OVERLAP_RATE: f64 = 0.2;
/// Without an IMU, the motion is not carried on across a longer gap than this, s.
const LONGEST_PREDICTION: f64 = 1.5;
/// The search after a pause reaches no farther, since the map would be out of sight, m.
const MOST_UNPREDICTED: f64 = 80.0;
/// Variances that a pause adds, at the least: rad², m², (m/s)² and (rad/s)².
const AFTER_PAUSE: [(usize, f64); 4] = [(ROTATION, 0.001), (POSITION, 0.1), (VELOCITY, 1.0), (RATE, 0.1)];
/// The pose is disputed if this share of the points that face its weakest direction are outliers. Each scan then
/// adds these deviations along it: m and m/s.
const DISPUTED: f64 = 0.45;
const REOPENING: [(usize, f64); 2] = [(POSITION, 0.1), (VELOCITY, 0.2)];

/// A scan's place in the map.
pub(super) struct Match {
    pub posterior: Prediction,
    pub fit: Fit,
    pub is_searched: bool,
    /// How far away the search found another pose that fits about as well, m.
    pub spread: f64,
}

#[derive(Debug)]
pub(super) struct ScanMatcher {
    pub aligner: Aligner,
    body_from_lidar: Isometry3<f64>,
    /// The running mean of the fits' overlap.
    pub usual_overlap: Option<f64>,
    /// The points that faced the weakest direction, over the last second or so.
    pub facing: Facing,
    /// The direction that the last scan constrained least.
    pub weakest: Vector3<f64>,
    /// How far the rig may have gone during a pause, until it has been found again.
    unpredicted: Option<Vector3<f64>>,
    /// The last scan did not fit.
    has_failed: bool,
}

impl ScanMatcher {
    pub fn new(body_from_lidar: Isometry3<f64>) -> Self {
        Self {
            aligner: Aligner::new(body_from_lidar),
            body_from_lidar,
            usual_overlap: None,
            facing: Facing::default(),
            weakest: Vector3::zeros(),
            unpredicted: None,
            has_failed: false,
        }
    }

    /// A pose that is held by the wrong few surfaces looks certain, and the right ones look like outliers. So where
    /// many of those that face the weakest direction disagree, the filter is made less sure along it.
    pub fn reopen_if_disputed(&self, covariance: &mut Covariance) {
        if self.facing.disagreement() <= DISPUTED {
            return;
        }
        for (at, deviation) in REOPENING {
            let mut block = covariance.fixed_view_mut::<3, 3>(at, at);
            block += self.weakest * self.weakest.transpose() * (deviation * deviation);
        }
    }

    /// Without an IMU, nothing says that the rig went on through a pause. So the state stands still until `next`.
    pub fn skip_pause(&mut self, state: &mut State, covariance: &mut Covariance, next: SteadyTime) {
        let pause = next.since(state.time);
        if pause > LONGEST_PREDICTION {
            state.time = next;
            self.unpredicted = Some((state.velocity * pause).cap_magnitude(MOST_UNPREDICTED));
            // It may have stopped.
            let stopped = [(VELOCITY, state.velocity), (RATE, state.rate)]
                .map(|(at, rate)| (at, rate.norm_squared() / 3.0));
            AFTER_PAUSE
                .into_iter()
                .chain(stopped)
                .for_each(|(at, variance)| add_variance(covariance, at, variance));
        }
    }

    /// `None` unless the scan fits the map. `last` is the state that the `prediction` was made from.
    pub fn find(
        &mut self,
        scan: &ThinScan,
        map: &TiledMap,
        prediction: &Prediction,
        last: &State,
    ) -> Option<Match> {
        match self.near(scan, map, prediction) {
            Some(own) if !self.needs_search(prediction, last, &own.fit) => Some(own),
            own => self.search(scan, map, (prediction, last), own.map(|own| (own.posterior, own.fit))),
        }
    }

    /// As [`find`](Self::find), but with no search.
    pub fn near(&mut self, scan: &ThinScan, map: &TiledMap, prediction: &Prediction) -> Option<Match> {
        let (posterior, fit) = self.align(scan, map, prediction)?;
        Some(Match { posterior, fit, is_searched: false, spread: 0.0 })
    }

    /// Whether `fit` is so far below the usual that another prediction is worth trying.
    pub fn has_fallen(&self, fit: &Fit) -> bool {
        fit.overlap() < FALLEN * self.usual_overlap.unwrap_or(0.0)
    }

    /// Takes note of the fit that was used, if any.
    pub fn accept(&mut self, fit: Option<Fit>) {
        self.has_failed = fit.is_none();
        let Some(fit) = fit else { return };
        let usual = self.usual_overlap.get_or_insert(fit.overlap());
        *usual += (fit.overlap() - *usual) * OVERLAP_RATE;
        self.facing = fit.facing.after(self.facing);
        self.weakest = fit.weakest;
        self.unpredicted = None;
    }

    fn align(&mut self, scan: &ThinScan, map: &TiledMap, prior: &Prediction) -> Option<(Prediction, Fit)> {
        let is_accepted = |fit: &Fit| {
            fit.inliers >= LEAST_INLIER_SHARE * fit.matched as f64 && fit.inliers >= LEAST_INLIERS
        };
        self.aligner.align(scan, map, prior).filter(|(_, fit)| is_accepted(fit))
    }

    fn needs_search(&self, prediction: &Prediction, last: &State, fit: &Fit) -> bool {
        let GuessError { rotation, position } = prediction.deviation();
        let is_wide = rotation > WIDE.rotation || position > WIDE.position || self.unpredicted.is_some();
        if is_wide {
            is_unaided_at_low_rate(prediction, last)
                || fit.overlap() < SOUND_OVERLAP * self.usual_overlap.unwrap_or(1.0)
        } else {
            rotation > TIGHT_ROTATION && fit.overlap() < SEARCH_BELOW * self.usual_overlap.unwrap_or(0.0)
        }
    }

    /// The best of the search's candidates, and of the prediction's `own` fit.
    fn search(
        &mut self,
        scan: &ThinScan,
        map: &TiledMap,
        (prediction, last): (&Prediction, &State),
        own: Option<(Prediction, Fit)>,
    ) -> Option<Match> {
        let least = FOUND_OVERLAP * self.usual_overlap.unwrap_or(0.0);
        let mut fits = Vec::from_iter(own);
        if self.has_failed {
            // The prediction is then one guess among the others: the ground alone fits anywhere.
            fits.retain(|(_, fit)| fit.overlap() > least);
        }
        for pose in candidates(map, scan, &self.body_from_lidar, (prediction, last), self.unpredicted) {
            let found =
                prediction.given_middle(&pose, FOUND_ERROR).and_then(|prior| self.align(scan, map, &prior));
            fits.extend(found.filter(|(_, fit)| fit.overlap() > least));
        }
        if self.is_on_track(prediction, last) {
            // A LiDAR's own rings, rails and traffic all fit best for standing still, but no rig stops at once.
            let jump = jump(prediction);
            fits.retain(|(found, _)| distance(found, prediction.path.middle()) < REACHABLE_JUMPS * jump);
        }
        let score = |(posterior, fit): &(Prediction, Fit)| {
            fit.inliers / (1.0 + JUMP_HANDICAP * self.jumps(posterior, prediction, last))
        };
        fits.sort_by(|a, b| score(a).total_cmp(&score(b)));
        let best = fits.pop()?;
        let rivals = fits.iter().filter(|other| score(other) > RIVAL_SHARE * score(&best));
        let (posterior, _) = &best;
        let mut spread =
            rivals.map(|(other, _)| distance(other, posterior.path.middle())).fold(0.0, f64::max);
        // A rival nearby is the same place. And where the best lies as predicted, the prediction has settled it.
        let is_as_predicted = !self.has_failed
            && self.unpredicted.is_none()
            && distance(posterior, prediction.path.middle()) < jump(prediction);
        if spread < LEAST_JUMP || is_as_predicted {
            spread = 0.0;
        }
        Some(Match { posterior: best.0, fit: best.1, is_searched: true, spread })
    }

    /// Whether the last scan fitted, and was so recent that the speed cannot have changed much.
    fn is_on_track(&self, prediction: &Prediction, last: &State) -> bool {
        let has_missed = self.has_failed && self.usual_overlap.is_some();
        !has_missed && self.unpredicted.is_none() && prediction.state.time.since(last.time) <= LOW_RATE_PERIOD
    }

    /// After a pause, any place is as likely as another.
    fn jumps(&self, found: &Prediction, prediction: &Prediction, last: &State) -> f64 {
        if self.unpredicted.is_some() {
            return 0.0;
        }
        let nearer = distance(found, prediction.path.middle()).min(distance(found, &last.world_from_body));
        MOST_JUMPS.min(nearer / jump(prediction))
    }
}

/// Metres.
fn jump(prediction: &Prediction) -> f64 {
    LEAST_JUMP.max(3.0 * prediction.deviation().position)
}

/// From the middle of a sweep to `pose`, m.
fn distance(sweep: &Prediction, pose: &Isometry3<f64>) -> f64 {
    (sweep.path.middle().translation.vector - pose.translation.vector).norm()
}
