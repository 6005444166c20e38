//! Decodes the chosen topics' messages as they arrive.

use super::cloud::{Detail, Lidar};
use super::error::Fault;
use super::message::{Form, Message};
use super::ros::{self, Encoding};
use super::topics::Sensors;
use crate::geometry::{ImuSample, Scan, Timestamp};
use crate::warning::{WarningCode, Warnings};

pub(crate) enum Measurement {
    Scan(Scan),
    Imu(ImuSample),
}

pub(crate) struct Decoder {
    sensors: Sensors,
    detail: Detail,
    /// The latest, if the accelerometer has a topic of its own.
    accel: [f64; 3],
    pub warnings: Warnings,
}

impl Decoder {
    pub fn new(sensors: Sensors, detail: Detail) -> Self {
        Self { sensors, detail, accel: [0.0; 3], warnings: Warnings::default() }
    }

    /// Takes on the IMU of a later choice.
    pub fn adopt_imu(&mut self, later: Sensors) {
        self.sensors.imu = later.imu;
    }

    pub fn lidar_frame(&self) -> &str {
        &self.sensors.lidars[0].frame
    }

    pub fn reads(&self, topic: &str) -> bool {
        let imus =
            self.sensors.imu.iter().flat_map(|imu| [imu].into_iter().chain(imu.accelerometer.as_deref()));
        let lidars = self.sensors.lidars.iter();
        lidars.map(|it| &it.topic).chain(imus.map(|it| &it.topic)).any(|it| it.name == topic)
    }

    /// A malformed message is dropped, and counted in the warnings.
    pub fn decode(&mut self, topic: &str, arrival: Timestamp, mut bytes: &[u8]) -> Option<Measurement> {
        let message = Message { recorded: arrival, data: &mut bytes, form: Form::Serialised(Encoding::Cdr) };
        self.try_decode(topic, message).inspect_err(|_| self.drop_malformed(topic, arrival)).ok()?
    }

    pub fn drop_malformed(&mut self, topic: &str, arrival: Timestamp) {
        let text = format!("a malformed message on {topic} was dropped");
        self.warnings.at(WarningCode::BagDamaged, arrival, &text);
    }

    fn try_decode(&mut self, topic: &str, mut message: Message) -> Result<Option<Measurement>, Fault> {
        let frame = message.frame()?;
        let is_its = |lidar: &Lidar| {
            lidar.topic.name == topic && lidar.topic.frame.as_ref().is_none_or(|own| *own == frame)
        };
        if let Some(index) = self.sensors.lidars.iter().position(is_its) {
            let lidar = &mut self.sensors.lidars[index];
            let scan = lidar.decode_in_detail(
                &mut message,
                self.detail,
                &mut Default::default(),
                &mut self.warnings,
            )?;
            return Ok(Some(Measurement::Scan(Scan { lidar: index, ..scan })));
        }
        let Some(imu) = &self.sensors.imu else { return Ok(None) };
        if imu.accelerometer.as_ref().is_some_and(|it| it.topic.name == topic) {
            self.accel = imu.units.to_si(ros::imu::parse(&mut message)?).accel;
        } else if imu.topic.name == topic {
            let sample = imu.decode(message, &mut self.warnings)?;
            let accel = if imu.accelerometer.is_some() { self.accel } else { sample.accel };
            return Ok(Some(Measurement::Imu(ImuSample { accel, ..sample })));
        }
        Ok(None)
    }
}
