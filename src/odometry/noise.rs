//! How far to trust the IMU, learnt from the data: real units vibrate, saturate and are badly timed.

use nalgebra::Vector6;

use super::imu::reading;
use crate::geometry::ImuSample;

/// The best that a MEMS unit does: m/s²/√Hz and rad/s/√Hz.
const ACCEL_FLOOR: f64 = 2e-3;
const GYRO_FLOOR: f64 = 1e-4;
/// Scale and axis errors, as noise that grows with the angular rate, √s.
const GYRO_SCALE: f64 = 2e-3;
/// Measured noise is counted this many times, as it is seldom white.
const MARGIN: f64 = 2.0;
/// The weight of the scans' corrections as evidence of noise.
const GYRO_SURPRISE: f64 = 2.0;
const ACCEL_SURPRISE: f64 = 1.0;
/// Each scan's share in the running estimates.
const LEARNING_RATE: f64 = 0.1;
/// Assumed while there are too few samples to measure any.
const UNMEASURED: Noise = Noise { accel: 1e-2, gyro: 1e-4 };
/// While a sensor is at the end of its range.
const SATURATED: Noise = Noise { accel: 4.0, gyro: 0.1 };
/// No range is narrower than these, m/s² and rad/s.
const LEAST_RANGE: [f64; 2] = [15.0, 0.5];

/// Power spectral densities of white noise.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Noise {
    /// (m/s²)²/Hz.
    pub accel: f64,
    /// (rad/s)²/Hz.
    pub gyro: f64,
}

impl Noise {
    /// The part of the readings that is too quick for their rate to follow: sensor noise, vibration, and
    /// on a slow IMU the motion itself. The second difference of white noise has six times its
    /// variance, and that of a smooth signal is near zero.
    fn of(samples: &[ImuSample]) -> Option<Self> {
        let count = samples.len().checked_sub(2).filter(|&count| count > 0)?;
        let bend = |three: &[ImuSample]| reading(&three[0]) - 2.0 * reading(&three[1]) + reading(&three[2]);
        let squares: Vector6<f64> = samples.windows(3).map(|three| bend(three).map(|x| x * x)).sum();
        let period = samples[count + 1].time.since(samples[0].time) / (count + 1) as f64;
        let density = squares * period / (6.0 * count as f64);
        Some(Self { accel: density.fixed_rows::<3>(0).mean(), gyro: density.fixed_rows::<3>(3).mean() })
    }

    fn learn(&mut self, seen: Self) {
        self.accel += (seen.accel - self.accel) * LEARNING_RATE;
        self.gyro += (seen.gyro - self.gyro) * LEARNING_RATE;
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct NoiseModel {
    /// From the readings themselves.
    measured: Option<Noise>,
    /// From how much the scans had to correct the IMU.
    surprise: Noise,
}

impl NoiseModel {
    /// The noise of `samples`, taken while turning at `rate` rad/s.
    pub fn assess(&mut self, samples: &[ImuSample], rate: f64) -> Noise {
        if let Some(seen) = Noise::of(samples) {
            self.measured.get_or_insert(seen).learn(seen);
        }
        let measured = self.measured.unwrap_or(UNMEASURED);
        let accel = MARGIN * measured.accel + ACCEL_FLOOR.powi(2);
        let gyro = MARGIN * measured.gyro + GYRO_FLOOR.powi(2) + (GYRO_SCALE * rate).powi(2);
        let [accel_saturated, gyro_saturated] = saturation(samples);
        Noise {
            accel: if accel_saturated {
                SATURATED.accel
            } else {
                accel.max(ACCEL_SURPRISE * self.surprise.accel)
            },
            gyro: if gyro_saturated { SATURATED.gyro } else { gyro.max(GYRO_SURPRISE * self.surprise.gyro) },
        }
    }

    /// A scan corrected `seconds` of IMU integration by `turn` rad and `speed` m/s.
    pub fn learn(&mut self, turn: f64, speed: f64, seconds: f64) {
        self.surprise
            .learn(Noise { accel: speed * speed / (3.0 * seconds), gyro: turn * turn / (3.0 * seconds) });
    }
}

/// Whether the accelerometer and the gyro hit their limits: one axis sticks at its largest value while
/// the others move on.
pub(super) fn saturation(samples: &[ImuSample]) -> [bool; 2] {
    let sticks = |values: fn(&ImuSample) -> [f64; 3], least: f64| {
        let largest = samples.iter().flat_map(values).map(f64::abs).fold(least, f64::max);
        samples.windows(3).any(|three| {
            let [a, b, c] = [0, 1, 2].map(|i| values(&three[i]));
            a != b && b != c && (0..3).any(|i| a[i].abs() == largest && a[i] == b[i] && b[i] == c[i])
        })
    };
    [sticks(|sample| sample.accel, LEAST_RANGE[0]), sticks(|sample| sample.gyro, LEAST_RANGE[1])]
}
