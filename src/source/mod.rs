//! Where measurements come from. The pipeline reads a bag and a buffer of pushed messages alike.

mod buffer;
mod stream;

pub(crate) use buffer::{Buffer, Messages};
pub(crate) use stream::Stamps;
pub use stream::Stream;

use crate::conditioning::{AccelUnit, ConditioningOptions, GyroUnit, PointTiming, PointUnit};
use crate::geometry::{ImuSample, Pose, Scan, Timestamp};
use crate::settings::Settings;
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
    /// Where that comes from: `tf_static`, `tf`, `livox`, `ouster`, `unitree` or `identity`.
    pub mounting_source: &'static str,
    /// The unit in the messages. It is `Auto` only without an IMU.
    pub accel_unit: AccelUnit,
    /// The unit in the messages. It is `Auto` only without an IMU.
    pub gyro_unit: GyroUnit,
    /// The unit in the clouds. It is never `Auto`.
    pub point_unit: PointUnit,
    /// Each further LiDAR's topic, and its pose in the first one's frame.
    pub other_lidars: Vec<(Stream, Pose)>,
}

impl Findings {
    pub(crate) fn conditioning(&self, settings: &Settings) -> ConditioningOptions {
        let other_lidars = self.other_lidars.iter().map(|&(_, pose)| pose).collect();
        ConditioningOptions {
            other_lidars,
            min_range: settings.min_range as f32,
            imu_signs: Default::default(),
        }
    }
}

/// Scans and IMU samples in SI units, which can be read more than once: calibration needs a second look.
pub(crate) trait Source: Sized + Sync {
    type Error: Send;

    fn findings(&self) -> &Findings;

    /// What is wrong with the source as a whole. Its readers have warnings of their own.
    fn warnings(&self) -> &Warnings;

    /// The same messages, read under other settings.
    fn reopen(&self, settings: &Settings) -> Result<Self, Self::Error>;

    fn scan_reader(&self, detail: Detail) -> impl Reader<Scan, Self::Error>;

    fn imu_reader(&self) -> Option<impl Reader<ImuSample, Self::Error>>;
}

/// How much of each scan is needed. A source may give more.
#[derive(Debug, Clone, Copy)]
#[cfg_attr(not(feature = "bag"), expect(dead_code, reason = "only decoders gain from giving less"))]
pub(crate) struct Detail {
    /// The odometry looks at no more than this many returns.
    pub most_points: usize,
    /// A map wants all the others too.
    pub every_point: bool,
}

/// One sensor's messages, in the order of their arrival. An error is the last item.
pub(crate) trait Reader<T, E>: Iterator<Item = Result<T, E>> {
    /// When the last message reached the recorder, if there was one.
    fn arrival(&self) -> Option<Timestamp> {
        None
    }

    /// May jump ahead to about `stamp`.
    fn seek(&mut self, _stamp: Timestamp) {}

    /// Takes a message back, so that a later one can use its memory.
    fn recycle(&mut self, _message: T) {}

    /// What was wrong with the messages so far.
    fn warnings(&self) -> Warnings {
        Warnings::default()
    }
}
