//! Hands each registered scan to the observer, the back end, the output files and the occupancy map.

use std::ops::ControlFlow;

use super::back_end::BackEnd;
use super::feed::Intake;
use super::files::{Files, summary_of};
use super::mapper::WhenBehind;
use super::{Event, RunError, RunOptions};
use crate::earth::Georeferencer;
use crate::engine::{Engine, Update};
use crate::geometry::{Pose, Timestamp};
use crate::input::Recording;
use crate::odometry::{CarrierMask, Registration};
use crate::output::{ScanCounts, Summary};
use crate::rig::Rig;

pub(super) struct Sinks<'a, O> {
    options: &'a RunOptions,
    observer: O,
    /// Opened at the first pose, so that a run without one replaces nothing.
    files: Option<Files>,
    back_end: BackEnd,
    /// It has had the estimates of this reading.
    gnss: Option<Georeferencer>,
    /// The GNSS and the wheels that were found, as labels and texts.
    aids: Vec<(String, String)>,
    /// Nothing of this reading is written. A map cannot be taken back, so with one the rig is validated first.
    is_rehearsal: bool,
    needs_rewind: bool,
    /// What the rehearsal learnt of the carrier, and in how many scans. The first scans are mapped with that.
    rehearsed_carrier: (CarrierMask, usize),
    has_told_choices: bool,
    is_interrupted: bool,
    /// After Ctrl-C in the back end's pass, the next writes as far as that had come.
    is_catching_up: bool,
}

impl<'a, O: FnMut(Event) -> ControlFlow<()>> Sinks<'a, O> {
    pub fn new(options: &'a RunOptions, recording: &Recording, observer: O) -> Result<Self, RunError> {
        let (receiver, gnss) = recording.gnss()?.unzip();
        let wheels = recording
            .wheels()?
            .map(|cursor| ("Wheels".into(), format!("{} (override: wheel_topic)", cursor.topic)));
        let receiver = receiver.map(|name| ("GNSS".into(), format!("{name} (override: gnss_topic)")));
        Ok(Self {
            options,
            observer,
            files: None,
            back_end: BackEnd::new(options, gnss.as_ref())?,
            gnss,
            aids: receiver.into_iter().chain(wheels).collect(),
            is_rehearsal: false,
            needs_rewind: false,
            rehearsed_carrier: Default::default(),
            has_told_choices: false,
            is_interrupted: false,
            is_catching_up: false,
        })
    }

    pub fn tell(&mut self, event: Event) {
        self.is_interrupted |= (self.observer)(event).is_break();
    }

    /// The recording is about to be read from its start.
    pub fn begin(&mut self, recording: &Recording, engine: &Engine) -> Result<(), RunError> {
        self.is_rehearsal = self.back_end.is_open() || (self.writes_clouds() && engine.is_provisional());
        self.needs_rewind = self.is_rehearsal;
        self.restart(recording, engine)
    }

    pub fn needs_every_point(&self) -> bool {
        self.writes_clouds() && !self.is_rehearsal
    }

    pub fn take(
        &mut self,
        recording: &Recording,
        engine: &Engine,
        update: Update,
        milliseconds: f32,
    ) -> Result<ControlFlow<()>, RunError> {
        let goes_on = match update {
            Update::Registered(registration) => self.add(recording, engine, *registration, milliseconds)?,
            Update::Restarted { .. } if engine.needs_rewind() => {
                self.needs_rewind = true;
                self.back_end.restart()?;
                false
            }
            Update::Restarted { .. } => {
                self.restart(recording, engine)?;
                true
            }
        };
        Ok(if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    }

    /// Ends a reading of the recording. True if there must be another.
    pub fn end(&mut self, engine: &mut Engine) -> Result<bool, RunError> {
        if self.back_end.has_scans() {
            let back_end = std::mem::take(&mut self.back_end);
            let gnss = self.gnss.clone();
            self.back_end = back_end.conclude(self.options, gnss.as_ref(), &mut || {
                self.tell(Event::Refining);
                self.is_interrupted
            })?;
            self.is_catching_up = self.is_interrupted;
            self.require_place_in_named_map()?;
        }
        if self.is_interrupted {
            engine.settle();
        }
        Ok(self.needs_rewind && (self.files.is_some() || engine.needs_rewind()))
    }

    pub fn finish(mut self, engine: &Engine, intake: Intake) -> Result<Summary, RunError> {
        self.tell_choices(engine.rig());
        let mut warnings = intake.warnings;
        warnings.merge(&engine.warnings());
        warnings.merge(&self.options.settings.collected_warnings(self.options.occupancy));
        self.back_end.amend(&mut warnings);
        let placement = self.gnss.as_ref().map(Georeferencer::solve).unwrap_or_default();
        warnings.merge(&placement.warnings);
        let mut files = self.files.ok_or_else(|| RunError::no_scans(&warnings))?;
        files.outputs.show_fixes(&placement);
        let mut summary = summary_of(engine.rig(), &warnings, intake.skipped);
        summary.interrupted = self.is_interrupted;
        summary.georeference = self.back_end.georeference().cloned().or(placement.georeference);
        let map = files.finish_map()?;
        self.back_end.finish(self.options, (&mut files.outputs, map.as_ref()), &mut summary)?;
        files.finish(map, summary, engine.rig(), &self.aids)
    }

    /// A run that has not found itself in its site would stamp its own frame over the map.
    fn require_place_in_named_map(&mut self) -> Result<(), RunError> {
        let Some(map) = &self.options.settings.outofcore.map_path else { return Ok(()) };
        if !self.options.occupancy || !self.back_end.is_not_localised() {
            return Ok(());
        }
        self.files.take().map_or(Ok(()), Files::discard)?;
        Err(RunError::NotLocalised(map.clone()))
    }

    fn writes_clouds(&self) -> bool {
        self.options.occupancy || self.options.settings.output.needs_clouds()
    }

    /// Forgets the poses so far.
    fn restart(&mut self, recording: &Recording, engine: &Engine) -> Result<(), RunError> {
        self.back_end.restart()?;
        self.gnss.iter_mut().for_each(|gnss| gnss.restart(Timestamp::from_nanos(i64::MIN)));
        if let Some(files) = &mut self.files {
            files.outputs.restart(lidar_from_frame(recording, engine.rig())?)?;
            files.counts = ScanCounts::default();
        }
        if self.is_rehearsal {
            self.rehearsed_carrier = Default::default();
        }
        self.tell(if engine.is_calibrating() { Event::Calibrating } else { Event::Started });
        Ok(())
    }

    /// False if no more scans are wanted from this reading.
    fn add(
        &mut self,
        recording: &Recording,
        engine: &Engine,
        mut registration: Registration,
        milliseconds: f32,
    ) -> Result<bool, RunError> {
        if !engine.is_provisional() {
            self.tell_choices(engine.rig());
        }
        let files = match &mut self.files {
            Some(files) => files,
            None => {
                let lidar_from_frame = lidar_from_frame(recording, engine.rig())?;
                let frame = self.options.settings.output.frame.as_deref();
                let is_kitti_camera = frame.map_or(Ok(false), |frame| recording.is_kitti_camera(frame))?;
                self.files.insert(Files::open(
                    self.options,
                    lidar_from_frame,
                    is_kitti_camera,
                    WhenBehind::Wait,
                )?)
            }
        };
        self.back_end.add(&registration)?;
        let number = files.counts.registered;
        let corrections = self.back_end.corrections();
        if corrections.is_some_and(|corrections| number < corrections.len()) {
            files.outputs.record_odometry(&registration.estimate)?;
            self.back_end.apply(number, &mut registration);
        }
        self.gnss.iter_mut().for_each(|gnss| gnss.push_estimate(&registration.estimate));
        let has_caught_up = corrections.is_some_and(|corrections| number + 1 >= corrections.len());
        let (carrier, rehearsed_scans) = &mut self.rehearsed_carrier;
        let goes_on = if self.is_rehearsal {
            if *rehearsed_scans == 0 || engine.is_provisional() {
                *carrier = registration.carrier.clone();
                *rehearsed_scans += 1;
            }
            engine.is_provisional() || self.back_end.is_open()
        } else {
            if number < *rehearsed_scans && !carrier.is_empty() {
                registration.carrier = carrier.clone();
            }
            files.write(&registration, milliseconds)?
        };
        self.tell(Event::Registered(&registration.estimate));
        let is_stopped = self.is_interrupted && (has_caught_up || !self.is_catching_up);
        Ok(goes_on && !is_stopped)
    }

    fn tell_choices(&mut self, rig: &Rig) {
        if !std::mem::replace(&mut self.has_told_choices, true) {
            self.tell(Event::Chosen(&[rig.describe(), self.aids.clone()].concat()));
        }
    }
}

/// Where `output.frame` sits.
fn lidar_from_frame(recording: &Recording, rig: &Rig) -> Result<Pose, RunError> {
    let frame_from_lidar = match rig.given.output.frame.as_deref() {
        None => Pose::IDENTITY,
        Some("imu") => rig.reading.lidar_in_imu,
        Some(frame) => recording.lidar_in(frame)?.ok_or_else(|| RunError::UnknownFrame(frame.into()))?,
    };
    Ok(frame_from_lidar.inverse())
}
