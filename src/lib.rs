//! LiDAR-inertial odometry with a tiled local map and an out-of-core occupancy map.
//!
//! [`Odometry`] turns IMU samples and scans into poses, and [`calibrate`] finds the clock offset and the
//! mounting. [`occupancy`] builds maps of any size. With the `bag` feature, `run` does it all from a bag.
//!
//! ```
//! use tilio::{ImuSample, Odometry, Point, Scan, Timestamp};
//!
//! let mut odometry = Odometry::new(&Default::default())?;
//! let stamp = Timestamp::from_seconds(12.5);
//! odometry.push_imu(ImuSample::new(stamp, [0.0, 0.0, 9.8], [0.0; 3]));
//! odometry.push_scan(Scan::new(stamp, vec![Point::new([4.0, 1.0, 0.2], 0.05, 80.0)]));
//! while let Some(registration) = odometry.pop() {
//!     println!("{:?}", registration.estimate.world_from_lidar);
//! }
//! # Ok::<(), tilio::settings::SettingsError>(())
//! ```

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

/// Runs the manual's examples as doc tests.
#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct Manual;
