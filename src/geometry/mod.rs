//! The vocabulary that every other module shares: time, poses and sensor data.

mod eigen;
mod grid;
mod measurement;
mod pose;
mod rotation;
mod statistics;
mod time;

pub(crate) use eigen::Eigen;
pub(crate) use grid::grid_key;
pub(crate) use measurement::{ImuMeasurement, STANDARD_GRAVITY};
pub use measurement::{ImuSample, Point, Scan, WheelSample, WorldCloud};
pub use pose::Pose;
pub(crate) use pose::perturbed;
pub(crate) use rotation::{best_rotation, levelled};
pub(crate) use statistics::quantile;
pub(crate) use time::SteadyTime;
pub use time::Timestamp;
