//! Finds a better hypothesis for a rig whose sensors disagree.
//!
//! A LiDAR-only track gives the clock offset, the mounting, the IMU's signs and the scale. What those do not explain
//! is left to trials: another model's beams, and each half of the IMU in or out.

use super::pass::{Messages, Pass};
use super::trials::{QUICK, Trials, trial_pass};
use super::validation::Validation;
use crate::calibration::{self, Calibration, FAR_REACH, Finding, Prior, THOROUGH, Track};
use crate::conditioning::{GyroUnit, ImuSigns, PointTiming, PointUnit, ScanStamp};
use crate::geometry::{ImuMeasurement, SteadyTime};
use crate::odometry::PointCorrection;
use crate::rig::{Hypothesis, ImuParts, Rig, UNRELATED};
use crate::threads::both;
use crate::warning::{WarningCode, Warnings};

/// An offset within this share of a sweep of another place means that the header lies there.
const STAMP_SLACK: f64 = 0.1;
/// The IMU is wanted this many seconds beyond the track, whichever offset is right.
const IMU_MARGIN: f64 = 1.0;
/// Scans in a trial of the IMU's halves, and in one of the beams.
const IMU_TRIAL_SCANS: usize = 100;
const BEAM_TRIAL_SCANS: usize = 50;
/// The more of the IMU the better, as long as the scans fit at least this share as well as they can.
const AS_GOOD: f64 = 0.93;
/// Without the accelerometer, a track that slides along with the traffic fits well. It gets this share of that.
const SLIDING_CREDIT: f64 = 0.6;
/// Elevations are tried times these factors and their inverses, each step from the best so far.
const ELEVATION_STEPS: [f32; 5] = [1.3, 1.14, 1.068, 1.033, 1.016];
/// Other beams are believed if the scans fit this many times as well.
const CLEARLY_BETTER: f64 = 1.3;
/// Other beams are not tried if the turns match the gyro's within this, rad.
const SOUND_TURN_ERROR: f64 = 0.006;

/// A LiDAR-only track, which grows until it holds enough motion.
#[derive(Debug)]
pub(super) struct Survey {
    /// The number of its first scan.
    from: usize,
    pass: Pass,
    track: Track,
    is_complete: bool,
}

impl Survey {
    pub fn new(rig: &Rig, from: usize) -> Self {
        Self {
            from,
            pass: trial_pass(&rig.without_imu(), QUICK, from),
            track: Track::default(),
            is_complete: false,
        }
    }

    /// The scans are read another way now.
    pub fn restart(&mut self, rig: &Rig, messages: &Messages) {
        *self = Self::new(rig, self.from.max(messages.scans.first()));
    }

    pub fn advance(&mut self, messages: &Messages) {
        while self.track.len() < Track::FULL
            && let Some(registration) = self.pass.pop(messages, None)
        {
            self.track.add(&registration);
        }
        self.is_complete = self.track.len() >= Track::FULL || self.pass.is_at_end(messages);
    }

    /// The number of the first scan that it has not tracked.
    pub fn seen(&self) -> usize {
        self.pass.registered()
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// The IMU may be late, and is waited for as a scan would.
    pub fn is_ready(&self, rig: &Rig, messages: &Messages, imu_wait: f64) -> bool {
        let end = self.track.span().unwrap_or_default().1;
        let waited = messages.scans.newest().map_or(0.0, |newest| newest.end.since(end));
        let has_imu = messages.imu.has_passed(self.imu_end(rig).plus(IMU_MARGIN));
        self.is_complete && (has_imu || waited > imu_wait + 2.0 * IMU_MARGIN)
    }

    /// Whether a search for the offset could use more samples.
    #[cfg(feature = "bag")]
    pub fn wants_imu(&self, rig: &Rig, messages: &Messages) -> bool {
        self.is_complete && !messages.imu.has_passed(self.imu_end(rig).plus(FAR_REACH + IMU_MARGIN))
    }

    /// Revises `rig`, and says what is still to be checked.
    pub fn calibrate(&self, rig: &mut Rig, messages: &Messages) -> Validation {
        let start = self.track.span().map_or(self.from, |(start, _)| messages.scans.number_at(start));
        let trials = Trials::new(messages, start..self.seen());
        let uncalibrated = rig.hypothesis;
        let elevation = best_elevation(rig, messages, &self.track, &trials);
        let mut calibration = fit(rig, messages, self.track.clone());
        let is_only_late = calibration.imu_is_usable
            && calibration.lidar_in_imu == uncalibrated.lidar_in_imu
            && calibration.imu_time_offset != uncalibrated.imu_time_offset
            && calibration.imu_time_offset.abs() < UNRELATED
            && elevation == uncalibrated.correction.elevation;
        if !is_only_late {
            rig.hypothesis = uncalibrated;
            rig.hypothesis.correction.elevation = elevation;
            calibration = fit(rig, messages, trials.track(&rig.without_imu(), THOROUGH));
        }
        rig.test_warnings = warnings_of(&rig.hypothesis.correction);
        if calibration.imu_is_usable {
            rig.hypothesis.lidar_in_imu = calibration.lidar_in_imu;
            rig.hypothesis.imu_time_offset = calibration.imu_time_offset;
            rig.test_warnings.merge(&calibration.warnings);
            if rig.hypothesis.imu_signs == uncalibrated.imu_signs || is_as_good(rig, uncalibrated, &trials) {
                return Validation::of_calibration(rig);
            }
            // A LiDAR-only track that slides can feign negated axes.
            rig.hypothesis = uncalibrated;
            rig.test_warnings = Warnings::default();
            return Validation::of_level(rig);
        }
        // The LiDAR-only track may be the one at fault, as behind a lorry on an empty road.
        rig.hypothesis.imu_signs = ImuSigns::default();
        choose_imu_parts(rig, uncalibrated, &trials);
        if !rig.uses_imu() {
            rig.test_warnings = warnings_of(&rig.hypothesis.correction);
            rig.test_warnings.merge(&calibration.warnings);
        }
        Validation::of_level(rig)
    }

    /// The track's end on the IMU's clock, by the least of the likely offsets.
    fn imu_end(&self, rig: &Rig) -> SteadyTime {
        let guess = rig.clock_guess();
        let is_likely = |offset: &f64| *offset > guess - 2.0 * UNRELATED;
        let least = prior(rig).offsets(&rig.given).into_iter().filter(is_likely).fold(guess, f64::min);
        self.track.span().unwrap_or_default().1.plus(-least)
    }
}

/// No search for the offset goes beyond this many seconds.
pub(super) fn greatest_offset(rig: &Rig) -> f64 {
    let first_guesses = prior(rig).offsets(&rig.given).into_iter();
    first_guesses.fold(rig.hypothesis.imu_time_offset, f64::max) + FAR_REACH + IMU_MARGIN
}

/// Whether the scans fit about as well under the rig's hypothesis as under the `other`.
fn is_as_good(rig: &Rig, other: Hypothesis, trials: &Trials) -> bool {
    let [own, other] = both([rig.hypothesis, other], |it| trials.track(&rig.with(it), QUICK).fit());
    own >= AS_GOOD * other
}

/// Keeps as much of the IMU as lets the scans fit. A repair that does not restore the fit is dropped.
pub(super) fn choose_imu_parts(rig: &mut Rig, uncalibrated: Hypothesis, trials: &Trials) {
    let mut candidates = vec![
        rig.hypothesis,
        uncalibrated,
        Hypothesis { imu_parts: ImuParts::Gyro, ..rig.hypothesis },
        Hypothesis { imu_parts: ImuParts::None, ..rig.hypothesis },
    ];
    candidates.dedup();
    let trials = trials.shortened(IMU_TRIAL_SCANS);
    let fit = |&hypothesis: &Hypothesis| {
        // With fewer points than the run has, a narrow view may lose a track that the run would hold.
        let track = trials.track(&rig.with(hypothesis), rig.odometry_options().points_per_scan);
        let may_slide = hypothesis.imu_parts != ImuParts::Both && track.is_weak();
        if may_slide { SLIDING_CREDIT * track.fit() } else { track.fit() }
    };
    let fits = Vec::from_iter(candidates.iter().map(fit));
    let best = fits.iter().copied().fold(0.0, f64::max);
    let chosen = candidates[fits.iter().position(|&fit| fit >= AS_GOOD * best).unwrap_or(0)];
    if chosen == uncalibrated {
        rig.test_warnings = Warnings::default();
    } else if chosen.imu_parts == ImuParts::Gyro {
        let text = "the scans fit only without the accelerometer, so it was left out, and the world's z may not be up";
        rig.test_warnings.doubt(WarningCode::ImuFaulty, text);
    } else if chosen.imu_parts == ImuParts::None {
        rig.test_warnings = warnings_of(&chosen.correction);
        rig.test_warnings
            .note(WarningCode::ImuFaulty, "the scans fit only without the IMU, so it was left out");
    }
    rig.hypothesis = chosen;
}

/// Calibrates from `track`. On the way, it corrects what the IMU shows to be misread.
fn fit(rig: &mut Rig, messages: &Messages, mut track: Track) -> Calibration {
    let prior = prior(rig);
    let offsets = prior.offsets(&rig.given);
    let mut imu = imu_near(rig, messages, &track, &offsets);
    let mut finding = calibration::fit(&track, &imu, &offsets);
    if reread_gyro_unit(rig, &finding) {
        imu = imu_near(rig, messages, &track, &offsets);
        finding = calibration::fit(&track, &imu, &offsets);
    }
    if let Some(delay) = reread_stamp_place(rig, &finding) {
        track.delay(delay);
        finding = calibration::fit(&track, &imu, &offsets);
    }
    let mut warnings = Warnings::default();
    if let Some(factor) = calibration::missing_scale(&track, &imu, &finding, rig.hypothesis.lidar_in_imu) {
        track.scale(reread_scale(rig, factor, &mut warnings));
    }
    let is_known = prior.lidar_in_imu.is_some() || rig.given.lidar_in_imu.rotation.is_some();
    let mounting = is_known.then_some(rig.hypothesis.lidar_in_imu);
    let signs = calibration::find_signs(&track, &imu, (&finding, &offsets), mounting, &mut warnings);
    if signs != ImuSigns::default() {
        rig.hypothesis.imu_signs = signs;
        imu.iter_mut().for_each(|sample| *sample = signs.apply(*sample));
        finding = calibration::fit(&track, &imu, &offsets);
    }
    let mut calibration = calibration::decide(&rig.given, &prior, &track, &imu, &finding);
    calibration.warnings.merge(&warnings);
    calibration
}

fn prior(rig: &Rig) -> Prior {
    Prior {
        lidar_in_imu: (rig.found.mounting_source != "identity").then_some(rig.found.lidar_in_imu),
        clock_guess: rig.clock_guess(),
    }
}

/// The samples that any search around `offsets` can need.
fn imu_near(rig: &Rig, messages: &Messages, track: &Track, offsets: &[f64]) -> Vec<ImuMeasurement> {
    let (from, to) = track.span().unwrap_or_default();
    let reach = FAR_REACH + IMU_MARGIN;
    let span = from.plus(-reach)..to.plus(reach);
    let is_near =
        |sample: &ImuMeasurement| offsets.iter().any(|&offset| span.contains(&sample.time.plus(offset)));
    messages.imu.samples().filter(is_near).map(|sample| rig.read_imu(sample)).collect()
}

/// True if the gyro is in the other unit.
fn reread_gyro_unit(rig: &mut Rig, finding: &Finding) -> bool {
    let Finding::Scaled(scale) = *finding else { return false };
    if rig.given.imu_gyro_unit != GyroUnit::Auto || (0.03..30.0).contains(&scale) {
        return false;
    }
    rig.hypothesis.gyro_unit = if scale > 1.0 { GyroUnit::Deg } else { GyroUnit::Rad };
    true
}

/// An offset of half a sweep, or a whole one, shows that the stamp lies elsewhere in the sweep than was guessed.
/// Returns how many seconds later the scans are then.
fn reread_stamp_place(rig: &mut Rig, finding: &Finding) -> Option<f64> {
    let Finding::Fitted(fit) = finding else { return None };
    let sweeps = (fit.offset - rig.hypothesis.imu_time_offset) / rig.sweep_duration();
    let whole_halves = (2.0 * sweeps).round() / 2.0;
    if whole_halves == 0.0 || whole_halves.abs() > 1.0 || (sweeps - whole_halves).abs() > STAMP_SLACK {
        return None;
    }
    let delay = -whole_halves * rig.sweep_duration();
    let is_guessed = rig.given.scan_stamp == ScanStamp::Auto && !rig.found.notes.states_stamp_place;
    match (rig.found.timing, rig.hypothesis.timing) {
        (PointTiming::Measured, PointTiming::Instant) => rig.hypothesis.deskewed_to += delay,
        (_, PointTiming::FromAzimuth { stamp }) if is_guessed => {
            let phase = stamp.phase()? + whole_halves;
            let places = [ScanStamp::Start, ScanStamp::Middle, ScanStamp::End];
            let stamp = places.into_iter().find(|place| place.phase() == Some(phase))?;
            rig.hypothesis.timing = PointTiming::FromAzimuth { stamp };
        }
        _ => return None,
    }
    Some(delay)
}

/// The accelerometer shows that the ranges lack this `factor`. Returns what they are multiplied by.
fn reread_scale(rig: &mut Rig, factor: f64, warnings: &mut Warnings) -> f64 {
    /// Drivers take one model's range step for another's, or one unit for another.
    const USUAL: [f64; 10] = [0.1, 0.2, 0.25, 0.4, 0.5, 2.0, 2.5, 4.0, 5.0, 10.0];
    let usual = USUAL.into_iter().find(|usual| (0.9..1.11).contains(&(factor / usual)));
    let (Some(usual), PointUnit::Auto) = (usual, rig.given.point_unit) else {
        let text = format!(
            "the accelerometer feels {factor:.2} times the motion that the scans show. Either the scale of the \
             ranges is wrong (point_unit), or that of the accelerometer"
        );
        warnings.doubt(WarningCode::PointUnits, &text);
        return 1.0;
    };
    let metres = f64::from(rig.hypothesis.point_unit.metres()) * usual;
    let is_unit = |unit: &PointUnit| (f64::from(unit.metres()) / metres - 1.0).abs() < 1e-3;
    match [PointUnit::M, PointUnit::Cm, PointUnit::Mm].into_iter().find(is_unit) {
        Some(unit) => rig.hypothesis.point_unit = unit,
        None => rig.hypothesis.correction.range = usual as f32,
    }
    usual
}

/// The factor on the beams' elevations under which the scans fit best; 1 unless that is clear. Wrong elevations
/// scale the pitch and roll that the scans show, so the gyro must bear the factor out too. And the best of many tracks
/// may be so by luck, so the factor must also hold with the IMU, and on later scans than it was chosen on.
fn best_elevation(rig: &Rig, messages: &Messages, survey: &Track, trials: &Trials) -> f32 {
    if turn_error(rig, messages, survey) < SOUND_TURN_ERROR {
        return 1.0;
    }
    let hypothesis = |elevation: f32| {
        let correction = PointCorrection { elevation, ..rig.hypothesis.correction };
        Hypothesis { correction, ..rig.hypothesis }
    };
    let (first, last) = (trials.shortened(BEAM_TRIAL_SCANS), trials.last(BEAM_TRIAL_SCANS));
    let track = |elevation: f32| first.track(&rig.with(hypothesis(elevation)).without_imu(), QUICK);
    let stated = track(1.0);
    let (mut best, mut best_track) = (1.0, stated.clone());
    for step in ELEVATION_STEPS {
        for (elevation, other) in both([best * step, best / step], |it| (it, track(it))) {
            if other.fit() > best_track.fit() {
                best = elevation;
                best_track = other;
            }
        }
        if best == 1.0 {
            return 1.0;
        }
    }
    let fits_better = best_track.fit() > CLEARLY_BETTER * stated.fit();
    let turns_better = turn_error(rig, messages, &best_track) < turn_error(rig, messages, &stated) / 2.0;
    let is_confirmed = |trials: &Trials| {
        let [of_best, of_stated] =
            both([best, 1.0], |it| trials.track(&rig.with(hypothesis(it)), QUICK).fit());
        of_best > CLEARLY_BETTER * of_stated
    };
    if fits_better && turns_better && is_confirmed(&first) && is_confirmed(&last) { best } else { 1.0 }
}

/// What is left between the gyro's turns and the track's, once the offset and the mounting are fitted, rad.
fn turn_error(rig: &Rig, messages: &Messages, track: &Track) -> f64 {
    let offsets = prior(rig).offsets(&rig.given);
    match calibration::fit(track, &imu_near(rig, messages, track, &offsets), &offsets) {
        Finding::Fitted(fit) => fit.error,
        Finding::Scaled(_) | Finding::Irreconcilable => f64::INFINITY,
        Finding::Nothing => 0.0,
    }
}

fn warnings_of(&PointCorrection { range, elevation }: &PointCorrection) -> Warnings {
    let mut warnings = Warnings::default();
    if range != 1.0 {
        let text = format!(
            "the scans agree with the accelerometer only at {range} times their scale, so the ranges were \
             multiplied by that. Check the sensor model in the driver"
        );
        warnings.note(WarningCode::PointUnits, &text);
    }
    if elevation != 1.0 {
        let text = format!(
            "the scans fit far better with the beams' elevations times {elevation:.2}, so that was used, but it is \
             only rough. The driver may have another model's beam angles"
        );
        warnings.doubt(WarningCode::BeamAngles, &text);
    }
    warnings
}
