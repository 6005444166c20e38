//! The test of every guess: track a window of kept scans under each hypothesis, and see how well they then fit.

use std::ops::Range;

use super::pass::{Messages, Pass};
use crate::calibration::{self, Track};
use crate::odometry::Start;
use crate::rig::Rig;

/// Points a scan in a trial. That tells two hypotheses apart, and gives a small clock offset.
pub(super) const QUICK: usize = 500;

pub(super) struct Trials<'a> {
    messages: &'a Messages,
    scans: Range<usize>,
}

impl<'a> Trials<'a> {
    /// On the `scans` with these numbers, as far as they are kept.
    pub fn new(messages: &'a Messages, scans: Range<usize>) -> Self {
        let scans = scans.start.max(messages.scans.first())..scans.end.min(messages.scans.end());
        Self { messages, scans }
    }

    /// On no more than the first `count` scans.
    pub fn shortened(&self, count: usize) -> Self {
        Self::new(self.messages, self.scans.start..self.scans.end.min(self.scans.start + count))
    }

    /// On no more than the last `count` scans.
    pub fn last(&self, count: usize) -> Self {
        Self::new(self.messages, self.scans.start.max(self.scans.end.saturating_sub(count))..self.scans.end)
    }

    pub fn track(&self, rig: &Rig, points_per_scan: usize) -> Track {
        let mut pass = trial_pass(rig, points_per_scan, self.scans.start).ending_at(self.scans.end);
        let mut track = Track::default();
        while let Some(registration) = pass.pop(self.messages, None) {
            track.add(&registration);
        }
        track
    }
}

pub(super) fn trial_pass(rig: &Rig, points_per_scan: usize, first: usize) -> Pass {
    Pass::new(
        rig,
        calibration::trial_options(rig.odometry_options(), points_per_scan),
        Start::default(),
        first,
    )
}
