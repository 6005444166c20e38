//! The voxel octree: a bounded view of the points for display and telemetry, apart from occupancy.
//!
//! ```
//! use tilio::voxels::{VoxelOctree, VoxelPoint, VoxelSettings};
//!
//! let mut tree = VoxelOctree::new(VoxelSettings::default())?;
//! tree.add_frame([VoxelPoint::new([1.01, 2.01, 0.01], 10.0), VoxelPoint::new([1.02, 2.02, 0.02], 30.0)]);
//! for chunk in tree.chunks() {
//!     assert_eq!(chunk[0].intensity, 20.0);
//! }
//! # Ok::<(), tilio::voxels::VoxelError>(())
//! ```

mod octree;

use serde::{Deserialize, Serialize};

pub use octree::{Voxel, VoxelOctree, VoxelPoint};

/// A voxel's index along one axis has 16 bits.
const MAX_DEPTH: u32 = 16;

/// A setting of the voxel octree is out of range.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum VoxelError {
    /// The depth is 0, or over 16.
    #[error("voxels.octree_depth must be from 1 to {MAX_DEPTH}, not {0}")]
    Depth(u32),
    /// The resolution is not a positive number.
    #[error("voxels.octree_resolution must be above 0, not {0}")]
    Resolution(f64),
    /// The chunk size is 0.
    #[error("voxels.chunk_size must be 1 or more")]
    ChunkSize,
}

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

impl VoxelSettings {
    fn validate(&self) -> Result<(), VoxelError> {
        if !(1..=MAX_DEPTH).contains(&self.octree_depth) {
            Err(VoxelError::Depth(self.octree_depth))
        } else if !(self.octree_resolution.is_normal() && self.octree_resolution > 0.0) {
            Err(VoxelError::Resolution(self.octree_resolution))
        } else if self.chunk_size == 0 {
            Err(VoxelError::ChunkSize)
        } else {
            Ok(())
        }
    }
}
