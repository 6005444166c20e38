//! Every change that a map or an output folder makes to the file system. Tests make each one fail in turn.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Seek, Write};
use std::path::{Path, PathBuf};

use super::error::MapError;
use crate::temporary::Temporary;
use crate::threads;

/// From this many files on, one sync of the whole file system is faster than one for each.
const MANY_FILES: usize = 16;

fn change<T>(action: &'static str, path: &Path, run: impl FnOnce() -> io::Result<T>) -> Result<T, MapError> {
    #[cfg(test)]
    faults::strike(action, path).map_err(MapError::io(action, path))?;
    run().map_err(MapError::io(action, path))
}

/// `None` if there is no such file.
pub(super) fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// The names in `folder`, sorted, or none if it is not there. Names that are not text are not the map's.
pub(crate) fn list(folder: &Path) -> Result<Vec<String>, MapError> {
    let failed = MapError::io("list", folder);
    let mut names = Vec::new();
    for entry in if_found(fs::read_dir(folder)).map_err(&failed)?.into_iter().flatten() {
        names.extend(entry.map_err(&failed)?.file_name().into_string());
    }
    names.sort();
    Ok(names)
}

/// Writes the files that `files_of` makes of each item, on all threads, and gives their paths. They are not synced.
pub(super) fn write<T: Send, const N: usize>(
    items: impl IntoIterator<Item = T>,
    files_of: impl Fn(T) -> [(PathBuf, Vec<u8>); N] + Sync,
) -> Result<Vec<PathBuf>, MapError> {
    let written =
        threads::share(items, |item| files_of(item).map(|(path, bytes)| (fs::write(&path, bytes), path)));
    written
        .into_iter()
        .flatten()
        .map(|(result, path)| change("write", &path, || result).map(|()| path))
        .collect()
}

/// Waits until these files, and the names in these folders, are on the disk. All must be in one file system.
pub(crate) fn sync(paths: &[impl AsRef<Path> + Sync]) -> Result<(), MapError> {
    if paths.len() >= MANY_FILES
        && sync_file_system(paths[0].as_ref()).map_err(MapError::io("sync", paths[0].as_ref()))?
    {
        return paths.iter().try_for_each(|path| change("sync", path.as_ref(), || Ok(())));
    }
    let results = threads::share(paths, |path| sync_one(path.as_ref()));
    paths.iter().zip(results).try_for_each(|(path, result)| change("sync", path.as_ref(), || result))
}

fn sync_one(path: &Path) -> io::Result<()> {
    if !path.is_dir() {
        return File::options().write(true).open(path)?.sync_data();
    }
    // Only Unix can sync a folder, or needs to.
    match if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) } {
        // Some network shares cannot. They order their own writes.
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        other => other,
    }
}

/// Syncs all of the file system that holds `path`, in one call. False if that is not known to reach the disk.
#[cfg(target_os = "linux")]
fn sync_file_system(path: &Path) -> io::Result<bool> {
    /// The magic numbers of ext4, XFS, Btrfs and F2FS.
    const LOCAL: [u32; 4] = [0xEF53, 0x5846_5342, 0x9123_683E, 0xF2F5_2010];
    let file = File::open(path)?;
    let is_local = LOCAL.contains(&(rustix::fs::fstatfs(&file)?.f_type as u32));
    if is_local {
        rustix::fs::syncfs(&file)?;
    }
    Ok(is_local)
}

#[cfg(not(target_os = "linux"))]
fn sync_file_system(_: &Path) -> io::Result<bool> {
    Ok(false)
}

pub(crate) fn create_folder(folder: &Path) -> Result<(), MapError> {
    change("create", folder, || fs::create_dir_all(folder))
}

pub(crate) fn rename(from: &Path, to: &Path) -> Result<(), MapError> {
    change("replace", to, || fs::rename(from, to))
}

pub(crate) fn remove(path: &Path) -> Result<(), MapError> {
    change("remove", path, || if_found(fs::remove_file(path)).map(drop))
}

/// Removes `folder`, unless it holds something or is a link to a folder.
pub(crate) fn remove_if_empty(folder: &Path) -> Result<(), MapError> {
    use ErrorKind::{DirectoryNotEmpty, NotADirectory, NotFound};
    change("remove", folder, || match fs::remove_dir(folder) {
        Err(error) if matches!(error.kind(), NotFound | DirectoryNotEmpty | NotADirectory) => Ok(()),
        other => other,
    })
}

/// A file that takes its name only once it is whole. If dropped before that, it is removed.
pub(crate) struct Draft {
    file: BufWriter<File>,
    draft: Temporary,
    path: PathBuf,
}

impl Draft {
    pub fn create(path: &Path) -> Result<Self, MapError> {
        let draft = Temporary::new(path.with_added_extension(format!("{}.part", std::process::id())));
        let file = BufWriter::new(change("create", path, || File::create(draft.path()))?);
        Ok(Self { file, draft, path: path.into() })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), MapError> {
        change("write", &self.path, || self.file.write_all(bytes))
    }

    /// Goes back to the start, to write over it.
    pub fn rewind(&mut self) -> Result<(), MapError> {
        change("write", &self.path, || self.file.rewind())
    }

    pub fn publish(mut self) -> Result<(), MapError> {
        change("sync", &self.path, || self.file.flush().and_then(|()| self.file.get_ref().sync_data()))?;
        rename(self.draft.path(), &self.path)
    }
}

#[cfg(test)]
pub(crate) mod faults {
    use std::cell::{Cell, RefCell};
    use std::ops::Range;

    use super::*;

    thread_local! {
        static FAILING: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
        static LOG: RefCell<Vec<(&'static str, PathBuf)>> = const { RefCell::new(Vec::new()) };
    }

    /// Runs `work` while the changes with these numbers find the disk full. Also returns all that it tried.
    pub fn failing<T>(numbers: Range<usize>, work: impl FnOnce() -> T) -> (T, Vec<(&'static str, PathBuf)>) {
        LOG.take();
        FAILING.set((numbers.start, numbers.end));
        let result = work();
        FAILING.take();
        (result, LOG.take())
    }

    pub(super) fn strike(action: &'static str, path: &Path) -> io::Result<()> {
        let ((first, end), number) = (FAILING.get(), LOG.with_borrow(Vec::len));
        LOG.with_borrow_mut(|log| log.push((action, path.into())));
        if (first..end).contains(&number) { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }
}
