//! What a local map is built with.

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

/// The options of a local map. The settings of the same names give their ranges.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct LocalMapOptions {
    /// The edge of a tile, m.
    pub tile_size: f64,
    /// Tiles this near the robot are matched against, m.
    pub local_map_radius: f64,
    /// The voxel filter within each tile, m; 0 turns it off.
    pub tile_downsample_leaf: f64,
    /// Which tile a keyframe's points are filed under.
    pub tile_assignment: TileAssignment,
    /// Tiles left behind are kept for revisits up to this many megabytes.
    pub local_map_memory: usize,
    /// How clouds are matched. The map keeps only the search structure that this one needs.
    pub matcher: Matcher,
}

impl Default for LocalMapOptions {
    fn default() -> Self {
        Self {
            tile_size: 5.0,
            local_map_radius: 100.0,
            tile_downsample_leaf: 0.1,
            tile_assignment: TileAssignment::Point,
            local_map_memory: 48,
            matcher: Matcher::Icp,
        }
    }
}
