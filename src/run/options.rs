//! What a run is asked to do, and what it tells on the way.

use std::path::PathBuf;

use super::site_files::SiteFiles;
use crate::eval::Trajectory;
use crate::input::Recording;
use crate::odometry::Estimate;
use crate::output::folder::{Extras, Request};
use crate::settings::Settings;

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
    /// The file that `reference` was read from. Like every input, it is never replaced.
    pub reference_path: Option<PathBuf>,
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
            reference_path: None,
            refine: false,
            in_map: None,
        }
    }

    /// What the run asks of `out`. `may_be_placed` if GNSS or the site may put it on the Earth.
    pub(crate) fn folder_request(&self, may_be_placed: bool) -> Request {
        let mut inputs = self.bags.clone();
        inputs.extend(self.reference_path.clone());
        inputs.extend(self.settings.prior_file().map(PathBuf::from));
        if let Some(site) = &self.in_map {
            inputs.extend(SiteFiles::of(site).paths());
        }
        let extras = Extras {
            map: self.occupancy,
            odometry: self.refine || self.in_map.is_some(),
            site: self.refine,
            geodetic: may_be_placed || self.in_map.is_some(),
        };
        Request { force: self.force, extras, inputs }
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
