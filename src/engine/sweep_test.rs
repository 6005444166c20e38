//! Whether the clouds are deskewed already. Only motion tells, so windows are tried until one hypothesis clearly wins.

use super::pass::Messages;
use super::trials::{QUICK, Trials};
use crate::conditioning::{PointTiming, ScanStamp};
use crate::rig::{Hypothesis, Rig};
use crate::threads::both;

/// Scans in a window; and the fewest that are worth a trial, at the input's end.
const WINDOW: usize = 20;
const FEWEST: usize = 8;
/// Clouds are deskewed at once if that fits this many times as well. After the last window, the second factor will
/// do, as it always does for the usual case that they are not.
const CLEARLY_BETTER: f64 = 1.08;
const BETTER: f64 = 1.02;
/// What the clouds state is overruled only by this factor. On a straight road, either hypothesis may lead by less.
const FAR_BETTER: f64 = 1.3;
/// A trial that fits less well than this has lost its way.
const LEAST_FIT: f64 = 0.1;
/// The test ends after this many windows in which the rig moves.
const MOST_WINDOWS: usize = 6;

pub(super) enum Outcome {
    /// The clouds are not deskewed, as far as is known.
    Swept,
    Deskewed(Hypothesis),
}

#[derive(Debug, Default)]
pub(super) struct SweepTest {
    is_open: bool,
    has_run: bool,
    /// The number of the next window's first scan.
    next: usize,
    windows: usize,
    /// Summed over the windows.
    swept_fit: f64,
    instant_fit: f64,
}

impl SweepTest {
    /// Point times that the clouds carry are believed, if an IMU is there to show up false ones.
    pub fn new(rig: &Rig) -> Self {
        let is_checked = rig.hypothesis.timing == PointTiming::Measured && rig.uses_imu();
        Self { is_open: is_in_question(rig) && !is_checked, ..Self::default() }
    }

    /// The IMU does not bear the point times out, from the scan with the number `from` on.
    pub fn reopen_for_measured_times(&mut self, rig: &Rig, from: usize) {
        if !self.is_open && !self.has_run {
            *self = Self { is_open: is_in_question(rig), next: from, ..Self::default() };
        }
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    pub fn close(&mut self) {
        self.is_open = false;
        self.has_run = true;
    }

    #[cfg(feature = "bag")]
    pub fn rewind(&mut self) {
        *self = Self { is_open: self.is_open, has_run: self.has_run, ..Self::default() };
    }

    /// Tries each window of the scans before `seen`. It has to decide if those are the last.
    pub fn advance(&mut self, rig: &Rig, messages: &Messages, seen: usize, is_last: bool) -> Outcome {
        let least = if is_last { FEWEST } else { WINDOW };
        let instant = Hypothesis { timing: PointTiming::Instant, ..rig.hypothesis };
        while self.is_open && self.next + least <= seen && !self.is_decided(rig) {
            let trials = Trials::new(messages, self.next..seen.min(self.next + WINDOW));
            self.next += WINDOW;
            let [swept, unswept] = both([rig.hypothesis, instant], |hypothesis| {
                trials.track(&rig.with(hypothesis).without_imu(), QUICK)
            });
            if !swept.has_moved() {
                continue;
            }
            self.windows += 1;
            // A track that is stuck or slides fits well without deskewing for the wrong reason, and two that are lost prove nothing.
            let is_sound = unswept.has_moved() && !unswept.is_weak() && !swept.is_weak();
            if (is_sound || swept.fit() > unswept.fit()) && swept.fit().max(unswept.fit()) > LEAST_FIT {
                self.swept_fit += swept.fit();
                self.instant_fit += unswept.fit();
            }
        }
        if !self.is_open || !(is_last || self.is_decided(rig)) {
            return Outcome::Swept;
        }
        self.close();
        let margin = if rig.hypothesis.timing == PointTiming::Measured { FAR_BETTER } else { BETTER };
        if self.instant_fit > margin * self.swept_fit { Outcome::Deskewed(instant) } else { Outcome::Swept }
    }

    fn is_decided(&self, rig: &Rig) -> bool {
        let margin = if rig.hypothesis.timing == PointTiming::Measured { FAR_BETTER } else { CLEARLY_BETTER };
        self.windows >= MOST_WINDOWS
            || self.swept_fit > BETTER * self.instant_fit
            || self.instant_fit > margin * self.swept_fit
    }
}

fn is_in_question(rig: &Rig) -> bool {
    rig.given.scan_stamp == ScanStamp::Auto
        && rig.hypothesis.timing != PointTiming::Instant
        && !rig.found.notes.states_stamp_place
}
