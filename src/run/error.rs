//! Why a run was refused, or failed.

use std::path::PathBuf;

use crate::eval::EvalError;
use crate::input::BagError;
use crate::occupancy::MapError;
use crate::output::OutputError;
use crate::settings::SettingsError;
use crate::site::SiteError;

/// Why a run was refused, or failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    /// A setting is out of range.
    #[error(transparent)]
    Settings(#[from] SettingsError),
    /// The bag cannot be read.
    #[error(transparent)]
    Bag(#[from] BagError),
    /// The occupancy map cannot be opened or saved.
    #[error(transparent)]
    Map(#[from] MapError),
    /// The other files cannot be written.
    #[error(transparent)]
    Output(#[from] OutputError),
    /// A site cannot be read or stored.
    #[error(transparent)]
    Site(#[from] SiteError),
    /// A trajectory cannot be read.
    #[error(transparent)]
    Trajectory(#[from] EvalError),
    /// It is never returned: `refine` with `in_map` extends the site.
    #[error("a run cannot both make a site and use one")]
    RefineInMap,
    /// This site cannot be merged with the others.
    #[error(
        "{} shares no place with the other sites, or several of their places fit it alike. Nothing was written",
        .0.display()
    )]
    NoSharedPlace(PathBuf),
    /// This cloud cannot be a site, for this reason.
    #[error("cannot use {} as a site: {}", .0.display(), .1)]
    UnusableCloud(PathBuf, &'static str),
    /// The observer has stopped a merge.
    #[error("stopped before the end, so nothing was written")]
    Interrupted,
    /// The run was to extend this map, but has not found itself in its site.
    #[error(
        "not_localised: the recording, or a part of it, was not found in the site, so nothing was written into the map \
         in {}. Run it without `outofcore.map_path` to see which part",
        .0.display()
    )]
    NotLocalised(PathBuf),
    /// `output.frame` names a frame that the bag does not have.
    #[error("no fixed transforms in the bag join the LiDAR to `output.frame`, '{0}'")]
    UnknownFrame(String),
    /// No scan can be used.
    #[error("no scan could be registered{0}. Check `start`, and see what `tilio info` says about the bag")]
    NoScans(String),
}

impl RunError {
    pub(crate) fn no_scans(warnings: &crate::warning::Warnings) -> Self {
        Self::NoScans(warnings.list().iter().map(|warning| format!("; {warning}")).collect())
    }
}
