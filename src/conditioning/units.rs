//! The units and the signs that drivers really use.

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use crate::geometry::{ImuMeasurement, ImuSample, STANDARD_GRAVITY, quantile};

/// No rig turns this many rad/s for a sixth of the time, but any that moves turns this many degrees.
const FAST_TURN: f64 = 8.0;
const FAST_SHARE: f64 = 1.0 / 6.0;
/// The accelerometer is averaged over these seconds.
const SHAKE_SPAN: f64 = 0.1;

/// The accelerometer's unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AccelUnit {
    /// Found from the data.
    Auto,
    /// m/s².
    Mps2,
    /// Multiples of gravity.
    G,
}

/// The gyro's unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum GyroUnit {
    /// Found from the data.
    Auto,
    /// Radians a second.
    Rad,
    /// Degrees a second.
    Deg,
}

/// Neither unit is `Auto`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ImuUnits {
    pub accel: AccelUnit,
    pub gyro: GyroUnit,
    #[cfg_attr(not(feature = "bag"), expect(dead_code, reason = "it serves only to choose a topic"))]
    pub has_gravity: bool,
}

impl ImuUnits {
    /// Finds each unit that is `Auto`. `None` if the samples hold no readings: nothing but zeros or NaN.
    pub fn detect(mut samples: Vec<ImuSample>, accel: AccelUnit, gyro: GyroUnit) -> Option<Self> {
        samples.retain(|sample| {
            let values = || sample.accel.iter().chain(&sample.gyro);
            values().all(|value| value.is_finite()) && values().any(|&value| value != 0.0)
        });
        let norms = |vectors: &[Vector3<f64>], share| quantile(vectors.iter().map(Vector3::norm), share);
        let fast = norms(&Vec::from_iter(samples.iter().map(|sample| sample.gyro.into())), 1.0 - FAST_SHARE)?;
        // Rotors shake an accelerometer by several g, which cancels in a short mean.
        let span_of = |sample: &ImuSample| (sample.time.seconds() / SHAKE_SPAN).floor();
        let mean = |span: &[ImuSample]| {
            span.iter().map(|it| Vector3::from(it.accel)).sum::<Vector3<f64>>() / span.len() as f64
        };
        let forces = Vec::from_iter(samples.chunk_by(|a, b| span_of(a) == span_of(b)).map(mean));
        let [low, median, high] = [norms(&forces, 0.25)?, norms(&forces, 0.5)?, norms(&forces, 0.75)?];
        // With gravity removed the norm can be near 1 too, but it varies, and its direction does not last.
        let directions = forces.iter().map(|force| force.try_normalize(0.0).unwrap_or_default());
        let lasting = directions.sum::<Vector3<f64>>().norm() / forces.len() as f64;
        let in_g = (0.8..1.5).contains(&median) && (lasting > 0.7 || high - low < 0.2);
        let accel = match accel {
            AccelUnit::Auto if in_g => AccelUnit::G,
            AccelUnit::Auto => AccelUnit::Mps2,
            unit => unit,
        };
        let gyro = match gyro {
            GyroUnit::Auto if fast > FAST_TURN => GyroUnit::Deg,
            GyroUnit::Auto => GyroUnit::Rad,
            unit => unit,
        };
        Some(Self { accel, gyro, has_gravity: in_g || median > STANDARD_GRAVITY / 2.0 })
    }

    pub fn to_si(self, ImuSample { time, accel, gyro }: ImuSample) -> ImuSample {
        let accel =
            if self.accel == AccelUnit::G { accel.map(|value| value * STANDARD_GRAVITY) } else { accel };
        let gyro = if self.gyro == GyroUnit::Deg { gyro.map(f64::to_radians) } else { gyro };
        ImuSample { time, accel, gyro }
    }
}

/// What each of the IMU's axes is multiplied by: 1, or -1 if it is negated.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct ImuSigns {
    pub accel: [f64; 3],
    pub gyro: [f64; 3],
}

impl Default for ImuSigns {
    fn default() -> Self {
        Self { accel: [1.0; 3], gyro: [1.0; 3] }
    }
}

impl ImuSigns {
    pub fn apply(&self, ImuMeasurement { time, accel, gyro }: ImuMeasurement) -> ImuMeasurement {
        let signed =
            |values: [f64; 3], signs: [f64; 3]| std::array::from_fn(|axis| values[axis] * signs[axis]);
        ImuMeasurement { time, accel: signed(accel, self.accel), gyro: signed(gyro, self.gyro) }
    }
}

/// The unit of the points' coordinates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PointUnit {
    /// Found from the data.
    Auto,
    /// Metres.
    M,
    /// Centimetres.
    Cm,
    /// Millimetres.
    Mm,
}

impl PointUnit {
    /// This unit or, if it is `Auto`, the one that makes the `points` a likely scene.
    pub(crate) fn or_detect(self, points: impl Iterator<Item = [f32; 3]>) -> Self {
        let ranges =
            points.map(|point| Vector3::from(point).cast::<f64>().norm()).filter(|&range| range > 0.0);
        match (self, quantile(ranges, 0.5)) {
            // A LiDAR's median range is from 1.5 m, in a stairwell, to 20 m on an open road.
            (Self::Auto, Some(2000.0..)) => Self::Mm,
            (Self::Auto, Some(150.0..)) => Self::Cm,
            (Self::Auto, _) => Self::M,
            (unit, _) => unit,
        }
    }

    pub(crate) fn metres(self) -> f32 {
        match self {
            Self::Auto | Self::M => 1.0,
            Self::Cm => 0.01,
            Self::Mm => 0.001,
        }
    }
}
