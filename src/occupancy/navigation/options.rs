//! What a grid is made for, and the patches that it is made in.

use std::ops::Range;

use crate::occupancy::error::{MapError, require};

/// The values of a cell.
pub(super) const UNKNOWN: i8 = -1;
pub(super) const FREE: i8 = 0;
pub(super) const OCCUPIED: i8 = 100;

/// A patch's edge, in voxels. The ground is followed through a margin around it, so that patches agree where they meet.
pub(super) const PATCH: i32 = 384;
pub(super) const MARGIN: i32 = 128;

/// A rectangle of cells, by their voxels' x and y.
pub(super) type Area = [Range<i32>; 2];

/// The robot that a grid is for, and where the rig went.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct GridOptions {
    /// What is higher above the ground is not in the way, m.
    pub robot_height: f64,
    /// What is no higher than this can be driven over, m.
    pub step: f64,
    /// A height just above the floor of the storey that is wanted, m. `None` takes the one that the path reaches
    /// first, and without a path the lowest.
    pub storey: Option<f64>,
    /// The LiDAR's positions, in order. It may be empty.
    pub path: Vec<[f64; 3]>,
}

impl Default for GridOptions {
    fn default() -> Self {
        Self { robot_height: 2.0, step: 0.2, storey: None, path: Vec::new() }
    }
}

impl GridOptions {
    pub(super) fn validate(&self) -> Result<(), MapError> {
        require((0.0..=10.0).contains(&self.step), "the robot's step", "from 0 to 10 m")?;
        require((0.05..=100.0).contains(&self.robot_height), "the robot's height", "from 0.05 to 100 m")?;
        require(self.storey.is_none_or(|height| height.abs() < 1e7), "the storey", "a height in the map")
    }
}
