//! Judges the track as it is made: what each scan says of the sensors, the scene, and the verdict.

use nalgebra::{Matrix3, Vector3};

use super::align::Fit;
use super::noise::{out_of_order, saturation};
use super::state::POSITION;
use super::tracker::{Frame, Tracked, Tracker};
use crate::geometry::Eigen;
use crate::warning::Verdict::{Doubtful, Good, Lost};
use crate::warning::WarningCode::*;
use crate::warning::Warnings;

/// A position that is less certain than this rests on too little, m.
const DOUBTFUL_DEVIATION: f64 = 0.1;
/// So does one where this share of the points that face its weakest direction are outliers. Passers-by make a third.
const DOUBTFUL_DISAGREEMENT: f64 = 0.42;
/// An IMU bridges this many scans in a row that do not fit without harm.
const HARMLESS_FAILURES: usize = 3;
/// The scans' corrections to the IMU's velocity are summed over about this many seconds. Noise cancels in that
/// sum, so if it passes this many m/s, the two sensors disagree about the motion.
const CORRECTION_SECONDS: f64 = 2.0;
const MOST_CORRECTION: f64 = 0.5;
/// Where no surface faces the way, the filter still takes the noise of the others for information. So the drift is
/// reckoned apart, from an accelerometer's error of this many m/s², while the rig moves faster than these m/s.
const UNOBSERVED_ACCELERATION: f64 = 0.008;
const UNOBSERVED_SPEED: f64 = 0.1;
/// Such a stretch is a lift's if it lasts this many seconds, and has this cosine with the vertical.
const LIFT: (f64, f64) = (1.0, 0.8);
/// An IMU feels only changes of speed. So the first speed is a guess, if after the first of these many seconds the
/// scene has held every direction for less than the second.
const UNSEEN_START: (f64, f64) = (3.0, 1.0);

/// A scan that does not fit shows a cover if its mean range is under these metres, and this share of the last.
const COVER_RANGE: (f64, f64) = (2.0, 0.3);

#[derive(Debug, Default)]
pub(super) struct Monitor {
    pub warnings: Warnings,
    /// The scans have contradicted the IMU.
    pub imu_is_suspect: bool,
    /// Scans in a row that did not fit.
    pub failed_scans: usize,
    /// The covariance of the position error that the map has taken in, and that the filter no longer sees, m².
    pub map_drift: Matrix3<f64>,
    /// Of the position, when the last keyframe was added.
    keyframe_covariance: Matrix3<f64>,
    /// How long the rig has moved along a direction that no surface faces.
    unobserved_seconds: f64,
    /// How long the scene has held every direction.
    observed_seconds: f64,
    /// m/s, in the world's frame.
    velocity_corrections: Vector3<f64>,
    seconds: f64,
    /// The mean range of the last scan that fitted, m.
    last_range: f64,
}

impl Monitor {
    pub fn add(&mut self, frame: &Frame, tracked: &Tracked, tracker: &Tracker) {
        // A cover too wide to be told from a small room by itself, which came all at once.
        let range = frame.scan.mean_range;
        if !tracked.trusted && range < COVER_RANGE.0.min(COVER_RANGE.1 * self.last_range) {
            let text = "scans show nothing but something close by, so their poses are predictions: the LiDAR was covered";
            let verdict = if frame.has_accel() { Good } else { Doubtful };
            return self.warnings.judge(
                verdict,
                LidarBlocked,
                Some((frame.scan.start, frame.scan.end)),
                text,
            );
        }
        (self.failed_scans, self.last_range) =
            if tracked.trusted { (0, range) } else { (self.failed_scans + 1, self.last_range) };
        let covariance = tracker.covariance.fixed_view::<3, 3>(POSITION, POSITION).into_owned();
        if tracked.keyframe_points.is_some() {
            self.add_drift(covariance);
        }
        let (has_imu, span) = (!frame.imu.is_empty(), Some((frame.scan.start, frame.scan.end)));
        let is_degenerate = tracked.fit.is_some_and(|fit| fit.is_degenerate());
        let unobserved = self.add_unobserved_drift(frame, tracked, tracker);
        let is_uncertain = Eigen::of(&covariance).values[2].max(unobserved).sqrt() > DOUBTFUL_DEVIATION;
        let is_vertical =
            |up: Vector3<f64>| tracked.fit.is_some_and(|fit| fit.weakest.dot(&up).abs() > LIFT.1);
        let is_lift = self.unobserved_seconds > LIFT.0 && tracker.state.up().is_some_and(is_vertical);
        let is_bridged = frame.has_accel() && self.failed_scans <= HARMLESS_FAILURES;
        let is_contradicted = self.is_contradicted(frame, tracked);
        self.imu_is_suspect |= is_contradicted;
        self.observed_seconds += if is_degenerate { 0.0 } else { frame.scan.end.since(frame.scan.start) };
        let is_speed_guessed = self.seconds > UNSEEN_START.0 && self.observed_seconds < UNSEEN_START.1;
        let mut report = |happened: bool, verdict, code, text| {
            happened.then(|| self.warnings.judge(verdict, code, span, text));
        };
        report(
            !tracked.trusted && is_bridged,
            Good,
            TrackingLost,
            "scans did not fit the map, and the IMU gave their poses",
        );
        report(
            !tracked.trusted && !is_bridged,
            Doubtful,
            TrackingLost,
            "scans did not fit the map, so their poses are predictions",
        );
        report(
            tracked.is_ambiguous,
            Doubtful,
            TrackingLost,
            "the place had to be searched for, and the match that was found is not sure",
        );
        report(
            tracked.lidar_only && has_imu,
            Good,
            ImuGap,
            "scans did not fit where the IMU put them, and were registered LiDAR-only",
        );
        report(
            is_degenerate,
            Good,
            WeakGeometry,
            "few surfaces face one direction, so the position may drift along it",
        );
        report(
            tracked.trusted && is_uncertain,
            Doubtful,
            WeakGeometry,
            "the scene and the IMU left the position uncertain by over 0.1 m",
        );
        report(
            is_speed_guessed,
            Doubtful,
            WeakGeometry,
            "few surfaces have faced one direction since the start, so the speed along it is a guess",
        );
        report(
            is_lift,
            Doubtful,
            WeakGeometry,
            "the scene stood still while the IMU rose or fell, as in a lift. The height rests on the IMU alone",
        );
        report(
            is_contradicted,
            Doubtful,
            ImuFaulty,
            "the IMU felt a motion that the scans do not show. A lift or a vehicle around the rig would do that, \
             and so would a faulty accelerometer",
        );
        report(
            tracker.locator.facing.disagreement() > DOUBTFUL_DISAGREEMENT,
            Doubtful,
            WeakGeometry,
            "many of the surfaces that face one direction do not fit. Either they move, or the position slides along it",
        );
        report(
            has_imu && !frame.has_accel(),
            Good,
            ImuFaulty,
            "the accelerometer is stuck, dead or absent, so only the gyro was used",
        );
        report(
            frame.has_accel() && saturation(&frame.imu).contains(&true),
            Good,
            ImuUnits,
            "the IMU reached the end of its range or froze, so the LiDAR took over",
        );
        if frame.has_accel() && tracker.state.up().is_none() {
            let text = "the accelerometer reads no gravity, so the world's z is the LiDAR's first. Record the raw topic";
            self.warnings.note(ImuNoGravity, text);
        }
    }

    /// Takes the samples out of a frame whose gyro is out of order. An accelerometer alone is of no use.
    pub fn screen(&mut self, frame: &mut Frame) {
        if out_of_order(&frame.imu)[1] {
            let text = "the gyro is stuck, dead or absent, so scans were registered LiDAR-only";
            self.warnings.during(ImuFaulty, frame.scan.start, frame.scan.end, text);
            frame.imu.clear();
        }
    }

    /// The map is given up at `frame`, and a new one is begun.
    pub fn lose_track(&mut self, frame: &Frame) {
        let text = "the map was not found again, and a new one was begun. The poses before that can be used, \
                    and so can those after it, but not together";
        self.warnings.judge(Lost, TrackingLost, Some((frame.scan.start, frame.scan.start)), text);
    }

    /// When the filter grows surer by matching what it mapped while it was unsure, the error has only moved into the map.
    fn add_drift(&mut self, covariance: Matrix3<f64>) {
        let Eigen { values, vectors } = Eigen::of(&self.keyframe_covariance);
        let fall = values[2] - vectors[2].dot(&(covariance * vectors[2]));
        self.map_drift += vectors[2] * vectors[2].transpose() * fall.max(0.0);
        self.keyframe_covariance = covariance;
    }

    /// The variance that the stretch without a facing surface has added so far, m².
    fn add_unobserved_drift(&mut self, frame: &Frame, tracked: &Tracked, tracker: &Tracker) -> f64 {
        let variance = |seconds: f64| (0.5 * UNOBSERVED_ACCELERATION * seconds * seconds).powi(2);
        let is_moving = |fit: &Fit| tracker.state.velocity.dot(&fit.weakest).abs() > UNOBSERVED_SPEED;
        match tracked.fit.filter(|fit| fit.is_degenerate() && fit.facing.inliers() == 0.0 && is_moving(fit)) {
            Some(Fit { weakest, .. }) => {
                let before = variance(self.unobserved_seconds);
                self.unobserved_seconds += frame.scan.end.since(frame.scan.start);
                self.map_drift +=
                    weakest * weakest.transpose() * (variance(self.unobserved_seconds) - before);
            }
            // One stray match does not end the stretch.
            None => self.unobserved_seconds *= 0.8,
        }
        variance(self.unobserved_seconds)
    }

    fn is_contradicted(&mut self, frame: &Frame, tracked: &Tracked) -> bool {
        let seconds =
            frame.imu.last().zip(frame.imu.first()).map_or(0.0, |(last, first)| last.time.since(first.time));
        let has_felt = frame.has_accel() && !tracked.lidar_only && !saturation(&frame.imu).contains(&true);
        let correction = tracked.fit.filter(|_| has_felt).map(|fit| fit.innovation.0);
        self.velocity_corrections *= (-seconds / CORRECTION_SECONDS).exp();
        // At first the corrections are those of the guess.
        self.seconds += seconds;
        if self.seconds > CORRECTION_SECONDS {
            self.velocity_corrections += correction.unwrap_or_default();
        }
        self.velocity_corrections.norm() > MOST_CORRECTION
    }
}
