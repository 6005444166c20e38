//! KITTI's calibration files: where the IMU and the cameras sit.

use std::path::{Path, PathBuf};

use nalgebra::{Matrix3, Matrix3x4};

use super::tables::{CALIBRATION_FILE, IMU_FRAME, LIDAR_FRAME, MAX_TEXT_BYTES, text_of};
use crate::camera::CameraInfo;
use crate::input::error::{BagError, Fault};
use crate::input::listing::named;
use crate::input::message::Edge;
use crate::text::number;

/// The transforms in the files that `folders` have. The cameras, `cam0` to `cam3`, are the rectified ones.
pub(super) fn read(folders: &[PathBuf]) -> Result<Vec<Edge>, BagError> {
    let file = |name| named(folders, &[name]).map(|path| File::read(&path)).transpose();
    let mut edges = Vec::new();
    if let Some(file) = file(CALIBRATION_FILE)? {
        let edge = file
            .rigid()
            .and_then(|(rotation, shift)| Edge::from_rows([LIDAR_FRAME, IMU_FRAME], rotation, shift));
        let problem = "it must have a line `R:` with a rotation's 9 numbers, and a line `T:` with 3";
        edges.push(edge.ok_or_else(|| Fault::Refused(problem.into()).in_file(&file.path))?);
    }
    // Few runs need the cameras, so a file of another kind is passed over.
    if let Some(odometry) = file("calib.txt").ok().flatten() {
        edges.extend(of_odometry(&odometry).into_iter().flatten());
    } else if let Some(raw) = file("calib_velo_to_cam.txt").ok().flatten() {
        edges
            .extend(of_raw(&raw, file("calib_cam_to_cam.txt").ok().flatten().as_ref()).into_iter().flatten());
    }
    Ok(edges)
}

/// The lens of `cam2`.
pub(super) fn colour_camera(folders: &[PathBuf]) -> Option<CameraInfo> {
    let numbers = |name, key| File::read(&named(folders, &[name])?).ok()?.numbers::<12>(key);
    let mut projection =
        numbers("calib.txt", "P2").or_else(|| numbers("calib_cam_to_cam.txt", "P_rect_02"))?;
    // The frame has the baseline already.
    [3, 7, 11].into_iter().for_each(|at| projection[at] = 0.0);
    let (model, coefficients, matrix) = Default::default();
    Some(CameraInfo { frame: "cam2".into(), size: None, model, coefficients, matrix, projection })
}

fn of_odometry(file: &File) -> Option<Vec<Edge>> {
    let matrix = Matrix3x4::from_row_slice(&file.numbers::<12>("Tr")?);
    cameras(matrix, |camera| file.numbers(&format!("P{camera}")))
}

fn of_raw(file: &File, cameras_file: Option<&File>) -> Option<Vec<Edge>> {
    let (rotation, shift) = file.rigid()?;
    let mut matrix = Matrix3::from_row_slice(&rotation).insert_column(3, 0.0);
    matrix.set_column(3, &shift.into());
    if let Some(rectification) = cameras_file.and_then(|file| file.numbers::<9>("R_rect_00")) {
        matrix = Matrix3::from_row_slice(&rectification) * matrix;
    }
    cameras(matrix, |camera| cameras_file?.numbers(&format!("P_rect_0{camera}")))
}

/// Rectified cameras differ only by a shift, which their `projection` holds times the camera matrix.
fn cameras(
    cam0_from_lidar: Matrix3x4<f64>,
    projection: impl Fn(usize) -> Option<[f64; 12]>,
) -> Option<Vec<Edge>> {
    let lidar_from_cam0 = cam0_from_lidar.fixed_columns::<3>(0).transpose();
    let rotation = std::array::from_fn(|at| lidar_from_cam0[(at / 3, at % 3)]);
    let edge = |camera: usize| {
        let mut shift = cam0_from_lidar.column(3).into_owned();
        if camera > 0 {
            let projection = Matrix3x4::from_row_slice(&projection(camera)?);
            shift += projection.fixed_columns::<3>(0).into_owned().try_inverse()? * projection.column(3);
        }
        Edge::from_rows([LIDAR_FRAME, &format!("cam{camera}")], rotation, (-lidar_from_cam0 * shift).into())
    };
    edge(0).map(|first| [first].into_iter().chain((1..4).filter_map(edge)).collect())
}

/// Lines of a key, a colon and numbers.
struct File {
    path: PathBuf,
    text: String,
}

impl File {
    fn read(path: &Path) -> Result<Self, BagError> {
        Ok(Self { path: path.into(), text: text_of(path, MAX_TEXT_BYTES)? })
    }

    fn numbers<const N: usize>(&self, key: &str) -> Option<[f64; N]> {
        let line =
            self.text.lines().find_map(|line| line.trim_start().strip_prefix(key)?.strip_prefix(':'))?;
        line.split_whitespace().map(number).collect::<Option<Vec<f64>>>()?.try_into().ok()
    }

    /// A rotation by rows, and a translation.
    fn rigid(&self) -> Option<([f64; 9], [f64; 3])> {
        self.numbers("R").zip(self.numbers("T"))
    }
}
