//! The odometry, its synchroniser and its calibration, on simulated data.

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

use tilio_sim as sim;
#[cfg(feature = "bag")]
use tilio_sim::bag_writer;
#[cfg(feature = "bag")]
use tilio_sim::sim_bag;
