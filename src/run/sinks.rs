//! Hands each registered scan to the observer, the back end, the output files and the occupancy map.

use std::ops::ControlFlow;

use super::back_end::BackEnd;
use super::error::RunError;
use super::feed::Intake;
use super::files::{Files, summary_of};
use super::mapper::WhenBehind;
use super::options::{Event, RunOptions};
use crate::earth::Georeferencer;
use crate::engine::{Engine, Update};
use crate::geometry::{Pose, Timestamp};
use crate::input::{Aids, Cameras, PictureCursor, Recording};
use crate::odometry::{CarrierMask, Registration};
use crate::output::{ScanCounts, Summary};
use crate::rig::Rig;
use crate::warning::WarningCode;

/// What a pass over the recording is for.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    /// It tests the rig or feeds the back end, and writes nothing: a map cannot be taken back.
    Trial,
    Output,
    /// The engine has rejected its hypothesis, and needs the recording again.
    Refuted,
}

/// Whether the observer has asked for the run to stop.
#[derive(Clone, Copy, PartialEq)]
enum Stop {
    No,
    AtOnce,
    /// It asked during the back end's pass, so the output pass goes as far as that had come.
    AfterCorrectedScans,
}

pub(super) struct Sinks<'a, O> {
    options: &'a RunOptions,
    observer: O,
    /// Opened at the first pose, so that a run without one replaces nothing.
    files: Option<Files>,
    back_end: BackEnd,
    /// The fixes, and the estimates of this pass.
    gnss: Option<Georeferencer>,
    /// `None` unless colour is wanted.
    cameras: Option<Cameras>,
    pictures: Vec<PictureCursor>,
    /// The topics of the GNSS, the wheels and the cameras, as labels and texts.
    aids: Vec<(String, String)>,
    pass: Pass,
    /// What the trial pass learnt of the carrier, and in how many scans. The first scans are mapped with that.
    trial_carrier: (CarrierMask, usize),
    has_told_choices: bool,
    stop: Stop,
}

impl<'a, O: FnMut(Event) -> ControlFlow<()>> Sinks<'a, O> {
    pub fn new(options: &'a RunOptions, recording: &Recording, observer: O) -> Result<Self, RunError> {
        let gnss = Some(recording.gnss()?).filter(Aids::has_gnss).map(|aids| aids.gnss);
        let receivers =
            Vec::from_iter(gnss.iter().flat_map(|gnss| &gnss.receivers).map(|it| it.name.as_str()));
        let cameras = options.settings.output.colour.then(|| recording.cameras()).transpose()?;
        let camera_topics = cameras.as_ref().map_or(Vec::new(), Cameras::topics);
        let aids = [
            candidates("GNSS", receivers, "gnss_topic"),
            candidates("Wheels", recording.aids()?.wheel_topics(), "wheel_topic"),
            (!camera_topics.is_empty()).then(|| ("Cameras".into(), camera_topics.join(", "))),
        ];
        options.folder_request(gnss.is_some()).check(&options.out, &options.settings)?;
        Ok(Self {
            options,
            observer,
            files: None,
            back_end: BackEnd::new(options, gnss.as_ref())?,
            gnss,
            cameras,
            pictures: Vec::new(),
            aids: aids.into_iter().flatten().collect(),
            pass: Pass::Output,
            trial_carrier: Default::default(),
            has_told_choices: false,
            stop: Stop::No,
        })
    }

    pub fn tell(&mut self, event: Event) {
        if (self.observer)(event).is_break() && self.stop == Stop::No {
            self.stop = Stop::AtOnce;
        }
    }

    /// The recording is about to be read from its start.
    pub fn begin(&mut self, recording: &Recording, engine: &Engine) -> Result<(), RunError> {
        let is_trial = self.back_end.is_open() || (self.writes_clouds() && engine.is_provisional());
        self.pass = if is_trial { Pass::Trial } else { Pass::Output };
        self.restart(recording, engine)
    }

    pub fn needs_every_point(&self) -> bool {
        self.writes_clouds() && self.pass == Pass::Output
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
                self.pass = Pass::Refuted;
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

    /// Ends a pass over the recording. True if there must be another.
    pub fn end(&mut self, engine: &mut Engine) -> Result<bool, RunError> {
        if self.back_end.has_scans() {
            let back_end = std::mem::take(&mut self.back_end);
            let gnss = self.gnss.clone();
            self.back_end = back_end.conclude(self.options, gnss.as_ref(), &mut || {
                self.tell(Event::Refining);
                self.stop != Stop::No
            })?;
            if self.stop == Stop::AtOnce {
                self.stop = Stop::AfterCorrectedScans;
            }
            self.require_place_in_named_map()?;
        }
        if self.stop != Stop::No {
            engine.settle();
        }
        Ok(self.pass != Pass::Output && (self.files.is_some() || engine.needs_rewind()))
    }

    pub fn finish(mut self, engine: &Engine, intake: Intake) -> Result<Summary, RunError> {
        self.tell_choices(engine.rig());
        let mut warnings = intake.warnings;
        warnings.merge(&engine.warnings());
        warnings.merge(&self.options.settings.collected_warnings(self.options.occupancy));
        self.cameras.iter().for_each(|cameras| warnings.merge(&cameras.warnings));
        self.back_end.amend(&mut warnings);
        let placement = self.gnss.as_ref().map(Georeferencer::solve).unwrap_or_default();
        warnings.merge(&placement.warnings);
        let mut files = self.files.ok_or_else(|| RunError::no_scans(&warnings))?;
        files.outputs.show_fixes(&placement);
        let mut summary = summary_of(engine.rig(), &warnings, intake.skipped);
        summary.gnss_source = placement.georeference.is_some().then(|| placement.source.clone());
        summary.wheel_source = intake.wheels;
        summary.interrupted = self.stop != Stop::No;
        let site = self.back_end.site().map(|site| &site.layout);
        summary.georeference = site.and_then(|site| site.georeference.clone()).or(placement.georeference);
        summary.coordinate_system = site.and_then(|site| site.coordinate_system.clone());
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
        self.gnss.iter_mut().for_each(|gnss| gnss.restart(Timestamp::MIN));
        self.pictures = self.cameras.as_ref().map_or(Vec::new(), Cameras::pictures);
        if let Some(files) = &mut self.files {
            files.outputs.restart(lidar_from_frame(recording, engine.rig())?)?;
            files.counts = ScanCounts::default();
        }
        if self.pass == Pass::Trial {
            self.trial_carrier = Default::default();
        }
        self.tell(if engine.is_calibrating() { Event::Calibrating } else { Event::Started });
        Ok(())
    }

    /// False if no more scans are wanted from this pass.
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
                    self.options.folder_request(self.gnss.is_some()),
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
        let (carrier, trial_scans) = &mut self.trial_carrier;
        let goes_on = if self.pass == Pass::Trial {
            if *trial_scans == 0 || engine.is_provisional() {
                *carrier = registration.carrier.clone();
                *trial_scans += 1;
            }
            engine.is_provisional() || self.back_end.is_open()
        } else {
            if number < *trial_scans && !carrier.is_empty() {
                registration.carrier = carrier.clone();
            }
            let is_mapping = files.write(&registration, milliseconds)?;
            self.show_pictures(registration.estimate.time);
            is_mapping
        };
        self.tell(Event::Registered(&registration.estimate));
        let is_stopped = self.stop == Stop::AtOnce || self.stop == Stop::AfterCorrectedScans && has_caught_up;
        Ok(goes_on && !is_stopped)
    }

    /// Gives the outputs the pictures that were taken by `time`.
    fn show_pictures(&mut self, time: Timestamp) {
        let Some((files, cameras)) = self.files.as_mut().zip(self.cameras.as_mut()) else { return };
        for cursor in &mut self.pictures {
            while let Some(picture) = cursor.next_until(time) {
                if let Err(problem) = files.outputs.add_picture(&picture) {
                    let text = format!("a picture on {} was left out: {problem}", picture.camera.topic);
                    cameras.warnings.at(WarningCode::CameraUnused, picture.time, &text);
                }
            }
        }
    }

    fn tell_choices(&mut self, rig: &Rig) {
        if !std::mem::replace(&mut self.has_told_choices, true) {
            self.tell(Event::Chosen(&[rig.describe(), self.aids.clone()].concat()));
        }
    }
}

/// The label and the text that name an aid's `sources`, and the `key` that chooses among them.
fn candidates(label: &str, mut sources: Vec<&str>, key: &str) -> Option<(String, String)> {
    sources.dedup();
    let choice = if sources.len() > 1 { ", whichever fits the track" } else { "" };
    (!sources.is_empty())
        .then(|| (label.into(), format!("{}{choice} (override: {key})", sources.join(" or "))))
}

/// Where `output.frame` sits.
fn lidar_from_frame(recording: &Recording, rig: &Rig) -> Result<Pose, RunError> {
    let frame_from_lidar = match rig.given.output.frame.as_deref() {
        None => Pose::IDENTITY,
        Some("imu") => rig.hypothesis.lidar_in_imu,
        Some(frame) => recording.lidar_in(frame)?.ok_or_else(|| RunError::UnknownFrame(frame.into()))?,
    };
    Ok(frame_from_lidar.inverse())
}
