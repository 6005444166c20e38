//! Turns what drivers send into what the odometry expects: SI units, and a time for every point.

mod point_times;
mod units;

pub(crate) use point_times::{MIN_POINTS, Order, Shape, sweep_duration};
pub use point_times::{PointTiming, ScanStamp};
pub(crate) use units::ImuUnits;
pub use units::{AccelUnit, GyroUnit};
