//! Cleans the IMU's stream, and keeps it until no scan needs it: unusable values, clumped stamps, order and holes.

use std::collections::VecDeque;

use super::clock::{Clock, Step, Times};
use super::gate::{Decision, Gate};
use crate::geometry::{ImuMeasurement, ImuSample, SteadyTime, Timestamp};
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
pub(crate) const MAX_SAMPLES: usize = 1 << 19;
/// A jump in the stamps is believed once this many samples lie beyond it.
const CONFIRMATIONS: usize = 8;
/// This many of each clock's steps wait for one like them in the other clock.
const MAX_OPEN_STEPS: usize = 64;

/// The longest step that is no hole, for an IMU whose usual step is `period`. Both are in seconds.
pub(crate) fn longest_step(period: f64) -> f64 {
    HOLE_SECONDS.max(HOLE_PERIODS * period)
}

#[derive(Debug)]
struct Entry {
    sample: ImuMeasurement,
    /// The sample's time by the IMU's own estimates of its steps.
    own_time: SteadyTime,
    /// The longest step that can be bridged at this sample, s.
    reach: f64,
}

/// Keeps the IMU's samples, with their times on its own steady clock.
#[derive(Debug)]
pub(crate) struct ImuIntake {
    clock: Clock<ImuSample>,
    /// Steps of each clock that the other has not been seen to share. The LiDAR's are in nanoseconds.
    own_steps: VecDeque<Step>,
    lidar_steps: VecDeque<i64>,
    lidar_clock_steps: i64,
    /// What taking on the LiDAR's estimates of shared steps has added to the times, ns: in all, and before the last.
    shift: i64,
    earlier_shift: (SteadyTime, i64),
    previous: Option<ImuMeasurement>,
    /// Samples wait here for their clump to end, once the stream has shown that it has clumps.
    clump: Vec<ImuMeasurement>,
    has_clumps: bool,
    last_clump: SteadyTime,
    gate: Gate<ImuMeasurement>,
    entries: VecDeque<Entry>,
    is_finished: bool,
    warnings: Warnings,
}

impl Default for ImuIntake {
    fn default() -> Self {
        Self {
            clock: Clock::default(),
            own_steps: VecDeque::new(),
            lidar_steps: VecDeque::new(),
            lidar_clock_steps: 0,
            shift: 0,
            earlier_shift: Default::default(),
            previous: None,
            clump: Vec::new(),
            has_clumps: false,
            last_clump: SteadyTime::default(),
            gate: Gate::new(CONFIRMATIONS),
            entries: VecDeque::new(),
            is_finished: false,
            warnings: Warnings::default(),
        }
    }
}

impl ImuIntake {
    /// `arrival` is on the recorder's clock, if there is one.
    pub fn push(&mut self, sample: ImuSample, arrival: Option<Timestamp>) {
        self.is_finished = false;
        if let Some(step) = self.clock.push(Times { stamp: sample.time, arrival }, sample, 0) {
            self.own_steps.push_back(step);
            self.share_steps();
        }
        self.forward();
    }

    /// No more samples are expected, so no scan need wait.
    pub fn finish(&mut self) {
        self.clock.release();
        self.forward();
        self.spread_clump();
        self.gate.close();
        self.collect();
        self.is_finished = true;
    }

    /// Takes note of how far the LiDAR's clock has stepped in all, ns.
    pub fn follow_lidar(&mut self, clock_steps: i64) {
        if clock_steps != self.lidar_clock_steps {
            self.lidar_steps.push_back(clock_steps.saturating_sub(self.lidar_clock_steps));
            self.lidar_clock_steps = clock_steps;
            self.share_steps();
        }
    }

    /// Whether everything up to `time` has come that ever will.
    pub fn has_passed(&self, time: SteadyTime) -> bool {
        self.is_finished || self.entries.back().is_some_and(|entry| entry.sample.time >= time)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The samples from the last but one before `time` on.
    pub fn since(&self, time: SteadyTime) -> impl Iterator<Item = ImuMeasurement> {
        self.entries.range(self.first_needed(time)..).map(|entry| entry.sample)
    }

    pub fn samples(&self) -> impl Iterator<Item = ImuMeasurement> {
        self.entries.iter().map(|entry| entry.sample)
    }

    /// Takes each sample's time, and the longest step before it that is no hole.
    #[cfg(feature = "bag")]
    pub fn drain_times(&mut self) -> impl Iterator<Item = (SteadyTime, f64)> {
        self.entries.drain(..).map(|entry| (entry.sample.time, entry.reach))
    }

    /// The samples that bracket `from..to`, or none if there is a hole.
    pub fn covering(&self, from: SteadyTime, to: SteadyTime) -> Vec<ImuMeasurement> {
        let first = self.first_needed(from);
        let end = (self.entries.partition_point(|entry| entry.sample.time < to) + 1).min(self.entries.len());
        let mut covered = from;
        let mut samples: Vec<ImuMeasurement> = Vec::with_capacity(end.saturating_sub(first));
        for Entry { sample, reach, .. } in self.entries.range(first..end.max(first)) {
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

    /// Drops what no span from `time` on needs.
    pub fn forget_before(&mut self, time: SteadyTime) {
        self.entries.drain(..self.first_needed(time));
    }

    pub fn warnings(&self) -> Warnings {
        let mut warnings = self.warnings.clone();
        for step in &self.own_steps {
            step.warn("IMU", &mut warnings);
        }
        warnings
    }

    /// Two samples before `time`, so that even a 10 Hz IMU gives three to judge its noise by.
    fn first_needed(&self, time: SteadyTime) -> usize {
        self.entries.partition_point(|entry| entry.sample.time <= time).saturating_sub(2)
    }

    /// Where both clocks have made one step, the LiDAR's estimate of it holds, whichever was seen first.
    fn share_steps(&mut self) {
        let alike = |(own, step): (usize, &Step)| {
            Some((own, self.lidar_steps.iter().position(|&nanos| step.is_like(nanos))?))
        };
        if let Some((own, lidar)) = self.own_steps.iter().enumerate().find_map(alike)
            && let Some(step) = self.own_steps.remove(own)
            && let Some(nanos) = self.lidar_steps.remove(lidar)
        {
            Step { nanos, ..step }.warn("IMU", &mut self.warnings);
            self.shift_after(step.after, step.nanos.saturating_sub(nanos));
        }
        if self.own_steps.len() > MAX_OPEN_STEPS
            && let Some(step) = self.own_steps.pop_front()
        {
            step.warn("IMU", &mut self.warnings);
        }
        if self.lidar_steps.len() > MAX_OPEN_STEPS {
            self.lidar_steps.pop_front();
        }
    }

    fn shift_after(&mut self, time: SteadyTime, nanos: i64) {
        self.earlier_shift = (time, self.shift);
        self.shift = self.shift.saturating_add(nanos);
        let first = self.entries.partition_point(|entry| entry.own_time <= time);
        for mut entry in self.entries.split_off(first) {
            entry.sample.time = entry.sample.time.plus_nanos(nanos);
            self.keep(entry);
        }
    }

    fn forward(&mut self) {
        while let Some((clock_steps, ImuSample { time, accel, gyro })) = self.clock.pop() {
            self.screen(ImuMeasurement { time: SteadyTime::of(time, clock_steps), accel, gyro });
        }
    }

    fn screen(&mut self, sample: ImuMeasurement) {
        if !sample.accel.iter().chain(&sample.gyro).all(|value| value.abs() < MAX_READING) {
            let text = "dropped IMU samples that are NaN or absurd";
            return self.warnings.at(WarningCode::ImuUnits, sample.time, text);
        }
        let previous = self.previous.replace(sample);
        if previous == Some(sample) {
            return self.warnings.at(WarningCode::BadStamp, sample.time, "dropped repeated IMU samples");
        }
        let in_clump = previous.is_some_and(|it| (0.0..CLUMP_STEP).contains(&sample.time.since(it.time)));
        self.has_clumps |= in_clump;
        if !in_clump || self.clump.len() == MAX_CLUMP {
            self.spread_clump();
        }
        self.clump.push(sample);
        if !self.has_clumps {
            self.spread_clump();
        }
    }

    /// Spreads the clump's stamps evenly over the time since the clump before.
    fn spread_clump(&mut self) {
        let Some(&ImuMeasurement { time: arrival, .. }) = self.clump.last() else { return };
        let count = self.clump.len();
        if count > 1 {
            self.warnings.at(
                WarningCode::BadStamp,
                arrival,
                "IMU stamps come in clumps, and were spread evenly",
            );
        }
        let spacing = (arrival.since(self.last_clump) / count as f64).clamp(1e-6, MAX_CLUMP_SPACING);
        for (index, mut sample) in self.clump.drain(..).enumerate() {
            sample.time = arrival.plus(-spacing * (count - 1 - index) as f64);
            self.gate.push(sample.time, sample);
        }
        self.last_clump = arrival;
        self.collect();
    }

    fn collect(&mut self) {
        while let Some(decision) = self.gate.pop() {
            match decision {
                Decision::Passed { message: mut sample, period } => {
                    let own_time = sample.time;
                    let (last_step, shift_before) = self.earlier_shift;
                    sample.time =
                        own_time.plus_nanos(if own_time > last_step { self.shift } else { shift_before });
                    self.keep(Entry { sample, own_time, reach: longest_step(period) });
                }
                Decision::Rejected(stamp) => {
                    let text = "dropped IMU samples with a wild or late stamp";
                    self.warnings.at(WarningCode::BadStamp, stamp, text);
                }
            }
        }
        self.entries.drain(..self.entries.len().saturating_sub(MAX_SAMPLES));
    }

    /// A shared step can put a few samples before those that precede it.
    fn keep(&mut self, entry: Entry) {
        if self.entries.back().is_none_or(|last| last.sample.time < entry.sample.time) {
            self.entries.push_back(entry);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_that_both_clocks_make_is_one_step_whichever_shows_it_first() {
        let times = |is_lidar_first: bool| {
            let mut intake = ImuIntake::default();
            if is_lidar_first {
                intake.follow_lidar(-20_500_000_000);
            }
            for hundredth in (0..2000).chain(0..100) {
                let time = Timestamp::from_nanos(hundredth * 10_000_000);
                intake.push(ImuSample::new(time, [hundredth as f64, 0.0, 9.8], [0.0; 3]), None);
            }
            intake.follow_lidar(-20_500_000_000);
            assert!(intake.warnings().list()[0].message.contains("-20.500 s"));
            Vec::from_iter(intake.samples().map(|sample| sample.time.since(SteadyTime::default())))
        };
        assert_eq!(times(true), times(false));
        assert!((times(true)[2000] - 20.5).abs() < 1e-6);
    }
}
