//! Why the files of a run cannot be written.

use std::io;
use std::path::{Path, PathBuf};

use crate::occupancy::MapError;
use crate::site::SiteError;

/// Why the files of a run cannot be written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OutputError {
    /// The output folder holds something, and replacing was not asked for.
    #[error("{} is not empty. Choose another folder with -o, or add --force to replace tilio's files in it", .0.display())]
    NotEmpty(PathBuf),
    /// An earlier result that would be replaced is an input of the run.
    #[error("{} would be overwritten, but is an input of this run. Move it, or choose another -o", .0.display())]
    InTheWay(PathBuf),
    /// Something has the name of an output, and no run is on record as having written it.
    #[error("{} would be overwritten, but tilio did not write it, or it was changed since. Move it, or choose another -o", .0.display())]
    NotOurs(PathBuf),
    /// Another run is writing into the folder.
    #[error("another run is writing into {}. Wait for it, or choose another -o", .0.display())]
    InUse(PathBuf),
    /// Moving objects are to be removed, but no map will say which those are.
    #[error(
        "`output.remove_moving` needs an occupancy map with free space: drop --no-occupancy or `free_space: none`"
    )]
    NoFreeSpace,
    /// The earlier results cannot be replaced, or the new occupancy map cannot be read back.
    #[error(transparent)]
    Map(#[from] MapError),
    /// The earlier site cannot be removed.
    #[error(transparent)]
    Site(#[from] SiteError),
    /// The system refused a write.
    #[error("cannot write {}: {source}", path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The system's reason.
        source: io::Error,
    },
}

/// Names the file in an I/O error.
pub(super) trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T, OutputError>;
}

impl<T> AtPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, OutputError> {
        self.map_err(|source| OutputError::Io { path: path.into(), source })
    }
}
