//! A bag goes in, and files come out.

mod back_end;
mod feed;
mod files;
mod mapper;
mod merge;
mod sinks;
mod visits;

use std::ops::ControlFlow;
use std::path::PathBuf;

pub(crate) use files::{Files, summary_of};
pub(crate) use mapper::{MapperThread, WhenBehind};
pub use merge::{MergeOptions, merge};
use sinks::Sinks;
pub(crate) use visits::map_of_site;
pub use visits::open_site;

use crate::engine::{Engine, Feed};
use crate::eval::Trajectory;
use crate::input::{BagError, Recording};
use crate::occupancy::MapError;
use crate::odometry::Estimate;
use crate::output::{OutputError, Summary};
use crate::settings::{Settings, SettingsError};
use crate::site::SiteError;

/// What to run, and where the files go.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RunOptions {
    /// A bag, its parts, or a folder of parts.
    pub bags: Vec<PathBuf>,
    /// The output folder.
    pub out: PathBuf,
    /// Whatever they leave open is found in the bag.
    pub settings: Settings,
    /// Build the occupancy map.
    pub occupancy: bool,
    /// Replace tilio's files if `out` is not empty.
    pub force: bool,
    /// The trajectory to measure the error against.
    pub reference: Option<Trajectory>,
    /// Close loops and align the scans with each other, and store a site in `out`.
    pub refine: bool,
    /// The site, or the cloud, whose frame the poses are wanted in. With `refine`, `out` becomes a site of both.
    pub in_map: Option<PathBuf>,
}

impl RunOptions {
    /// The default settings, with the occupancy map.
    pub fn new(bags: Vec<PathBuf>, out: PathBuf) -> Self {
        let settings = Settings::default();
        Self {
            bags,
            out,
            settings,
            occupancy: true,
            force: false,
            reference: None,
            refine: false,
            in_map: None,
        }
    }
}

/// A run's progress.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The bag and the settings were accepted.
    Opened(&'a Recording),
    /// What is used and the settings that override it, as labels and texts. It is told once the rig has been tested.
    Chosen(&'a [(String, String)]),
    /// The clock offset and the mounting are being found.
    Calibrating,
    /// A pass over the scans begins. What an earlier pass reported no longer holds.
    Started,
    /// A scan has been given its pose.
    Registered(&'a Estimate),
    /// Loops are being closed. It is told again after each step of that.
    Refining,
}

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
    /// It is never returned: `refine` with `in_map` extends the site.
    #[error("a run cannot both make a site and use one")]
    RefineInMap,
    /// This site cannot be merged with the others.
    #[error(
        "{} shares no place with the other sites, or several of their places fit it alike. Nothing was written",
        .0.display()
    )]
    NoSharedPlace(PathBuf),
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

/// Runs the odometry over a bag, and writes the trajectory, the occupancy map and the report.
///
/// When `observer` breaks, the files are finished as far as the run has come.
///
/// ```no_run
/// let options = tilio::RunOptions::new(vec!["drive.bag".into()], "out".into());
/// let summary = tilio::run(&options, |_| std::ops::ControlFlow::Continue(()))?;
/// println!("{} poses", summary.scans.registered);
/// # Ok::<(), tilio::RunError>(())
/// ```
pub fn run(
    options: &RunOptions,
    observer: impl FnMut(Event) -> ControlFlow<()>,
) -> Result<Summary, RunError> {
    options.settings.validate()?;
    let mut recording = Recording::open(&options.bags, &options.settings)?;
    recording.check_usable()?;
    let mut sinks = Sinks::new(options, &recording, observer)?;
    sinks.tell(Event::Opened(&recording));
    let feed = Feed { is_live: false, awaits_imu: false, imu_wait: f64::INFINITY, kept_bytes: 0 };
    let mut engine = Engine::new(recording.rig().clone(), feed);
    loop {
        sinks.begin(&recording, &engine)?;
        let intake = feed::feed(
            &recording,
            &mut engine,
            sinks.needs_every_point(),
            |engine, update, milliseconds| sinks.take(&recording, engine, update, milliseconds),
        )?;
        if !sinks.end(&mut engine)? {
            return sinks.finish(&engine, intake);
        }
        if let Some(settings) = engine.rig().decoding_settings() {
            recording = recording.reopen(&settings)?;
        }
        engine.rewind(recording.findings().clone());
    }
}
