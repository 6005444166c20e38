//! What a map is built with.

use serde::{Deserialize, Serialize};

/// How the space that rays cross is kept. Free voxels far outnumber occupied ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FreeSpace {
    /// Every voxel that was seen has log-odds and a count.
    #[default]
    Exact,
    /// A voxel gets log-odds and a count at its first hit. Until then it is one known-free bit.
    Compact,
    /// No rays are cast.
    None,
}
