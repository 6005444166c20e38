//! A map's folder, and how it is changed without a moment at which a crash would break it.
//!
//! A save writes and syncs all of its files in `.saving/`, and renames that folder to `.saved/`. That
//! rename is the commit. Then the files are moved to their places. So whatever cut a save off, the cure
//! is the same: delete `.saving/`, and finish moving `.saved/`. Readers look in `.saved/` first.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use super::error::MapError;
use super::files;
use super::format::metadata;
use super::grid::{Grid, TileIndex};

pub(super) const TREE_FILE: &str = "octree.bt";
pub(super) const RECORDS_FILE: &str = "iwlo_meta.bin";
const TILE_FILES: [&str; 2] = [TREE_FILE, RECORDS_FILE];
const METADATA_FILE: &str = "metadata.json";
const LOCK_FILE: &str = ".lock";
const SAVING: &str = ".saving";
const SAVED: &str = ".saved";

/// Gives the bytes of a tile's tree and of its records. It may be called on any thread.
pub(super) type Encode<'a> = Box<dyn FnOnce() -> [Vec<u8>; 2] + Send + 'a>;

#[derive(Debug)]
pub(super) struct Store {
    pub folder: PathBuf,
    pub grid: Grid,
    /// The tiles that are on disk.
    pub tiles: BTreeSet<TileIndex>,
    /// Readers have none.
    lock: Option<Lock>,
}

impl Store {
    /// Opens `folder` for writing, and makes it a map if it is none.
    pub fn open(folder: &Path, grid: Grid) -> Result<Self, MapError> {
        files::create_folder(folder)?;
        let mut store =
            Self { folder: folder.into(), grid, tiles: BTreeSet::new(), lock: Some(Lock::take(folder)?) };
        recover(folder)?;
        store.list_tiles()?;
        match read_grid(folder) {
            Ok(stored) => store.grid = stored,
            Err(MapError::NotAMap(_)) if store.tiles.is_empty() => store.save(Vec::new())?,
            Err(error) => return Err(error),
        }
        store.require_grid(grid).map(|()| store)
    }

    pub fn open_read_only(folder: &Path) -> Result<Self, MapError> {
        let grid = read_grid(folder)?;
        let mut store = Self { folder: folder.into(), grid, tiles: BTreeSet::new(), lock: None };
        store.list_tiles()?;
        Ok(store)
    }

    /// Learns which tiles are on disk now.
    pub fn list_tiles(&mut self) -> Result<(), MapError> {
        let mut tiles = BTreeSet::new();
        for name in files::list(&self.folder.join(SAVED))? {
            tiles.extend(parse_staged_name(&name).map(|(tile, _)| tile));
        }
        let has_file =
            |&tile: &TileIndex| TILE_FILES.iter().any(|name| self.tile_folder(tile).join(name).exists());
        tiles.extend(
            files::list(&self.folder)?.iter().filter_map(|name| parse_tile_name(name)).filter(has_file),
        );
        if let Some(&tile) = tiles.iter().find(|&&tile| !self.grid.reaches(tile)) {
            return Err(MapError::damaged(&self.tile_folder(tile))("its index is absurdly large".into()));
        }
        self.tiles = tiles;
        Ok(())
    }

    pub fn tile_folder(&self, tile: TileIndex) -> PathBuf {
        self.folder.join(tile_name(tile))
    }

    /// The latest committed bytes of one of a tile's files.
    pub fn read(&self, tile: TileIndex, name: &str) -> Result<Option<Vec<u8>>, MapError> {
        read_committed(&self.folder, &staged_name(tile, name), &self.tile_folder(tile).join(name))
    }

    pub fn require_grid(&self, grid: Grid) -> Result<(), MapError> {
        let Grid { resolution, tile_size } = self.grid;
        // Other programs may have kept the sizes as f32.
        if resolution as f32 == grid.resolution as f32 && tile_size as f32 == grid.tile_size as f32 {
            return Ok(());
        }
        Err(MapError::Mismatch { path: self.folder.clone(), resolution, tile_size })
    }

    pub fn require_writer(&self) -> Result<(), MapError> {
        self.lock.as_ref().map(drop).ok_or_else(|| MapError::ReadOnly(self.folder.clone()))
    }

    /// Replaces the tree and the records of all `tiles`, and the metadata, together.
    pub fn save(&mut self, tiles: Vec<(TileIndex, Encode)>) -> Result<(), MapError> {
        self.require_writer()?;
        recover(&self.folder)?;
        match self.commit(tiles) {
            Ok(all_tiles) => self.tiles = all_tiles,
            Err(error) => {
                // Gives a full disk its space back. If this fails too, the next save or open does it.
                let _ = discard(&self.folder.join(SAVING));
                return Err(error);
            }
        }
        finish(&self.folder)
    }

    /// Returns the tiles that the map now has.
    fn commit(&self, tiles: Vec<(TileIndex, Encode)>) -> Result<BTreeSet<TileIndex>, MapError> {
        let (saving, mut all_tiles) = (self.folder.join(SAVING), self.tiles.clone());
        all_tiles.extend(tiles.iter().map(|(tile, _)| *tile));
        files::create_folder(&saving)?;
        let mut written = files::write(tiles, |(tile, encode)| {
            let [tree, records] = encode();
            [(TREE_FILE, tree), (RECORDS_FILE, records)]
                .map(|(name, bytes)| (saving.join(staged_name(tile, name)), bytes))
        })?;
        if all_tiles.is_empty() || all_tiles.len() > self.tiles.len() {
            let metadata = metadata::encode(self.grid, &all_tiles);
            written.extend(files::write([metadata], |bytes| [(saving.join(METADATA_FILE), bytes)])?);
        }
        written.push(saving.clone());
        files::sync(&written)?;
        files::rename(&saving, &self.folder.join(SAVED))?;
        Ok(all_tiles)
    }

    /// Deletes every tile, and leaves an empty map.
    pub fn clear(&mut self) -> Result<(), MapError> {
        self.require_writer()?;
        let removed = remove_tiles(&self.folder);
        self.list_tiles()?;
        removed.and_then(|()| self.save(Vec::new()))
    }

    /// Bytes in the map's own files.
    pub fn disk_usage(&self) -> Result<u64, MapError> {
        let tile_files =
            self.tiles.iter().flat_map(|&tile| TILE_FILES.map(|name| self.tile_folder(tile).join(name)));
        let size = |path: PathBuf| {
            let found = files::if_found(fs::metadata(&path)).map_err(MapError::io("measure", &path))?;
            Ok(found.map_or(0, |file| file.len()))
        };
        tile_files.chain([self.folder.join(METADATA_FILE)]).map(size).sum()
    }
}

/// Deletes the map in `folder`, if there is one, and nothing else. Refuses if a writer has it open.
#[cfg(feature = "bag")]
pub(crate) fn remove_map(folder: &Path) -> Result<(), MapError> {
    if !folder.is_dir() {
        return Ok(());
    }
    let _lock = Lock::take(folder)?;
    remove_tiles(folder)?;
    files::remove(&folder.join(METADATA_FILE))?;
    files::remove(&folder.join(LOCK_FILE))?;
    files::remove_if_empty(folder)
}

#[cfg(feature = "bag")]
pub(crate) fn require_no_writer(folder: &Path) -> Result<(), MapError> {
    if folder.join(LOCK_FILE).exists() { Lock::take(folder).map(drop) } else { Ok(()) }
}

/// Held by a map's one writer. The system releases it when the process ends, however it ends.
#[derive(Debug)]
struct Lock(File);

impl Lock {
    fn take(folder: &Path) -> Result<Self, MapError> {
        let path = folder.join(LOCK_FILE);
        // Windows will not lock a file that is open only for appending.
        let file = File::options().write(true).create(true).truncate(false).open(&path);
        let file = file.map_err(MapError::io("create", &path))?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(MapError::Locked(folder.into())),
            Err(TryLockError::Error(error)) => Err(MapError::io("lock", &path)(error)),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child process that is being started holds a copy of the file.
        let _ = self.0.unlock();
    }
}

/// Undoes a save that was cut off before its commit, and finishes one that was cut off after.
fn recover(folder: &Path) -> Result<(), MapError> {
    let saving = folder.join(SAVING);
    if saving.exists() {
        discard(&saving)?;
    }
    if folder.join(SAVED).exists() { finish(folder) } else { Ok(()) }
}

/// Moves the files of a committed save to their places.
fn finish(folder: &Path) -> Result<(), MapError> {
    let (saved, mut changed) = (folder.join(SAVED), BTreeSet::new());
    // The commit must be on the disk before the first file is replaced.
    files::sync(&[folder])?;
    for name in files::list(&saved)? {
        if let Some((tile, file)) = parse_staged_name(&name) {
            let tile_folder = folder.join(tile_name(tile));
            if changed.insert(tile_folder.clone()) {
                files::create_folder(&tile_folder)?;
            }
            files::rename(&saved.join(&name), &tile_folder.join(file))?;
        } else if name == METADATA_FILE {
            files::rename(&saved.join(&name), &folder.join(&name))?;
        }
    }
    changed.insert(folder.into());
    files::sync(&Vec::from_iter(changed))?;
    discard(&saved)
}

/// Deletes one of the two staging folders.
fn discard(staging: &Path) -> Result<(), MapError> {
    files::list(staging)?.iter().try_for_each(|name| files::remove(&staging.join(name)))?;
    files::remove_if_empty(staging)
}

fn remove_tiles(folder: &Path) -> Result<(), MapError> {
    recover(folder)?;
    for name in files::list(folder)?.iter().filter(|name| parse_tile_name(name).is_some()) {
        let tile_folder = folder.join(name);
        if tile_folder.is_symlink() {
            files::remove(&tile_folder)?;
        } else if tile_folder.is_dir() {
            TILE_FILES.iter().try_for_each(|name| files::remove(&tile_folder.join(name)))?;
            files::remove_if_empty(&tile_folder)?;
        }
    }
    Ok(())
}

fn read_grid(folder: &Path) -> Result<Grid, MapError> {
    let path = folder.join(METADATA_FILE);
    let bytes = if folder.is_dir() { read_committed(folder, METADATA_FILE, &path)? } else { None };
    metadata::decode(&bytes.ok_or_else(|| MapError::NotAMap(folder.into()))?)
        .map_err(MapError::damaged(&path))
}

fn read_committed(folder: &Path, staged_name: &str, path: &Path) -> Result<Option<Vec<u8>>, MapError> {
    let read = |path: &Path| files::if_found(fs::read(path)).map_err(MapError::io("read", path));
    read(&folder.join(SAVED).join(staged_name))?.map_or_else(|| read(path), |bytes| Ok(Some(bytes)))
}

fn tile_name([x, y, z]: TileIndex) -> String {
    format!("tile_{x}_{y}_{z}")
}

fn parse_tile_name(name: &str) -> Option<TileIndex> {
    let numbers: Option<Vec<i32>> = name.strip_prefix("tile_")?.split('_').map(|n| n.parse().ok()).collect();
    // `tile_01_0_0` is not a name that a map has.
    numbers?.try_into().ok().filter(|&tile| tile_name(tile) == name)
}

fn staged_name(tile: TileIndex, file: &str) -> String {
    format!("{}.{file}", tile_name(tile))
}

fn parse_staged_name(name: &str) -> Option<(TileIndex, &str)> {
    let (tile, file) = name.split_once('.')?;
    Some((parse_tile_name(tile)?, file))
}
