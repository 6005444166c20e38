//! The voxel octree: a bounded view of the points for display and telemetry.

use serde::{Deserialize, Serialize};

/// The bounds of a voxel octree, and how it is filled and read.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct VoxelSettings {
    /// Levels below the root, 1 to 16. The tree is a cube of `2^octree_depth` voxels a side.
    pub octree_depth: u32,
    /// The edge of a voxel, m.
    pub octree_resolution: f64,
    /// The most voxels in one message.
    pub chunk_size: usize,
    /// Clear the tree before each frame, rather than accumulate.
    pub refresh: bool,
}

impl Default for VoxelSettings {
    fn default() -> Self {
        Self { octree_depth: 12, octree_resolution: 0.1, chunk_size: 20_000, refresh: true }
    }
}
