//! Sites that were made apart become one.

use std::ops::ControlFlow;
use std::path::PathBuf;

use super::error::RunError;
use super::site_files::SiteFiles;
use super::visits::{Assembly, open_site_unless};
use crate::eval::Trajectory;
use crate::geometry::{Pose, SteadyTime};
use crate::occupancy::{DiskMap, MapOptions, OccupancyMap};
use crate::odometry::Estimate;
use crate::output::folder::{Extras, Request};
use crate::output::{OutputOptions, Outputs, SiteSummary, Summary};
use crate::refine::{Warp, join};
use crate::settings::{CloudFormat, Settings};
use crate::site::Site;
use crate::warning::{Verdict, Warnings};

/// What to merge, and where the result goes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct MergeOptions {
    /// Sites or clouds, the earliest visit first. The first one's frame is kept.
    pub sites: Vec<PathBuf>,
    /// The output folder.
    pub out: PathBuf,
    /// The settings under `output` and `grid` are used.
    pub settings: Settings,
    /// Replace tilio's files if `out` is not empty.
    pub force: bool,
}

impl MergeOptions {
    /// The default settings.
    pub fn new(sites: Vec<PathBuf>, out: PathBuf) -> Self {
        Self { sites, out, settings: Settings::default(), force: false }
    }
}

/// Makes one site of several, with their occupancy maps and clouds. The inputs never change.
///
/// `observer` is called now and then. When it breaks, nothing is written.
pub fn merge(
    options: &MergeOptions,
    mut observer: impl FnMut() -> ControlFlow<()>,
) -> Result<Summary, RunError> {
    options.settings.validate()?;
    let mut files = Vec::from_iter(options.sites.iter().map(|site| SiteFiles::of(site)));
    let settings = settings_of(options, &files);
    let first_map = files.iter().find_map(|it| it.map.as_ref()).map(DiskMap::open_read_only).transpose()?;
    let extras = Extras { map: first_map.is_some(), odometry: false, site: true, geodetic: true };
    let folder =
        Request { force: options.force, extras, inputs: files.iter().flat_map(SiteFiles::paths).collect() };
    folder.check(&options.out, &settings)?;

    let mut is_stopped = || observer().is_break();
    let sites = options.sites.iter().map(|path| open_site_unless(path, &mut is_stopped));
    let sites = sites.collect::<Result<Vec<_>, _>>()?;
    sites.iter().try_for_each(Site::verify)?;
    let trajectories = files.iter_mut().map(read_trajectory).collect::<Result<Vec<_>, _>>()?;
    let (all, warps) = join_all(options, &sites, &mut is_stopped)?;

    let output_options = OutputOptions { folder, titles: options.sites.clone(), ..OutputOptions::default() };
    let mut outputs = Outputs::create(&options.out, &settings, output_options)?;
    let written = (|| {
        let like_first = |first: DiskMap| {
            let MapOptions { resolution, tile_size, max_range, .. } = first.options();
            DiskMap::open(
                outputs.map_path(),
                MapOptions { resolution, tile_size, max_range, ..settings.map_options() },
            )
        };
        let map = first_map.map(like_first).transpose()?;
        for (trajectory, warp) in trajectories.iter().zip(&warps) {
            record_trajectory(trajectory, warp, &mut outputs)?;
        }
        let mut assembly = Assembly::new(&mut outputs, map.as_ref(), all.layout.cell_size)?;
        let mut visits_before = all.visits().len();
        for ((files, site), warp) in files.iter().zip(&sites).zip(&warps).rev() {
            visits_before -= site.visits().len();
            assembly.add_earlier(files, (site, visits_before), warp, &mut is_stopped)?;
        }
        let change = assembly.finish(&all.layout)?;
        map.map_or(Ok(()), |map| outputs.show_grid(&map))?;
        Ok(change)
    })();
    let change = match written {
        Ok(change) => change,
        Err(error) => return outputs.discard().map_err(RunError::from).and(Err(error)),
    };
    let worst =
        all.visits().iter().max_by_key(|visit| visit.verdict).filter(|visit| visit.verdict != Verdict::Good);
    let mut warnings = Warnings::default();
    files.iter().for_each(|it| warnings.merge(&it.warnings));
    let summary = Summary {
        warnings: warnings.list(),
        verdict: worst.map_or(Verdict::Good, |visit| visit.verdict),
        verdict_reason: worst.map_or(String::new(), |visit| format!("so was the run of {}", visit.name)),
        error_bound_m: all.visits().iter().map(|visit| visit.error_bound_m).fold(0.0, f64::max),
        site: Some(SiteSummary::new(all.visits(), &change)),
        georeference: all.georeference().cloned(),
        coordinate_system: all.layout.coordinate_system.clone(),
        ..Summary::default()
    };
    Ok(outputs.finish(&summary, &settings, &[])?)
}

/// A temporary site of all, and each one's way into it. One that fits nowhere yet is tried again once others are in.
fn join_all(
    options: &MergeOptions,
    sites: &[Site],
    is_stopped: &mut dyn FnMut() -> bool,
) -> Result<(Site, Vec<Warp>), RunError> {
    let mut all = sites.first().ok_or(RunError::NoSharedPlace(PathBuf::new()))?.clone();
    let (mut warps, mut waiting) = (vec![Warp::default(); sites.len()], Vec::from_iter(1..sites.len()));
    while let Some(&first) = waiting.first() {
        let mut left = Vec::new();
        for &index in &waiting {
            match join(&mut all, &sites[index], None, is_stopped)? {
                Some(found) => {
                    all = found.site(&all, &sites[index])?;
                    warps[index] = found.warp;
                }
                None if is_stopped() => return Err(RunError::Interrupted),
                None => left.push(index),
            }
        }
        if left == waiting {
            return Err(RunError::NoSharedPlace(options.sites[first].clone()));
        }
        waiting = left;
    }
    Ok((all, warps))
}

/// Unless the settings name one, the cloud has the format of the first that a run has written.
fn settings_of(options: &MergeOptions, files: &[SiteFiles]) -> Settings {
    let mut settings = Settings::default();
    settings.grid = options.settings.grid;
    let (given, output) = (&options.settings.output, &mut settings.output);
    output.cloud = given.cloud;
    output.cloud_leaf = given.cloud_leaf;
    output.cloud_times = given.cloud_times;
    output.utm_zone.clone_from(&given.utm_zone);
    let first = options
        .sites
        .iter()
        .zip(files)
        .find_map(|(site, files)| files.cloud.as_ref().filter(|_| site.is_dir()));
    if let Some(first) = first.filter(|_| given.cloud == CloudFormat::None) {
        // The extensions are the setting's values.
        let _ = settings.set("output.cloud", &first.extension().unwrap_or_default().to_string_lossy());
    }
    settings
}

/// A last line that a crash or a full disk has cut off costs only itself.
fn read_trajectory(files: &mut SiteFiles) -> Result<Trajectory, RunError> {
    let Some(path) = files.trajectory.clone() else { return Ok(Trajectory::default()) };
    let (trajectory, is_cut) = Trajectory::read_whole_lines(&path)?;
    if is_cut {
        files.note(&format!("the last line of {} is cut off, and was left out", path.display()));
    }
    Ok(trajectory)
}

fn record_trajectory(trajectory: &Trajectory, warp: &Warp, outputs: &mut Outputs) -> Result<(), RunError> {
    outputs.begin_visit();
    for (&time, &pose) in trajectory.times().unwrap_or_default().iter().zip(trajectory.poses()) {
        let world_from_lidar = Pose::from_isometry(&warp.at(&pose.translation.into())) * pose;
        let estimate = Estimate { time, world_from_lidar, trusted: true, ..Estimate::default() };
        outputs.record(&estimate, SteadyTime::of(time, 0), &[], None, 0.0)?;
    }
    Ok(())
}
