//! One pass over the messages, with the rig as it is believed to be: sync, odometry and validation.

use super::validation::{Revision, Validation};
use crate::geometry::{ImuSample, Pose, Scan};
use crate::odometry::{Odometry, Registration};
use crate::settings::Settings;
use crate::warning::Warnings;

#[derive(Debug)]
pub(crate) struct Pass {
    pub settings: Settings,
    pub odometry: Odometry,
    /// Poses are given for each scan's stamp, not for its end.
    pub at_stamp: bool,
    /// Of the source's readers.
    pub warnings: Warnings,
    validation: Validation,
    revision: Option<Revision>,
}

impl Pass {
    pub fn new(settings: Settings, first_pose: Pose, validation: Validation) -> Self {
        let mut odometry = Odometry::with_options(settings.odometry_options(), settings.sync_options());
        odometry.first_pose = first_pose;
        Self {
            settings,
            odometry,
            at_stamp: false,
            warnings: Warnings::default(),
            validation,
            revision: None,
        }
    }

    pub fn push_scan(&mut self, scan: Scan) {
        self.odometry.push_scan(scan);
    }

    pub fn push_imu(&mut self, sample: ImuSample) {
        self.odometry.push_imu(sample);
    }

    pub fn finish_scans(&mut self) {
        self.odometry.finish_scans();
    }

    pub fn finish_imu(&mut self) {
        self.odometry.sync.finish_imu();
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
        warnings.merge(&self.odometry.collected_warnings());
        warnings
    }
}
