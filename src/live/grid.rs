//! The grid that a robot plans on, live: the site's, or that of the map around the robot.

use std::path::Path;
use std::thread;

use crossbeam_channel::Sender;

use crate::eval::Trajectory;
use crate::occupancy::{DiskMap, GridOptions, NavigationGrid, OccupancyMap, Region, Selection};
use crate::run::{MapperThread, SiteFiles};

/// The run's own grid reaches this far from the robot, m.
const REACH: f64 = 100.0;
/// The path keeps a position after this many metres.
const PATH_STEP: f64 = 0.2;

pub(super) struct GridSource {
    options: GridOptions,
    /// The files of the site, if it has an occupancy map, and whether its grid has been asked for.
    site_map: Option<(SiteFiles, bool)>,
}

impl GridSource {
    pub fn new(options: GridOptions, site: Option<&Path>) -> Self {
        let site_map =
            site.map(SiteFiles::of).filter(|files| files.map.is_some()).map(|files| (files, false));
        Self { options, site_map }
    }

    pub fn add_position(&mut self, position: [f64; 3]) {
        let is_new = |last: &[f64; 3]| nalgebra::distance(&(*last).into(), &position.into()) > PATH_STEP;
        if self.options.path.last().is_none_or(is_new) {
            self.options.path.push(position);
        }
    }

    pub fn forget_path(&mut self) {
        self.options.path.clear();
    }

    /// Another thread makes the grid, and sends it to `asker`. A site's is sent only once.
    pub fn ask(&mut self, mapper: Option<&MapperThread>, asker: Sender<NavigationGrid>) {
        let mut options = self.options.clone();
        match (&mut self.site_map, mapper.zip(options.path.last())) {
            (Some((SiteFiles { map: Some(folder), trajectory, .. }, was_asked @ false)), _) => {
                *was_asked = true;
                let (folder, trajectory) = (folder.clone(), trajectory.clone());
                thread::spawn(move || {
                    let path = trajectory.and_then(|file| Trajectory::read(file).ok());
                    options.path = path.map_or(Vec::new(), |path| path.positions());
                    let map = DiskMap::open_read_only(folder);
                    let grid = map.and_then(|map| map.navigation_grid(&Selection::all(), &options));
                    grid.into_iter().for_each(|grid| _ = asker.try_send(grid));
                });
            }
            (None, Some((mapper, &position))) => {
                let around = Selection::all().within(Region::column_around(position, REACH));
                mapper.look(move |map| {
                    map.navigation_grid(&around, &options)
                        .into_iter()
                        .for_each(|grid| _ = asker.try_send(grid))
                });
            }
            _ => {}
        }
    }
}
