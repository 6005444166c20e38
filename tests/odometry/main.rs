//! The odometry, its synchroniser and its calibration, on simulated data.

#[cfg(feature = "bag")]
#[path = "../support/bag_writer/mod.rs"]
mod bag_writer;
#[path = "../support/sim/mod.rs"]
mod sim;
#[cfg(feature = "bag")]
#[path = "../support/sim_bag.rs"]
#[allow(dead_code, reason = "only the messages are needed here")]
mod sim_bag;

#[cfg(feature = "bag")]
mod bag_calibration;
#[cfg(feature = "bag")]
mod bag_faults;
#[cfg(feature = "bag")]
mod bag_run;
mod calibration;
#[cfg(feature = "bag")]
mod feeders;
#[cfg(feature = "site")]
mod gnss;
mod imu_axes;
mod imu_faults;
mod local_map;
#[cfg(feature = "bag")]
mod moving;
mod pipeline;
#[cfg(feature = "bag")]
mod readings;
mod recovery;
#[cfg(feature = "site")]
mod refining;
mod sync;
mod tracking;
mod trial;
mod verdict;
#[cfg(feature = "bag")]
mod wheels;
