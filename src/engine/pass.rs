//! One pass of the estimator over the scans, under one hypothesis. The run's own is one, and so is each trial.

use super::history::History;
use crate::geometry::{Pose, SteadyTime, Timestamp};
use crate::intake::{ImuIntake, MAX_WAITING_BYTES, Pairing};
use crate::odometry::{Estimator, OdometryOptions, Registration, Start, VoxelScan};
use crate::rig::Rig;
use crate::warning::Warnings;

/// What has come through the intake.
#[derive(Debug, Default)]
pub(super) struct Messages {
    pub scans: History,
    pub imu: ImuIntake,
    /// No more scans will come.
    pub is_finished: bool,
}

#[derive(Debug)]
pub(super) struct Pass {
    rig: Rig,
    pub estimator: Estimator,
    pairing: Pairing,
    /// The numbers of the next scan to take, the next to register, and the first that is no part of the pass.
    next: usize,
    registered: usize,
    end: usize,
    clock_steps: i64,
}

impl Pass {
    /// A pass that begins at the scan with the number `first`.
    pub fn new(rig: &Rig, options: OdometryOptions, start: Start, first: usize) -> Self {
        Self {
            rig: rig.clone(),
            estimator: Estimator::new(options, start),
            pairing: Pairing::new(rig.hypothesis.imu_time_offset),
            next: first,
            registered: first,
            end: usize::MAX,
            clock_steps: 0,
        }
    }

    pub fn ending_at(self, end: usize) -> Self {
        Self { end, ..self }
    }

    /// Registers the next scan. It waits for the IMU for up to `imu_wait` seconds of sensor time.
    pub fn pop(&mut self, messages: &Messages, imu_wait: Option<f64>) -> Option<Registration> {
        while self.estimator.needs_scan()
            && let Some(scan) = self.next_scan(messages)
            && !imu_wait.is_some_and(|seconds| self.must_wait(messages, &scan, seconds))
        {
            let mut samples = Vec::new();
            if self.rig.uses_imu() {
                samples = self.pairing.pair(&messages.imu, scan.start, scan.end);
                samples.iter_mut().for_each(|sample| *sample = self.rig.read_imu(*sample));
            }
            self.clock_steps = scan.clock_steps;
            self.estimator.push(scan, samples);
            self.next += 1;
        }
        let registration = self.estimator.pop(self.is_last(messages, self.next))?;
        self.registered += 1;
        Some(registration)
    }

    /// The number of the first scan that has no pose yet.
    pub fn registered(&self) -> usize {
        self.registered
    }

    pub fn is_at_end(&self, messages: &Messages) -> bool {
        self.is_last(messages, self.registered)
    }

    pub fn uses_imu(&self) -> bool {
        self.rig.uses_imu()
    }

    #[cfg(feature = "bag")]
    pub fn waits_for_imu(&self, messages: &Messages) -> bool {
        self.next_scan(messages).is_some_and(|scan| self.pairing.must_wait(&messages.imu, scan.end))
    }

    pub fn pose_at(&self, time: Timestamp, imu: &ImuIntake) -> Option<Pose> {
        let pending = self.pairing.pending(imu).into_iter().map(|sample| self.rig.read_imu(sample));
        self.estimator.pose_at(SteadyTime::of(time, self.clock_steps), pending.collect())
    }

    pub fn warnings(&self, imu: &ImuIntake) -> Warnings {
        let mut warnings = self.pairing.warnings(imu);
        warnings.merge(self.estimator.warnings());
        warnings
    }

    fn next_scan(&self, messages: &Messages) -> Option<VoxelScan> {
        if self.next >= self.end {
            return None;
        }
        Some(self.rig.read_scan(messages.scans.get(self.next)?))
    }

    /// Whether no scan will have this `number`.
    fn is_last(&self, messages: &Messages, number: usize) -> bool {
        number >= self.end || (messages.is_finished && number >= messages.scans.end())
    }

    fn must_wait(&self, messages: &Messages, scan: &VoxelScan, seconds: f64) -> bool {
        self.pairing.must_wait(&messages.imu, scan.end)
            && messages.scans.newest().is_some_and(|newest| newest.stamp().since(scan.stamp()) <= seconds)
            && messages.scans.bytes_from(self.next) <= MAX_WAITING_BYTES
    }
}
