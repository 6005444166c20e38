//! Hands each registered scan to the observer, the output files and the occupancy map.

use std::ops::ControlFlow;

use super::mapper::MapperThread;
use super::review::Review;
use super::{Event, RunError, RunOptions};
use crate::bag::Recording;
use crate::geometry::Pose;
use crate::output::{Mounting, OutputOptions, Outputs, ScanCounts, Summary, map_path};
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
            None => self.files.insert(Files::open(self.options, rig)?),
        };
        self.review.add(step.registration)?;
        let (scan, corrections) = (files.counts.registered, self.review.corrections());
        if let Some(correction) = corrections.and_then(|corrections| corrections.get(scan)) {
            files.outputs.record_odometry(&step.registration.estimate)?;
            step.registration.transform(correction);
        }
        let is_last = corrections.is_some_and(|corrections| scan + 1 >= corrections.len());
        let goes_on =
            if self.is_trial { step.is_provisional || self.review.is_open() } else { files.write(&step)? };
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
        let Some(Files { mut outputs, mapper, mut counts }) = self.files else {
            return Err(RunError::NoScans(
                warnings.list().iter().map(|warning| format!("; {warning}")).collect(),
            ));
        };
        let skipped = pass.odometry.sync.skipped().clone();
        counts.skipped = skipped.values().sum();
        counts.read = counts.registered + counts.skipped;
        counts.mapped = mapper.map(MapperThread::finish).transpose()?.unwrap_or(0);
        let mut loops = None;
        if let Review::Refined(refinement) = &self.review {
            refinement.save_site(&self.options.out)?;
            outputs.show_refinement(refinement);
            loops = Some(refinement.loops().len());
        }
        let Pose { translation, rotation } = rig.lidar_in_imu();
        let summary = Summary {
            verdict: warnings.verdict(),
            verdict_reason: warnings.reason(),
            scans: counts,
            loops,
            skip_reasons: skipped,
            lidar_in_imu: Mounting { translation, rotation, source: rig.mounting_source.into() },
            imu_time_offset_s: rig.settings.imu_time_offset.unwrap_or(0.0),
            warnings: warnings.list(),
            interrupted: self.is_interrupted,
            ..Summary::default()
        };
        Ok(outputs.finish(&summary, &rig.settings_to_save(), &rig.source.describe())?)
    }
}

struct Files {
    outputs: Outputs,
    mapper: Option<MapperThread>,
    counts: ScanCounts,
}

impl Files {
    fn open(options: &RunOptions, rig: &Rig<Recording>) -> Result<Self, RunError> {
        let RunOptions { bags, out, settings, occupancy, force, reference, refine, in_map } = options;
        let output_options = OutputOptions {
            force: *force,
            occupancy: *occupancy,
            inputs: bags.clone(),
            site: in_map.clone(),
            keeps_odometry: *refine || in_map.is_some(),
            reference: reference.clone(),
            lidar_from_frame: lidar_from_frame(rig)?,
        };
        let start_mapper = || MapperThread::start(&map_path(out, settings), settings);
        // A map that is being extended may refuse, and should do so before anything is replaced.
        let extended = (*occupancy && settings.outofcore.map_path.as_ref().is_some_and(|path| path.exists()))
            .then(start_mapper)
            .transpose()?;
        let outputs = Outputs::create(out, settings, output_options)?;
        let mapper = if *occupancy && extended.is_none() { Some(start_mapper()?) } else { extended };
        Ok(Self { outputs, mapper, counts: ScanCounts::default() })
    }

    /// False if the mapper has failed.
    fn write(&mut self, Step { registration, milliseconds, .. }: &Step) -> Result<bool, RunError> {
        let (estimate, time) = (&registration.estimate, registration.scan.end);
        self.counts.registered += 1;
        self.counts.lidar_only += usize::from(estimate.lidar_only);
        self.counts.keyframes += usize::from(estimate.keyframe);
        let mut clouds =
            if estimate.trusted && self.mapper.is_some() { registration.world_clouds() } else { Vec::new() };
        clouds.retain(|cloud| !cloud.points.is_empty());
        let whole = (self.outputs.needs_clouds() && clouds.len() != 1).then(|| registration.world_cloud());
        let added = registration.keyframe_points.iter().flat_map(|points| points.iter());
        let preview = Vec::from_iter(added.map(|point| [point.x as f32, point.y as f32, point.z as f32]));
        self.outputs.record(estimate, time, &preview, whole.as_ref().or(clouds.first()), *milliseconds)?;
        Ok(self.mapper.as_ref().is_none_or(|mapper| clouds.is_empty() || mapper.insert(time, clouds)))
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
