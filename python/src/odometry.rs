//! Poses from pushed samples and scans.

use numpy::{Ix1, Ix2, PyArray1};
use pyo3::prelude::*;
use tilio::{ImuSample, Point, Scan, Timestamp};

use crate::convert::{self, Any, Matrix, error};

/// Takes IMU samples and scans, in any interleaving, and gives poses. Pushing only buffers; `pop` does the work.
///
/// It wants SI units and the mounting in `settings`; `run` is what finds those by itself.
#[pyclass(module = "tilio")]
pub struct Odometry(tilio::Odometry);

#[pymethods]
impl Odometry {
    #[new]
    #[pyo3(signature = (settings=None))]
    fn new(settings: Option<&Any>) -> PyResult<Self> {
        tilio::Odometry::new(&convert::settings(settings)?).map(Self).map_err(error)
    }

    /// Adds a sample: its stamp in ns, the specific force in m/s², and the turn rate in rad/s.
    fn push_imu(&mut self, stamp: i64, accel: &Any, gyro: &Any) -> PyResult<()> {
        let (accel, gyro) = (convert::vector("accel", accel)?, convert::vector("gyro", gyro)?);
        self.0.push_imu(ImuSample::new(Timestamp::from_nanos(stamp), accel, gyro));
        Ok(())
    }

    /// Adds a scan: its stamp in ns, N x 3 points in metres, and each one's seconds after the stamp.
    #[pyo3(signature = (stamp, xyz, times=None, intensity=None))]
    fn push_scan(
        &mut self,
        stamp: i64,
        xyz: &Any,
        times: Option<&Any>,
        intensity: Option<&Any>,
    ) -> PyResult<()> {
        let xyz = convert::numbers::<f32, Ix2>("xyz", xyz, &[None, Some(3)])?;
        let xyz = xyz.as_array();
        let column = |name, value: Option<_>| {
            value.map(|it| convert::numbers::<f32, Ix1>(name, it, &[Some(xyz.nrows())])).transpose()
        };
        let columns = [column("times", times)?, column("intensity", intensity)?];
        let [times, intensity] = columns.each_ref().map(|column| column.as_ref().map(|it| it.as_array()));
        let point = |(row, position): (usize, _)| {
            Point::new(position, times.map_or(0.0, |it| it[row]), intensity.map_or(0.0, |it| it[row]))
        };
        let points = convert::rows(xyz).enumerate().map(point).collect();
        self.0.push_scan(Scan::new(Timestamp::from_nanos(stamp), points));
        Ok(())
    }

    /// Says that the input has ended, so that `pop` gives every scan that is left.
    fn finish(&mut self) {
        self.0.finish();
    }

    /// Registers the oldest scan. None if there is none, or it must wait for more input.
    fn pop(&mut self, py: Python) -> Option<Estimate> {
        py.detach(|| self.0.pop()).map(Estimate)
    }

    /// The LiDAR's pose at `stamp`, carried on from the last scan by the IMU. None before that scan's end.
    fn pose_at<'py>(&self, py: Python<'py>, stamp: i64) -> PyResult<Option<Matrix<'py>>> {
        self.0.pose_at(Timestamp::from_nanos(stamp)).map(|pose| convert::pose_matrix(py, &pose)).transpose()
    }

    /// The local map's points, N x 3.
    fn get_map<'py>(&mut self, py: Python<'py>) -> PyResult<Matrix<'py>> {
        convert::matrix(py, py.detach(|| self.0.get_map()))
    }

    /// "good", "doubtful" or "lost", so far.
    #[getter]
    fn verdict(&self) -> String {
        self.0.verdict().to_string()
    }

    /// Each with its "code", "message" and "verdict".
    #[getter]
    fn warnings<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        convert::plain(py, &self.0.warnings())
    }
}

/// The state at the end of one scan. It holds on to that scan's points.
#[pyclass(module = "tilio", frozen)]
pub struct Estimate(pub tilio::Registration);

#[pymethods]
impl Estimate {
    /// The scan's end, in ns.
    #[getter]
    fn stamp(&self) -> i64 {
        self.0.estimate.time.nanos()
    }

    /// world_from_lidar, 4 x 4.
    #[getter]
    fn pose<'py>(&self, py: Python<'py>) -> PyResult<Matrix<'py>> {
        convert::pose_matrix(py, &self.0.estimate.world_from_lidar)
    }

    /// 6 x 6: position in m, then rotation in rad, along the world's axes.
    #[getter]
    fn covariance<'py>(&self, py: Python<'py>) -> PyResult<Matrix<'py>> {
        convert::matrix(py, self.0.estimate.covariance.into())
    }

    /// Along the world's axes, m/s.
    #[getter]
    fn velocity<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_slice(py, &self.0.estimate.velocity)
    }

    /// The scan fitted the map. If not, the pose is a prediction.
    #[getter]
    fn trusted(&self) -> bool {
        self.0.estimate.trusted
    }

    /// The IMU did not cover this scan.
    #[getter]
    fn lidar_only(&self) -> bool {
        self.0.estimate.lidar_only
    }

    /// The scan's points, deskewed and in the world's frame, N x 3.
    fn world_cloud<'py>(&self, py: Python<'py>) -> PyResult<Matrix<'py>> {
        convert::matrix(py, py.detach(|| self.0.world_cloud().points))
    }
}
