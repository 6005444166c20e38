//! An IMU's topic, and the units that its driver really uses.

use std::sync::Arc;

use crate::conditioning::ImuUnits;
use crate::geometry::ImuSample;
use crate::input::container::{Cursor, Storage, Topic};
use crate::input::error::{BagError, Fault};
use crate::input::message::Message;
use crate::input::ros::{self, imu::parse};
use crate::rig::{Stamps, Stream};
use crate::settings::Settings;
use crate::warning::{WarningCode, Warnings};

const FIRST_MESSAGES: usize = 64;
/// Units are judged at this many places through the bag, since it may start at rest.
const PLACES: usize = 24;

/// All that is known of an IMU topic before it is read.
#[derive(Clone)]
pub(in crate::input) struct Imu {
    pub topic: Topic,
    pub stream: Stream,
    pub frame: String,
    pub units: ImuUnits,
    pub has_accel: bool,
    pub has_gyro: bool,
    /// Where the accelerations come from, if they have a topic of their own.
    pub accelerometer: Option<Box<Imu>>,
}

pub(super) fn is_imu(topic: &Topic) -> bool {
    topic.plain_kind() == ros::IMU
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
                frame = Some(message.frame()?);
                Ok(sample)
            });
            early.extend(read.transpose()?);
        }
        let (Some(first), Some((_, last))) = (first, storage.span(topic)) else { return Ok(None) };
        let stream = stamps.stream(&topic.name, topic.count);
        // One wild record time must not stretch the search.
        let length = last.since(first).min(2.0 * stream.period * topic.count as f64);
        for place in 1..PLACES {
            cursor.skip_to(first.plus(length * place as f64 / PLACES as f64));
            samples.extend(cursor.next(|mut message| parse(&mut message)).transpose()?);
        }
        samples.extend(early.iter().step_by(if samples.len() < PLACES / 2 { 1 } else { FIRST_MESSAGES }));
        let has = |part: fn(&ImuSample) -> [f64; 3]| samples.iter().flat_map(part).any(f64::is_normal);
        let (has_accel, has_gyro) = (has(|sample| sample.accel), has(|sample| sample.gyro));
        let units = ImuUnits::detect(samples, settings.imu_accel_unit, settings.imu_gyro_unit);
        Ok(units.map(|units| Self {
            topic: topic.clone(),
            stream,
            frame: frame.unwrap_or_default(),
            units,
            has_accel,
            has_gyro,
            accelerometer: None,
        }))
    }

    pub fn pair_with(&mut self, accelerometer: &Self) {
        self.units = ImuUnits { gyro: self.units.gyro, ..accelerometer.units };
        self.accelerometer = Some(Box::new(accelerometer.clone()));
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
        Ok(self.units.to_si(ImuSample { time, accel, gyro }))
    }
}
