//! The occupancy map: voxels with intensity-weighted log-odds, in tiles that OctoMap can read.
//!
//! [`OccupancyMap`] has the operations. [`MemoryMap`] keeps its tiles in memory, and [`DiskMap`] on disk
//! behind a cache, so that a map can be far larger than memory. `docs/map.md` gives the update rule, the file
//! formats and what is promised after a crash.
//!
//! ```
//! use tilio::occupancy::{MapOptions, MemoryMap, OccupancyMap, Selection};
//!
//! let map = MemoryMap::new(MapOptions::default())?;
//! map.insert_scan([0.0; 3], &[[2.01, 0.01, 0.01]], &[200.0])?;
//!
//! assert!(map.voxel([2.01, 0.01, 0.01])?.is_above(0.7));
//! assert!(map.voxel([1.01, 0.01, 0.01])?.probability() < Some(0.5));
//! assert_eq!(map.occupied_voxels(&Selection::all()).count(), 1);
//! # Ok::<(), tilio::occupancy::MapError>(())
//! ```

// A scan's `echo`es become `rays`, then a `sweep` of `mask`s; each `tile` applies its share to its `block`s
// by the `iwlo` rule, and notes which are `settled`; the `cache` evicts tiles to the `store`.
#[cfg(feature = "bag")]
mod agreement;
mod backends;
mod block;
mod block_map;
mod cache;
mod echo;
mod error;
mod export;
pub(crate) mod files;
mod format;
mod grid;
mod iwlo;
mod lidar;
mod map;
mod mask;
mod merge;
mod navigation;
mod options;
#[cfg(feature = "bag")]
mod overlay;
mod query;
mod rays;
#[cfg(feature = "bag")]
mod scan_mapper;
mod settled;
mod store;
mod sweep;
mod tile;

pub use backends::{DiskMap, MemoryMap};
pub use error::MapError;
pub use export::Exported;
pub use format::octree::Octree;
pub use grid::{Region, TileIndex};
pub use iwlo::Iwlo;
pub use map::{Backend, OccupancyMap};
pub use navigation::{GridOptions, NavigationGrid};
pub use options::{FreeSpace, MapOptions};
pub use query::{OccupiedVoxel, Selection, VoxelState};
pub use tile::Tile;
#[cfg(feature = "bag")]
pub(crate) use {
    export::cloud::CloudFile,
    overlay::Change,
    scan_mapper::ScanMapper,
    store::{remove_map, require_no_writer},
};
