//! Hands each registered scan to the observer, the output files and the occupancy map.

use std::ops::ControlFlow;

use super::files::{Files, summary_of};
use super::mapper::Pace;
use super::review::Review;
use super::{Event, RunError, RunOptions};
use crate::bag::Recording;
use crate::geometry::Pose;
use crate::output::{ScanCounts, Summary};
use crate::pipeline::{Pass, Rig, Step};

pub(super) struct Sinks<'a, O> {
    options: &'a RunOptions,
    observer: O,
    /// Opened at the first pose, so that a run without one replaces nothing.
    files: Option<Files>,
    review: Review,
    /// Nothing of this pass is written. A map cannot be taken back, so with one the rig is validated first.
    pub is_trial: bool,
    pub is_interrupted: bool,
    is_catching_up: bool,
}

impl<'a, O: FnMut(Event) -> ControlFlow<()>> Sinks<'a, O> {
    pub fn new(options: &'a RunOptions, observer: O) -> Result<Self, RunError> {
        let review = Review::new(options)?;
        Ok(Self {
            options,
            observer,
            files: None,
            review,
            is_trial: false,
            is_interrupted: false,
            is_catching_up: false,
        })
    }

    pub fn tell(&mut self, event: Event) {
        self.is_interrupted |= (self.observer)(event).is_break();
    }

    /// Forgets what earlier passes gave.
    pub fn start(&mut self, rig: &Rig<Recording>, pass: &Pass) -> Result<(), RunError> {
        self.is_trial = self.review.is_open()
            || (self.options.occupancy && pass.is_provisional() && !self.is_interrupted);
        self.review.restart()?;
        if let Some(files) = &mut self.files {
            files.outputs.restart(lidar_from_frame(rig)?)?;
            files.counts = ScanCounts::default();
        }
        self.tell(Event::Started);
        Ok(())
    }

    pub fn needs_every_point(&self) -> bool {
        !self.is_trial && (self.options.occupancy || self.options.settings.output.needs_clouds())
    }

    pub fn take(&mut self, rig: &Rig<Recording>, step: Step) -> Result<ControlFlow<()>, RunError> {
        let files = match &mut self.files {
            Some(files) => files,
            None => self.files.insert(Files::open(self.options, lidar_from_frame(rig)?, Pace::EveryScan)?),
        };
        self.review.add(step.registration)?;
        let (scan, corrections) = (files.counts.registered, self.review.corrections());
        if let Some(correction) = corrections.and_then(|corrections| corrections.get(scan)) {
            files.outputs.record_odometry(&step.registration.estimate)?;
            step.registration.transform(correction);
        }
        let is_last = corrections.is_some_and(|corrections| scan + 1 >= corrections.len());
        let goes_on = if self.is_trial {
            step.is_provisional || self.review.is_open()
        } else {
            files.write(step.registration, step.milliseconds)?
        };
        self.tell(Event::Registered(&step.registration.estimate));
        // After Ctrl-C in the first pass, the second writes as far as that had come.
        let is_stopped = self.is_interrupted && (is_last || !self.is_catching_up);
        Ok(if goes_on && !is_stopped { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    }

    /// Ends the pass that fed the review, if this was it.
    pub fn conclude_review(&mut self) -> Result<(), RunError> {
        let review = std::mem::take(&mut self.review);
        let was_open = review.is_open();
        self.review = review.conclude(&mut || {
            self.tell(Event::Refining);
            self.is_interrupted
        })?;
        self.is_catching_up = was_open && self.is_interrupted;
        Ok(())
    }

    pub fn finish(self, rig: &Rig<Recording>, pass: &Pass) -> Result<Summary, RunError> {
        let mut warnings = pass.collected_warnings();
        warnings.merge(&rig.warnings());
        warnings.merge(&self.options.settings.collected_warnings(self.options.occupancy));
        self.review.amend(&mut warnings);
        let mut files = self.files.ok_or_else(|| RunError::no_scans(&warnings))?;
        let mut summary = Summary { interrupted: self.is_interrupted, ..summary_of(rig, pass, &warnings) };
        if let Review::Refined(refinement) = &self.review {
            refinement.save_site(&self.options.out)?;
            files.outputs.show_refinement(refinement);
            summary.loops = Some(refinement.loops().len());
        }
        files.finish(summary, &rig.settings_to_save(), &rig.source.describe())
    }
}

/// Where `output.frame` sits.
fn lidar_from_frame(rig: &Rig<Recording>) -> Result<Pose, RunError> {
    let frame_from_lidar = match rig.settings.output.frame.as_deref() {
        None => Pose::IDENTITY,
        Some("imu") => rig.lidar_in_imu(),
        Some(frame) => rig.source.lidar_in(frame)?.ok_or_else(|| RunError::UnknownFrame(frame.into()))?,
    };
    Ok(frame_from_lidar.inverse())
}
