//! What a run believes about the sensors, and how calibration revises it.

use std::ops::ControlFlow;

use super::pass::Pass;
use super::replay::replay;
use super::validation::{Revision, Validation};
use crate::calibration::{self, Calibration, Check, Finding, Prior, REACHES, THOROUGH, Track};
use crate::conditioning::{
    Conditioner, ConditioningOptions, GyroUnit, ImuSigns, PointTiming, PointUnit, ScanStamp,
};
use crate::geometry::{ImuSample, Pose, Timestamp};
use crate::settings::Settings;
use crate::source::{Reader, Source, Stream};
use crate::warning::{Verdict, WarningCode, Warnings};

/// An offset of more than this, in seconds, is between unrelated clocks.
const UNRELATED: f64 = 60.0;
/// An offset within this share of a sweep of another place means that the header lies there.
const STAMP_SLACK: f64 = 0.1;
/// Points a scan for a first track, which is good enough for a small clock offset.
const QUICK: usize = 500;
/// Scans are taken as instantaneous if that makes them fit this much better, over this many poses.
const CLEARLY_BETTER: f64 = 1.02;
const POSES_TO_COMPARE: usize = 20;

#[derive(Debug)]
pub(crate) struct Rig<S> {
    pub source: S,
    /// As the user gave them.
    given: Settings,
    /// With everything that was found.
    pub settings: Settings,
    pub mounting_source: &'static str,
    /// The data has confirmed the calibration, or has given it.
    is_calibrated: bool,
    is_level: bool,
    /// The first pose that makes the world level, if the odometry's own does not.
    pub first_pose: Option<Pose>,
    imu_signs: ImuSigns,
    warnings: Warnings,
}

impl<S: Source> Rig<S> {
    pub fn new(source: S, given: &Settings) -> Self {
        let mounting = given.lidar_in_imu.or(source.findings().lidar_in_imu);
        let mut settings = given.clone();
        settings.lidar_in_imu.translation = Some(mounting.translation);
        settings.lidar_in_imu.rotation = Some(mounting.rotation);
        let is_given = given.lidar_in_imu != Default::default();
        let mounting_source = if is_given { "settings" } else { source.findings().mounting_source };
        let (given, warnings) = (given.clone(), Warnings::default());
        Self {
            source,
            given,
            settings,
            mounting_source,
            is_calibrated: false,
            is_level: false,
            first_pose: None,
            imu_signs: ImuSigns::default(),
            warnings,
        }
    }

    /// A pass with what is believed so far. It checks whatever is not yet settled.
    pub fn pass(&self) -> Pass {
        let check = (self.has_imu() && !self.is_calibrated).then(|| Check::new(self.lidar_in_imu()));
        let validation = Validation::new(check, self.has_imu() && !self.is_level);
        let mut pass = Pass::new(self.settings.clone(), &self.conditioning(), validation);
        if let Some(pose) = self.first_pose {
            (pass.odometry.first_pose, pass.odometry.is_levelled) = (pose, true);
        }
        // Guessed point times that no gyro has confirmed should not move the pose off the header's stamp.
        pass.at_stamp = !self.has_imu() && self.source.findings().timing != PointTiming::Measured;
        pass
    }

    pub fn conditioning(&self) -> ConditioningOptions {
        ConditioningOptions {
            imu_signs: self.imu_signs,
            ..self.source.findings().conditioning(&self.settings)
        }
    }

    /// Acts on what a pass has shown.
    pub fn revise(&mut self, revision: Revision) -> Result<(), S::Error> {
        self.is_calibrated = true;
        match revision {
            Revision::Level(pose) => (self.is_level, self.first_pose) = (true, Some(pose)),
            #[cfg(feature = "bag")]
            Revision::Confirm => self.is_level = true,
            Revision::Calibrate(from) => self.calibrate(from)?,
        }
        Ok(())
    }

    pub fn has_imu(&self) -> bool {
        self.source.findings().imu.is_some() && self.settings.uses_imu()
    }

    pub fn lidar_in_imu(&self) -> Pose {
        self.settings.lidar_in_imu.or(Pose::IDENTITY)
    }

    pub fn warnings(&self) -> Warnings {
        let mut warnings = self.source.warnings().clone();
        warnings.merge(&self.warnings);
        if self.guesses_point_unit() && !self.has_imu() {
            let text =
                "the points' unit is a guess from their ranges, with no IMU to confirm it. Set point_unit";
            warnings.judge(Verdict::Doubtful, WarningCode::PointUnits, None, text);
        }
        warnings
    }

    /// The revision that is plain without a pass, since the source does not say enough.
    pub fn first_revision(&self) -> Option<Revision> {
        self.needs_calibration().then(|| Revision::Calibrate(self.source.findings().lidar.first_stamp))
    }

    fn needs_calibration(&self) -> bool {
        let found = self.source.findings();
        let span = |stream: &Stream| stream.count as f64 * stream.period;
        let Some(imu) = found.imu.as_ref().filter(|_| self.has_imu()) else {
            return self.guesses_point_times();
        };
        let lag =
            imu.first_stamp.plus(self.given.imu_time_offset.unwrap_or(0.0)).since(found.lidar.first_stamp);
        let is_given =
            self.given.lidar_in_imu.rotation.is_some() && self.given.lidar_in_imu.translation.is_some();
        !(-span(imu)..=span(&found.lidar)).contains(&lag)
            || (found.mounting_source == "identity" && !is_given)
            || self.guesses_point_unit()
    }

    /// Calibrates from the motion after `from`.
    fn calibrate(&mut self, from: Timestamp) -> Result<(), S::Error> {
        if self.guesses_point_times() {
            let instant = self.reopened(|settings| settings.scan_stamp = ScanStamp::Instant)?;
            let fit = |source| self.track(source, from, POSES_TO_COMPARE, QUICK).map(|it| it.matched_share());
            if fit(&instant.1)? > CLEARLY_BETTER * fit(&self.source)? {
                (self.settings, self.source) = instant;
            }
        }
        if !self.has_imu() {
            return Ok(());
        }
        let mut calibration = self.fit(from, QUICK)?;
        // The LiDAR-only track may be the one at fault, as behind a lorry on an empty road.
        if !calibration.imu_is_usable && self.gyro_agrees(from)? {
            self.imu_signs = ImuSigns::default();
            return Ok(());
        }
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

    /// Whether the scans after `from` fit where the IMU puts them, and turn as the gyro does.
    fn gyro_agrees(&self, from: Timestamp) -> Result<bool, S::Error> {
        let validation = Validation::new(Some(Check::of_gyro(self.lidar_in_imu())), false);
        let mut pass =
            Pass::new(self.starting_at(self.settings.clone(), from), &self.conditioning(), validation);
        let mut is_used = false;
        replay(&self.source, &mut pass, false, |step| {
            is_used |= !step.registration.estimate.lidar_only;
            Ok::<_, S::Error>(if step.is_provisional {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            })
        })?;
        Ok(is_used && pass.revision().is_none())
    }

    fn starting_at(&self, mut settings: Settings, from: Timestamp) -> Settings {
        let later = (from.since(self.source.findings().lidar.first_stamp) - settings.start).max(0.0);
        settings.start += later;
        settings.duration = settings.duration.map(|duration| (duration - later).max(1.0));
        settings
    }

    fn fit(&mut self, from: Timestamp, points: usize) -> Result<Calibration, S::Error> {
        // The gyro's unit, the points' unit and the header's place may each turn out wrong once, and be read anew.
        let mut rereadings = 0..3;
        loop {
            let (track, prior) = (self.track(&self.source, from, Track::FULL, points)?, self.prior());
            let offsets = prior.offsets(&self.given);
            let mut imu = self.imu_near(&track, &offsets)?;
            let mut finding = calibration::fit(&track, &imu, &offsets);
            let scale = self
                .guesses_point_unit()
                .then(|| calibration::missing_scale(&track, &imu, &finding))
                .flatten();
            if let Some(reading) =
                self.better_reading(&finding, scale)?.filter(|_| rereadings.next().is_some())
            {
                (self.settings, self.source) = reading;
                continue;
            }
            let is_known = prior.lidar_in_imu.is_some() || self.given.lidar_in_imu.rotation.is_some();
            let mounting =
                is_known.then(|| self.given.lidar_in_imu.or(prior.lidar_in_imu.unwrap_or_default()));
            let mut warnings = Warnings::default();
            self.imu_signs =
                calibration::find_signs(&track, &imu, (&finding, &offsets), mounting, &mut warnings);
            if self.imu_signs != ImuSigns::default() {
                imu.iter_mut().for_each(|sample| *sample = self.imu_signs.apply(*sample));
                finding = calibration::fit(&track, &imu, &offsets);
            }
            let mut calibration = calibration::decide(&self.given, &prior, &track, &imu, &finding);
            calibration.warnings.merge(&warnings);
            return Ok(calibration);
        }
    }

    /// The settings for the next bag from this rig.
    pub fn settings_to_save(&self) -> Settings {
        let (found, mut settings) = (self.source.findings(), self.settings.clone());
        settings.lidar_topic = self.given.lidar_topic.clone().or(Some(found.lidar.topic.clone()));
        settings.point_unit = found.point_unit;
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
        let found = self.source.findings();
        Prior {
            lidar_in_imu: (found.mounting_source != "identity").then_some(found.lidar_in_imu),
            clock_guess: found.imu.as_ref().map_or(0.0, |imu| imu.delay - found.lidar.delay),
        }
    }

    fn guesses_point_unit(&self) -> bool {
        self.given.point_unit == PointUnit::Auto && self.source.findings().point_unit != PointUnit::M
    }

    fn guesses_point_times(&self) -> bool {
        self.given.scan_stamp == ScanStamp::Auto
            && matches!(self.source.findings().timing, PointTiming::FromAzimuth { .. })
    }

    fn reopened(&self, change: impl FnOnce(&mut Settings)) -> Result<(Settings, S), S::Error> {
        let mut settings = self.settings.clone();
        change(&mut settings);
        let source = self.source.reopen(&settings)?;
        Ok((settings, source))
    }

    /// Another way to read the bag, if the IMU shows that a guess about it was wrong.
    fn better_reading(
        &self,
        finding: &Finding,
        scale: Option<f64>,
    ) -> Result<Option<(Settings, S)>, S::Error> {
        let found = self.source.findings();
        if let Some(scale) = scale {
            let unit = PointUnit::nearest(f64::from(found.point_unit.metres()) * scale);
            return self.reopened(|settings| settings.point_unit = unit).map(Some);
        }
        match (finding, found.timing) {
            (Finding::Scaled(scale), _)
                if self.given.imu_gyro_unit == GyroUnit::Auto && !(0.03..30.0).contains(scale) =>
            {
                let unit = if *scale > 1.0 { GyroUnit::Deg } else { GyroUnit::Rad };
                self.reopened(|settings| settings.imu_gyro_unit = unit).map(Some)
            }
            (Finding::Fitted(fit), PointTiming::FromAzimuth { stamp }) if self.guesses_point_times() => {
                let shift = (fit.offset - self.given.imu_time_offset.unwrap_or(0.0)) / found.lidar.period;
                let phase = stamp.phase().unwrap_or(0.0) + shift;
                let fits =
                    |it: &ScanStamp| it.phase().is_some_and(|other| (phase - other).abs() < STAMP_SLACK);
                let places = [ScanStamp::Start, ScanStamp::Middle, ScanStamp::End];
                let fitting = places.into_iter().find(|it| *it != stamp && fits(it));
                fitting.map(|stamp| self.reopened(|settings| settings.scan_stamp = stamp)).transpose()
            }
            _ => Ok(None),
        }
    }

    /// Up to `poses` of LiDAR-only odometry, with this many `points` a scan.
    fn track(&self, source: &S, from: Timestamp, poses: usize, points: usize) -> Result<Track, S::Error> {
        let settings = self.starting_at(calibration::lidar_only(&self.settings, points), from);
        let mut track = Track::default();
        let mut pass = Pass::new(settings, &self.conditioning(), Validation::new(None, false));
        replay(source, &mut pass, false, |step| {
            track.add(step.registration);
            Ok::<_, S::Error>(if track.len() >= poses {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        })?;
        Ok(track)
    }

    /// The samples that any search around `offsets` can need.
    fn imu_near(&self, track: &Track, offsets: &[f64]) -> Result<Vec<ImuSample>, S::Error> {
        let (from, to) = track.span().unwrap_or_default();
        let reach = REACHES[1] + 1.0;
        let is_near = |time: Timestamp| {
            offsets.iter().any(|offset| (from.plus(-reach)..to.plus(reach)).contains(&time.plus(*offset)))
        };
        let (mut conditioner, mut near) = (Conditioner::new(&ConditioningOptions::default()), Vec::new());
        let Some(mut reader) = self.source.imu_reader() else { return Ok(near) };
        while let Some(sample) = reader.next().transpose()? {
            conditioner.push_imu(sample, reader.arrival());
            near.extend(std::iter::from_fn(|| conditioner.pop_imu()).filter(|sample| is_near(sample.time)));
        }
        Ok(calibration::cleaned(near))
    }
}
