//! KITTI's left colour camera, as the two topics that a bag would have.

use std::path::PathBuf;
use std::sync::Arc;

use super::{calibration, stamps};
use crate::camera::CameraInfo;
use crate::geometry::Timestamp;
use crate::input::container::{Feed, Messages, Storage, Topic};
use crate::input::error::BagError;
use crate::input::listing::{files_in, named};
use crate::input::message::{Loss, Payload};
use crate::input::ros;
use crate::warning::Warnings;

/// None if `folders` have no pictures. `calibration_folders` may hold the lens.
pub(super) fn topics(
    folders: &[PathBuf],
    calibration_folders: &[PathBuf],
    rate: f64,
    warnings: &mut Warnings,
) -> Result<Vec<Topic>, BagError> {
    let Some(folder) = named(folders, &["image_02", "image_2"]) else { return Ok(Vec::new()) };
    let mut files = files_in(&named(std::slice::from_ref(&folder), &["data"]).unwrap_or(folder.clone()))?;
    files.retain(|file| {
        file.extension()
            .is_some_and(|it| ["png", "jpg", "jpeg"].iter().any(|known| it.eq_ignore_ascii_case(known)))
    });
    if files.is_empty() {
        return Ok(Vec::new());
    }
    let times = stamps::of(
        &mut files,
        &Vec::from_iter(folder.ancestors().take(2).map(PathBuf::from)),
        rate,
        warnings,
    )?
    .times;
    let info = calibration::colour_camera(calibration_folders).map(|info| InfoFeed(times[0], info));
    let pictures = PictureFeed(times.into_iter().zip(files).collect());
    let mut topics =
        vec![Topic::fed("cam2/image_rect", ros::COMPRESSED_IMAGE, pictures.0.len() as u64, pictures)];
    topics.extend(info.map(|info| Topic::fed("cam2/camera_info", ros::CAMERA_INFO, 1, info)));
    Ok(topics)
}

struct InfoFeed(Timestamp, CameraInfo);

impl Feed for InfoFeed {
    fn span(&self) -> (Timestamp, Timestamp) {
        (self.0, self.0)
    }

    fn messages(self: Arc<Self>, _: &Arc<Storage>, _: Timestamp) -> Messages {
        Box::new(std::iter::once(Ok((self.0, Payload::CameraInfo(self.1.clone().into())))))
    }
}

struct PictureFeed(Vec<(Timestamp, PathBuf)>);

impl Feed for PictureFeed {
    fn span(&self) -> (Timestamp, Timestamp) {
        (self.0[0].0, self.0[self.0.len() - 1].0)
    }

    fn messages(self: Arc<Self>, _: &Arc<Storage>, from: Timestamp) -> Messages {
        let first = self.0.partition_point(|(time, _)| *time < from);
        Box::new((first..self.0.len()).map(move |index| {
            let (time, file) = self.0[index].clone();
            let bytes = std::fs::read(&file).map_err(|error| Loss { fault: error.into(), time, file })?;
            Ok((time, Payload::Picture(bytes)))
        }))
    }
}
