//! A folder of scans: PCD, PLY or KITTI files, with their times and perhaps an IMU.

mod body;
mod calibration;
mod cloud_file;
mod find;
mod gnss;
mod imu;
mod oxts;
mod pcd;
mod ply;
mod scan_file;
mod stamps;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use cloud_file::{coordinate_system, is_cloud_file, read_cloud};
use find::ScanFiles;
pub(super) use find::{files_in, find};
pub(crate) use oxts::read_poses as read_oxts_poses;

use super::container::{Feed, Messages, Storage, Topic};
use super::error::BagError;
use super::message::{Loss, Payload};
use super::ros;
use crate::geometry::Timestamp;
use crate::settings::Settings;
use crate::text::read_text;
use crate::warning::Warnings;

const LIDAR_FRAME: &str = "lidar";
const IMU_FRAME: &str = "imu";
/// KITTI's name for the file that holds `lidar_from_imu`, as the lines `R:` and `T:`.
pub(super) const CALIBRATION_FILE: &str = "calib_imu_to_velo.txt";
pub(super) const IMU_FILE: &str = "imu.csv";
/// The IMU's table, and then those of the scans' times.
const TABLES: [&str; 5] = [IMU_FILE, "times.txt", "timestamps.txt", "times.csv", "timestamps.csv"];
/// The limit on each text file but the IMU's.
const MAX_TEXT_BYTES: u64 = 64 << 20;

impl ScanFiles {
    pub fn open(mut self, settings: &Settings) -> Result<Storage, BagError> {
        let mut warnings = Warnings::default();
        let around = self.around();
        let stamps = stamps::of(&mut self.files, &around, settings.scan_rate, &mut warnings)?;
        let description = format!("{} scan files, with times from {}", self.files.len(), stamps.source);
        self.check_first_files()?;
        let mut topics = Vec::from_iter(imu::topic(&around)?);
        topics.push(Topic::of_transforms(stamps.times[0], calibration::read(&self.around_calibration())?));
        let feed = ScanFeed(stamps.times.into_iter().zip(self.files).collect());
        let mut scans = Topic::fed("scans", ros::CLOUD, feed.0.len() as u64, feed);
        scans.stamp_place = stamps.place;
        topics.push(scans);
        let fixes = gnss::table(&around, &mut warnings);
        let mut storage = Storage::of_feeds(&self.folder, description, topics, warnings);
        storage.fixes = fixes;
        Ok(storage)
    }

    /// One that can be read shows that these are scans at all. Others may be damaged.
    fn check_first_files(&self) -> Result<(), BagError> {
        let read = |file: &PathBuf| scan_file::read(file).map(drop).map_err(|fault| fault.in_file(file));
        read(&self.files[0]).or_else(|error| {
            if self.files.iter().skip(1).take(2).any(|file| read(file).is_ok()) { Ok(()) } else { Err(error) }
        })
    }
}

fn text_of(file: &Path, max_bytes: u64) -> Result<String, BagError> {
    read_text(file, max_bytes).map_err(|cause| BagError::Io { path: file.into(), cause })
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
            Ok((*time, Payload::Cloud { stamp: *time, frame: LIDAR_FRAME.into(), table }))
        }))
    }
}
