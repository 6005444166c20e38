//! Any input as plain files: a PCD file for each scan, and the IMU as a table.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use super::error::BagError;
use super::folder::{CALIBRATION_FILE, IMU_FILE};
use super::recording::Recording;
use super::table::Table;
use crate::geometry::{ImuSample, Pose, Scan};
use crate::warning::Warning;

const IMU_HEADER: &str =
    "#timestamp [ns],w_x [rad s^-1],w_y [rad s^-1],w_z [rad s^-1],a_x [m s^-2],a_y [m s^-2],a_z [m s^-2]";

/// Why [`extract`] failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ExtractError {
    /// The input cannot be read.
    #[error(transparent)]
    Bag(#[from] BagError),
    /// The folder holds something, which would be taken for a part of the recording.
    #[error("{} is not empty. Choose another folder", .0.display())]
    NotEmpty(PathBuf),
    /// The system refused a write.
    #[error("cannot write {}: {}", .0.display(), .1)]
    Io(PathBuf, io::Error),
}

/// What [`extract`] wrote.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Extracted {
    /// PCD files.
    pub scans: usize,
    /// Rows of `imu.csv`.
    pub imu_samples: usize,
    /// What was wrong with the input.
    pub warnings: Vec<Warning>,
}

/// Writes the first LiDAR's messages into `folder` as `<stamp in ns>.pcd`, the IMU's as `imu.csv` in SI units, and
/// the mounting, if that is known, as `calib_imu_to_velo.txt`. [`Recording::open`] reads such a folder back.
pub fn extract(recording: &Recording, folder: &Path) -> Result<Extracted, ExtractError> {
    let failed = |path: &Path| {
        let path = path.to_owned();
        move |cause| ExtractError::Io(path.clone(), cause)
    };
    if fs::create_dir_all(folder)
        .and_then(|()| fs::read_dir(folder))
        .map_err(failed(folder))?
        .next()
        .is_some()
    {
        return Err(ExtractError::NotEmpty(folder.into()));
    }
    let (mut extracted, mut warnings, mut scans) =
        (Extracted::default(), recording.rig().warnings(), recording.scans());
    while let Some(scan) = scans.next().transpose()? {
        // A repeated stamp gets the next free nanosecond, so that no scan is lost.
        let mut names = (scan.stamp.nanos()..=i64::MAX).map(|nanos| folder.join(format!("{nanos}.pcd")));
        if let Some(path) = names.find(|path| !path.exists()) {
            fs::write(&path, pcd(&scan)).map_err(failed(&path))?;
            extracted.scans += 1;
        }
        scans.recycle(scan);
    }
    warnings.merge(&scans.warnings());
    if let Some(mut samples) = recording.imu() {
        let path = folder.join(IMU_FILE);
        let mut file = BufWriter::new(File::create(&path).map_err(failed(&path))?);
        writeln!(file, "{IMU_HEADER}").map_err(failed(&path))?;
        while let Some(ImuSample { time, accel: [ax, ay, az], gyro: [gx, gy, gz] }) =
            samples.next().transpose()?
        {
            writeln!(file, "{},{gx},{gy},{gz},{ax},{ay},{az}", time.nanos()).map_err(failed(&path))?;
            extracted.imu_samples += 1;
        }
        file.flush().map_err(failed(&path))?;
        warnings.merge(samples.warnings());
    }
    if recording.findings().mounting_source != "identity" {
        let path = folder.join(CALIBRATION_FILE);
        fs::write(&path, calibration(&recording.findings().lidar_in_imu.inverse())).map_err(failed(&path))?;
    }
    Ok(Extracted { warnings: warnings.list(), ..extracted })
}

fn pcd(scan: &Scan) -> Vec<u8> {
    let count = scan.points.len();
    let header = format!(
        "VERSION 0.7\nFIELDS x y z intensity time\nSIZE 4 4 4 4 4\nTYPE F F F F F\nCOUNT 1 1 1 1 1\n\
         WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n"
    );
    [header.into_bytes(), Table::of(&scan.points).data].concat()
}

fn calibration(lidar_from_imu: &Pose) -> String {
    let by_rows = lidar_from_imu.isometry().rotation.to_rotation_matrix().into_inner().transpose();
    let line = |numbers: &[f64]| String::from_iter(numbers.iter().map(|number| format!(" {number}")));
    format!("R:{}\nT:{}\n", line(by_rows.as_slice()), line(&lidar_from_imu.translation))
}
