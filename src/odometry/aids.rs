//! Holds the wheels' samples and another system's poses until their scans come.

use std::collections::VecDeque;

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use super::prior::Prior;
use super::voxels::VoxelScan;
use crate::geometry::{Pose, Timestamp, WheelSample};

/// Samples that are kept of each source.
const MOST_SAMPLES: usize = 16_384;
/// The longest time between two samples of the wheels that is bridged, s.
const LONGEST_GAP: f64 = 0.6;
/// A scan's velocity is a mean over its sweep, or over these seconds if that is shorter.
const LEAST_SPAN: f64 = 0.1;
/// Samples count for this long before the first and after the last, s.
const LONGEST_HOLD: f64 = 0.15;

/// What an aid says at one instant of the LiDAR's clock.
#[derive(Debug, Clone, Copy)]
pub(crate) enum AidSample {
    /// The velocity along the LiDAR's axes, by the wheels with this number.
    Wheels(usize, WheelSample),
    /// The LiDAR's pose by another system, in a frame of its own.
    Prior(Timestamp, Pose),
}

#[derive(Debug, Default)]
struct Samples<T>(VecDeque<(Timestamp, T)>);

impl<T> Samples<T> {
    fn push(&mut self, time: Timestamp, value: T) {
        if self.0.len() == MOST_SAMPLES {
            self.0.pop_front();
        }
        // The clock may have stepped back.
        while self.0.pop_back_if(|last| last.0 >= time).is_some() {}
        self.0.push_back((time, value));
    }
}

#[derive(Debug, Default)]
pub(crate) struct AidBuffer {
    /// Each source's velocities.
    wheels: Vec<Samples<Vector3<f64>>>,
    priors: Samples<Isometry3<f64>>,
}

impl AidBuffer {
    pub fn push(&mut self, sample: AidSample) {
        match sample {
            AidSample::Wheels(source, sample) => self.push_wheels(source, sample),
            AidSample::Prior(time, pose) => self.push_prior(time, pose),
        }
    }

    fn push_wheels(&mut self, source: usize, sample: WheelSample) {
        if self.wheels.len() <= source {
            self.wheels.resize_with(source + 1, Samples::default);
        }
        if sample.velocity.iter().all(|part| part.abs() < 100.0) {
            self.wheels[source].push(sample.time, sample.velocity.into());
        }
    }

    fn push_prior(&mut self, time: Timestamp, pose: Pose) {
        let isometry = pose.isometry();
        if isometry.to_matrix().iter().all(|part| part.abs() < 1e9) {
            self.priors.push(time, isometry);
        }
    }

    /// Gives the scan each source's mean velocity during its sweep, and the prior's pose in the middle of it.
    pub fn attach(&self, scan: &mut VoxelScan) {
        let (end, sweep) = (scan.end.recorded(scan.clock_steps), scan.end.since(scan.start));
        scan.wheels =
            self.wheels.iter().map(|samples| mean_velocity(samples, end, sweep.max(LEAST_SPAN))).collect();
        scan.prior = prior_at(&self.priors, end.plus(-sweep / 2.0));
    }
}

/// The prior at `time`, from the two poses around it, or the two nearest if it lies a moment beyond them.
fn prior_at(Samples(poses): &Samples<Isometry3<f64>>, time: Timestamp) -> Option<Prior> {
    let next = poses.partition_point(|pose| pose.0 <= time).min(poses.len().checked_sub(1)?).max(1);
    let (&(from, before), &(to, after)) = (poses.get(next - 1)?, poses.get(next)?);
    let velocity = (after.translation.vector - before.translation.vector) / to.since(from);
    let rate = (after.rotation / before.rotation).scaled_axis() / to.since(from);
    let seconds = time.since(from);
    let mut pose = before;
    pose.translation.vector += velocity * seconds;
    pose.rotation = UnitQuaternion::from_scaled_axis(rate * seconds) * before.rotation;
    let [velocity, rate] = [velocity, rate].map(|it| pose.inverse_transform_vector(&it));
    (seconds > -LONGEST_HOLD && time.since(to) < LONGEST_HOLD).then_some(Prior { pose, velocity, rate })
}

/// At either end of the samples, the nearest is held for a moment.
fn velocity_at(Samples(samples): &Samples<Vector3<f64>>, time: Timestamp) -> Option<Vector3<f64>> {
    let next = samples.partition_point(|sample| sample.0 <= time);
    let &(from, before) = samples.get(next.saturating_sub(1))?;
    let Some((to, after)) = samples.get(next).filter(|_| next > 0) else {
        return (time.since(from).abs() < LONGEST_HOLD).then_some(before);
    };
    (to.since(from) <= LONGEST_GAP).then(|| before.lerp(after, time.since(from) / to.since(from)))
}

/// The mean velocity over the `seconds` before `end`.
fn mean_velocity(samples: &Samples<Vector3<f64>>, end: Timestamp, seconds: f64) -> Option<Vector3<f64>> {
    const PARTS: u8 = 10;
    let velocity =
        |part: u8| velocity_at(samples, end.plus(-seconds * (f64::from(part) + 0.5) / f64::from(PARTS)));
    Some((0..PARTS).map(velocity).sum::<Option<Vector3<f64>>>()? / f64::from(PARTS))
}
