//! The settings that choose among a few words.

use serde::{Deserialize, Serialize};

/// How scans are matched to the local map.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Matcher {
    /// Point-to-plane against planes kept per cell, with point terms where there is no plane.
    Icp,
    /// Point-to-distribution against Gaussians kept per cell.
    Ndt,
    /// Textbook ICP, with exact neighbours from a k-d tree.
    IcpKnn,
}

/// Which tile a keyframe's points are filed under.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TileAssignment {
    /// Each point's own tile. This is the fast path.
    Point,
    /// The tile of the keyframe's pose.
    Pose,
}

/// Where the header of a cloud without point times lies in its sweep.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ScanStamp {
    /// Found from the data.
    Auto,
    /// At the first point.
    Start,
    /// Half way through.
    Middle,
    /// At the last point.
    End,
    /// All points were taken at once, as in a simulator.
    Instant,
}

/// The accelerometer's unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AccelUnit {
    /// Found from the data.
    Auto,
    /// m/s².
    Mps2,
    /// Multiples of gravity.
    G,
}

/// The gyro's unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum GyroUnit {
    /// Found from the data.
    Auto,
    /// Radians a second.
    Rad,
    /// Degrees a second.
    Deg,
}

/// The file that the registered cloud is written to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CloudFormat {
    /// It is not written.
    None,
    /// `cloud.pcd`.
    Pcd,
    /// `cloud.ply`.
    Ply,
}
