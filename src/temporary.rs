//! Files and folders that must not outlive the process, even if Ctrl-C ends it.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

static PATHS: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Removes its path when dropped.
#[derive(Debug)]
pub(crate) struct Temporary(PathBuf);

impl Temporary {
    pub fn new(path: PathBuf) -> Self {
        PATHS.lock().unwrap_or_else(PoisonError::into_inner).push(path.clone());
        Self(path)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        remove(&self.0);
        PATHS.lock().unwrap_or_else(PoisonError::into_inner).retain(|path| *path != self.0);
    }
}

/// Removes the unpacked bags and the unfinished exports that are in use. For a signal handler, just before it exits.
pub fn remove_temporary_files() {
    PATHS.lock().unwrap_or_else(PoisonError::into_inner).iter().for_each(|path| remove(path));
}

fn remove(path: &Path) {
    // It may have been renamed, and there is nobody to tell of a failure.
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}
