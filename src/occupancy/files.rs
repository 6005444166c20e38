//! Every change that a map or an output folder makes to the file system. Tests make each one fail in turn.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Seek, Write};
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
use std::thread;

use super::error::MapError;
use crate::temporary::Temporary;

/// Well under the 256 that macOS allows a process.
const MOST_OPEN_FILES: usize = 96;
const SYNCS_AT_ONCE: usize = 8;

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

/// Writes each file, and waits until all are on the disk.
pub(super) fn write(files: impl Iterator<Item = (PathBuf, Vec<u8>)>) -> Result<(), MapError> {
    let mut open = Vec::new();
    for (path, bytes) in files {
        let mut file = change("create", &path, || File::create(&path))?;
        change("write", &path, || file.write_all(&bytes))?;
        open.push((path, file));
        if open.len() == MOST_OPEN_FILES {
            sync_together(&std::mem::take(&mut open), |(path, _)| path, |(_, file)| file.sync_data())?;
        }
    }
    sync_together(&open, |(path, _)| path, |(_, file)| file.sync_data())
}

/// Waits until the names in `folders` are on the disk. Only Unix can, or needs to.
pub(crate) fn sync_folders(folders: &[impl AsRef<Path> + Sync]) -> Result<(), MapError> {
    sync_together(folders, AsRef::as_ref, |folder| {
        match if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) } {
            // Some network shares cannot sync a folder. They order their own writes.
            Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
            other => other,
        }
    })
}

/// A sync is nearly all waiting, and a disk serves several in the time of one.
fn sync_together<T: Sync>(
    items: &[T],
    path_of: impl Fn(&T) -> &Path,
    sync: impl Fn(&T) -> io::Result<()> + Sync,
) -> Result<(), MapError> {
    let results: Vec<_> = thread::scope(|scope| {
        let shares = items.chunks(items.len().div_ceil(SYNCS_AT_ONCE).max(1));
        let threads =
            Vec::from_iter(shares.map(|share| scope.spawn(|| Vec::from_iter(share.iter().map(&sync)))));
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)))
            .collect()
    });
    items.iter().zip(results).try_for_each(|(item, result)| change("sync", path_of(item), || result))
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
pub(super) struct Draft {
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
