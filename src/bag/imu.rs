//! `sensor_msgs/Imu`, and the units that its driver really uses.

use std::sync::Arc;

use nalgebra::Vector3;

use super::container::{Cursor, Message, Storage, Topic};
use super::error::{BagError, Fault};
use super::statistics::quantile;
use super::stream::{Stamps, Stream};
use crate::geometry::ImuSample;
use crate::settings::{AccelUnit, GyroUnit, Settings};
use crate::warning::{WarningCode, Warnings};

/// Standard gravity, m/s².
const G: f64 = 9.80665;
const FIRST_MESSAGES: usize = 64;
/// Units are judged at this many places through the bag, since it may start at rest.
const PLACES: usize = 24;
/// No rig turns this many rad/s for a sixth of the time, but any that moves turns this many degrees.
const FAST_TURN: f64 = 8.0;
const FAST_SHARE: f64 = 1.0 / 6.0;

/// All that is known of an IMU topic before it is read.
#[derive(Debug, Clone)]
pub(super) struct Imu {
    pub topic: Topic,
    pub stream: Stream,
    pub frame: String,
    /// Never `Auto`.
    pub accel_unit: AccelUnit,
    pub gyro_unit: GyroUnit,
    pub has_gravity: bool,
}

pub(super) fn is_imu(topic: &Topic) -> bool {
    topic.plain_kind() == "sensor_msgs/Imu"
}

/// The sample in the driver's own units.
fn parse(message: &mut Message) -> Result<ImuSample, Fault> {
    let mut wire = message.whole()?;
    let (time, _orientation, _covariance) = (wire.header()?.stamp, wire.f64s::<4>()?, wire.f64s::<9>()?);
    let (gyro, _covariance, accel) = (wire.f64s()?, wire.f64s::<9>()?, wire.f64s()?);
    Ok(ImuSample { time, accel, gyro })
}

impl Imu {
    /// `None` if the topic holds no readings: nothing but zeros, NaN or damage.
    pub fn probe(
        storage: &Arc<Storage>,
        topic: &Topic,
        settings: &Settings,
    ) -> Result<Option<Self>, BagError> {
        let (mut cursor, mut stamps) = (Cursor::probe(storage, topic), Stamps::default());
        let (mut frame, mut first, mut early, mut samples) = (None, None, Vec::new(), Vec::new());
        for _ in 0..FIRST_MESSAGES {
            let read = cursor.next(|mut message| {
                let sample = parse(&mut message)?;
                stamps.add(sample.time, message.recorded);
                first.get_or_insert(message.recorded);
                frame = Some(message.header()?.frame());
                Ok(sample)
            });
            early.extend(read.transpose()?);
        }
        let (Some(first), Some((_, last))) = (first, storage.span(topic)) else { return Ok(None) };
        let stream = stamps.stream(topic);
        // One wild record time must not stretch the search.
        let length = last.since(first).min(2.0 * stream.period * topic.count as f64);
        for place in 1..PLACES {
            cursor.skip_to(first.plus(length * place as f64 / PLACES as f64));
            samples.extend(cursor.next(|mut message| parse(&mut message)).transpose()?);
        }
        samples.extend(early.iter().step_by(if samples.len() < PLACES / 2 { 1 } else { FIRST_MESSAGES }));
        samples.retain(|sample| {
            let values = || sample.accel.iter().chain(&sample.gyro);
            values().all(|value| value.is_finite()) && values().any(|&value| value != 0.0)
        });
        let norms = |reading: fn(&ImuSample) -> [f64; 3], share| {
            quantile(samples.iter().map(|sample| Vector3::from(reading(sample)).norm()), share)
        };
        let accels = [0.25, 0.5, 0.75].map(|share| norms(|sample| sample.accel, share));
        let ([Some(low), Some(median), Some(high)], Some(fast)) =
            (accels, norms(|it| it.gyro, 1.0 - FAST_SHARE))
        else {
            return Ok(None);
        };
        // With gravity removed the norm can be near 1 too, but it varies, and its direction does not last.
        let direction =
            |sample: &ImuSample| Vector3::from(sample.accel).try_normalize(0.0).unwrap_or_default();
        let lasting = samples.iter().map(direction).sum::<Vector3<f64>>().norm() / samples.len() as f64;
        let in_g = (0.8..1.5).contains(&median) && (lasting > 0.7 || high - low < 0.2);
        let accel_unit = match settings.imu_accel_unit {
            AccelUnit::Auto if in_g => AccelUnit::G,
            AccelUnit::Auto => AccelUnit::Mps2,
            unit => unit,
        };
        let gyro_unit = match settings.imu_gyro_unit {
            GyroUnit::Auto if fast > FAST_TURN => GyroUnit::Deg,
            GyroUnit::Auto => GyroUnit::Rad,
            unit => unit,
        };
        let (topic, frame, has_gravity) =
            (topic.clone(), frame.unwrap_or_default(), in_g || median > G / 2.0);
        Ok(Some(Self { topic, stream, frame, accel_unit, gyro_unit, has_gravity }))
    }

    /// The sample in SI units.
    pub fn decode(&self, mut message: Message, warnings: &mut Warnings) -> Result<ImuSample, Fault> {
        let ImuSample { time: stamp, accel, gyro } = parse(&mut message)?;
        let time = self.stream.repaired(stamp, message.recorded);
        if time != stamp {
            let text =
                "IMU samples have a zero stamp, so their record time was used; fix the driver's stamps";
            warnings.at(WarningCode::BadStamp, time, text);
        }
        let accel = if self.accel_unit == AccelUnit::G { accel.map(|value| value * G) } else { accel };
        let gyro = if self.gyro_unit == GyroUnit::Deg { gyro.map(f64::to_radians) } else { gyro };
        Ok(ImuSample { time, accel, gyro })
    }

    pub fn describe_units(&self) -> String {
        let accel = if self.accel_unit == AccelUnit::G { "g" } else { "m/s²" };
        let gravity = if self.has_gravity { "" } else { " without gravity" };
        let gyro = if self.gyro_unit == GyroUnit::Deg { "deg/s" } else { "rad/s" };
        format!("{accel}{gravity} and {gyro} (override: imu_accel_unit, imu_gyro_unit)")
    }
}
