//! The text files that get one line a scan.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use nalgebra::{Matrix3, Matrix6, Vector3};

use super::error::{AtPath, OutputError};
use crate::geometry::Pose;
use crate::odometry::Estimate;

/// A crash costs at most this many lines, and a reader never sees half of one.
const LINES_PER_WRITE: usize = 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    Tum,
    Kitti,
    /// Poses in the frame of the first one, as the benchmark has a camera's.
    KittiFromFirst,
    States,
}

pub(super) struct PoseFile {
    format: Format,
    path: PathBuf,
    file: File,
    pending: Vec<u8>,
    lines: usize,
    /// Bytes in the file.
    length: u64,
    first_from_world: Option<Pose>,
}

impl PoseFile {
    pub fn create(path: &Path, format: Format) -> Result<Self, OutputError> {
        let pending = if format == Format::States { states_header().into_bytes() } else { Vec::new() };
        Ok(Self {
            format,
            path: path.into(),
            file: File::create(path).at(path)?,
            pending,
            lines: 0,
            length: 0,
            first_from_world: None,
        })
    }

    pub fn push(&mut self, estimate: &Estimate) -> Result<(), OutputError> {
        let pose = estimate.world_from_lidar;
        let first_from_world = *self.first_from_world.get_or_insert_with(|| pose.inverse());
        let written = match self.format {
            Format::Tum => tum_line(&mut self.pending, estimate),
            Format::Kitti => kitti_line(&mut self.pending, pose),
            Format::KittiFromFirst => kitti_line(&mut self.pending, first_from_world * pose),
            Format::States => states_line(&mut self.pending, estimate),
        };
        written.at(&self.path)?;
        self.lines += 1;
        if self.lines.is_multiple_of(LINES_PER_WRITE) { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<(), OutputError> {
        let pending = std::mem::take(&mut self.pending);
        // A full disk takes a part of what is written, and half a line is a wrong pose.
        self.file.write_all(&pending).inspect_err(|_| drop(self.file.set_len(self.length))).at(&self.path)?;
        self.length += pending.len() as u64;
        Ok(())
    }
}

/// A run that fails still leaves the poses that it found.
impl Drop for PoseFile {
    fn drop(&mut self) {
        let _ = self.flush();
    }
}

fn tum_line(out: &mut Vec<u8>, estimate: &Estimate) -> io::Result<()> {
    let Pose { translation: [x, y, z], rotation: [qx, qy, qz, qw] } = estimate.world_from_lidar;
    writeln!(out, "{} {x:.6} {y:.6} {z:.6} {qx:.9} {qy:.9} {qz:.9} {qw:.9}", estimate.time)
}

fn kitti_line(out: &mut Vec<u8>, pose: Pose) -> io::Result<()> {
    let matrix = pose.isometry().to_matrix();
    let cells: Vec<String> = (0..12).map(|i| format!("{:.9}", matrix[(i / 4, i % 4)])).collect();
    writeln!(out, "{}", cells.join(" "))
}

fn upper_triangle() -> impl Iterator<Item = (usize, usize)> {
    (0..6).flat_map(|row| (row..6).map(move |column| (row, column)))
}

fn states_header() -> String {
    const AXES: [&str; 6] = ["x", "y", "z", "rx", "ry", "rz"];
    let covariance: String =
        upper_triangle().map(|(row, column)| format!(",cov_{}_{}", AXES[row], AXES[column])).collect();
    format!("t,x,y,z,qx,qy,qz,qw,vx,vy,vz,wx,wy,wz,bgx,bgy,bgz,bax,bay,baz{covariance},lidar_only,trusted\n")
}

fn states_line(out: &mut Vec<u8>, estimate: &Estimate) -> io::Result<()> {
    let Estimate { world_from_lidar: pose, velocity, angular_velocity, gyro_bias, accel_bias, .. } = estimate;
    write!(out, "{}", estimate.time)?;
    for value in
        [&pose.translation[..], &pose.rotation, velocity, angular_velocity, gyro_bias, accel_bias].concat()
    {
        write!(out, ",{value:.9}")?;
    }
    for (row, column) in upper_triangle() {
        write!(out, ",{:.6e}", estimate.covariance[row][column])?;
    }
    writeln!(out, ",{},{}", u8::from(estimate.lidar_only), u8::from(estimate.trusted))
}

/// The estimate as it would be if the LiDAR sat at another frame of the same rigid body.
pub(crate) fn moved_to(estimate: &Estimate, lidar_from_frame: Pose) -> Estimate {
    let (world_from_lidar, mount) = (estimate.world_from_lidar.isometry(), lidar_from_frame.isometry());
    let (lever, turn_rate) = (mount.translation.vector, Vector3::from(estimate.angular_velocity));
    // A small turn about the world's axes moves the frame by turn × lever.
    let mut jacobian = Matrix6::identity();
    jacobian.fixed_view_mut::<3, 3>(0, 3).copy_from(&-(world_from_lidar * lever).cross_matrix());
    let arm = (world_from_lidar * lever).cross_matrix();
    let of_lever = arm * arm.transpose() * estimate.angular_velocity_variance;
    Estimate {
        velocity_covariance: (Matrix3::from(estimate.velocity_covariance) + of_lever).into(),
        world_from_lidar: estimate.world_from_lidar * lidar_from_frame,
        covariance: (jacobian * Matrix6::from(estimate.covariance) * jacobian.transpose()).into(),
        velocity: (Vector3::from(estimate.velocity) + world_from_lidar * turn_rate.cross(&lever)).into(),
        angular_velocity: mount.inverse_transform_vector(&turn_rate).into(),
        ..estimate.clone()
    }
}
