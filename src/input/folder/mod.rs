//! A folder of scans: PCD, PLY or KITTI files, with their times and perhaps an IMU.

mod body;
mod calibration;
mod camera;
mod cloud_file;
mod find;
mod gnss;
mod imu;
mod las_header;
mod oxts;
mod pcd;
mod ply;
mod scan_file;
mod stamps;
mod tables;

use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use cloud_file::{is_cloud_file, read_cloud};
use find::ScanFiles;
pub(super) use find::find;
pub(crate) use las_header::LasHeader;
pub(crate) use oxts::read_poses as read_oxts_poses;
use tables::LIDAR_FRAME;
pub(super) use tables::{CALIBRATION_FILE, IMU_FILE};

use super::container::{Feed, Messages, Storage, Topic};
use super::error::BagError;
use super::message::{Loss, Payload};
use super::ros;
use crate::geometry::Timestamp;
use crate::settings::Settings;
use crate::warning::Warnings;

impl ScanFiles {
    pub fn open(mut self, settings: &Settings) -> Result<Storage, BagError> {
        let mut warnings = Warnings::default();
        let around = self.around();
        let stamps = stamps::of(&mut self.files, &around, settings.scan_rate, &mut warnings)?;
        let description = format!("{} scan files, with times from {}", self.files.len(), stamps.source);
        self.check_first_files()?;
        let mut topics = Vec::from_iter(imu::topic(&around)?);
        topics.push(Topic::of_transforms(stamps.times[0], calibration::read(&self.around_calibration())?));
        if settings.output.colour {
            topics.extend(camera::topics(
                &around,
                &self.around_calibration(),
                settings.scan_rate,
                &mut warnings,
            )?);
        }
        let feed = ScanFeed(stamps.times.into_iter().zip(self.files).collect());
        let mut scans = Topic::fed("scans", ros::CLOUD, feed.0.len() as u64, feed);
        scans.stamp_place = stamps.place;
        topics.push(scans);
        let fixes = gnss::receiver(&around, &mut warnings);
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
