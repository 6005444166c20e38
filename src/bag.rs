//! Reads ROS 1 and ROS 2 bags as they were recorded; and folders of scans and packet captures, as if they were bags.
//!
//! [`Recording::open`] finds the topics, the point layout, the units and the mounting. Its cursors
//! then give scans and IMU samples in the order in which they were recorded, whatever the container.
//! Stamps that are wild, repeated or out of order are passed on: the synchroniser deals with those.

pub use crate::conditioning::PointTiming;
pub use crate::input::{
    BagError, ExtractError, Extracted, ImuCursor, Inspection, Recording, ScanCursor, TopicInfo, extract,
    inspect,
};
pub use crate::rig::{Findings, Stream};
