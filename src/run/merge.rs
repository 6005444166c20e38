//! Sites that were made apart become one.

use std::ops::ControlFlow;
use std::path::PathBuf;

use super::RunError;
use super::visits::{Assembly, beside_site, cloud_of_site, map_of_site, open_site};
use crate::eval::Trajectory;
use crate::geometry::{Pose, SteadyTime};
use crate::occupancy::{DiskMap, MapOptions, OccupancyMap};
use crate::odometry::Estimate;
use crate::output::folder::TRAJECTORY;
use crate::output::{OutputError, OutputOptions, Outputs, SiteSummary, Summary};
use crate::refine::{Warp, join};
use crate::settings::{CloudFormat, Settings};
use crate::site::Site;
use crate::warning::Verdict;

/// What to merge, and where the result goes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct MergeOptions {
    /// Sites or clouds, the earliest visit first. The first one's frame is kept.
    pub sites: Vec<PathBuf>,
    /// The output folder.
    pub out: PathBuf,
    /// Those under `output` and `grid` are used.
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
    if !options.force && options.out.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(OutputError::NotEmpty(options.out.clone()).into());
    }
    let sites = options.sites.iter().map(open_site).collect::<Result<Vec<_>, _>>()?;
    sites.iter().try_for_each(Site::verify)?;
    let (all, warps) = join_all(options, &sites, &mut || observer().is_break())?;

    let settings = settings_of(options);
    let maps =
        options.sites.iter().find_map(|site| map_of_site(site)).map(DiskMap::open_read_only).transpose()?;
    let output_options = OutputOptions {
        force: options.force,
        inputs: options.sites.clone(),
        sites: options.sites.clone(),
        ..OutputOptions::default()
    };
    let mut outputs = Outputs::create(&options.out, &settings, output_options)?;
    let written = (|| {
        let like_first = |first: DiskMap| {
            let MapOptions { resolution, tile_size, max_range, .. } = first.options();
            DiskMap::open(
                outputs.map_path(),
                MapOptions { resolution, tile_size, max_range, ..settings.map_options() },
            )
        };
        let map = maps.map(like_first).transpose()?;
        for (path, warp) in options.sites.iter().zip(&warps) {
            record_trajectory(path, warp, &mut outputs)?;
        }
        let mut assembly = Assembly::new(&mut outputs, map.as_ref(), all.layout.cell_size)?;
        for ((path, site), warp) in options.sites.iter().zip(&sites).zip(&warps).rev() {
            if observer().is_break() {
                return Err(RunError::Interrupted);
            }
            assembly.add_earlier(path, site, warp)?;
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
    let summary = Summary {
        verdict: worst.map_or(Verdict::Good, |visit| visit.verdict),
        verdict_reason: worst.map_or(String::new(), |visit| format!("so was the run of {}", visit.name)),
        error_bound_m: all.visits().iter().map(|visit| visit.error_bound_m).fold(0.0, f64::max),
        site: Some(SiteSummary::new(all.visits(), &change)),
        georeference: all.georeference().cloned(),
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
fn settings_of(options: &MergeOptions) -> Settings {
    let mut settings = Settings::default();
    settings.grid = options.settings.grid;
    let (given, output) = (&options.settings.output, &mut settings.output);
    output.cloud = given.cloud;
    output.cloud_leaf = given.cloud_leaf;
    output.cloud_times = given.cloud_times;
    output.utm_zone.clone_from(&given.utm_zone);
    let first = options.sites.iter().filter(|site| site.is_dir()).find_map(|site| cloud_of_site(site));
    if let Some(first) = first.filter(|_| given.cloud == CloudFormat::None) {
        // The extensions are the setting's values.
        let _ = settings.set("output.cloud", &first.extension().unwrap_or_default().to_string_lossy());
    }
    settings
}

fn record_trajectory(site: &std::path::Path, warp: &Warp, outputs: &mut Outputs) -> Result<(), RunError> {
    let Some(Ok(trajectory)) = beside_site(site, TRAJECTORY).map(Trajectory::read) else { return Ok(()) };
    outputs.begin_visit();
    for (&time, &pose) in trajectory.times().unwrap_or_default().iter().zip(trajectory.poses()) {
        let world_from_lidar = Pose::from_isometry(&warp.at(&pose.translation.into())) * pose;
        let estimate = Estimate { time, world_from_lidar, trusted: true, ..Estimate::default() };
        outputs.record(&estimate, SteadyTime::of(time, 0), &[], None, 0.0)?;
    }
    Ok(())
}
