//! KITTI's `oxts` folder: a line of its GPS/INS unit in each file.

use std::path::{Path, PathBuf};

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use super::tables::{MAX_TEXT_BYTES, text_of};
use super::{calibration, stamps};
use crate::earth::Fix;
use crate::geometry::{ImuSample, Pose, Timestamp};
use crate::input::error::{BagError, Fault};
use crate::input::listing::files_in;
use crate::text::number;

/// Where each three numbers begin in a line: latitude, longitude and height; roll, pitch and yaw; and the
/// accelerations and the turn rates along the vehicle's own axes.
const PLACE: usize = 0;
const ATTITUDE: usize = 3;
const ACCEL: usize = 11;
const GYRO: usize = 17;
/// The column of the position's accuracy, m.
const ACCURACY: usize = 23;
/// At the equator, m.
const EARTH_RADIUS: f64 = 6_378_137.0;

struct Record {
    time: Timestamp,
    values: Vec<f64>,
}

impl Record {
    fn three(&self, first: usize) -> Option<[f64; 3]> {
        self.values.get(first..)?.first_chunk().copied()
    }
}

fn read(folder: &Path) -> Result<Vec<Record>, BagError> {
    let mut files = files_in(&folder.join("data"))?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "txt"));
    if files.is_empty() {
        return Ok(Vec::new());
    }
    let record = |(time, file): (Timestamp, &PathBuf)| {
        Ok(Record {
            time,
            values: text_of(file, MAX_TEXT_BYTES)?.split_whitespace().map_while(number).collect(),
        })
    };
    stamps::from_file(&folder.join("timestamps.txt"), &files)?.into_iter().zip(&files).map(record).collect()
}

/// A line that is not whole is `None`.
pub(super) fn read_samples(folder: &Path) -> Result<Vec<Option<ImuSample>>, BagError> {
    let sample =
        |it: &Record| Some(ImuSample { time: it.time, accel: it.three(ACCEL)?, gyro: it.three(GYRO)? });
    Ok(read(folder)?.iter().map(sample).collect())
}

pub(super) fn read_fixes(folder: &Path) -> Result<Vec<Fix>, BagError> {
    let fix = |record: &Record| {
        let fix = Fix::new(record.time, record.three(PLACE)?);
        Some(Fix {
            deviation: record.values.get(ACCURACY).map_or(fix.deviation, |&it| [it, 2.0 * it]),
            ..fix
        })
    };
    Ok(read(folder)?.iter().filter_map(fix).collect())
}

/// The poses of `frame`, or of the LiDAR if that is `None`, in Mercator's projection as KITTI's development kit has
/// it. `folder` is `oxts`, or the drive that holds it.
pub(crate) fn read_poses(folder: &Path, frame: Option<&str>) -> Result<Vec<(Timestamp, Pose)>, BagError> {
    let folder = if folder.join("oxts").is_dir() { folder.join("oxts") } else { folder.to_owned() };
    let records = read(&folder)?;
    let whole = folder.canonicalize().unwrap_or_else(|_| folder.clone());
    let edges = calibration::read(&Vec::from_iter(whole.ancestors().take(4).map(PathBuf::from)))?;
    let lidar_from = |frame: &str| match frame {
        "lidar" => Ok(Pose::IDENTITY),
        _ => edges.iter().find(|edge| edge.child == frame).map(|edge| edge.parent_from_child).ok_or_else(
            || {
                Fault::Refused(format!("no calibration file beside or above it places `{frame}`"))
                    .in_file(&folder)
            },
        ),
    };
    let imu_from_frame = match frame.unwrap_or("lidar") {
        "imu" => Pose::IDENTITY,
        frame => lidar_from("imu")?.inverse() * lidar_from(frame)?,
    };
    let [first_latitude, ..] = records.iter().find_map(|record| record.three(PLACE)).unwrap_or_default();
    let radius = EARTH_RADIUS * first_latitude.to_radians().cos();
    let mut origin = None;
    let pose = |record: &Record| {
        let [latitude, longitude, height] = record.three(PLACE)?;
        let [roll, pitch, yaw] = record.three(ATTITUDE)?;
        let north = radius * (45.0 + latitude / 2.0).to_radians().tan().ln();
        let place = Vector3::new(radius * longitude.to_radians(), north, height);
        if !(place.sum() + roll + pitch + yaw).is_finite() {
            return None;
        }
        let shift = place - *origin.get_or_insert(place);
        let world_from_imu =
            Isometry3::from_parts(shift.into(), UnitQuaternion::from_euler_angles(roll, pitch, yaw));
        Some((record.time, Pose::from_isometry(&world_from_imu) * imu_from_frame))
    };
    Ok(records.iter().filter_map(pose).collect())
}
