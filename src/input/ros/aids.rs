//! `sensor_msgs/NavSatFix` and `nav_msgs/Odometry`.

use nalgebra::Vector3;

use super::tf;
use super::wire::frame_name;
use crate::earth::Fix;
use crate::geometry::{Pose, Timestamp};
use crate::input::error::Fault;
use crate::input::message::Message;

/// The status of a fix with corrections from the ground, and what such a fix is taken to claim if it gives no covariance, m.
const CORRECTED: i8 = 2;
const CORRECTED_DEVIATION: [f64; 2] = [0.05, 0.1];

/// The message's frame, and its fix. A receiver that has none gives a place of NaN.
pub(in crate::input) fn parse_fix(message: &mut Message) -> Result<(String, Fix), Fault> {
    let mut wire = message.whole()?;
    let header = wire.header()?;
    let (status, _service) = (wire.u8()? as i8, wire.u16()?);
    let (place, covariance) = (wire.f64s()?, wire.f64s::<9>()?);
    let is_known = wire.u8()? != 0 && covariance[0] > 0.0;
    // Some drivers never set the status, which is then "unknown" (-2).
    let mut fix = Fix::new(header.stamp, if status == -1 { [f64::NAN; 3] } else { place });
    if is_known {
        fix.deviation = [covariance[0].midpoint(covariance[4]).sqrt(), covariance[8].sqrt()];
    } else if status == CORRECTED {
        fix.deviation = CORRECTED_DEVIATION;
    }
    Ok((header.frame(), fix))
}

#[derive(Debug, Clone)]
pub(in crate::input) struct OdometryMessage {
    pub stamp: Timestamp,
    pub child: String,
    /// `None` if the driver leaves it blank.
    pub pose: Option<Pose>,
    pub velocity: Vector3<f64>,
}

pub(in crate::input) fn parse_odometry(message: &mut Message) -> Result<OdometryMessage, Fault> {
    let mut wire = message.whole()?;
    let stamp = wire.header()?.stamp;
    let child = frame_name(wire.string()?);
    let pose = tf::pose(&mut wire)?;
    let _covariance = wire.f64s::<36>()?;
    Ok(OdometryMessage { stamp, child, pose, velocity: wire.f64s()?.into() })
}
