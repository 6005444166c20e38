//! Reads ROS 1 and ROS 2 bags as they were recorded; and folders of scans and packet captures, as if they were bags.
//!
//! [`Recording::open`] finds the topics, the point layout, the units and the mounting. Its cursors
//! then give scans and IMU samples in the order in which they were recorded, whatever the container.
//! Stamps that are wild, repeated or out of order are passed on: the synchroniser deals with those.

mod choice;
mod cloud;
mod container;
mod cursors;
mod encode;
mod error;
mod extract;
mod fixed;
mod folder;
mod frames;
mod heard;
mod imu;
mod inspect;
mod open;
mod packets;
mod pcap;
mod recording;
mod wire;

pub use cursors::{ImuCursor, ScanCursor};
pub use error::BagError;
pub use extract::{ExtractError, Extracted, extract};
pub(crate) use frames::Tree;
pub(crate) use heard::{Decoder, Heard, Measurement, Role};
pub use inspect::{Inspection, TopicInfo, inspect};
pub use recording::Recording;

pub use crate::conditioning::PointTiming;
pub use crate::source::{Findings, Stream};
