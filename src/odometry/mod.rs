//! Odometry.

mod estimate;

pub use estimate::Estimate;
