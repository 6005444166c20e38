//! What a map is built with.

use serde::{Deserialize, Serialize};

use super::error::{MapError, require};
use super::grid::Grid;
use super::iwlo::Iwlo;
use super::rays::MAX_RAY_VOXELS;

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

/// The settings of a map. Start from [`Default`] or [`MapOptions::lidar`], and change fields.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct MapOptions {
    /// The edge of a voxel, m.
    pub resolution: f64,
    /// The edge of a tile, m.
    pub tile_size: f64,
    /// How many tiles a [`DiskMap`](super::DiskMap) keeps in memory. `None` fits the largest scan so far.
    pub cache_size: Option<usize>,
    /// A return from further away is not a hit, and its ray stops here, m.
    pub max_range: f64,
    /// How the space that rays cross is kept.
    pub free_space: FreeSpace,
    /// The update rule.
    pub iwlo: Iwlo,
    /// A voxel above this probability counts as occupied.
    pub occupied_threshold: f64,
}

impl Default for MapOptions {
    fn default() -> Self {
        Self {
            resolution: 0.05,
            tile_size: 10.0,
            cache_size: Some(16),
            max_range: 30.0,
            free_space: FreeSpace::Exact,
            iwlo: Iwlo::default(),
            occupied_threshold: 0.7,
        }
    }
}

impl MapOptions {
    /// The values that `tilio run` uses.
    pub fn lidar() -> Self {
        let (free_space, iwlo) = (FreeSpace::Compact, Iwlo::lidar());
        Self { resolution: 0.1, cache_size: None, free_space, iwlo, ..Self::default() }
    }

    /// Refuses values that are out of range.
    pub fn validate(&self) -> Result<(), MapError> {
        self.grid().validate()?;
        require(self.cache_size != Some(0), "outofcore.cache_size", "1 or more")?;
        let longest = match self.free_space {
            FreeSpace::None => f64::INFINITY,
            _ => MAX_RAY_VOXELS * self.resolution,
        };
        let expected = format!("above 0, and at most {longest} m at this resolution");
        require(self.max_range > 0.0 && self.max_range <= longest, "occupancy.max_range", &expected)?;
        let threshold = self.occupied_threshold;
        require((0.0..=1.0).contains(&threshold), "mapping.occupied_threshold", "from 0 to 1")?;
        self.iwlo.validate()
    }

    pub(super) fn grid(&self) -> Grid {
        Grid { resolution: self.resolution, tile_size: self.tile_size }
    }
}
