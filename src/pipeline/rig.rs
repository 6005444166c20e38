//! What a run believes about the sensors, and how calibration revises it.

use std::ops::ControlFlow;

use super::RunError;
use super::drive::drive;
use crate::bag::{PointTiming, Recording, Stream};
use crate::calibration::{self, Calibration, Finding, Prior, REACHES, THOROUGH, Track};
use crate::geometry::{ImuSample, Pose, Timestamp};
use crate::output::Mounting;
use crate::settings::{GyroUnit, ScanStamp, Settings};
use crate::warning::Warnings;

/// An offset of more than this, in seconds, is between unrelated clocks.
const UNRELATED: f64 = 60.0;
/// Where a header can lie in its sweep.
const STAMP_PHASES: [(ScanStamp, f64); 3] =
    [(ScanStamp::Start, 0.0), (ScanStamp::Middle, 0.5), (ScanStamp::End, 1.0)];
/// An offset within this share of a sweep of another place means that the header lies there.
const STAMP_SLACK: f64 = 0.1;
/// Points a scan for a first track, which is good enough for a small clock offset.
const QUICK: usize = 700;
/// Scans are taken as instantaneous if that makes them fit this much better, over this many poses.
const CLEARLY_BETTER: f64 = 1.02;
const POSES_TO_COMPARE: usize = 20;

pub(super) struct Rig {
    pub recording: Recording,
    /// As the user gave them.
    given: Settings,
    /// With everything that was found.
    pub settings: Settings,
    mounting_source: &'static str,
    warnings: Warnings,
}

impl Rig {
    pub fn new(recording: Recording, given: &Settings) -> Self {
        let mounting = given.lidar_in_imu.or(recording.findings().lidar_in_imu);
        let mut settings = given.clone();
        settings.lidar_in_imu.translation = Some(mounting.translation);
        settings.lidar_in_imu.rotation = Some(mounting.rotation);
        let is_given = given.lidar_in_imu != Default::default();
        let mounting_source = if is_given { "settings" } else { recording.findings().mounting_source };
        Self { recording, given: given.clone(), settings, mounting_source, warnings: Warnings::default() }
    }

    pub fn has_imu(&self) -> bool {
        self.recording.findings().imu.is_some() && self.settings.imu_topic.as_deref() != Some("none")
    }

    pub fn lidar_in_imu(&self) -> Pose {
        self.settings.lidar_in_imu.or(Pose::IDENTITY)
    }

    pub fn mounting(&self) -> Mounting {
        let Pose { translation, rotation } = self.lidar_in_imu();
        Mounting { translation, rotation, source: self.mounting_source.into() }
    }

    pub fn warnings(&self) -> Warnings {
        let mut warnings = self.recording.warnings().clone();
        warnings.merge(&self.warnings);
        warnings
    }

    /// Where `output.frame` sits.
    pub fn lidar_from_frame(&self) -> Result<Pose, RunError> {
        let frame_from_lidar = match self.settings.output.frame.as_deref() {
            None => Pose::IDENTITY,
            Some("imu") => self.lidar_in_imu(),
            Some(frame) => {
                self.recording.lidar_in(frame)?.ok_or_else(|| RunError::UnknownFrame(frame.into()))?
            }
        };
        Ok(frame_from_lidar.inverse())
    }

    /// Whether it is plain without a trial that the bag does not say enough.
    pub fn needs_calibration(&self) -> bool {
        let found = self.recording.findings();
        let span = |stream: &Stream| stream.count as f64 * stream.period;
        let Some(imu) = found.imu.as_ref().filter(|_| self.has_imu()) else { return false };
        let lag =
            imu.first_stamp.plus(self.given.imu_time_offset.unwrap_or(0.0)).since(found.lidar.first_stamp);
        let is_given =
            self.given.lidar_in_imu.rotation.is_some() && self.given.lidar_in_imu.translation.is_some();
        !(-span(imu)..=span(&found.lidar)).contains(&lag)
            || (found.mounting_source == "identity" && !is_given)
    }

    /// Calibrates from the motion after `from`.
    pub fn calibrate(&mut self, from: Timestamp) -> Result<(), RunError> {
        if self.guesses_point_times() {
            let instant = self.reopened(|settings| settings.scan_stamp = ScanStamp::Instant)?;
            let fit =
                |recording| self.track(recording, from, POSES_TO_COMPARE, QUICK).map(|it| it.matched_share());
            if fit(&instant.1)? > CLEARLY_BETTER * fit(&self.recording)? {
                (self.settings, self.recording) = instant;
            }
        }
        let mut calibration = self.fit(from, QUICK)?;
        let Calibration { lidar_in_imu, imu_time_offset, imu_is_usable, .. } = calibration;
        if lidar_in_imu != self.lidar_in_imu() || imu_time_offset.abs() >= UNRELATED || !imu_is_usable {
            calibration = self.fit(from, THOROUGH)?;
        }
        if calibration.lidar_in_imu != self.lidar_in_imu() {
            self.mounting_source = "calibration";
        }
        calibration.apply(&mut self.settings);
        self.warnings = calibration.warnings;
        Ok(())
    }

    fn fit(&mut self, from: Timestamp, points: usize) -> Result<Calibration, RunError> {
        // The gyro's unit and the header's place may each turn out wrong once, and the bag be read anew.
        let mut rereadings = 0..2;
        loop {
            let (track, prior) = (self.track(&self.recording, from, Track::FULL, points)?, self.prior());
            let offsets = prior.offsets(&self.given);
            let imu = self.imu_near(&track, &offsets)?;
            let finding = calibration::fit(&track, &imu, &offsets);
            match self.better_reading(&finding)?.filter(|_| rereadings.next().is_some()) {
                Some(reading) => (self.settings, self.recording) = reading,
                None => return Ok(calibration::decide(&self.given, &prior, &track, &imu, &finding)),
            }
        }
    }

    /// The settings for the next bag from this rig.
    pub fn settings_to_save(&self) -> Settings {
        let (found, mut settings) = (self.recording.findings(), self.settings.clone());
        settings.lidar_topic = Some(found.lidar.topic.clone());
        if let Some(imu) = found.imu.as_ref().filter(|_| self.has_imu()) {
            settings.imu_topic = Some(imu.topic.clone());
            (settings.imu_accel_unit, settings.imu_gyro_unit) = (found.accel_unit, found.gyro_unit);
            // An offset between unrelated clocks changes at every boot.
            let offset = settings.imu_time_offset.unwrap_or(0.0);
            settings.imu_time_offset =
                self.given.imu_time_offset.or((offset.abs() < UNRELATED).then_some(offset));
        }
        settings.scan_stamp = match found.timing {
            PointTiming::FromAzimuth { stamp } => stamp,
            PointTiming::Instant => ScanStamp::Instant,
            PointTiming::Measured => settings.scan_stamp,
        };
        settings
    }

    fn prior(&self) -> Prior {
        let found = self.recording.findings();
        Prior {
            lidar_in_imu: (found.mounting_source != "identity").then_some(found.lidar_in_imu),
            clock_guess: found.imu.as_ref().map_or(0.0, |imu| imu.delay - found.lidar.delay),
        }
    }

    fn guesses_point_times(&self) -> bool {
        self.given.scan_stamp == ScanStamp::Auto
            && matches!(self.recording.findings().timing, PointTiming::FromAzimuth { .. })
    }

    fn reopened(&self, change: impl FnOnce(&mut Settings)) -> Result<(Settings, Recording), RunError> {
        let mut settings = self.settings.clone();
        change(&mut settings);
        let recording = self.recording.reopen(&settings)?;
        Ok((settings, recording))
    }

    /// Another way to read the bag, if the gyro shows that a guess about it was wrong.
    fn better_reading(&self, finding: &Finding) -> Result<Option<(Settings, Recording)>, RunError> {
        let found = self.recording.findings();
        match (finding, found.timing) {
            (Finding::Scaled(scale), _)
                if self.given.imu_gyro_unit == GyroUnit::Auto && !(0.03..30.0).contains(scale) =>
            {
                let unit = if *scale > 1.0 { GyroUnit::Deg } else { GyroUnit::Rad };
                self.reopened(|settings| settings.imu_gyro_unit = unit).map(Some)
            }
            (Finding::Fitted(fit), PointTiming::FromAzimuth { stamp }) if self.guesses_point_times() => {
                let shift = (fit.offset - self.given.imu_time_offset.unwrap_or(0.0)) / found.lidar.period;
                let assumed = STAMP_PHASES.iter().find(|it| it.0 == stamp).map_or(0.0, |it| it.1);
                let fitting = STAMP_PHASES
                    .into_iter()
                    .find(|it| it.0 != stamp && (assumed + shift - it.1).abs() < STAMP_SLACK);
                fitting.map(|(stamp, _)| self.reopened(|settings| settings.scan_stamp = stamp)).transpose()
            }
            _ => Ok(None),
        }
    }

    /// Up to `poses` of LiDAR-only odometry, with this many `points` a scan.
    fn track(
        &self,
        recording: &Recording,
        from: Timestamp,
        poses: usize,
        points: usize,
    ) -> Result<Track, RunError> {
        let mut settings = calibration::lidar_only(&self.settings, points);
        let later = (from.since(recording.findings().lidar.first_stamp) - settings.start).max(0.0);
        settings.start += later;
        settings.duration = settings.duration.map(|duration| (duration - later).max(1.0));
        let mut track = Track::default();
        drive(recording, &settings, Pose::IDENTITY, false, |registration, _| {
            track.add(registration);
            Ok(if track.len() >= poses { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(track)
    }

    /// The samples that any search around `offsets` can need.
    fn imu_near(&self, track: &Track, offsets: &[f64]) -> Result<Vec<ImuSample>, RunError> {
        let (from, to) = track.span().unwrap_or_default();
        let reach = REACHES[1] + 1.0;
        let is_near = |time: Timestamp| {
            offsets.iter().any(|offset| (from.plus(-reach)..to.plus(reach)).contains(&time.plus(*offset)))
        };
        let samples = self.recording.imu().into_iter().flatten();
        let near: Result<Vec<_>, _> =
            samples.filter(|sample| sample.as_ref().map_or(true, |it| is_near(it.time))).collect();
        Ok(calibration::cleaned(near?))
    }
}
