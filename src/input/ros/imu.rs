//! `sensor_msgs/Imu`.

use crate::geometry::ImuSample;
use crate::input::error::Fault;
use crate::input::message::{Form, Message};

/// The sample in the driver's own units.
pub(in crate::input) fn parse(message: &mut Message) -> Result<ImuSample, Fault> {
    if let Form::Sample(sample, _) = message.form {
        return Ok(*sample);
    }
    let mut wire = message.whole()?;
    let time = wire.header()?.stamp;
    let _orientation_and_covariance = wire.f64s::<13>()?;
    let mut part = || {
        let reading = wire.f64s()?;
        let covariance = wire.f64s::<9>()?;
        // REP 145's mark of a quantity that the sensor does not give.
        Ok::<_, Fault>(if covariance[0] == -1.0 { [0.0; 3] } else { reading })
    };
    let gyro = part()?;
    let accel = part()?;
    Ok(ImuSample { time, accel, gyro })
}
