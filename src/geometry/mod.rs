//! The vocabulary that every other module shares: time, poses and sensor data.

mod measurement;
mod pose;
mod time;

pub use measurement::{ImuSample, Point, Scan, WorldCloud};
pub use pose::Pose;
pub use time::Timestamp;
