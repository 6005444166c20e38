//! Finds false fixes. A track errs smoothly, so where the residual jumps, the receiver has changed its mind.
//!
//! Jumps cut the fixes into runs, each with the sum of the jumps before it as its offset. The offset that holds for
//! the longest time is the true one.

use std::ops::Range;

use nalgebra::Vector3;

use super::fit::{Model, Sample, WANDER, typical};
use super::track::Track;
use crate::geometry::quantile;

/// A longer time without a usable fix is an outage, s.
pub(super) const OUTAGE: f64 = 3.0;
/// A jump exceeds this many deviations of a step, this many of those that the receiver claims, and these metres.
const JUMP_IN_NOISE: f64 = 7.0;
const JUMP_IN_CLAIMS: f64 = 3.0;
const LEAST_JUMP: f64 = 0.3;
/// The track may slide, so a step is compared with this many on each side.
const NEIGHBOURS: usize = 4;
/// Across an outage the track may drift by this share of the way.
const DRIFT: f64 = 0.03;
/// A receiver that repeats itself while the rig moves this far is frozen, m.
const FROZEN: f64 = 0.3;

/// The deviation of the part of the residuals that changes from fix to fix, across and up, m.
pub(super) fn white_noise(residuals: &[Vector3<f64>]) -> [f64; 2] {
    let bends = typical(residuals.array_windows().map(|[a, b, c]| a - 2.0 * b + c)) / 6.0_f64.sqrt();
    [bends.x, bends.z]
}

/// Removes the false `samples`, and gives the times of the first and last of each stretch of them.
pub(super) fn drop_false(
    track: &Track,
    model: &Model,
    noise: [f64; 2],
    samples: &mut Vec<Sample>,
) -> Vec<(f64, f64)> {
    let mut dropped = Vec::new();
    let is_frozen = frozen(track, model, samples);
    remove(samples, &is_frozen, &mut dropped);
    let is_lone = lone_outliers(&model.residuals(track, samples), noise, samples);
    remove(samples, &is_lone, &mut dropped);
    let runs = runs(track, model, noise, samples);
    let mut is_false = vec![false; samples.len()];
    for group in runs.chunk_by(|_, later| later.follows_jump) {
        let support = |run: &Run| {
            group.iter().filter(|it| it.is_level_with(run)).map(|it| it.samples.len()).sum::<usize>()
        };
        let Some(truest) = group.iter().max_by_key(|run| support(run)) else { continue };
        for (index, run) in group.iter().enumerate().filter(|(_, run)| !run.is_level_with(truest)) {
            // An error may fade without a second jump, so only the fixes near one are sure to be false.
            let (first, last) = (samples[run.samples.start].time, samples[run.samples.end - 1].time);
            for sample in run.samples.clone() {
                let time = samples[sample].time;
                is_false[sample] =
                    (index > 0 && time - first < WANDER) || (index + 1 < group.len() && last - time < WANDER);
            }
        }
    }
    remove(samples, &is_false, &mut dropped);
    dropped
}

/// Metres. `claimed` is the receiver's deviation.
fn least_jump(noise: [f64; 2], claimed: f64) -> f64 {
    (JUMP_IN_NOISE * noise[0].max(noise[1]) * 2.0_f64.sqrt()).max(JUMP_IN_CLAIMS * claimed).max(LEAST_JUMP)
}

/// The fixes that lie a jump from the median of those around them. Left in, each would cut the runs twice.
fn lone_outliers(residuals: &[Vector3<f64>], noise: [f64; 2], samples: &[Sample]) -> Vec<bool> {
    let is_lone = |(index, sample): (usize, &Sample)| {
        let reach = NEIGHBOURS.min(index).min(samples.len() - 1 - index);
        let around = &residuals[index - reach..=index + reach];
        let median =
            Vector3::from_fn(|axis, _| quantile(around.iter().map(|it| it[axis]), 0.5).unwrap_or(0.0));
        (residuals[index] - median).component_mul(&sample.axes()).norm()
            > least_jump(noise, sample.deviation[0])
    };
    samples.iter().enumerate().map(is_lone).collect()
}

fn frozen(track: &Track, model: &Model, samples: &[Sample]) -> Vec<bool> {
    let mut is_frozen = Vec::new();
    for same in samples.chunk_by(|a, b| a.position == b.position) {
        let moved = model.antenna_at(track, &same[same.len() - 1]) - model.antenna_at(track, &same[0]);
        is_frozen.extend((0..same.len()).map(|index| index > 0 && moved.norm() > FROZEN));
    }
    is_frozen
}

fn remove(samples: &mut Vec<Sample>, is_false: &[bool], dropped: &mut Vec<(f64, f64)>) {
    let marked = Vec::from_iter(samples.drain(..).zip(is_false));
    for stretch in marked.chunk_by(|a, b| a.1 == b.1) {
        if *stretch[0].1 {
            dropped.push((stretch[0].0.time, stretch[stretch.len() - 1].0.time));
        } else {
            samples.extend(stretch.iter().map(|(sample, _)| sample));
        }
    }
}

struct Run {
    samples: Range<usize>,
    /// False if it is the first, or follows a gap across which offsets cannot be compared.
    follows_jump: bool,
    offset: Vector3<f64>,
    /// How far the offset may be off, m.
    tolerance: f64,
}

impl Run {
    fn is_level_with(&self, other: &Self) -> bool {
        (self.offset - other.offset).norm() <= self.tolerance.max(other.tolerance)
    }
}

fn runs(track: &Track, model: &Model, noise: [f64; 2], samples: &[Sample]) -> Vec<Run> {
    let residuals = model.residuals(track, samples);
    let seconds = |step: usize| samples[step].time - samples[step - 1].time;
    let change = |step: usize| {
        (residuals[step] - residuals[step - 1])
            .component_mul(&samples[step].axes().inf(&samples[step - 1].axes()))
    };
    let mut runs = vec![Run { samples: 0..1, follows_jump: false, offset: Vector3::zeros(), tolerance: 0.0 }];
    for step in 1..samples.len() {
        let around = step.saturating_sub(NEIGHBOURS).max(1)..(step + NEIGHBOURS + 1).min(samples.len());
        let rate =
            |axis| quantile(around.clone().map(|it| change(it)[axis] / seconds(it)), 0.5).unwrap_or(0.0);
        let jump = change(step) - Vector3::from_fn(|axis, _| rate(axis)) * seconds(step).min(OUTAGE);
        let [before, after] = [step - 1, step].map(|it| model.waypoint(track, &samples[it]));
        let way =
            (after.world_from_lidar.translation.vector - before.world_from_lidar.translation.vector).norm();
        let claimed = samples[step].deviation[0].min(samples[step - 1].deviation[0]);
        let least = least_jump(noise, claimed) + DRIFT * way;
        let last = runs.len() - 1;
        if jump.norm() <= least {
            runs[last].samples.end = step + 1;
            continue;
        }
        // Between scans that had no pose, it may be the track that jumped.
        let follows_jump =
            after.error_bound - before.error_bound < 0.5 * jump.norm() && seconds(step) < WANDER;
        let offset = if follows_jump { runs[last].offset + jump } else { Vector3::zeros() };
        runs.push(Run { samples: step..step + 1, follows_jump, offset, tolerance: least });
    }
    runs
}
