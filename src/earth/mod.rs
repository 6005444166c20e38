//! Places a track on the Earth by a satellite receiver's fixes.
//!
//! The fixes' steps give the antenna's place on the rig and the stamps' delay, whatever the track's drift (`fit`).
//! False fixes show as jumps that the track does not make (`screen`). The rest place the track rigidly (`placement`).
//! That is done for each receiver and each likely offset of its `clock`, and the best fit is taken.

mod clock;
mod fit;
mod frames;
mod georeference;
mod placement;
mod receiver;
mod screen;
mod track;

pub(crate) use fit::{Target, WANDER};
pub(crate) use frames::earth_from_tangent_plane;
#[cfg(feature = "bag")]
pub(crate) use frames::{Utm, name_in_wkt};
pub use georeference::Georeference;
pub use placement::Placement;
pub(crate) use receiver::Receiver;
pub use receiver::{Fix, HeightDatum};
use track::Track;

use crate::geometry::{Pose, Timestamp};
use crate::odometry::Estimate;
use crate::warning::WarningCode;

/// A likelier guess gives way only to one that misfits this many times less.
const CLEARLY_BETTER: f64 = 1.5;
/// A filter's output follows a track smoothly whether or not it is in the right place. So the misfit of a topic with
/// one of these words in its name counts this many times.
const FILTER_WORDS: [&str; 4] = ["filter", "fused", "ekf", "ukf"];
const FILTER_HANDICAP: f64 = 5.0;

/// Takes fixes and estimates, in any interleaving, and finds their [`Georeference`].
#[derive(Debug, Clone, Default)]
pub struct Georeferencer {
    pub(crate) receivers: Vec<Receiver>,
    track: Track,
}

impl Georeferencer {
    /// `antenna_in_lidar` is in metres. Without it, it is estimated.
    pub fn new(antenna_in_lidar: Option<[f64; 3]>) -> Self {
        let receiver = Receiver { antenna_in_lidar, datum: HeightDatum::Ellipsoid, ..Receiver::default() };
        Self { receivers: vec![receiver], ..Self::default() }
    }

    /// Adds a fix. One that is no place on the Earth is passed over.
    pub fn push_fix(&mut self, fix: Fix) {
        if self.receivers.is_empty() {
            self.receivers = Self::new(None).receivers;
        }
        self.receivers[0].fixes.push(fix);
    }

    /// Adds the next scan's estimate.
    pub fn push_estimate(&mut self, estimate: &Estimate) {
        self.track.push(estimate);
    }

    /// Forgets the estimates after `from`, as [`Update::Restarted`](crate::Update::Restarted) asks.
    pub fn restart(&mut self, from: Timestamp) {
        self.track.forget_after(from);
    }

    /// The best fit so far.
    pub fn solve(&self) -> Placement {
        let handicapped = |placement: &Placement| {
            let is_filter = FILTER_WORDS.iter().any(|word| placement.source.to_lowercase().contains(word));
            placement.misfit * if is_filter { FILTER_HANDICAP } else { 1.0 }
        };
        let placements = self.receivers.iter().flat_map(|receiver| self.placements(receiver));
        let best = placements.min_by(|a, b| handicapped(a).total_cmp(&handicapped(b)));
        best.unwrap_or_else(|| Placement::of(&self.track, &Receiver::default(), &[], 0.0))
    }

    /// One for each solution that `receiver` sends, at the clock offset that fits it best.
    fn placements(&self, receiver: &Receiver) -> Vec<Placement> {
        let solutions = receiver.solutions();
        let mut placements = Vec::new();
        for fixes in &solutions {
            let offsets = clock::likely_offsets(&self.track, receiver, fixes);
            let each = offsets.into_iter().map(|offset| Placement::of(&self.track, receiver, fixes, offset));
            placements.extend(
                each.reduce(
                    |best, next| if CLEARLY_BETTER * next.misfit < best.misfit { next } else { best },
                ),
            );
        }
        for placement in placements.iter_mut().filter(|_| solutions.len() > 1) {
            let text = "the fixes alternate between two heights, as two solutions on one topic do. The one that fits \
                        the track better was used";
            placement.warnings.note(WarningCode::GnssRejected, text);
        }
        placements
    }

    /// A copy in which each scan's pose is multiplied by its correction.
    pub(crate) fn corrected(&self, corrections: &[Pose]) -> Self {
        Self { track: self.track.corrected(corrections), ..self.clone() }
    }

    pub(crate) fn scans(&self) -> usize {
        self.track.scans
    }
}
