//! Every input, as scans and IMU samples. Its public name is `bag`.
//!
//! | folder | job |
//! |---|---|
//! | `container` | messages out of ROS 1 bags, MCAP and SQLite |
//! | `ros` | what ROS messages hold |
//! | `packets`, `folder` | clouds and samples out of raw packets, and out of files |
//! | `cloud` | any layout of points to a scan, with a time for each point |
//! | `topics` | which topics are the LiDAR, the IMU, the aids and the cameras, and how they are mounted |

mod aids;
mod backlog;
mod bytes;
mod cloud;
mod container;
mod cursors;
mod decoder;
mod error;
mod extract;
mod folder;
mod inspect;
mod listing;
mod message;
mod open;
mod packets;
mod recording;
mod ros;
mod table;
mod topics;

pub(crate) use aids::{Aid, Aids};
pub(crate) use backlog::{Backlog, Role};
pub(crate) use cloud::Detail;
pub use cursors::{ImuCursor, ScanCursor};
pub(crate) use decoder::{Decoder, Measurement};
pub use error::BagError;
pub use extract::{ExtractError, Extracted, extract};
pub(crate) use folder::{LasHeader, is_cloud_file, read_cloud, read_oxts_poses};
pub use inspect::{Inspection, TopicInfo, inspect};
pub use recording::Recording;
pub(crate) use ros::{StampedPose, Tree};
pub(crate) use topics::cameras::{Cameras, PictureCursor};
pub(crate) use topics::{Sensors, aids::AidCursors};
