//! A second opinion on a doubtful start: the kept scans are tracked backwards.
//!
//! A start at speed in a corridor, or from rest behind traffic, can pass for standing still. Coming from the later
//! scans, the speed is known by then. If that track is the sounder one, its states guide another pass.

use std::ops::Range;

use super::pass::Messages;
use crate::geometry::{ImuMeasurement, SteadyTime};
use crate::intake::Pairing;
use crate::odometry::{BodyState, Context, Estimator, Registration, Start, VoxelScan, WINDOW};
use crate::rig::Rig;

/// The backward track begins this many scans after the first sign of trouble, when the scene has had time to change.
const LATER: usize = 150;
/// It is the sounder one if it has under this share of the doubtful scans.
const CLEARLY_FEWER: f64 = 0.7;
/// What misleads a start holds the track back. So the backward one must also be faster by this mean, m/s.
const FASTER: f64 = 0.02;
/// Its own start is left out: this many scans.
const OWN_START: usize = 2 * WINDOW;
/// With no IMU, a start above this speed, m/s, may be wrong for seconds before any doubt shows.
const IN_MOTION: f64 = 0.5;

/// The state at the start of each scan, as the backward track has it.
#[derive(Debug, Default)]
pub(super) struct Guide {
    /// The number of the first scan.
    first: usize,
    states: Vec<BodyState>,
}

impl Guide {
    pub fn at(&self, number: usize) -> Option<BodyState> {
        self.states.get(number.checked_sub(self.first)?).copied()
    }
}

#[derive(Debug, Default)]
pub(super) struct Hindsight {
    /// The number of the scan by which the test is due, once there is a reason for it.
    due: Option<usize>,
    is_over: bool,
    /// The scans of the pass in hand.
    forward: Vec<Step>,
}

/// What became of a scan in one direction of time.
#[derive(Debug, Clone, Copy)]
struct Step {
    state: BodyState,
    is_doubted: bool,
}

impl Step {
    fn of(registration: &Registration) -> Self {
        Self { state: registration.context.body, is_doubted: registration.context.is_doubted }
    }
}

impl Hindsight {
    /// It will never test anything.
    pub fn closed() -> Self {
        Self { is_over: true, ..Self::default() }
    }

    /// Takes the scan with this `number`, while its pose may still be taken back.
    pub fn add(&mut self, number: usize, registration: &Registration) {
        if self.is_over {
            return;
        }
        self.forward.push(Step::of(registration));
        let Context { is_doubted, imu_is_suspect, begins_map, body, .. } = registration.context;
        let is_unaided_start = begins_map && registration.imu.is_empty() && body.velocity.norm() > IN_MOTION;
        if is_doubted || imu_is_suspect || is_unaided_start {
            self.due.get_or_insert(number + LATER);
        }
    }

    pub fn restart(&mut self) {
        self.forward.clear();
    }

    pub fn is_open(&self) -> bool {
        self.due.is_some() && !self.is_over
    }

    /// A guide, if the scans before `seen` have a sounder track backwards. It has to decide if those are the last.
    pub fn advance(&mut self, rig: &Rig, messages: &Messages, seen: usize, is_last: bool) -> Option<Guide> {
        self.due.filter(|&due| seen >= due || is_last)?;
        let forward = std::mem::take(&mut self.forward);
        *self = Self::closed();
        let first = messages.scans.first().max(seen - forward.len());
        let forward = &forward[forward.len() - (seen - first)..];
        if doubts(forward) == 0 {
            return None;
        }
        let backward = track_backwards(rig, messages, first..seen);
        if !is_sounder(&backward, forward) {
            return None;
        }
        let past_its_start = &backward[..backward.len().saturating_sub(OWN_START)];
        let states = past_its_start.iter().map(|step| step.state.reversed());
        Some(Guide { first, states: states.collect() })
    }
}

fn doubts(steps: &[Step]) -> usize {
    steps.iter().filter(|step| step.is_doubted).count()
}

fn is_sounder(backward: &[Step], forward: &[Step]) -> bool {
    let speed = |step: &Step| step.state.velocity.norm();
    // A backward step ends where the forward one before it does.
    let pairs = backward.iter().skip(1).zip(forward).take(forward.len().saturating_sub(OWN_START));
    let least_gain = FASTER * pairs.len() as f64;
    let gain: f64 = pairs.map(|(backward, forward)| speed(backward) - speed(forward)).sum();
    gain > least_gain && (doubts(backward) as f64) < CLEARLY_FEWER * doubts(forward) as f64
}

/// A step for each of the `scans`, in their own order.
fn track_backwards(rig: &Rig, messages: &Messages, scans: Range<usize>) -> Vec<Step> {
    let mut pairing = Pairing::new(rig.reading.imu_time_offset);
    let mut frames: Vec<(VoxelScan, Vec<ImuMeasurement>)> = Vec::new();
    for scan in scans.filter_map(|number| messages.scans.get(number)).map(|scan| rig.read_scan(scan)) {
        let mut samples = Vec::new();
        if rig.uses_imu() {
            samples.extend(
                pairing.pair(&messages.imu, scan.start, scan.end).into_iter().map(|it| rig.read_imu(it)),
            );
        }
        // Backwards, the gap between two sweeps belongs to the earlier one.
        if let Some((_, earlier)) = frames.last_mut()
            && let Some(last) = earlier.last().map(|sample| sample.time)
        {
            let count = samples.partition_point(|sample| sample.time < scan.start) + 1;
            earlier.extend(samples.iter().take(count).filter(|sample| sample.time > last));
        }
        frames.push((scan, samples));
    }
    let pivot = frames.first().map_or(SteadyTime::default(), |(scan, _)| scan.start);
    let mirror = |time: SteadyTime| pivot.plus(pivot.since(time));
    let reverse = |sample: &ImuMeasurement| ImuMeasurement {
        time: mirror(sample.time),
        accel: sample.accel,
        gyro: sample.gyro.map(|rate| -rate),
    };
    let (mut estimator, mut steps) = (Estimator::new(rig.odometry_options(), Start::default()), Vec::new());
    while let Some((scan, samples)) = frames.pop() {
        estimator.push(scan.reversed(mirror), samples.iter().rev().map(reverse).collect());
        steps.extend(std::iter::from_fn(|| estimator.pop(frames.is_empty())).map(|it| Step::of(&it)));
    }
    steps.reverse();
    steps
}
