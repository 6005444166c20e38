//! The text files that lie beside a folder's scans, and the frames that they name.

use std::path::Path;

use crate::input::error::BagError;
use crate::text::read_text;

pub(super) const LIDAR_FRAME: &str = "lidar";
pub(super) const IMU_FRAME: &str = "imu";
/// KITTI's name for the file that holds `lidar_from_imu`, as the lines `R:` and `T:`.
pub(in crate::input) const CALIBRATION_FILE: &str = "calib_imu_to_velo.txt";
pub(in crate::input) const IMU_FILE: &str = "imu.csv";
/// The IMU's table, and then those of the scans' times.
pub(super) const TABLES: [&str; 5] = [IMU_FILE, "times.txt", "timestamps.txt", "times.csv", "timestamps.csv"];
/// The limit on each text file but the IMU's.
pub(super) const MAX_TEXT_BYTES: u64 = 64 << 20;

pub(super) fn text_of(file: &Path, max_bytes: u64) -> Result<String, BagError> {
    read_text(file, max_bytes).map_err(|cause| BagError::Io { path: file.into(), cause })
}
