//! LiDAR-inertial odometry with a tiled local map and an out-of-core occupancy map.

#[cfg(feature = "bag")]
pub mod bag;
mod calibration;
pub mod eval;
mod geometry;
mod local_map;
mod matching;
pub mod occupancy;
mod odometry;
#[cfg(feature = "bag")]
pub mod output;
#[cfg(feature = "bag")]
mod pipeline;
pub mod settings;
mod sync;
pub mod voxels;
mod warning;

pub use calibration::{Calibration, calibrate};
pub use geometry::{ImuSample, Point, Pose, Scan, Timestamp, WorldCloud};
pub use odometry::{Estimate, Odometry, Registration};
#[cfg(feature = "bag")]
pub use pipeline::{Event, RunError, RunOptions, run};
pub use sync::{SyncedScan, Synchroniser};
pub use warning::{Warning, WarningCode};
