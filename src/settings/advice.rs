//! Values that are in range, but that are unlikely to work. Some scene or machine may suit them, so they only warn.

use super::Settings;
use crate::occupancy::FreeSpace;
use crate::warning::{Warning, WarningCode, Warnings};

/// The voxels that one scan's rays cross grow with the cube of their length. At this many, they take about 2 GB.
const MOST_RAY_VOXELS: f64 = 1000.0;
/// Each tile is a folder that is saved apart. With more of them along a ray, one scan meets thousands.
const MOST_RAY_TILES: f64 = 12.0;

impl Settings {
    /// What is unlikely to work, with the values that would. `occupancy` says whether that map is built.
    pub fn warnings(&self, occupancy: bool) -> Vec<Warning> {
        self.collected_warnings(occupancy).list()
    }

    pub(crate) fn collected_warnings(&self, occupancy: bool) -> Warnings {
        let mut warnings = Warnings::default();
        let mut advise =
            |applies: bool, text: String| applies.then(|| warnings.note(WarningCode::Settings, &text));
        let (resolution, range, tile) =
            (self.occupancy.resolution, self.occupancy.max_range, self.outofcore.tile_size);
        advise(
            occupancy && self.occupancy.free_space != FreeSpace::None && range > MOST_RAY_VOXELS * resolution,
            format!(
                "`occupancy.resolution` needs many gigabytes at this range. Use {:.3} or more, or an \
                 `occupancy.max_range` of {:.1} or less",
                range / MOST_RAY_VOXELS,
                MOST_RAY_VOXELS * resolution
            ),
        );
        advise(
            occupancy && range > MOST_RAY_TILES * tile,
            format!(
                "`outofcore.tile_size` makes each scan meet thousands of tiles. Use {:.1} or more",
                range / MOST_RAY_TILES
            ),
        );
        // A disc of tiles, two deep.
        let tiles = (2.0 * std::f64::consts::PI * (range / tile + 0.5).powi(2)).ceil();
        advise(
            occupancy && self.outofcore.cache_size.is_some_and(|size| (size as f64) < tiles),
            format!(
                "`outofcore.cache_size` may hold less than one scan, which is many times slower. Use {tiles} or auto"
            ),
        );
        warnings
    }
}
