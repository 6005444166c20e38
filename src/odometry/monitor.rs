//! Judges the track as it is made: what each scan says of the sensors and the scene, and the verdict.

use nalgebra::Vector3;

use super::budget::{Cause, ErrorBudget, Slips};
use super::carrier::REACH;
use super::frame::Frame;
use super::initialiser::{RIVAL_SPEED, SMALL_SPREAD, STILL_SPEED};
use super::noise::saturation;
use super::tracker::{Tracked, Tracker};
use super::wheels::WheelUse;
use crate::geometry::SteadyTime;
use crate::warning::Verdict::{self, Doubtful, Good, Lost};
use crate::warning::WarningCode::{self, *};
use crate::warning::Warnings;

/// A sign of trouble that the next scans settle within this many seconds leaves the run good.
const MOMENT: f64 = 0.5;
/// Wheels that disagree for this many seconds slip. A bump is shorter.
const SLIP_SECONDS: f64 = 0.35;
/// A track that may have slipped by this much is doubtful, m.
const DOUBTFUL_SLIP: f64 = 0.3;
/// A track is lost if its slip is also more than these metres, and this share of its length.
const LOST_SLIP: f64 = 3.0;
const LOST_SHARE: f64 = 0.25;
/// The position is disputed if this share of the points that face its weakest direction are outliers. Passers-by make a third.
const DISPUTED: f64 = 0.42;
/// While it is, the velocity may go wrong by this much, m/s².
const DISPUTED_ACCELERATION: f64 = 1.0;
/// The scans' corrections to the IMU's velocity are summed over about this many seconds. Noise cancels in that
/// sum, so if it passes this many m/s, the two sensors disagree about the motion.
const CORRECTION_SECONDS: f64 = 2.0;
const MOST_CORRECTION: f64 = 0.5;
/// The doubt between two starts that are far apart lessens by this much, m/s².
const RIVAL_FADING: f64 = 3.0;
/// An IMU feels only changes of speed. So the doubt between two starts stays, if after `START_SECONDS` the scene has
/// held every direction for less than `LEAST_HELD_SECONDS`.
const START_SECONDS: f64 = 2.0;
const LEAST_HELD_SECONDS: f64 = 0.5;
/// A LiDAR's own rings fit best for standing still, so every start may agree on that. It is doubted after this long, s.
const LONGEST_STANDSTILL: f64 = 4.0;
/// A handful of points can hold a direction to this by chance, m.
const CHANCE_DEVIATION: f64 = 0.025;
/// In a lift the open direction has this cosine with the vertical, and this share of the climb is in doubt.
const LIFT_COSINE: f64 = 0.8;
const LIFT_SHARE: f64 = 0.25;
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
    pub budget: ErrorBudget,
    /// The latest scans contradict the IMU.
    pub imu_is_suspect: bool,
    /// Scans in a row that did not fit.
    pub failed_scans: usize,
    /// The start and the end of the latest scan.
    span: Option<(SteadyTime, SteadyTime)>,
    /// The seconds since the map was begun, and those of them in which the scene or an aid held every direction.
    seconds: f64,
    held_seconds: f64,
    /// m/s, in the world's frame.
    velocity_corrections: Vector3<f64>,
    /// The mean range of the last scan that fitted, m.
    last_range: f64,
    /// The advice about `local_map_radius`, once that has hidden much of a doubtful scene.
    radius_advice: Option<String>,
    /// By how much the velocity differs of another start that fitted about as well, m/s.
    start_spread: f64,
    /// For how long the position has been disputed without a break.
    disputed_seconds: f64,
    last_slips: Slips,
    /// The greatest slip that has been judged, m.
    judged_slip: f64,
    growing_slip: Symptom,
    wheel_slip: Symptom,
}

impl Monitor {
    pub fn add(&mut self, frame: &Frame, tracked: &Tracked, tracker: &Tracker) {
        let seconds = frame.scan.end.since(self.span.map_or(frame.scan.start, |(_, end)| end));
        self.span = Some((frame.scan.start, frame.scan.end));
        self.seconds += seconds;
        let speed = tracker.state.velocity.norm();
        self.budget.add_step(&tracker.covariance, speed * seconds, tracked.keyframe_points.is_some());
        self.budget.add_slip(Cause::Rival, tracked.spread);
        if self.start_spread > SMALL_SPREAD {
            let speed_error = (self.start_spread - RIVAL_FADING * self.seconds).max(0.0);
            self.budget.add_slip(Cause::Rival, speed_error * seconds);
        }
        if let WheelUse::Carried(speed_error) = tracked.wheels {
            self.budget.add_wheel_error(speed_error * seconds);
        }
        self.disputed_seconds = if tracker.matcher.facing.disagreement() > DISPUTED {
            self.disputed_seconds + seconds
        } else {
            0.0
        };
        let speed_error = (DISPUTED_ACCELERATION * self.disputed_seconds).min(speed.max(1.0));
        self.budget.add_slip(Cause::Dispute, speed_error * seconds);
        self.doubt_open_direction(frame, tracked, tracker, seconds);
        self.note_fit(frame, tracked);
        self.compare_with_imu(frame, tracked, seconds);
        self.note_imu_faults(frame, tracked, tracker);
        if self.wheel_slip.lasts(tracked.wheels == WheelUse::Slipped, seconds, SLIP_SECONDS) {
            self.report(Good, WheelSlip, "the wheels did not move as the robot did, and were left out");
        }
        self.judge(frame, tracked, seconds);
    }

    /// A map is begun, by a start whose speed may be off by `spread` m/s.
    pub fn begin_map(&mut self, spread: f64) {
        self.start_spread = spread;
        self.seconds = 0.0;
        self.held_seconds = 0.0;
    }

    /// The map is given up at `frame`, and a new one is begun.
    pub fn lose_track(&mut self, frame: &Frame) {
        let text = "the map was not found again, and a new one was begun, so the poses before that and after it do not belong together";
        self.warnings.judge(Lost, TrackingLost, (frame.scan.start, frame.scan.start), text);
    }

    fn report(&mut self, verdict: Verdict, code: WarningCode, text: &str) {
        self.warnings.judge(verdict, code, self.span.unwrap_or_default(), text);
    }

    /// The verdict follows from the slip, and is given for the stretches in which that grows, with the cause that grows most.
    fn judge(&mut self, frame: &Frame, tracked: &Tracked, seconds: f64) {
        let slips = self.budget.slips();
        let last_slips = std::mem::replace(&mut self.last_slips, slips);
        let slip: f64 = slips.iter().sum();
        let growth = slip - last_slips.iter().sum::<f64>();
        let is_growing = growth > if slip > DOUBTFUL_SLIP { 0.0 } else { DOUBTFUL_SLIP * seconds };
        let is_lasting = self.growing_slip.lasts(is_growing, seconds.min(MOMENT / 2.0), MOMENT);
        if slip <= self.judged_slip.max(DOUBTFUL_SLIP) || !is_lasting && tracked.spread <= DOUBTFUL_SLIP {
            return;
        }
        let growth_of = |cause: &Cause| slips[*cause as usize] - last_slips[*cause as usize];
        let least = DOUBTFUL_SLIP.min(slip / Cause::ALL.len() as f64);
        let causes = Cause::ALL.into_iter().filter(|&cause| slips[cause as usize] >= least);
        let growing = causes.filter(|cause| growth_of(cause) > 0.0);
        let Some(cause) = growing.max_by(|a, b| growth_of(a).total_cmp(&growth_of(b))) else { return };
        self.judged_slip = slip;
        // Where only the IMU disagrees, or the speed is only unconfirmed, the track may well be held.
        let off_the_map = slip - slips[Cause::Contradiction as usize] - slips[Cause::GuessedSpeed as usize];
        let is_lost = tracked.trusted && off_the_map > LOST_SLIP.max(LOST_SHARE * self.budget.path);
        let verdict = if is_lost { Lost } else { Doubtful };
        if let Some(radius) = frame.scan.wanted_radius {
            let radius = (radius / 10.0).ceil() * 10.0;
            self.radius_advice.get_or_insert_with(|| {
                format!("`local_map_radius` hides what would hold the track: use {radius} or more")
            });
        }
        // A map that the radius has bent goes on disagreeing with the sensors, also where the scene is near.
        if let Some(text) = self.radius_advice.clone() {
            return self.report(verdict, WeakGeometry, &text);
        }
        let (code, text) = match cause {
            Cause::Unobserved if !tracked.trusted => {
                (TrackingLost, "no scan fitted the map, so the poses are predictions")
            }
            Cause::Unobserved => {
                (WeakGeometry, "too few surfaces face one direction to hold the position along it")
            }
            Cause::Dispute => {
                (WeakGeometry, "the surfaces that face one direction move, or the position slides along it")
            }
            Cause::Contradiction => (
                ImuFaulty,
                "the IMU felt a motion that the scans do not show, as in a lift or with a faulty accelerometer",
            ),
            Cause::GuessedSpeed => (
                WeakGeometry,
                "few surfaces have faced one direction since the start, so the speed is a guess",
            ),
            Cause::Rival => (WeakGeometry, "two speeds or two places fit the scans about equally well"),
        };
        self.report(verdict, code, text);
    }

    /// Two cases in which the filter is surer along an open direction than it should be.
    fn doubt_open_direction(&mut self, frame: &Frame, tracked: &Tracked, tracker: &Tracker, seconds: f64) {
        let Some(fit) = tracked.fit else { return };
        let weak_up = tracker.state.up().filter(|up| fit.weakest.dot(up).abs() > LIFT_COSINE);
        let is_held = fit.weakest_deviation < CHANCE_DEVIATION;
        let has_prior = frame.prior.is_some() && tracker.trust.prior.is_trusted();
        if is_held || has_prior || matches!(tracked.wheels, WheelUse::Carried(_)) {
            self.held_seconds += seconds;
        } else if let Some(up) = weak_up.filter(|_| !tracked.lidar_only) {
            let climb = tracker.state.velocity.dot(&up).abs() * seconds;
            self.budget.add_slip(Cause::Contradiction, if fit.is_open() { LIFT_SHARE * climb } else { 0.0 });
        } else if self.seconds > START_SECONDS && self.held_seconds < LEAST_HELD_SECONDS {
            let is_stuck = self.seconds > LONGEST_STANDSTILL && self.budget.path < STILL_SPEED * self.seconds;
            // Without an IMU the start's speed is not carried on, and the filter's covariance shows what is open.
            let carried_error = if tracked.lidar_only { 0.0 } else { self.start_spread };
            let speed_error = if is_stuck { RIVAL_SPEED } else { carried_error };
            self.budget.add_slip(Cause::GuessedSpeed, speed_error * seconds);
        }
    }

    fn note_fit(&mut self, frame: &Frame, tracked: &Tracked) {
        if let Some(fit) = tracked.fit {
            self.budget.residual = fit.residual;
            if fit.is_open() {
                self.report(
                    Good,
                    WeakGeometry,
                    "few surfaces face one direction, so the position may drift along it",
                );
            }
        }
        if tracked.trusted {
            self.failed_scans = 0;
            self.last_range = frame.scan.mean_range;
        } else if frame.scan.mean_range < f64::from(REACH).min(COVERED_RANGE * self.last_range) {
            let text = "scans show nothing but something close by, so their poses are predictions: the LiDAR was covered";
            self.report(Good, LidarBlocked, text);
        } else {
            self.failed_scans += usize::from(tracked.keyframe_points.is_none());
            self.report(Good, TrackingLost, "scans did not fit the map, so their poses are predictions");
        }
    }

    fn compare_with_imu(&mut self, frame: &Frame, tracked: &Tracked, seconds: f64) {
        self.imu_is_suspect = false;
        self.velocity_corrections *= (-seconds / CORRECTION_SECONDS).exp();
        // At first the corrections are those of the guess.
        let is_settled = self.seconds > CORRECTION_SECONDS;
        let has_felt = tracked.used_accelerometer && !saturation(&frame.imu).either();
        let Some(fit) = tracked.fit.filter(|_| is_settled && has_felt) else { return };
        self.velocity_corrections += fit.velocity_correction;
        let correction = self.velocity_corrections.norm();
        if correction > MOST_CORRECTION {
            // Where the scene or the map gives little, it is the scans that may be wrong.
            self.imu_is_suspect = !fit.is_open() && frame.scan.wanted_radius.is_none();
            self.budget.add_slip(Cause::Contradiction, MOST_CORRECTION * seconds);
        }
    }

    /// What was repaired, and leaves the run good.
    fn note_imu_faults(&mut self, frame: &Frame, tracked: &Tracked, tracker: &Tracker) {
        if frame.out_of_order.gyro {
            self.report(
                Good,
                ImuFaulty,
                "the gyro is stuck, dead or absent, so scans were registered LiDAR-only",
            );
        }
        if !tracker.trust.prior.is_trusted() {
            self.warnings.note(
                PriorUnused,
                "the scans did not fit where `prior_poses` put them, so those were left out",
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
        if frame.out_of_order.accelerometer {
            self.report(
                Good,
                ImuFaulty,
                "the accelerometer is stuck, dead or absent, so only the gyro was used",
            );
        }
        if frame.has_accel && saturation(&frame.imu).either() {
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
