//! A thinned scan, with all that the other sensors say of its time.

use nalgebra::Vector3;

use super::noise::{ImuHalves, out_of_order};
use super::prior::Prior;
use super::thin_scan::ThinScan;
use crate::geometry::ImuMeasurement;

#[derive(Debug, Clone)]
pub(super) struct Frame {
    pub scan: ThinScan,
    /// The samples since the last scan; none if the IMU has a hole there.
    pub imu: Vec<ImuMeasurement>,
    pub has_accel: bool,
    /// Stuck, dead or absent.
    pub out_of_order: ImuHalves,
    /// Each source's mean velocity along the LiDAR's axes, m/s.
    pub wheels: Vec<Option<Vector3<f64>>>,
    pub prior: Option<Prior>,
}

impl Frame {
    pub fn new(scan: ThinScan, mut imu: Vec<ImuMeasurement>, uses_accelerometer: bool) -> Self {
        let out_of_order = out_of_order(&imu);
        // An accelerometer alone is of no use.
        if out_of_order.gyro {
            imu.clear();
        }
        let has_accel = uses_accelerometer && !imu.is_empty() && !out_of_order.accelerometer;
        Self { scan, imu, has_accel, out_of_order, wheels: Vec::new(), prior: None }
    }
}
