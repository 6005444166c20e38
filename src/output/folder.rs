//! The output folder: the names of tilio's files in it, and making room for them.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::{AtPath, OutputError, OutputOptions};
use crate::occupancy::remove_map;
use crate::settings::Settings;
use crate::site::{SITE_FOLDER, remove_site};

pub(super) const TRAJECTORY: &str = "trajectory.tum";
pub(super) const ODOMETRY: &str = "odometry.tum";
pub(super) const FRAME_TRAJECTORY: &str = "trajectory_frame.tum";
pub(crate) const KITTI: &str = "poses_kitti.txt";
pub(super) const STATES: &str = "states.csv";
pub(super) const PCD: &str = "cloud.pcd";
pub(super) const PLY: &str = "cloud.ply";
pub(super) const MCAP: &str = "tilio.mcap";
pub(super) const SUMMARY: &str = "summary.json";
pub(super) const CONFIG: &str = "config.yaml";
pub(super) const REPORT: &str = "report.html";
pub(super) const MAP: &str = "map";
const FILES: [&str; 11] =
    [SUMMARY, REPORT, CONFIG, TRAJECTORY, ODOMETRY, FRAME_TRAJECTORY, KITTI, STATES, PCD, PLY, MCAP];

/// Leaves `out` as a folder without any of tilio's files. Every refusal comes before the first removal.
pub(super) fn prepare(out: &Path, settings: &Settings, options: &OutputOptions) -> Result<(), OutputError> {
    let is_empty = match fs::read_dir(out) {
        Ok(mut entries) => entries.next().is_none(),
        Err(error) if error.kind() == ErrorKind::NotFound => return fs::create_dir_all(out).at(out),
        Err(error) => return Err(error).at(out),
    };
    if is_empty {
        return Ok(());
    }
    if !options.force {
        return Err(OutputError::NotEmpty(out.into()));
    }
    let earlier: Vec<PathBuf> =
        FILES.iter().map(|name| out.join(name)).filter(|path| path.symlink_metadata().is_ok()).collect();
    let is_input = |path: &Path| options.inputs.iter().any(|input| is_same(input, path));
    if let Some(path) = earlier.iter().find(|path| path.is_dir() || is_input(path)) {
        return Err(OutputError::InTheWay(path.clone()));
    }
    let site = out.join(SITE_FOLDER);
    if options.site.as_ref().is_some_and(|read| is_same(read, out) || is_same(read, &site)) {
        return Err(OutputError::InTheWay(site));
    }
    remove_site(out)?;
    // A map that the settings name is there to be extended.
    let map = out.join(MAP);
    if !settings.outofcore.map_path.as_ref().is_some_and(|named| is_same(named, &map)) {
        remove_map(&map)?;
    }
    earlier.iter().try_for_each(|path| fs::remove_file(path).at(path))
}

fn is_same(a: &Path, b: &Path) -> bool {
    matches!((a.canonicalize(), b.canonicalize()), (Ok(a), Ok(b)) if a == b)
}
