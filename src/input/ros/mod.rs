//! What ROS messages hold. A cloud's points are left to `cloud`.

pub(super) mod aids;
pub(super) mod imu;
pub(super) mod tf;
mod wire;

pub(crate) use tf::{Tree, stamped_pose};
pub(super) use wire::{Encoding, Wire, text};

pub(super) const CLOUD: &str = "sensor_msgs/PointCloud2";
pub(super) const IMU: &str = "sensor_msgs/Imu";
pub(super) const TF: &str = "tf2_msgs/TFMessage";
pub(super) const FIX: &str = "sensor_msgs/NavSatFix";
pub(super) const ODOMETRY: &str = "nav_msgs/Odometry";
