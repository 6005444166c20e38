//! One pass over the messages, with the rig as it is believed to be: conditioning, sync, odometry and validation.

use super::validation::{Revision, Validation};
use crate::conditioning::{Conditioner, ConditioningOptions};
use crate::geometry::{ImuSample, Pose, Scan, Timestamp};
use crate::odometry::{Odometry, Registration};
use crate::settings::Settings;
use crate::warning::Warnings;

#[derive(Debug)]
pub(crate) struct Pass {
    pub settings: Settings,
    conditioner: Conditioner,
    pub odometry: Odometry,
    /// Poses are given for each scan's stamp, not for its end.
    pub at_stamp: bool,
    /// Of the source's readers.
    pub warnings: Warnings,
    validation: Validation,
    revision: Option<Revision>,
}

impl Pass {
    pub fn new(settings: Settings, conditioning: &ConditioningOptions, validation: Validation) -> Self {
        let odometry = Odometry::with_options(settings.odometry_options(), settings.sync_options());
        Self {
            settings,
            conditioner: Conditioner::new(conditioning),
            odometry,
            at_stamp: false,
            warnings: Warnings::default(),
            validation,
            revision: None,
        }
    }

    /// `arrival` is on the recorder's clock.
    pub fn push_scan(&mut self, scan: Scan, arrival: Option<Timestamp>) {
        self.conditioner.push_scan(scan, arrival);
        self.forward_scans();
    }

    pub fn push_imu(&mut self, sample: ImuSample, arrival: Option<Timestamp>) {
        self.conditioner.push_imu(sample, arrival);
        self.forward_imu();
    }

    pub fn finish_scans(&mut self) {
        self.conditioner.finish_scans();
        self.forward_scans();
        self.odometry.finish_scans();
    }

    pub fn finish_imu(&mut self) {
        self.conditioner.finish_imu();
        self.forward_imu();
        self.odometry.sync.finish_imu();
    }

    fn forward_scans(&mut self) {
        std::iter::from_fn(|| self.conditioner.pop_scan()).for_each(|scan| self.odometry.push_scan(scan));
    }

    fn forward_imu(&mut self) {
        std::iter::from_fn(|| self.conditioner.pop_imu()).for_each(|sample| self.odometry.push_imu(sample));
    }

    pub fn pose_at(&self, time: Timestamp) -> Option<Pose> {
        self.odometry.pose_at(self.conditioner.unstepped(time))
    }

    pub fn waits_for_imu(&self) -> bool {
        self.odometry.sync.waits_for_imu()
    }

    /// Registers the oldest scan, unless it must wait, or the pass has been refuted.
    pub fn pop(&mut self) -> Option<Registration> {
        let mut registration = self.revision.is_none().then(|| self.odometry.pop())??;
        self.revision = self.validation.add(&registration);
        if self.at_stamp {
            registration.move_to_stamp();
        }
        registration.estimate.time = registration.estimate.time.plus_nanos(registration.scan.clock_steps);
        Some(registration)
    }

    /// Whether its poses may yet be taken back.
    pub fn is_provisional(&self) -> bool {
        self.revision.is_some() || !self.validation.is_over()
    }

    pub fn is_refuted(&self) -> bool {
        self.revision.is_some()
    }

    /// Why the pass should be made again, judged as if no more scans will come.
    pub fn revision(&self) -> Option<Revision> {
        self.revision.or_else(|| self.validation.finish())
    }

    pub fn collected_warnings(&self) -> Warnings {
        let mut warnings = self.warnings.clone();
        warnings.merge(&self.conditioner.warnings);
        warnings.merge(&self.odometry.collected_warnings());
        warnings
    }
}
