//! LiDAR-inertial odometry with a tiled local map and an out-of-core occupancy map.
//!
//! [`Odometry`] turns IMU samples and scans into poses. [`Pipeline`] adds the repairs and the calibration that
//! real rigs need. [`LocalMap`] is the map and its matchers alone, and [`occupancy`] builds maps of any size.
//! With the `bag` feature, `run` does it all from a bag.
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

// The command uses the library as any other program would.
#[cfg(feature = "cli")]
extern crate self as tilio;

#[cfg(feature = "bag")]
pub mod bag;
#[cfg(feature = "site")]
mod buckets;
mod calibration;
#[cfg(feature = "bag")]
mod camera;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod conditioning;
#[cfg(feature = "site")]
mod earth;
mod engine;
pub mod eval;
mod geometry;
#[cfg(feature = "bag")]
mod input;
mod intake;
#[cfg(feature = "bag")]
mod las_point;
#[cfg(feature = "bag")]
pub mod live;
mod local_map;
mod matching;
pub mod occupancy;
mod odometry;
#[cfg(feature = "bag")]
pub mod output;
#[cfg(feature = "site")]
mod places;
#[cfg(feature = "site")]
mod refine;
mod rig;
#[cfg(feature = "bag")]
mod run;
pub mod settings;
#[cfg(feature = "site")]
mod site;
mod temporary;
mod text;
mod threads;
pub mod voxels;
mod warning;

pub use calibration::{Calibration, calibrate};
pub use engine::{Pipeline, Update};
pub use geometry::{ImuSample, Point, Pose, Scan, Timestamp, WheelSample, WorldCloud};
pub use intake::{SyncedScan, Synchroniser};
pub use local_map::LocalMapOptions;
pub use matching::{Alignment, LocalMap};
pub use odometry::{Estimate, Odometry, Registration};
#[cfg(feature = "bag")]
pub use run::{Event, MergeOptions, RunError, RunOptions, merge, open_site, run};
pub use temporary::remove_temporary_files;
pub use warning::{Verdict, Warning, WarningCode};
#[cfg(feature = "site")]
pub use {
    earth::{Fix, Georeference, Georeferencer, HeightDatum, Placement},
    refine::{Misclosure, Refinement, Refiner},
    site::{Localisation, LocalisationSummary, Localiser, Site, SiteError, Visit},
};

/// Runs the manual's examples as doc tests.
#[cfg(all(doctest, feature = "site"))]
#[doc = include_str!("../docs/library.md")]
struct Manual;
