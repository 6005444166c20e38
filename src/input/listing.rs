//! What a folder holds.

use std::fs;
use std::path::{Path, PathBuf};

use super::container::numeric_order;
use super::error::BagError;

/// The files and folders but for hidden ones, in natural order.
pub(super) fn entries_in(folder: &Path) -> Result<Vec<PathBuf>, BagError> {
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let entries = entries.map_err(|cause| BagError::Io { path: folder.into(), cause })?;
    let shown = entries.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    let mut paths = Vec::from_iter(shown.map(|entry| entry.path()));
    paths.sort_by_cached_key(|path| numeric_order(path));
    Ok(paths)
}

pub(super) fn files_in(folder: &Path) -> Result<Vec<PathBuf>, BagError> {
    Ok(entries_in(folder)?.into_iter().filter(|path| path.is_file()).collect())
}

/// The first of `names` in the first of `folders` that has one, in capital letters or small.
pub(super) fn named(folders: &[PathBuf], names: &[&str]) -> Option<PathBuf> {
    folders.iter().find_map(|folder| {
        let entries = entries_in(folder).ok()?;
        let is_named =
            |path: &&PathBuf, name| path.file_name().is_some_and(|own| own.eq_ignore_ascii_case(name));
        names.iter().find_map(|name| entries.iter().find(|path| is_named(path, name)).cloned())
    })
}
