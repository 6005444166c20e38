//! What drivers really send: the units of their values, and the order that gives untimed points their times.

mod point_times;
mod units;

#[cfg(feature = "bag")]
pub(crate) use point_times::Shape;
pub(crate) use point_times::{MIN_POINTS, Order, sweep_duration};
pub use point_times::{PointTiming, ScanStamp};
pub use units::{AccelUnit, GyroUnit, PointUnit};
pub(crate) use units::{ImuSigns, ImuUnits};
