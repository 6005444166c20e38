//! Turns the LiDARs' messages into whole scans, in order. Each one comes out, or is counted as skipped.

use std::collections::{BTreeMap, VecDeque};

use super::Sweep;
use super::clock::{Clock, Times};
use super::gate::{Decision, Gate};
use super::join::Joiner;
use super::merge::Merger;
use crate::geometry::{Pose, Scan, SteadyTime, Timestamp};
use crate::warning::{WarningCode, Warnings};

/// A run that skips more than this many scans for each that it keeps is doubtful. Fewer may be mere repeats.
const MOST_SKIPPED_PER_SCAN: usize = 3;
/// A scan with fewer points cannot be matched.
const MIN_POINTS: usize = 30;
/// A step of more than this many periods is a gap in the scans.
const GAP_PERIODS: f64 = 2.5;
/// A jump in the stamps is believed once this many scans lie beyond it.
const CONFIRMATIONS: usize = 3;
/// No room is this small, so a LiDAR that sees no farther is covered, m.
const COVER_EXTENT: f64 = 1.0;

#[derive(Debug, Clone, Default)]
pub(crate) struct ScanOptions {
    /// The other LiDARs' poses in the first one's frame.
    pub other_lidars: Vec<Pose>,
    /// Metres, from each LiDAR's own origin.
    pub min_range: f32,
    /// A sweep may come as several messages.
    pub joins_pieces: bool,
    pub selection: Selection,
}

/// The scans that are wanted, in seconds after the first one.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Selection {
    pub start: f64,
    pub duration: Option<f64>,
}

#[derive(Debug)]
struct Lidar {
    clock: Clock<Scan>,
    joiner: Option<Joiner>,
    gate: Gate<Sweep>,
    last_stamp: Option<SteadyTime>,
}

#[derive(Debug)]
pub(crate) struct ScanIntake {
    lidars: Vec<Lidar>,
    merger: Merger,
    selection: Selection,
    /// The latest step of any LiDAR's clock, ns.
    last_step: i64,
    first_stamp: Option<SteadyTime>,
    last_end: Option<SteadyTime>,
    /// The stamps of the covered scans that are being merged.
    covered: VecDeque<SteadyTime>,
    is_finished: bool,
    is_past_selection: bool,
    admitted: usize,
    skipped: BTreeMap<WarningCode, usize>,
    step_warnings: Warnings,
    warnings: Warnings,
}

impl ScanIntake {
    pub fn new(options: &ScanOptions) -> Self {
        let lidar = |_| Lidar {
            clock: Clock::default(),
            joiner: options.joins_pieces.then(Joiner::default),
            gate: Gate::new(CONFIRMATIONS),
            last_stamp: None,
        };
        Self {
            lidars: (0..=options.other_lidars.len()).map(lidar).collect(),
            merger: Merger::new(&options.other_lidars, options.min_range),
            selection: options.selection,
            last_step: 0,
            first_stamp: None,
            last_end: None,
            covered: VecDeque::new(),
            is_finished: false,
            is_past_selection: false,
            admitted: 0,
            skipped: BTreeMap::new(),
            step_warnings: Warnings::default(),
            warnings: Warnings::default(),
        }
    }

    /// `arrival` is on the recorder's clock, if there is one.
    pub fn push(&mut self, scan: Scan, arrival: Option<Timestamp>) {
        let index = scan.lidar;
        let Some(lidar) = self.lidars.get_mut(index) else { return };
        if let Some(step) = lidar.clock.push(Times { stamp: scan.stamp, arrival }, scan, self.last_step) {
            self.last_step = step.nanos;
            step.warn("LiDAR", &mut self.step_warnings);
        }
        self.forward(index);
    }

    /// No more scans will come.
    pub fn finish(&mut self) {
        self.is_finished = true;
        for index in 0..self.lidars.len() {
            self.lidars[index].clock.release();
            self.forward(index);
        }
    }

    pub fn pop(&mut self) -> Option<Sweep> {
        while !self.is_past_selection {
            let sweep = self.merger.pop(self.is_finished, &mut self.warnings)?;
            if self.is_selected(&sweep) && self.admit(&sweep) {
                return Some(sweep);
            }
        }
        None
    }

    #[cfg(feature = "bag")]
    pub fn is_past_selection(&self) -> bool {
        self.is_past_selection
    }

    /// How many scans were dropped, for each reason.
    pub fn skipped(&self) -> BTreeMap<String, usize> {
        self.skipped.iter().map(|(code, &count)| (code.as_str().to_owned(), count)).collect()
    }

    pub fn warnings(&self) -> Warnings {
        let mut warnings = self.warnings.clone();
        warnings.merge(&self.step_warnings);
        if self.skipped.values().sum::<usize>() > MOST_SKIPPED_PER_SCAN * self.admitted
            && let Some((&commonest, _)) = self.skipped.iter().max_by_key(|(_, count)| **count)
        {
            warnings.doubt(commonest, "most scans were skipped, and have no pose");
        }
        warnings
    }

    /// Takes one LiDAR's messages from its clock, through the joiner and the gate, to the merger.
    fn forward(&mut self, index: usize) {
        let Lidar { clock, joiner, gate, .. } = &mut self.lidars[index];
        let mut to_gate = |sweep: Sweep| {
            let stamp = sweep.stamp();
            gate.push(stamp, sweep);
            if std::mem::take(&mut gate.has_reordered) {
                self.warnings.at(
                    WarningCode::BadStamp,
                    stamp,
                    "scans came out of order, and were put back in it",
                );
            }
        };
        while let Some((clock_steps, scan)) = clock.pop() {
            match joiner {
                Some(joiner) => joiner.push(Sweep { scan, clock_steps }, &mut to_gate),
                None => to_gate(Sweep { scan, clock_steps }),
            }
        }
        if self.is_finished {
            if let Some(rest) = joiner.as_mut().and_then(Joiner::finish) {
                to_gate(rest);
            }
            gate.close();
        }
        while let Some(decision) = self.lidars[index].gate.pop() {
            match decision {
                Decision::Passed { message: mut sweep, period } => {
                    self.note_gap(&sweep, period);
                    self.empty_if_covered(&mut sweep);
                    self.merger.push(sweep);
                }
                Decision::Rejected(stamp) => self.skip_for_stamp(stamp),
            }
        }
    }

    fn note_gap(&mut self, sweep: &Sweep, period: f64) {
        if let Some(last) = self.lidars[sweep.scan.lidar].last_stamp.replace(sweep.stamp())
            && sweep.stamp().since(last) > GAP_PERIODS * period
        {
            self.warnings.during(WarningCode::LidarGap, last, sweep.stamp(), "scans are missing");
        }
    }

    /// Other LiDARs may still fill the scan.
    fn empty_if_covered(&mut self, sweep: &mut Sweep) {
        if sweep.scan.points.len() < MIN_POINTS || sweep.scan.extent() >= COVER_EXTENT {
            return;
        }
        let text = match self.lidars.len() {
            1 => "skipped scans that show nothing beyond 1 m: the LiDAR was covered".to_owned(),
            _ => format!("LiDAR {} saw only what covered it, and was left out", sweep.scan.lidar + 1),
        };
        self.warnings.during(WarningCode::LidarBlocked, sweep.start(), sweep.end(), &text);
        self.covered.push_back(sweep.stamp());
        sweep.scan.points.clear();
        sweep.scan.dense.clear();
    }

    fn is_selected(&mut self, sweep: &Sweep) -> bool {
        let from = self.first_stamp.get_or_insert(sweep.stamp()).plus(self.selection.start);
        if self.selection.start > 0.0 && sweep.stamp() < from {
            self.skipped.clear();
            self.warnings = Warnings::default();
            return false;
        }
        self.is_past_selection = self.selection.duration.is_some_and(|it| sweep.stamp() >= from.plus(it));
        !self.is_past_selection
    }

    fn admit(&mut self, sweep: &Sweep) -> bool {
        let was_covered = self.covered.contains(&sweep.stamp());
        self.covered.retain(|&stamp| stamp > sweep.stamp());
        let has_points = sweep.scan.points.len() >= MIN_POINTS;
        if !has_points && was_covered {
            *self.skipped.entry(WarningCode::LidarBlocked).or_default() += 1;
        } else if !has_points {
            self.skip(WarningCode::EmptyScan, sweep.stamp(), "skipped scans with too few points");
        } else if Some(sweep.end()) <= self.last_end {
            self.skip_for_stamp(sweep.stamp());
        } else {
            self.admitted += 1;
            self.last_end = Some(sweep.end());
            return true;
        }
        false
    }

    fn skip_for_stamp(&mut self, stamp: SteadyTime) {
        self.skip(WarningCode::BadStamp, stamp, "skipped scans with a repeated, wild or late stamp");
    }

    fn skip(&mut self, code: WarningCode, stamp: SteadyTime, text: &str) {
        self.warnings.at(code, stamp, text);
        *self.skipped.entry(code).or_default() += 1;
    }
}
