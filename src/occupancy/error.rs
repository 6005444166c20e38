//! What can go wrong with a map.

use std::io;
use std::path::{Path, PathBuf};

/// Why a map could not be opened, updated, read or saved.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MapError {
    /// A setting or an argument is out of range.
    #[error("{name} must be {expected}")]
    Invalid {
        /// The setting or argument.
        name: &'static str,
        /// What is allowed.
        expected: String,
    },
    /// The system refused to read or write. Tiles that could not be saved are still in memory.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A file does not follow its format. It is never overwritten.
    #[error("{} is damaged: {reason}. It was left as it is; restore it, or move it away", path.display())]
    Damaged {
        /// The file, or the tile's folder.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// The folder has no `metadata.json`.
    #[error("{} is not a map: it has no metadata.json. `tilio run` writes its map to OUT/map", .0.display())]
    NotAMap(PathBuf),
    /// Another writer has the map open.
    #[error("the map in {} is open in another writer; wait for it, or use another folder", .0.display())]
    Locked(PathBuf),
    /// The map was opened for reading.
    #[error("the map in {} was opened read-only; open it for writing to change it", .0.display())]
    ReadOnly(PathBuf),
    /// The stored map has another resolution or tile size.
    #[error(
        "the map in {} has resolution {resolution} m and tile size {tile_size} m; \
         use those values to extend it, or use another folder",
        path.display()
    )]
    Mismatch {
        /// The map's folder.
        path: PathBuf,
        /// The stored map's, m.
        resolution: f64,
        /// The stored map's, m.
        tile_size: f64,
    },
    /// A run's scans do not fit the stored map that it was to extend.
    #[error(
        "the scans do not fit the map in {}, so this run is in another frame, and nothing was written into that map. \
         Give its site with --in-map, or use another `outofcore.map_path`",
        .0.display()
    )]
    OtherFrame(PathBuf),
    /// The selection does not fit one OctoMap tree.
    #[error(
        "an OctoMap tree reaches only {reach} m from its origin, and the map goes further; \
         select a region, or shift the origin (the selected tiles centre on {},{},{})",
        centre[0], centre[1], centre[2]
    )]
    BeyondOctree {
        /// How far a tree reaches along each axis, m.
        reach: f64,
        /// The middle of the selected tiles, m.
        centre: [f64; 3],
    },
}

impl MapError {
    /// For `map_err`: says what was tried, and on which path.
    pub(crate) fn io(action: &'static str, path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause }
    }

    /// For `map_err`: names the file that a parser refused.
    pub(super) fn damaged(path: &Path) -> impl Fn(String) -> Self {
        move |reason| Self::Damaged { path: path.into(), reason }
    }
}

/// Refuses the setting or argument `name` unless it is `valid`.
pub(super) fn require(valid: bool, name: &'static str, expected: &str) -> Result<(), MapError> {
    if valid { Ok(()) } else { Err(MapError::Invalid { name, expected: expected.into() }) }
}
