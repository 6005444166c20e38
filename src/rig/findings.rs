//! What a source shows of its sensors, before any scan is tracked.

use super::Stream;
use crate::conditioning::{AccelUnit, GyroUnit, PointTiming, PointUnit};
use crate::geometry::Pose;
use crate::warning::Warnings;

/// What was found in a bag, or set in its place.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Findings {
    /// The LiDAR's topic.
    pub lidar: Stream,
    /// The IMU's topic, unless there is no usable one or none is wanted.
    pub imu: Option<Stream>,
    /// Where point times come from.
    pub timing: PointTiming,
    /// The LiDAR's pose in the IMU's frame, as the bag has it. Settings are not applied.
    pub lidar_in_imu: Pose,
    /// Where that comes from: `tf_static`, `tf`, `calibration_file`, `livox`, `ouster`, `unitree` or `identity`.
    pub mounting_source: &'static str,
    /// The unit in the messages. It is `Auto` only without an IMU.
    pub accel_unit: AccelUnit,
    /// The unit in the messages. It is `Auto` only without an IMU.
    pub gyro_unit: GyroUnit,
    /// The unit in the clouds. It is never `Auto`.
    pub point_unit: PointUnit,
    /// Each further LiDAR's topic, and its pose in the first one's frame.
    pub other_lidars: Vec<(Stream, Pose)>,
    pub(crate) notes: Notes,
}

/// What the source has to say beside the values.
#[derive(Debug, Clone, Default)]
#[cfg_attr(not(feature = "bag"), expect(dead_code, reason = "only bags are described"))]
pub(crate) struct Notes {
    /// Labels and texts about the input and its clouds.
    pub input: Vec<(&'static str, String)>,
    /// The clouds' field of times, or their lack of one.
    pub time_field: String,
    /// What times are derived from, if they have to be.
    pub time_order: &'static str,
    /// The input itself says where in the sweep its stamps lie.
    pub states_stamp_place: bool,
    pub imu_topic: String,
    /// The LiDAR's and the IMU's.
    pub frames: [String; 2],
    pub lacks_gravity: bool,
    /// The maker's driver always sends accelerations in g.
    pub sends_g: bool,
    pub warnings: Warnings,
}

/// Findings are equal if their values are, whichever container held the messages.
impl PartialEq for Notes {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
