//! LiDAR-inertial odometry with a tiled local map and an out-of-core occupancy map.
#![allow(dead_code)]

#[cfg(feature = "bag")]
pub mod bag;
pub mod eval;
mod geometry;
pub mod occupancy;
mod odometry;
#[cfg(feature = "bag")]
pub mod output;
pub mod settings;
pub mod voxels;
mod warning;

pub use geometry::{ImuSample, Point, Pose, Scan, Timestamp, WorldCloud};
pub use odometry::Estimate;
pub use warning::{Warning, WarningCode};
