//! Finds the scan files in or below the folder that a user names, and the files that go with them.

use std::path::{Path, PathBuf};

use super::scan_file;
use super::tables::TABLES;
use crate::input::container::{is_bag, numeric_order};
use crate::input::error::{BagError, Fault};
use crate::input::listing::{entries_in, files_in, named};
use crate::input::packets::pcap::is_capture;

/// Scans are looked for this many folders down, as in KITTI's `velodyne_points/data`; and in this many folders at most.
const DEPTH: usize = 2;
const MOST_FOLDERS: usize = 200;
/// What data sets call their folder of scans. It settles a choice between several.
const USUAL_NAMES: [&str; 7] = ["velodyne", "data", "scans", "lidar", "pcd", "points", "clouds"];

/// Scan files of one format, in natural order.
pub(in crate::input) struct ScanFiles {
    /// The folder that holds them.
    pub(super) folder: PathBuf,
    pub(super) files: Vec<PathBuf>,
    /// How many folders below the one that was named.
    depth: usize,
}

/// `None` unless `paths` are scan files, or one folder that has them and no bag.
pub(in crate::input) fn find(paths: &[PathBuf]) -> Result<Option<ScanFiles>, BagError> {
    let root = match paths {
        [root] if root.is_dir() => root,
        [first, ..] if paths.iter().all(|path| is_scan(path) && path.is_file() && !is_bag(path)) => {
            return Ok(commonest(&first.with_file_name("."), paths.to_vec(), 0));
        }
        _ => return Ok(None),
    };
    let files = files_in(root)?;
    if files.iter().any(|file| !is_scan(file) && (is_bag(file) || is_capture(file))) {
        return Ok(None);
    }
    let own = commonest(root, files, 0);
    if own.as_ref().is_some_and(|scans| scans.files.len() > 1) {
        return Ok(own);
    }
    let mut below = sequences_below(root);
    if below.iter().filter(|scans| scans.has_usual_name()).count() == 1 {
        below.retain(ScanFiles::has_usual_name);
    }
    if below.len() > 1 {
        let names = Vec::from_iter(below.iter().take(12).map(|scans| scans.folder.display().to_string()));
        let problem =
            format!("several folders in it hold scans. Give the one that you mean: {}", names.join(", "));
        return Err(Fault::Refused(problem).in_file(root));
    }
    // One file beside a sequence is more likely its map.
    Ok(below.pop().or(own))
}

fn is_scan(file: &Path) -> bool {
    scan_file::format_of(file).is_some()
}

/// Folders that cannot be read are passed over, and so are tilio's own results.
fn sequences_below(root: &Path) -> Vec<ScanFiles> {
    let mut found = Vec::new();
    let mut level = vec![root.to_owned()];
    for depth in 1..=DEPTH {
        let below = level.iter().flat_map(|folder| entries_in(folder).unwrap_or_default());
        let is_result =
            |folder: &PathBuf| ["site.json", "trajectory.tum"].iter().any(|name| folder.join(name).exists());
        level = below.filter(|path| path.is_dir() && !is_result(path)).take(MOST_FOLDERS).collect();
        found.extend(level.iter().filter_map(|folder| commonest(folder, files_in(folder).ok()?, depth)));
    }
    if found.iter().any(|scans| scans.files.len() > 1) {
        found.retain(|scans| scans.files.len() > 1);
    }
    found
}

/// The scan files that are named alike but for their numbers. Others, such as `map.pcd`, are strays.
fn commonest(folder: &Path, mut files: Vec<PathBuf>, depth: usize) -> Option<ScanFiles> {
    let pattern = |file: &PathBuf| {
        let name = file.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        name.replace(|c: char| c.is_ascii_digit() || c == '.', "")
    };
    files.retain(|file| is_scan(file));
    files.sort_by_cached_key(|file| (pattern(file), numeric_order(file)));
    let files = files.chunk_by(|a, b| pattern(a) == pattern(b)).max_by_key(|alike| alike.len())?.to_vec();
    Some(ScanFiles { folder: folder.into(), files, depth })
}

impl ScanFiles {
    /// Where the files that go with the scans may be: their own folder, and those above it. The search goes no
    /// higher than this recording reaches, or another one's files could be taken.
    pub(super) fn around(&self) -> Vec<PathBuf> {
        let folder = self.folder.canonicalize().unwrap_or_else(|_| self.folder.clone());
        let is_only_sequence =
            |parent: &Path| named(&[parent.into()], &TABLES).is_some() && sequences_below(parent).len() == 1;
        let above = if folder.ends_with("velodyne_points/data") {
            2
        } else {
            usize::from(has_usual_name(&folder) || folder.parent().is_some_and(is_only_sequence))
        };
        folder.ancestors().take(1 + above.max(self.depth)).map(PathBuf::from).collect()
    }

    /// KITTI keeps a day's calibration above that day's drives.
    pub(super) fn around_calibration(&self) -> Vec<PathBuf> {
        let around = self.around();
        if !around[0].ends_with("velodyne_points/data") {
            return around;
        }
        around[0].ancestors().take(5).map(PathBuf::from).collect()
    }

    fn has_usual_name(&self) -> bool {
        has_usual_name(&self.folder)
    }
}

fn has_usual_name(folder: &Path) -> bool {
    folder.file_name().is_some_and(|name| USUAL_NAMES.iter().any(|usual| name.eq_ignore_ascii_case(usual)))
}
