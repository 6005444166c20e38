//! What is done with a scan after it is published: the files, the occupancy map, and localising.

use crossbeam_channel::Sender;

use super::grid::GridSource;
use super::localiser_thread::LocaliserThread;
use crate::earth::{Georeference, Placement};
use crate::geometry::{Pose, SteadyTime, Timestamp};
use crate::occupancy::{NavigationGrid, OccupancyMap, Octree, Selection};
use crate::odometry::{Estimate, Registration};
use crate::output::Summary;
use crate::output::folder::Request;
use crate::rig::Rig;
use crate::run::{Files, RunError, RunOptions, WhenBehind, open_site};
use crate::site::{Localiser, NOT_FOUND, Site};
use crate::warning::{WarningCode, Warnings};

const BEFORE_FOUND: &str = "the place in the site had not been found";

pub(super) struct Recorder {
    options: RunOptions,
    /// Opened at the first pose, so that a run without one replaces nothing.
    files: Option<Files>,
    /// The end of the last scan that was written.
    written: Option<SteadyTime>,
    localiser: Option<LocaliserThread>,
    unplaced_scans: usize,
    grid: GridSource,
    site_georeference: Option<Georeference>,
    site_coordinate_system: Option<String>,
}

impl Recorder {
    pub fn new(options: &RunOptions) -> Result<Self, RunError> {
        let options = &RunOptions { bags: vec!["live".into()], refine: false, ..options.clone() };
        // At once, and not when the robot has set off.
        folder_request(options).check(&options.out, &options.settings)?;
        let site = options.in_map.as_ref().map(open_site).transpose()?;
        site.iter().try_for_each(Site::verify)?;
        let grid = GridSource::new(options.settings.grid_options(), options.in_map.as_deref());
        let site_georeference = site.as_ref().and_then(|site| site.georeference().cloned());
        let site_coordinate_system = site.as_ref().and_then(|site| site.layout.coordinate_system.clone());
        let localiser =
            site.map(|site| LocaliserThread::start(Localiser::new(site, options.settings.guess_in_site())));
        Ok(Self {
            options: options.clone(),
            files: None,
            written: None,
            localiser,
            unplaced_scans: 0,
            grid,
            site_georeference,
            site_coordinate_system,
        })
    }

    pub fn needs_every_point(&self) -> bool {
        self.options.occupancy || self.options.settings.output.needs_clouds()
    }

    pub fn is_in_site(&self) -> bool {
        self.localiser.is_some()
    }

    pub fn site_from_world(&self) -> Option<Pose> {
        self.localiser.as_ref()?.site_from_world()
    }

    /// The scans after `from` will come again. If that is all of them, the files begin again too, unless they
    /// extend an older map. Otherwise what is written stays. True if they begin again.
    pub fn restart(&mut self, from: Timestamp) -> Result<bool, RunError> {
        self.localiser.iter().for_each(LocaliserThread::restart);
        if self.options.settings.outofcore.map_path.is_some() || from != Timestamp::MIN {
            return Ok(false);
        }
        self.written = None;
        self.unplaced_scans = 0;
        self.grid.forget_path();
        self.files.take().map_or(Ok(()), Files::discard)?;
        Ok(true)
    }

    /// Gives the estimate as it was written, if it was.
    pub fn add(
        &mut self,
        mut registration: Registration,
        milliseconds: f32,
        lidar_from_frame: Pose,
    ) -> Result<Option<Estimate>, RunError> {
        let (end, site_from_world) = (registration.scan.end, self.site_from_world());
        if let Some(localiser) = &self.localiser {
            localiser.add(registration.clone())?;
        }
        if self.written >= Some(end) {
            return Ok(None);
        }
        let files = match &mut self.files {
            Some(files) => files,
            None => self.files.insert(Files::open(
                &self.options,
                folder_request(&self.options),
                lidar_from_frame,
                false,
                WhenBehind::Skip,
            )?),
        };
        self.written = Some(end);
        files.outputs.record_odometry(&registration.estimate)?;
        match site_from_world {
            Some(site_from_world) => registration.transform(&site_from_world),
            None if self.localiser.is_some() => {
                self.unplaced_scans += 1;
                return Ok(None);
            }
            None => {}
        }
        self.grid.add_position(registration.estimate.world_from_lidar.translation);
        if !files.write(&registration, milliseconds)? {
            files.finish_map()?;
        }
        Ok(Some(registration.estimate))
    }

    /// The tiles around the robot come back as one tree, unless they have outgrown what one can hold.
    pub fn ask_for_octree(&self, asker: Sender<Octree>) {
        if let Some(mapper) = self.files.as_ref().and_then(|files| files.mapper.as_ref()) {
            mapper.look(move |map| {
                map.octomap_message(&Selection::cached())
                    .into_iter()
                    .for_each(|tree| _ = asker.try_send(tree))
            });
        }
    }

    pub fn ask_for_grid(&mut self, asker: Sender<NavigationGrid>) {
        self.grid.ask(self.files.as_ref().and_then(|files| files.mapper.as_ref()), asker);
    }

    /// Somebody says that the LiDAR is about here in the site at `time`.
    pub fn suggest(&self, time: Timestamp, site_from_lidar: Pose) {
        self.localiser.iter().for_each(|localiser| localiser.suggest(time, site_from_lidar));
    }

    pub fn warnings(&self) -> Warnings {
        let mut warnings = Warnings::default();
        if self.is_in_site() && self.site_from_world().is_none() {
            warnings.doubt(WarningCode::NotLocalised, NOT_FOUND);
        }
        if self.options.settings.output.colour {
            warnings.note(
                WarningCode::CameraUnused,
                "the node reads no pictures, so only clouds with `rgb` have colour. Record them, and use `tilio run`",
            );
        }
        warnings
    }

    /// `None` if there was no pose.
    pub fn finish(
        self,
        mut summary: Summary,
        placement: &Placement,
        rig: &Rig,
    ) -> Option<Result<Summary, RunError>> {
        if self.unplaced_scans > 0 {
            summary.skip_reasons.insert(BEFORE_FOUND.to_owned(), self.unplaced_scans);
        }
        summary.localisation = self.localiser.as_ref().map(LocaliserThread::summary);
        summary.georeference = self.site_georeference.or(placement.georeference.clone());
        summary.gnss_source = placement.georeference.is_some().then(|| placement.source.clone());
        summary.coordinate_system = self.site_coordinate_system;
        self.files.map(|mut files| {
            files.outputs.show_fixes(placement);
            let map = files.finish_map()?;
            files.finish(map, summary, rig, &[])
        })
    }
}

/// A receiver may begin to send at any time.
fn folder_request(options: &RunOptions) -> Request {
    options.folder_request(options.settings.gnss_topic.as_deref() != Some("none"))
}
