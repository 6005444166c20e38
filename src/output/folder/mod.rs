//! The output folder: the names of tilio's files in it, and the one place that replaces them.
//!
//! A run never writes over earlier results. If there are any, it writes into a draft folder beside them. Once that is
//! complete, it is renamed to [`COMPLETE`]; the earlier results are removed; it is renamed to [`MOVING`]; and its
//! files are moved up. If any of that is cut off, the next run finishes it.

#[cfg(test)]
mod tests;

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use super::{AtPath, OutputError, OutputOptions};
use crate::occupancy::{files, remove_map, require_no_writer};
use crate::settings::Settings;
use crate::site::{SITE_FOLDER, SITE_INDEX, is_site_draft, is_site_file};

pub(crate) const TRAJECTORY: &str = "trajectory.tum";
pub(super) const ODOMETRY: &str = "odometry.tum";
pub(super) const FRAME_TRAJECTORY: &str = "trajectory_frame.tum";
pub(super) const KITTI: &str = "poses_kitti.txt";
pub(super) const STATES: &str = "states.csv";
pub(super) const PCD: &str = "cloud.pcd";
pub(super) const PLY: &str = "cloud.ply";
pub(super) const LAS: &str = "cloud.las";
pub(super) const LAZ: &str = "cloud.laz";
pub(crate) const CLOUDS: [&str; 4] = [PCD, PLY, LAS, LAZ];
/// The points on their way to LAS, and the cloud while it is written a second time.
pub(super) const CLOUD_DRAFT: &str = "cloud.part.pcd";
pub(super) const SORTED_DRAFT: &str = "cloud.part";
pub(super) const GEODETIC: &str = "geodetic.csv";
pub(super) const GEOJSON: &str = "track.geojson";
pub(super) const MCAP: &str = "tilio.mcap";
pub(super) const SUMMARY: &str = "summary.json";
pub(super) const CONFIG: &str = "config.yaml";
pub(super) const RIG: &str = "rig.yaml";
pub(super) const REPORT: &str = "report.html";
pub(crate) const MAP: &str = "map";
/// The summary is the sign of a complete run, so it goes first and comes last.
const FILES: [&str; 18] = [
    SUMMARY,
    REPORT,
    CONFIG,
    RIG,
    TRAJECTORY,
    ODOMETRY,
    FRAME_TRAJECTORY,
    KITTI,
    STATES,
    PCD,
    PLY,
    LAS,
    LAZ,
    CLOUD_DRAFT,
    SORTED_DRAFT,
    GEODETIC,
    GEOJSON,
    MCAP,
];

const DRAFT: &str = "tilio-unfinished";
const COMPLETE: &str = "tilio-complete";
const MOVING: &str = "tilio-moving";

/// A run's hold on its output folder.
#[derive(Debug)]
pub(super) struct OutputFolder {
    out: PathBuf,
    /// Where the files are written: `out`, or the draft.
    path: PathBuf,
    /// The map that the settings name. It is there to be extended, and is never replaced.
    named_map: Option<PathBuf>,
    _lock: Lock,
}

impl OutputFolder {
    /// Refuses now what could not be replaced at the end.
    pub fn open(out: &Path, settings: &Settings, options: &OutputOptions) -> Result<Self, OutputError> {
        if !options.force && !files::list(out)?.is_empty() {
            return Err(OutputError::NotEmpty(out.into()));
        }
        files::create_folder(out)?;
        let named_map = settings.outofcore.map_path.clone();
        let mut folder = Self { out: out.into(), path: out.into(), named_map, _lock: Lock::take(out)? };
        let draft = out.join(DRAFT);
        folder.require_replaceable(out, options)?;
        folder.require_replaceable(&draft, options)?;
        folder.finish_replacing()?;
        folder.remove_draft()?;
        if !folder.results_in(out).is_empty() {
            files::create_folder(&draft)?;
            folder.path = draft;
        }
        Ok(folder)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn map_path(&self) -> PathBuf {
        self.named_map.clone().unwrap_or_else(|| self.path.join(MAP))
    }

    /// Whether the files are written beside earlier results.
    pub fn is_draft(&self) -> bool {
        self.path != self.out
    }

    /// Puts the files, which are complete, in the place of the earlier ones.
    pub fn publish(self) -> Result<(), OutputError> {
        if !self.is_draft() {
            return Ok(());
        }
        for path in FILES.map(|name| self.path.join(name)).iter().filter(|path| path.is_file()) {
            File::options().append(true).open(path).and_then(|file| file.sync_data()).at(path)?;
        }
        files::sync_folders(&[&self.path])?;
        files::rename(&self.path, &self.out.join(COMPLETE))?;
        self.finish_replacing()
    }

    /// Removes what this run has written.
    pub fn discard(self) -> Result<(), OutputError> {
        if self.is_draft() { self.remove_draft() } else { self.remove_results(&self.out) }
    }

    fn finish_replacing(&self) -> Result<(), OutputError> {
        let [complete, moving] = [COMPLETE, MOVING].map(|name| self.out.join(name));
        if is_folder(&complete) {
            files::sync_folders(&[&self.out])?;
            self.remove_results(&self.out)?;
            files::rename(&complete, &moving)?;
        }
        if is_folder(&moving) {
            move_into(&moving, &self.out)?;
        }
        Ok(())
    }

    fn remove_draft(&self) -> Result<(), OutputError> {
        let draft = self.out.join(DRAFT);
        if is_folder(&draft) {
            self.remove_results(&draft)?;
            files::remove_if_empty(&draft)?;
        }
        Ok(())
    }

    /// The files, folders and links in `folder` that have the names of results.
    fn results_in(&self, folder: &Path) -> Vec<PathBuf> {
        let is_named_map = |path: &Path| self.named_map.as_ref().is_some_and(|named| is_same(named, path));
        let paths = FILES.iter().chain(&[SITE_FOLDER, MAP]).map(|name| folder.join(name));
        paths.filter(|path| path.symlink_metadata().is_ok() && !is_named_map(path)).collect()
    }

    fn require_replaceable(&self, folder: &Path, options: &OutputOptions) -> Result<(), OutputError> {
        let is_input =
            |path: &Path| options.inputs.iter().chain(&options.sites).any(|input| is_same(input, path));
        let is_site_in_use = |path: &Path| {
            let sites = [folder, path];
            options.sites.iter().any(|read| sites.iter().any(|site| is_same(read, site)))
        };
        for path in self.results_in(folder) {
            let is_in_the_way = if path.ends_with(SITE_FOLDER) {
                is_site_in_use(&path) || is_plain_file(&path)
            } else if path.ends_with(MAP) {
                is_plain_file(&path)
            } else {
                is_input(&path) || is_folder(&path)
            };
            if is_in_the_way {
                return Err(OutputError::InTheWay(path));
            }
            if path.ends_with(MAP) && is_folder(&path) {
                require_no_writer(&path)?;
            }
        }
        Ok(())
    }

    /// Removes only what tilio wrote. Of a link, it removes the link.
    fn remove_results(&self, folder: &Path) -> Result<(), OutputError> {
        for path in self.results_in(folder) {
            if !is_folder(&path) {
                files::remove(&path)?;
            } else if path.ends_with(MAP) {
                remove_map(&path)?;
            } else {
                remove_site(&path)?;
            }
        }
        let drafts = files::list(folder)?.into_iter().filter(|name| is_site_draft(name));
        drafts
            .map(|name| folder.join(name))
            .filter(|path| is_folder(path))
            .try_for_each(|path| remove_site(&path))
    }
}

fn remove_site(folder: &Path) -> Result<(), OutputError> {
    // The index goes first, so that what is left is never taken for a site.
    files::remove(&folder.join(SITE_INDEX))?;
    for name in files::list(folder)?.iter().filter(|name| is_site_file(name)) {
        files::remove(&folder.join(name))?;
    }
    Ok(files::remove_if_empty(folder)?)
}

/// Moves all that `from` holds. A folder that is there already, for the sake of a stray file, is moved into.
fn move_into(from: &Path, to: &Path) -> Result<(), OutputError> {
    let mut names = files::list(from)?;
    names.sort_by_key(|name| [SUMMARY, SITE_INDEX].contains(&name.as_str()));
    for name in names {
        let [source, target] = [from, to].map(|folder| folder.join(&name));
        if is_folder(&source) && is_folder(&target) {
            move_into(&source, &target)?;
        } else {
            files::rename(&source, &target)?;
        }
    }
    Ok(files::remove_if_empty(from)?)
}

/// Keeps a second run out. The system releases it when the process ends, however it ends.
#[derive(Debug)]
struct Lock(Option<File>);

impl Lock {
    /// Some systems cannot lock a folder, and there the run goes on without.
    fn take(folder: &Path) -> Result<Self, OutputError> {
        let file = File::open(folder).ok();
        match file.as_ref().map(File::try_lock) {
            Some(Err(TryLockError::WouldBlock)) => Err(OutputError::InUse(folder.into())),
            _ => Ok(Self(file)),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child process holds a copy of the file.
        let _ = self.0.as_ref().map(File::unlock);
    }
}

/// A link to a folder is none.
fn is_folder(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|it| it.is_dir())
}

fn is_plain_file(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|it| it.is_file())
}

fn is_same(a: &Path, b: &Path) -> bool {
    matches!((a.canonicalize(), b.canonicalize()), (Ok(a), Ok(b)) if a == b)
}
