//! Reads ROS 1 and ROS 2 bags as they were recorded.
//!
//! [`Recording::open`] finds the topics, the point layout, the units and the mounting. Its cursors
//! then give scans and IMU samples in the order in which they were recorded, whatever the container.
//! Stamps that are wild, repeated or out of order are passed on: the synchroniser deals with those.

mod choice;
mod cloud;
mod container;
mod cursors;
mod error;
mod frames;
mod imu;
mod inspect;
mod recording;
mod wire;

pub use cursors::{ImuCursor, ScanCursor};
pub use error::BagError;
pub use inspect::{Inspection, TopicInfo, inspect};
pub use recording::Recording;

pub use crate::conditioning::PointTiming;
pub use crate::source::{Findings, Stream};
