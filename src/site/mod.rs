//! A site: what is stored of a refined run to find and track its places again. `docs/refining.md` has the format.

mod format;
mod layout;
mod localiser;
mod reader;
mod search;
mod survey;
mod writer;

use std::io;
use std::path::{Path, PathBuf};

pub use layout::Visit;
pub(crate) use layout::{Constraint, Layout};
pub use localiser::{Localisation, LocalisationSummary, Localiser};
pub use reader::Site;
pub(crate) use writer::SiteWriter;
#[cfg(feature = "bag")]
pub(crate) use {
    format::FOLDER as SITE_FOLDER,
    format::INDEX as SITE_INDEX,
    localiser::NOT_FOUND,
    survey::Extent,
    writer::{is_site_draft, is_site_file},
};

/// Why a site cannot be made, saved or read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SiteError {
    /// The folder holds no site.
    #[error("{} is not a site. Make one with `tilio run --refine`, or give a PCD, PLY, LAS or LAZ cloud", .0.display())]
    NotASite(PathBuf),
    /// A later release has written it.
    #[error("{} has format version {}, which needs a newer tilio", .0.display(), .1)]
    Version(PathBuf, u32),
    /// A file is not as it was written.
    #[error("{} is damaged. Copy the site again, or make it anew with `tilio run --refine`", .0.display())]
    Damaged(PathBuf),
    /// The system refused a read or a write.
    #[error("cannot use {}: {source}", path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The system's reason.
        source: io::Error,
    },
}

fn failed(path: &Path) -> impl Fn(io::Error) -> SiteError {
    move |source| SiteError::Io { path: path.into(), source }
}
