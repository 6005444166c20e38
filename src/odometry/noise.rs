//! The process noise, estimated from the data: real units vibrate, saturate and are badly timed.

use nalgebra::Vector6;

use super::fit::Fit;
use super::imu::reading;
use super::state::State;
use crate::geometry::ImuMeasurement;

/// The best that a MEMS unit does: m/s²/√Hz and rad/s/√Hz.
const ACCEL_FLOOR: f64 = 2e-3;
const GYRO_FLOOR: f64 = 1e-4;
/// Scale and axis errors, as noise that grows with the angular rate, √s.
const GYRO_SCALE: f64 = 2e-3;
/// Measured noise is counted this many times, as it is seldom white.
const MARGIN: f64 = 2.0;
/// The weight of the gyro's innovations as evidence of noise, in variance.
const GYRO_INNOVATION_WEIGHT: f64 = 2.0;
/// Without an IMU, the velocity and the angular rate may wander at least this much in a second: m/s and rad/s.
const LEAST_VELOCITY_WALK: f64 = 0.25;
const LEAST_RATE_WALK: f64 = 0.3;
/// Beyond that, they may wander this many times as much as they have lately, in variance. The filter shows less
/// change than there was, as it smooths a walker's bob or a drone's swerve.
const VELOCITY_CHANGE_WEIGHT: f64 = 2.0;
const RATE_CHANGE_WEIGHT: f64 = 1.5;
/// Each scan's share in the running estimates.
const LEARNING_RATE: f64 = 0.1;
/// Assumed while there are too few samples to measure any.
const UNMEASURED: Noise = Noise { linear: 1e-2, angular: 1e-4 };
/// While a sensor is at the end of its range.
const SATURATED: Noise = Noise { linear: 4.0, angular: 0.1 };
/// No sensor's range is narrower than these, m/s² and rad/s.
const LEAST_ACCEL_RANGE: f64 = 15.0;
const LEAST_GYRO_RANGE: f64 = 0.5;

/// This many equal samples are a frozen IMU, if they claim a turn above this rate, rad/s.
const FROZEN_SAMPLES: usize = 9;
const FROZEN_RATE: f64 = 0.02;

/// The variance of one of these samples' angular rates, (rad/s)².
pub(super) fn gyro_variance(samples: &[ImuMeasurement]) -> f64 {
    let density = Noise::of(samples).unwrap_or(UNMEASURED).angular.max(GYRO_FLOOR * GYRO_FLOOR);
    let seconds =
        samples.first().zip(samples.last()).map_or(0.0, |(first, last)| last.time.since(first.time));
    density * samples.len().max(1) as f64 / seconds.max(0.01)
}

/// Power spectral densities of white noise.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Noise {
    /// (m/s²)²/Hz.
    pub linear: f64,
    /// (rad/s)²/Hz of a gyro, or (rad/s²)²/Hz of an angular acceleration.
    pub angular: f64,
}

impl Noise {
    /// The part of the readings that is too quick for their rate to follow: sensor noise, vibration, and
    /// on a slow IMU the motion itself. The second difference of white noise has six times its
    /// variance, and that of a smooth signal is near zero.
    fn of(samples: &[ImuMeasurement]) -> Option<Self> {
        let count = samples.len().checked_sub(2).filter(|&count| count > 0)?;
        let bend =
            |three: &[ImuMeasurement]| reading(&three[0]) - 2.0 * reading(&three[1]) + reading(&three[2]);
        let squares: Vector6<f64> = samples.windows(3).map(|three| bend(three).map(|x| x * x)).sum();
        let period = samples[count + 1].time.since(samples[0].time) / (count + 1) as f64;
        let density = squares * period / (6.0 * count as f64);
        Some(Self { linear: density.fixed_rows::<3>(0).mean(), angular: density.fixed_rows::<3>(3).mean() })
    }

    /// The noise whose integrals over three axes walk this far in `seconds`.
    fn walking(linear: f64, angular: f64, seconds: f64) -> Self {
        let density = |distance: f64| distance * distance / (3.0 * seconds.max(1e-3));
        Self { linear: density(linear), angular: density(angular) }
    }

    fn learn(&mut self, seen: Self) {
        self.linear += (seen.linear - self.linear) * LEARNING_RATE;
        self.angular += (seen.angular - self.angular) * LEARNING_RATE;
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct NoiseModel {
    /// From the readings themselves.
    measured: Option<Noise>,
    /// From the innovations: how much the scans had to correct the IMU.
    innovation: Noise,
    /// From how much the velocity and the angular rate change.
    motion: Noise,
}

impl NoiseModel {
    /// The noise of `samples`, taken while turning at `rate` rad/s.
    pub fn inertial(&mut self, samples: &[ImuMeasurement], rate: f64) -> Noise {
        if let Some(seen) = Noise::of(samples) {
            self.measured.get_or_insert(seen).learn(seen);
        }
        let measured = self.measured.unwrap_or(UNMEASURED);
        let accel = MARGIN * measured.linear + ACCEL_FLOOR.powi(2);
        let gyro = MARGIN * measured.angular + GYRO_FLOOR.powi(2) + (GYRO_SCALE * rate).powi(2);
        let saturated = saturation(samples);
        Noise {
            linear: if saturated.accelerometer {
                SATURATED.linear
            } else {
                accel.max(self.innovation.linear)
            },
            angular: if saturated.gyro {
                SATURATED.angular
            } else {
                gyro.max(GYRO_INNOVATION_WEIGHT * self.innovation.angular)
            },
        }
    }

    /// The process noise of the constant-velocity model.
    pub fn constant_velocity(&self) -> Noise {
        Noise {
            linear: LEAST_VELOCITY_WALK.powi(2) + VELOCITY_CHANGE_WEIGHT * self.motion.linear,
            angular: LEAST_RATE_WALK.powi(2) + RATE_CHANGE_WEIGHT * self.motion.angular,
        }
    }

    /// A scan with this `fit` has corrected `seconds` of IMU integration.
    pub fn update_from_innovation(&mut self, fit: &Fit, seconds: f64) {
        self.innovation.learn(Noise::walking(fit.velocity_correction.norm(), fit.turn_correction, seconds));
    }

    /// The state went from `before` to `after`.
    pub fn update_from_motion(&mut self, before: &State, after: &State) {
        let (speed, rate) = ((after.velocity - before.velocity).norm(), (after.rate - before.rate).norm());
        self.motion.learn(Noise::walking(speed, rate, after.time.since(before.time)));
    }
}

/// Whether something holds for each half of an IMU.
#[derive(Debug, Clone, Copy)]
pub(super) struct ImuHalves {
    pub accelerometer: bool,
    pub gyro: bool,
}

impl ImuHalves {
    pub fn either(self) -> bool {
        self.accelerometer || self.gyro
    }
}

/// Whether the accelerometer and the gyro hit their limits: one axis sticks at its largest value while
/// the others move on. A turning IMU whose every value sticks has frozen, which counts as both.
pub(super) fn saturation(samples: &[ImuMeasurement]) -> ImuHalves {
    let sticks = |values: fn(&ImuMeasurement) -> [f64; 3], least: f64| {
        let largest = samples.iter().flat_map(values).map(f64::abs).fold(least, f64::max);
        samples.windows(3).any(|three| {
            let [a, b, c] = [0, 1, 2].map(|i| values(&three[i]));
            a != b && b != c && (0..3).any(|i| a[i].abs() == largest && a[i] == b[i] && b[i] == c[i])
        })
    };
    let is_frozen = samples.windows(FROZEN_SAMPLES).any(|run| {
        run[0].gyro.iter().any(|rate| rate.abs() > FROZEN_RATE)
            && run.iter().all(|it| reading(it) == reading(&run[0]))
    });
    ImuHalves {
        accelerometer: is_frozen || sticks(|sample| sample.accel, LEAST_ACCEL_RANGE),
        gyro: is_frozen || sticks(|sample| sample.gyro, LEAST_GYRO_RANGE),
    }
}

/// Whether the accelerometer and the gyro are out of order: all of one reads exactly zero, or one axis stands still
/// while another changes at nearly every sample. A planar robot's gyro may rightly hold two axes at zero.
pub(super) fn out_of_order(samples: &[ImuMeasurement]) -> ImuHalves {
    let is_stuck = |values: fn(&ImuMeasurement) -> [f64; 3], zero_counts: bool| {
        let changes =
            |axis: usize| samples.array_windows().filter(|[a, b]| values(a)[axis] != values(b)[axis]).count();
        let stands = |axis: usize| changes(axis) == 0 && (zero_counts || values(&samples[0])[axis] != 0.0);
        samples.len() >= FROZEN_SAMPLES
            && (0..3).any(stands)
            && (0..3).any(|axis| 10 * changes(axis) >= 8 * samples.len())
    };
    let is_dead =
        |values: fn(&ImuMeasurement) -> [f64; 3]| samples.iter().all(|sample| values(sample) == [0.0; 3]);
    let is_accel_alive = samples.array_windows().any(|[a, b]| a.accel != b.accel);
    ImuHalves {
        accelerometer: !samples.is_empty() && (is_dead(|it| it.accel) || is_stuck(|it| it.accel, true)),
        gyro: (is_dead(|it| it.gyro) && is_accel_alive)
            || (is_stuck(|it| it.gyro, false) && !saturation(samples).gyro),
    }
}
