//! A folder of scans: PCD, PLY or KITTI files, with their times and perhaps an IMU.

mod body;
mod imu;
mod pcd;
mod ply;
mod scan_file;
mod stamps;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::container::{Feed, Loss, Messages, Storage, Topic, is_bag, numeric_order};
use super::error::{BagError, Fault};
use super::{encode, fixed};
use crate::geometry::Timestamp;
use crate::settings::Settings;
use crate::text::{number, read_text};
use crate::warning::Warnings;

/// Where data sets keep their scans, below the folder that a user names.
const SUBFOLDERS: [&str; 9] =
    ["", "velodyne", "velodyne_points/data", "data", "scans", "lidar", "pcd", "points", "clouds"];
const LIDAR_FRAME: &str = "lidar";
const IMU_FRAME: &str = "imu";
/// KITTI's name for the file that holds `lidar_from_imu`, as the lines `R:` and `T:`.
pub(super) const CALIBRATION_FILE: &str = "calib_imu_to_velo.txt";
pub(super) const IMU_FILE: &str = "imu.csv";
/// The limit on each text file but the IMU's.
const MAX_TEXT_BYTES: u64 = 64 << 20;

/// Scan files of one format, in natural order.
pub(super) struct ScanFiles {
    /// The folder that holds them.
    folder: PathBuf,
    files: Vec<PathBuf>,
}

/// `None` unless `paths` are scan files, or one folder of them without a bag in it.
pub(super) fn find(paths: &[PathBuf]) -> Result<Option<ScanFiles>, BagError> {
    if let [root] = paths
        && root.is_dir()
    {
        for folder in SUBFOLDERS.map(|name| root.join(name)).into_iter().filter(|folder| folder.is_dir()) {
            let files = files_in(&folder)?;
            let is_other = |file: &&PathBuf| scan_file::format_of(file).is_none();
            if files.iter().filter(is_other).any(|file| is_bag(file) || super::pcap::is_capture(file)) {
                return Ok(None);
            }
            // One file beside other things is more likely a map than a sequence.
            if let Some(scans) =
                commonest(&folder, files).filter(|it| it.files.len() > 1 || !has_subfolder(root))
            {
                return Ok(Some(scans));
            }
        }
        return Ok(None);
    }
    let are_scans =
        paths.iter().all(|path| scan_file::format_of(path).is_some() && path.is_file() && !is_bag(path));
    let folder = paths.first().filter(|_| are_scans).map(|first| first.with_file_name("."));
    Ok(folder.and_then(|folder| commonest(&folder, paths.to_vec())))
}

fn has_subfolder(root: &Path) -> bool {
    SUBFOLDERS[1..].iter().any(|name| root.join(name).is_dir())
}

/// But for hidden ones, in natural order.
pub(super) fn files_in(folder: &Path) -> Result<Vec<PathBuf>, BagError> {
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let entries = entries.map_err(|cause| BagError::Io { path: folder.into(), cause })?;
    let shown = entries.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    let mut files = Vec::from_iter(shown.map(|entry| entry.path()).filter(|path| path.is_file()));
    files.sort_by_cached_key(|file| numeric_order(file));
    Ok(files)
}

/// The scan files that are named alike but for their numbers. Others, such as `map.pcd`, are strays.
fn commonest(folder: &Path, mut files: Vec<PathBuf>) -> Option<ScanFiles> {
    let pattern = |file: &PathBuf| {
        let name = file.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        name.replace(|c: char| c.is_ascii_digit() || c == '.', "")
    };
    files.retain(|file| scan_file::format_of(file).is_some());
    files.sort_by_cached_key(|file| (pattern(file), numeric_order(file)));
    let files = files.chunk_by(|a, b| pattern(a) == pattern(b)).max_by_key(|alike| alike.len())?.to_vec();
    Some(ScanFiles { folder: folder.into(), files })
}

impl ScanFiles {
    pub fn open(self, settings: &Settings) -> Result<Storage, BagError> {
        let mut warnings = Warnings::default();
        let (stamps, source) = stamps::of(&self.files, &self.around(2), settings.scan_rate, &mut warnings)?;
        let description = format!("{} scan files, with times from {source}", self.files.len());
        // The first that can be read shows that these are scans at all. Later ones may be damaged.
        let mut trials =
            self.files.iter().take(3).map(|file| scan_file::read(file).map_err(|it| it.in_file(file)));
        if let Some(Err(error)) = trials.next().filter(|_| !trials.any(|trial| trial.is_ok())) {
            return Err(error);
        }
        let mut topics = Vec::from_iter(imu::topic(&self.around(3))?);
        if let Some(file) =
            self.around(5).iter().map(|folder| folder.join(CALIBRATION_FILE)).find(|file| file.is_file())
        {
            topics.push(mounting(&file, stamps[0])?);
        }
        let feed = ScanFeed(stamps.into_iter().zip(self.files).collect());
        topics.push(Topic::fed("scans", encode::CLOUD, feed.0.len() as u64, feed));
        Ok(Storage::of_feeds(&self.folder, description, topics, warnings))
    }

    /// Where the files that go with the scans may be: their own folder, and those above it, `count` in all.
    /// Only a data set's own subfolders lead upwards, or another recording's files could be taken.
    fn around(&self, count: usize) -> Vec<PathBuf> {
        let folder = self.folder.canonicalize().unwrap_or_else(|_| self.folder.clone());
        let depth = match SUBFOLDERS[1..].iter().find(|name| folder.ends_with(name)) {
            // KITTI keeps a day's calibration above that day's drives.
            Some(&"velodyne_points/data") => 5,
            Some(_) => 2,
            None => 1,
        };
        folder.ancestors().take(depth.min(count)).map(PathBuf::from).collect()
    }
}

fn text_of(file: &Path, max_bytes: u64) -> Result<String, BagError> {
    read_text(file, max_bytes).map_err(|cause| BagError::Io { path: file.into(), cause })
}

fn mounting(file: &Path, time: Timestamp) -> Result<Topic, BagError> {
    let text = text_of(file, MAX_TEXT_BYTES)?;
    let numbers = |key: &str| {
        let line = text.lines().find_map(|line| line.trim_start().strip_prefix(key))?;
        line.split_whitespace().map(number).collect::<Option<Vec<f64>>>()
    };
    let topic = || {
        fixed::transform(
            time,
            [LIDAR_FRAME, IMU_FRAME],
            numbers("R:")?.try_into().ok()?,
            numbers("T:")?.try_into().ok()?,
        )
    };
    let problem = "it must have a line `R:` with a rotation's 9 numbers, and a line `T:` with 3";
    topic().ok_or_else(|| Fault::Refused(problem.into()).in_file(file))
}

struct ScanFeed(Vec<(Timestamp, PathBuf)>);

impl Feed for ScanFeed {
    fn span(&self) -> (Timestamp, Timestamp) {
        (self.0[0].0, self.0[self.0.len() - 1].0)
    }

    fn messages(self: Arc<Self>, _: &Arc<Storage>, from: Timestamp) -> Messages {
        let first = self.0.iter().take_while(|(time, _)| *time < from).count();
        Box::new((first..self.0.len()).map(move |index| {
            let (time, file) = &self.0[index];
            let table =
                scan_file::read(file).map_err(|fault| Loss { fault, time: *time, file: file.clone() })?;
            Ok((*time, encode::cloud(*time, LIDAR_FRAME, &table)))
        }))
    }
}
