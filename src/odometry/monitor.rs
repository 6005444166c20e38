//! Judges the track as it is made: what each scan says of the sensors, the scene, and the verdict.

use nalgebra::Vector3;

use super::carrier::REACH;
use super::drift::Drift;
use super::noise::saturation;
use super::tracker::{Frame, Tracked, Tracker};
use super::wheels::WheelUse;
use crate::geometry::SteadyTime;
use crate::warning::Verdict::{self, Doubtful, Good, Lost};
use crate::warning::WarningCode::{self, *};
use crate::warning::Warnings;

/// A sign of trouble that the next scans settle within this many seconds leaves the run good.
const MOMENT: f64 = 0.5;
/// Wheels that disagree for this many seconds slip. A bump is shorter.
const SLIP_SECONDS: f64 = 0.35;
/// A position that the scans dispute for this many seconds is lost.
const LOST_AFTER: f64 = 5.0;
/// A position rests on too little if it is less certain than these metres. An accelerometer keeps such errors from
/// adding up, so with one it must also exceed this share of the scene's range.
const DOUBTFUL_DEVIATION: f64 = 0.1;
const DOUBTFUL_SHARE_OF_RANGE: f64 = 0.006;
/// So does one where this share of the points that face its weakest direction are outliers. Passers-by make a third.
const DOUBTFUL_DISAGREEMENT: f64 = 0.42;
/// An IMU bridges this many scans in a row that do not fit without harm.
const HARMLESS_FAILURES: usize = 3;
/// The scans' corrections to the IMU's velocity are summed over about this many seconds. Noise cancels in that
/// sum, so if it passes this many m/s, the two sensors disagree about the motion.
const CORRECTION_SECONDS: f64 = 2.0;
const MOST_CORRECTION: f64 = 0.5;
/// A stretch that no surface faces is a lift's if it lasts this many seconds, and has this cosine with the vertical.
const LIFT_SECONDS: f64 = 1.0;
const LIFT_COSINE: f64 = 0.8;
/// An IMU feels only changes of speed. So the first speed is a guess if, after the first of these many seconds, the
/// scene has held every direction for less than the second.
const START_SECONDS: f64 = 3.0;
const LEAST_HELD_SECONDS: f64 = 1.0;
/// A scan that does not fit shows a cover if it is within the rig's reach, and under this share of the last one's range.
const COVERED_RANGE: f64 = 0.3;

/// For how long a sign of trouble has shown, less half of the time for which it has not, s.
#[derive(Debug, Default)]
struct Symptom(f64);

impl Symptom {
    /// Takes the next `seconds`. True if it has now lasted for `duration`.
    fn lasts(&mut self, is_present: bool, seconds: f64, duration: f64) -> bool {
        self.0 += if is_present { seconds } else { -seconds / 2.0 };
        self.0 = self.0.clamp(0.0, 2.0 * duration);
        is_present && self.0 > duration
    }
}

#[derive(Debug, Default)]
pub(super) struct Monitor {
    pub warnings: Warnings,
    pub drift: Drift,
    /// The scans have contradicted the IMU.
    pub imu_is_suspect: bool,
    /// The next scan begins a map, and a slower start fitted too.
    pub has_two_speeds: bool,
    /// Scans in a row that did not fit.
    pub failed_scans: usize,
    /// Of the scan in hand.
    pub verdict: Verdict,
    span: Option<(SteadyTime, SteadyTime)>,
    /// Since the start, and how many of them the scene has held every direction.
    seconds: f64,
    held_seconds: f64,
    /// m/s, in the world's frame.
    velocity_corrections: Vector3<f64>,
    /// The mean range of the last scan that fitted, m.
    last_range: f64,
    uncertainty: Symptom,
    contradiction: Symptom,
    dispute: Symptom,
    slip: Symptom,
}

impl Monitor {
    pub fn add(&mut self, frame: &Frame, tracked: &Tracked, tracker: &Tracker) {
        let seconds = frame.scan.end.since(self.span.map_or(frame.scan.start, |(_, end)| end));
        self.span = Some((frame.scan.start, frame.scan.end));
        self.verdict = Good;
        self.seconds += seconds;
        self.drift.add(tracked, tracker, seconds);
        self.judge_fit(frame, tracked);
        self.judge_geometry(tracked, tracker, seconds);
        self.judge_agreement(frame, tracked, seconds);
        self.note_imu_faults(frame, tracked, tracker);
        if self.slip.lasts(tracked.wheels == WheelUse::Slipped, seconds, SLIP_SECONDS) {
            self.report(Good, WheelSlip, "the wheels did not move as the robot did, and were left out");
        }
        if self.verdict != Good {
            self.drift.add_doubt(seconds);
        }
    }

    /// The map is given up at `frame`, and a new one is begun.
    pub fn lose_track(&mut self, frame: &Frame) {
        let text = "the map was not found again, and a new one was begun. The poses before that can be used, \
                    and so can those after it, but not together";
        self.warnings.judge(Lost, TrackingLost, (frame.scan.start, frame.scan.start), text);
        self.imu_is_suspect = false;
    }

    fn report(&mut self, verdict: Verdict, code: WarningCode, text: &str) {
        self.verdict = self.verdict.max(verdict);
        self.warnings.judge(verdict, code, self.span.unwrap_or_default(), text);
    }

    fn judge_fit(&mut self, frame: &Frame, tracked: &Tracked) {
        if std::mem::take(&mut self.has_two_speeds) {
            let text = "two speeds fit the start, since much of the scene moves. The faster one was taken";
            self.report(Doubtful, WeakGeometry, text);
        }
        if tracked.is_ambiguous {
            let text = "the place had to be searched for, and the match that was found is not sure";
            self.report(Doubtful, TrackingLost, text);
        }
        if tracked.trusted {
            self.failed_scans = 0;
            self.last_range = frame.scan.mean_range;
        } else if frame.scan.mean_range < f64::from(REACH).min(COVERED_RANGE * self.last_range) {
            let text = "scans show nothing but something close by, so their poses are predictions: the LiDAR was covered";
            self.report(if frame.has_accel { Good } else { Doubtful }, LidarBlocked, text);
        } else {
            self.failed_scans += 1;
            if frame.has_accel && self.failed_scans <= HARMLESS_FAILURES {
                self.report(Good, TrackingLost, "scans did not fit the map, and the IMU gave their poses");
            } else {
                self.report(
                    Doubtful,
                    TrackingLost,
                    "scans did not fit the map, so their poses are predictions",
                );
            }
        }
    }

    fn judge_geometry(&mut self, tracked: &Tracked, tracker: &Tracker, seconds: f64) {
        let Some(fit) = tracked.fit else { return };
        if fit.is_degenerate() {
            self.report(
                Good,
                WeakGeometry,
                "few surfaces face one direction, so the position may drift along it",
            );
        }
        if tracker.matcher.holds_every_direction(&fit) || matches!(tracked.wheels, WheelUse::Carried(_)) {
            self.held_seconds += seconds;
        }
        let allowance =
            if tracked.used_accelerometer { DOUBTFUL_SHARE_OF_RANGE * self.last_range } else { 0.0 };
        let limit = DOUBTFUL_DEVIATION.max(allowance);
        if self.uncertainty.lasts(self.drift.deviation() > limit, seconds.min(MOMENT / 2.0), MOMENT) {
            self.report(Doubtful, WeakGeometry, "the scene left the position uncertain by over 0.1 m");
        }
        if self.seconds > START_SECONDS && self.held_seconds < LEAST_HELD_SECONDS {
            let text =
                "few surfaces have faced one direction since the start, so the speed along it is a guess";
            self.report(Doubtful, WeakGeometry, text);
        }
        let is_vertical = tracker.state.up().is_some_and(|up| fit.weakest.dot(&up).abs() > LIFT_COSINE);
        if is_vertical && self.drift.unobserved_seconds > LIFT_SECONDS {
            let text = "the scene stood still while the IMU rose or fell, as in a lift. The height rests on the IMU alone";
            self.report(Doubtful, WeakGeometry, text);
        }
        let is_disputed = tracker.matcher.facing.disagreement() > DOUBTFUL_DISAGREEMENT;
        if self.dispute.lasts(is_disputed, seconds.min(MOMENT), LOST_AFTER) {
            let text = "the surfaces that face one direction have long stopped fitting. The poses before that can be used";
            self.report(Lost, WeakGeometry, text);
        } else if is_disputed {
            let text = "many of the surfaces that face one direction do not fit. Either they move, or the position slides along it";
            self.report(Doubtful, WeakGeometry, text);
        }
    }

    /// Between the accelerometer and the scans.
    fn judge_agreement(&mut self, frame: &Frame, tracked: &Tracked, seconds: f64) {
        self.velocity_corrections *= (-seconds / CORRECTION_SECONDS).exp();
        // At first the corrections are those of the guess.
        let is_settled = self.seconds > CORRECTION_SECONDS;
        let has_felt = tracked.used_accelerometer && !saturation(&frame.imu).contains(&true);
        if is_settled
            && has_felt
            && let Some(fit) = tracked.fit
        {
            self.velocity_corrections += fit.innovation.0;
        }
        let is_contradicted = has_felt && self.velocity_corrections.norm() > MOST_CORRECTION;
        self.imu_is_suspect |= is_contradicted;
        if self.contradiction.lasts(is_contradicted, seconds, MOMENT) {
            let text = "the IMU felt a motion that the scans do not show. A lift or a vehicle around the rig would do that, \
                        and so would a faulty accelerometer";
            self.report(Doubtful, ImuFaulty, text);
        }
    }

    /// What was repaired, and leaves the run good.
    fn note_imu_faults(&mut self, frame: &Frame, tracked: &Tracked, tracker: &Tracker) {
        if frame.out_of_order[1] {
            self.report(
                Good,
                ImuFaulty,
                "the gyro is stuck, dead or absent, so scans were registered LiDAR-only",
            );
        }
        if frame.imu.is_empty() {
            return;
        }
        if !tracker.trust.gyro.is_trusted() {
            self.report(Good, ImuFaulty, "the scans came to fit only without the IMU, so it was left out");
        } else if !tracker.trust.accelerometer.is_trusted() {
            self.report(
                Good,
                ImuFaulty,
                "the scans came to fit only without the accelerometer, so it was left out",
            );
        } else if tracked.lidar_only {
            self.report(
                Good,
                ImuGap,
                "scans did not fit where the IMU put them, and were registered LiDAR-only",
            );
        }
        if frame.out_of_order[0] {
            self.report(
                Good,
                ImuFaulty,
                "the accelerometer is stuck, dead or absent, so only the gyro was used",
            );
        }
        if frame.has_accel && saturation(&frame.imu).contains(&true) {
            self.report(
                Good,
                ImuUnits,
                "the IMU reached the end of its range or froze, so the LiDAR took over",
            );
        }
        if frame.has_accel && tracker.state.up().is_none() {
            let text = "the accelerometer reads no gravity, so the world's z is the LiDAR's first. Record the raw topic";
            self.warnings.note(ImuNoGravity, text);
        }
    }
}
