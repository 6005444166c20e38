//! What can be asked of a map, and what it answers.

use super::error::{MapError, require};
use super::grid::Region;
use super::iwlo::{Record, logistic, logit};

/// What a map knows about one voxel.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum VoxelState {
    /// Never observed.
    Unknown,
    /// Seen free and never hit, in a map that keeps such voxels as one bit.
    Free,
    /// The voxel has a record.
    Observed {
        /// The log-odds of being occupied.
        log_odds: f64,
        /// How often the record was updated.
        count: u32,
    },
}

impl VoxelState {
    /// The probability of being occupied, if the voxel has a record.
    pub fn probability(&self) -> Option<f64> {
        match self {
            Self::Observed { log_odds, .. } => Some(logistic(*log_odds)),
            _ => None,
        }
    }

    /// Whether the voxel has a record that is above `probability`.
    pub fn is_above(&self, probability: f64) -> bool {
        matches!(self, Self::Observed { log_odds, .. } if *log_odds >= floor_above(probability))
    }
}

/// A voxel that is above the probability that was asked for.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct OccupiedVoxel {
    /// Metres.
    pub centre: [f64; 3],
    /// The probability of being occupied.
    pub probability: f64,
}

impl OccupiedVoxel {
    pub(super) fn new(centre: [f64; 3], record: &Record) -> Self {
        Self { centre, probability: logistic(record.log_odds) }
    }
}

/// The part of a map that a query reads.
///
/// ```
/// # use tilio::occupancy::{Region, Selection};
/// let nearby = Selection::all().within(Region { min: [-5.0; 3], max: [5.0; 3] }).above(0.9);
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
#[must_use]
pub struct Selection {
    pub(super) cached_only: bool,
    pub(super) region: Region,
    pub(super) probability: Option<f64>,
    pub(super) origin: [f64; 3],
}

impl Selection {
    /// Every tile, saved or not. They are read one by one, and the cache is left as it is.
    pub fn all() -> Self {
        Self { cached_only: false, region: Region::EVERYWHERE, probability: None, origin: [0.0; 3] }
    }

    /// The tiles that are in memory.
    pub fn cached() -> Self {
        Self { cached_only: true, ..Self::all() }
    }

    /// Only the voxels whose centres lie in `region`. Only the tiles that it meets are read.
    pub fn within(self, region: Region) -> Self {
        Self { region, ..self }
    }

    /// Counts as occupied only what is above `probability`. Each query says what its default is.
    pub fn above(self, probability: f64) -> Self {
        Self { probability: Some(probability), ..self }
    }

    /// Makes `origin` the zero of trees and exported files, so that they can hold a distant part of the map.
    /// It is rounded to a multiple of eight voxels.
    pub fn origin(self, origin: [f64; 3]) -> Self {
        Self { origin, ..self }
    }

    /// This selection, with `probability` as its threshold unless it has one.
    pub(super) fn or_above(&self, probability: f64) -> Self {
        self.above(self.probability.unwrap_or(probability))
    }

    /// Whether the region has a lowest or a highest z.
    pub(super) fn has_heights(&self) -> bool {
        self.region.min[2].is_finite() || self.region.max[2].is_finite()
    }

    /// The least log-odds that count as occupied.
    pub(super) fn floor(&self) -> f64 {
        self.probability.map_or(0.0, floor_above)
    }

    pub(super) fn validate(&self) -> Result<(), MapError> {
        let ordered = (0..3).all(|axis| self.region.min[axis] <= self.region.max[axis]);
        require(ordered, "the region", "a box from its lowest corner to its highest")?;
        require(self.probability.is_none_or(|p| (0.0..=1.0).contains(&p)), "the threshold", "from 0 to 1")
    }
}

/// The least log-odds that are above `probability`.
pub(super) fn floor_above(probability: f64) -> f64 {
    logit(probability.clamp(0.0, 1.0)).next_up()
}
