//! What ROS messages hold. A cloud's points are left to `cloud`.

pub(super) mod aids;
pub(super) mod camera;
pub(super) mod imu;
pub(super) mod tf;
mod wire;

pub(crate) use tf::{StampedPose, Tree};
pub(super) use wire::{Encoding, Wire, text};

pub(super) const CLOUD: &str = "sensor_msgs/PointCloud2";
pub(super) const IMU: &str = "sensor_msgs/Imu";
pub(super) const TF: &str = "tf2_msgs/TFMessage";
pub(super) const FIX: &str = "sensor_msgs/NavSatFix";
pub(super) const ODOMETRY: &str = "nav_msgs/Odometry";
pub(super) const IMAGE: &str = "sensor_msgs/Image";
pub(super) const COMPRESSED_IMAGE: &str = "sensor_msgs/CompressedImage";
pub(super) const CAMERA_INFO: &str = "sensor_msgs/CameraInfo";
