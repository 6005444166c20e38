//! The output folder, and the one place that replaces tilio's files in it.
//!
//! A run never writes over earlier results. If there are any, it writes into a draft folder beside them. Once that is
//! complete, it is renamed to [`COMPLETE`]; the earlier results are removed; it is renamed to [`MOVING`]; and its
//! files are moved up. If any of that is cut off, the next run finishes it.

mod manifest;
mod names;
#[cfg(test)]
mod tests;

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

pub(crate) use manifest::{Extras, Manifest};
pub(crate) use names::*;

use super::error::{AtPath, OutputError};
use crate::occupancy::{files, remove_map, require_no_writer};
use crate::settings::Settings;
use crate::site::{SITE_FOLDER, SITE_INDEX, is_site_draft, is_site_file};

const DRAFT: &str = "tilio-unfinished";
const COMPLETE: &str = "tilio-complete";
const MOVING: &str = "tilio-moving";

/// What a run asks of its output folder.
#[derive(Debug, Clone, Default)]
pub(crate) struct Request {
    /// Replace tilio's files in a folder that is not empty.
    pub force: bool,
    pub extras: Extras,
    /// The files and folders that the run reads. They are never replaced.
    pub inputs: Vec<PathBuf>,
}

impl Request {
    /// Refuses now what could not be replaced at the end.
    pub fn check(&self, out: &Path, settings: &Settings) -> Result<(), OutputError> {
        if !self.force && !files::list(out)?.is_empty() {
            return Err(OutputError::NotEmpty(out.into()));
        }
        let named_map = settings.outofcore.map_path.as_deref();
        let own_folders = [DRAFT, COMPLETE, MOVING].map(|name| out.join(name));
        if let Some(path) = own_folders.iter().find(|path| exists(path) && !is_folder(path)) {
            return Err(OutputError::NotOurs(path.clone()));
        }
        for path in [out, &out.join(DRAFT)].into_iter().flat_map(|folder| results_in(folder, named_map)) {
            if self.inputs.iter().any(|input| lies_in(input, &path)) {
                return Err(OutputError::InTheWay(path));
            }
            if path.ends_with(MAP) && is_folder(&path) {
                require_no_writer(&path)?;
            }
        }
        let (earlier, planned) = (Manifest::read(out), Manifest::planned(settings, self.extras));
        let is_foreign = |name: &&str| exists(&out.join(name)) && !earlier.owns(out, name);
        let foreign = planned.names().filter(is_foreign).map(|name| out.join(name));
        // Other files may lie beside the tiles, so a folder is in the way only if it holds a map or a site.
        let would_be_lost = |path: &PathBuf| {
            let is_tiled = is_folder(path) && (path.ends_with(MAP) || path.ends_with(SITE_FOLDER));
            let is_index_or_tile = |name: &String| {
                let is_tile = ["", "/octree.bt", "/iwlo_meta.bin"]
                    .iter()
                    .any(|file| path.join(format!("{name}{file}")).is_file());
                name.starts_with("tile_") && is_tile || ["metadata.json", SITE_INDEX].contains(&name.as_str())
            };
            !is_tiled || files::list(path).is_ok_and(|names| names.iter().any(is_index_or_tile))
        };
        foreign.into_iter().find(would_be_lost).map_or(Ok(()), |path| Err(OutputError::NotOurs(path)))
    }
}

/// A run's hold on its output folder.
#[derive(Debug)]
pub(super) struct OutputFolder {
    out: PathBuf,
    /// Where the files are written: `out`, or the draft.
    path: PathBuf,
    /// The map that the settings name. It is there to be extended, and is never replaced.
    named_map: Option<PathBuf>,
    planned: Manifest,
    /// What an earlier run wrote, and this one leaves in place.
    kept: Vec<&'static str>,
    _lock: Lock,
}

impl OutputFolder {
    pub fn open(out: &Path, settings: &Settings, request: &Request) -> Result<Self, OutputError> {
        request.check(out, settings)?;
        files::create_folder(out)?;
        let mut folder = Self {
            out: out.into(),
            path: out.into(),
            named_map: settings.outofcore.map_path.clone(),
            planned: Manifest::planned(settings, request.extras),
            kept: Vec::new(),
            _lock: Lock::take(out)?,
        };
        if [COMPLETE, MOVING].iter().any(|name| is_folder(&out.join(name))) {
            folder.finish_replacing()?;
            request.check(out, settings)?;
        }
        folder.remove_draft()?;
        // A run's own map stays on record while later runs extend it by name.
        let (earlier, map) = (Manifest::read(out), out.join(MAP));
        if earlier.owns(out, MAP) && folder.named_map.as_ref().is_some_and(|named| lies_in(named, &map)) {
            folder.kept.push(MAP);
        }
        if folder.planned.names().any(|name| exists(&out.join(name))) || !folder.results_in(out).is_empty() {
            folder.path = out.join(DRAFT);
            files::create_folder(&folder.path)?;
        }
        folder.planned.write(&folder.path)?;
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

    /// Records the files, which are complete, and puts them in the place of the earlier ones.
    pub fn publish(self) -> Result<(), OutputError> {
        self.planned.completed(&self.path, &self.kept).write(&self.path)?;
        if !self.is_draft() {
            return Ok(());
        }
        for path in self.results_in(&self.path).iter().filter(|path| path.is_file()) {
            File::options().append(true).open(path).and_then(|file| file.sync_data()).at(path)?;
        }
        files::sync(&[&self.path])?;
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
            files::sync(&[&self.out])?;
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
            // The draft folder is tilio's own, so its results need no record.
            Manifest::of_any_run().write(&draft)?;
            self.remove_results(&draft)?;
            files::remove_if_empty(&draft)?;
        }
        Ok(())
    }

    fn results_in(&self, folder: &Path) -> Vec<PathBuf> {
        results_in(folder, self.named_map.as_deref())
    }

    /// Removes only what tilio wrote. Of a link, it removes the link.
    fn remove_results(&self, folder: &Path) -> Result<(), OutputError> {
        // A manifest that rests on the summary must outlast it, in case this is cut off.
        Manifest::read(folder).write(folder)?;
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
        for path in drafts.map(|name| folder.join(name)).filter(|path| is_folder(path)) {
            remove_site(&path)?;
        }
        Ok(files::remove(&folder.join(MANIFEST))?)
    }
}

/// The files, folders and links that the run in `folder` wrote. The summary is the sign of a complete run, so it is first.
fn results_in(folder: &Path, named_map: Option<&Path>) -> Vec<PathBuf> {
    let manifest = Manifest::read(folder);
    let owned = manifest.names().filter(|name| manifest.owns(folder, name)).map(|name| folder.join(name));
    let mut paths = Vec::from_iter(owned.filter(|path| named_map.is_none_or(|named| !lies_in(named, path))));
    paths.sort_by_key(|path| !path.ends_with(SUMMARY));
    paths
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

/// A link that leads nowhere exists too.
fn exists(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

/// Whether `inner` is `outer` or lies in it, through whatever links.
fn lies_in(inner: &Path, outer: &Path) -> bool {
    matches!((inner.canonicalize(), outer.canonicalize()), (Ok(inner), Ok(outer)) if inner.starts_with(&outer))
}
