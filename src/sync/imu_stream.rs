//! Cleans the IMU's stream: unusable values, clumped stamps, stamp order and holes.

use std::collections::VecDeque;

use super::gate::{Decision, Gate};
use crate::geometry::{ImuSample, Timestamp};
use crate::warning::{WarningCode, Warnings};

/// Stamps closer than this, in seconds, were given on arrival to samples that arrived together.
const CLUMP_STEP: f64 = 2.5e-4;
const MAX_CLUMP: usize = 256;
/// Widest spacing that a clump is spread to, s.
const MAX_CLUMP_SPACING: f64 = 0.02;
/// No IMU reads more than this, in m/s² or rad/s.
const MAX_READING: f64 = 5e3;
/// A step is a hole if it is longer than both this many seconds and [`HOLE_PERIODS`].
const HOLE_SECONDS: f64 = 0.06;
const HOLE_PERIODS: f64 = 2.5;
/// While no scan comes, the oldest samples are dropped past this count.
const MAX_SAMPLES: usize = 1 << 19;
/// A jump in the stamps is believed once this many samples lie beyond it.
const CONFIRMATIONS: usize = 8;

/// The longest step that is no hole, for an IMU whose usual step is `period`. Both are in seconds.
pub(crate) fn longest_step(period: f64) -> f64 {
    HOLE_SECONDS.max(HOLE_PERIODS * period)
}

#[derive(Debug)]
struct Entry {
    sample: ImuSample,
    /// The longest step that can be bridged at this sample, s.
    reach: f64,
}

#[derive(Debug)]
pub(crate) struct ImuStream {
    previous: Option<ImuSample>,
    /// Samples wait here for their clump to end, once the stream has shown that it has clumps.
    clump: Vec<ImuSample>,
    has_clumps: bool,
    last_clump: Timestamp,
    gate: Gate<ImuSample>,
    entries: VecDeque<Entry>,
    capacity: usize,
    closed: bool,
}

impl ImuStream {
    pub fn new() -> Self {
        Self { capacity: MAX_SAMPLES, ..Self::unbounded() }
    }

    pub fn unbounded() -> Self {
        Self {
            capacity: usize::MAX,
            previous: None,
            clump: Vec::new(),
            has_clumps: false,
            last_clump: Timestamp::default(),
            gate: Gate::new(CONFIRMATIONS),
            entries: VecDeque::new(),
            closed: false,
        }
    }

    pub fn push(&mut self, sample: ImuSample, warnings: &mut Warnings) {
        if !sample.accel.iter().chain(&sample.gyro).all(|value| value.abs() < MAX_READING) {
            return warnings.at(
                WarningCode::ImuUnits,
                sample.time,
                "dropped IMU samples that are NaN or absurd",
            );
        }
        let previous = self.previous.replace(sample);
        if previous == Some(sample) {
            return warnings.at(WarningCode::BadStamp, sample.time, "dropped repeated IMU samples");
        }
        let in_clump = previous.is_some_and(|it| (0.0..CLUMP_STEP).contains(&sample.time.since(it.time)));
        self.has_clumps |= in_clump;
        if !in_clump || self.clump.len() == MAX_CLUMP {
            self.spread_clump(warnings);
        }
        self.clump.push(sample);
        if !self.has_clumps {
            self.spread_clump(warnings);
        }
    }

    /// No more samples will come.
    pub fn close(&mut self, warnings: &mut Warnings) {
        self.spread_clump(warnings);
        self.gate.close();
        self.collect(warnings);
        self.closed = true;
    }

    /// Whether everything up to `time` has come that ever will.
    pub fn has_passed(&self, time: Timestamp) -> bool {
        self.closed || self.entries.back().is_some_and(|entry| entry.sample.time >= time)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn samples(&self) -> impl Iterator<Item = ImuSample> {
        self.entries.iter().map(|entry| entry.sample)
    }

    /// Takes each sample's time, and the longest step before it that is no hole.
    #[cfg(feature = "bag")]
    pub fn drain_times(&mut self) -> impl Iterator<Item = (Timestamp, f64)> {
        self.entries.drain(..).map(|entry| (entry.sample.time, entry.reach))
    }

    /// The samples that bracket `from..to`, or none if there is a hole. Forgets what no later span needs.
    pub fn take(&mut self, from: Timestamp, to: Timestamp) -> Vec<ImuSample> {
        // Two samples before the span, so that even a 10 Hz IMU gives three to judge its noise by.
        while self.entries.get(2).is_some_and(|entry| entry.sample.time <= from) {
            self.entries.pop_front();
        }
        let count =
            (self.entries.partition_point(|entry| entry.sample.time < to) + 1).min(self.entries.len());
        let mut covered = from;
        let mut samples: Vec<ImuSample> = Vec::with_capacity(count);
        for Entry { sample, reach } in self.entries.range(..count) {
            if samples.last().is_some_and(|last| sample.time.since(last.time) > *reach) {
                if sample.time > from {
                    return Vec::new();
                }
                samples.clear();
            }
            if samples.is_empty() && sample.time.since(from) > reach / 2.0 {
                return Vec::new();
            }
            covered = sample.time.plus(reach / 2.0);
            samples.push(*sample);
        }
        if covered < to { Vec::new() } else { samples }
    }

    /// Spreads the clump's stamps evenly over the time since the clump before.
    fn spread_clump(&mut self, warnings: &mut Warnings) {
        let Some(&ImuSample { time: arrival, .. }) = self.clump.last() else { return };
        let count = self.clump.len();
        if count > 1 {
            warnings.at(WarningCode::BadStamp, arrival, "IMU stamps come in clumps, and were spread evenly");
        }
        let spacing = (arrival.since(self.last_clump) / count as f64).clamp(1e-6, MAX_CLUMP_SPACING);
        for (index, mut sample) in self.clump.drain(..).enumerate() {
            sample.time = arrival.plus(-spacing * (count - 1 - index) as f64);
            self.gate.push(sample.time, sample);
        }
        self.last_clump = arrival;
        self.collect(warnings);
    }

    fn collect(&mut self, warnings: &mut Warnings) {
        while let Some(decision) = self.gate.pop() {
            match decision {
                Decision::Passed { message: sample, period, .. } => {
                    self.entries.push_back(Entry { sample, reach: longest_step(period) });
                }
                Decision::Rejected(stamp) => {
                    warnings.at(
                        WarningCode::BadStamp,
                        stamp,
                        "dropped IMU samples with a wild or late stamp",
                    );
                }
            }
        }
        self.entries.drain(..self.entries.len().saturating_sub(self.capacity));
    }
}
