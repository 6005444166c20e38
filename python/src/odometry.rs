//! Poses from pushed samples and scans.

use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;
use pyo3::sync::MutexExt;
use tilio::{Fix, Georeferencer, ImuSample, Scan, Timestamp, WheelSample};

use crate::convert::{self, Any, Matrix, error};
use crate::estimate::Estimate;
use crate::messages::{StampCheck, points};

/// Takes IMU samples and scans, in any interleaving and from any thread, and gives poses. Pushing only buffers;
/// `pop` does the work.
///
/// It wants SI units and the mounting in `settings`; `Pipeline` is what finds those by itself.
#[pyclass(module = "tilio", frozen)]
pub struct Odometry {
    state: Mutex<State>,
    /// The one that has its map's thread.
    process: u32,
}

struct State {
    odometry: tilio::Odometry,
    /// From the first fix on.
    gnss: Option<Georeferencer>,
    antenna_in_lidar: Option<[f64; 3]>,
    scan_stamps: StampCheck,
    imu_stamps: StampCheck,
}

impl Odometry {
    fn lock(&self, py: Python) -> PyResult<MutexGuard<'_, State>> {
        convert::require_process(self.process, "Odometry")?;
        Ok(self.state.lock_py_attached(py).unwrap_or_else(PoisonError::into_inner))
    }

    /// Lets other threads of Python run meanwhile.
    fn work<T: Send>(&self, py: Python, work: impl FnOnce(&mut State) -> T + Send) -> PyResult<T> {
        convert::require_process(self.process, "Odometry")?;
        Ok(py.detach(|| work(&mut self.state.lock().unwrap_or_else(PoisonError::into_inner))))
    }
}

#[pymethods]
impl Odometry {
    #[new]
    #[pyo3(signature = (settings=None))]
    fn new(settings: Option<&Any>) -> PyResult<Self> {
        let settings = convert::settings(settings)?;
        let state = State {
            odometry: tilio::Odometry::new(&settings).map_err(error)?,
            gnss: None,
            antenna_in_lidar: settings.antenna_in_lidar,
            scan_stamps: StampCheck::of_scans(),
            imu_stamps: StampCheck::of_imu(),
        };
        Ok(Self { state: state.into(), process: std::process::id() })
    }

    /// Adds a sample: its stamp in ns, the specific force in m/s², and the turn rate in rad/s.
    fn push_imu(&self, py: Python, stamp: i64, accel: &Any, gyro: &Any) -> PyResult<()> {
        let (accel, gyro) = (convert::vector("accel", accel)?, convert::vector("gyro", gyro)?);
        let mut state = self.lock(py)?;
        let time = state.imu_stamps.add(stamp)?;
        state.odometry.push_imu(ImuSample::new(time, accel, gyro));
        Ok(())
    }

    /// Adds a scan: its stamp in ns, N x 3 points in metres, and each one's seconds after the stamp.
    #[pyo3(signature = (stamp, xyz, times=None, intensity=None))]
    fn push_scan(&self, stamp: i64, xyz: &Any, times: Option<&Any>, intensity: Option<&Any>) -> PyResult<()> {
        let points = points(xyz, times, intensity)?;
        let mut state = self.lock(xyz.py())?;
        let time = state.scan_stamps.add(stamp)?;
        state.odometry.push_scan(Scan::new(time, points));
        Ok(())
    }

    /// Adds a reading of the wheels: its stamp in ns, and the velocity along the LiDAR's axes in m/s.
    fn push_wheels(&self, py: Python, stamp: i64, velocity: &Any) -> PyResult<()> {
        let sample = WheelSample::new(Timestamp::from_nanos(stamp), convert::vector("velocity", velocity)?);
        self.lock(py)?.odometry.push_wheels(sample);
        Ok(())
    }

    /// Adds another system's pose of the LiDAR, 4 x 4 in any frame, as the guess for the scans around `stamp`.
    fn push_prior(&self, py: Python, stamp: i64, pose: &Any) -> PyResult<()> {
        let pose = convert::pose("pose", pose)?;
        self.lock(py)?.odometry.push_prior(Timestamp::from_nanos(stamp), pose);
        Ok(())
    }

    /// Adds a GNSS fix: its stamp in ns, degrees, metres above the ellipsoid, and its deviation across in metres.
    /// The poses that are popped from then on are placed by `georeference`.
    #[pyo3(signature = (stamp, latitude, longitude, height, deviation=None))]
    fn push_fix(
        &self,
        py: Python,
        stamp: i64,
        latitude: f64,
        longitude: f64,
        height: f64,
        deviation: Option<f64>,
    ) -> PyResult<()> {
        let mut fix = Fix::new(Timestamp::from_nanos(stamp), [latitude, longitude, height]);
        fix.deviation = deviation.map_or(fix.deviation, |across| [across, 2.0 * across]);
        let state = &mut *self.lock(py)?;
        state.gnss.get_or_insert_with(|| Georeferencer::new(state.antenna_in_lidar)).push_fix(fix);
        Ok(())
    }

    /// Where the poses' frame lies on the Earth, as in summary.json. None until the fixes give a heading.
    fn georeference<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        let gnss = self.lock(py)?.gnss.clone();
        convert::plain(py, &py.detach(|| gnss.and_then(|gnss| gnss.solve().georeference)))
    }

    /// Says that the input has ended, so that `pop` gives every scan that is left.
    fn finish(&self, py: Python) -> PyResult<()> {
        self.work(py, |state| state.odometry.finish())
    }

    /// Registers the oldest scan. None if there is none, or it must wait for more input.
    fn pop(&self, py: Python) -> PyResult<Option<Estimate>> {
        let registration = self.work(py, |state| {
            let registration = state.odometry.pop()?;
            state.gnss.iter_mut().for_each(|gnss| gnss.push_estimate(&registration.estimate));
            Some(registration)
        })?;
        Ok(registration.map(Estimate::from))
    }

    /// The LiDAR's pose at `stamp`, carried on from the last scan by the IMU. None before that scan's end.
    fn pose_at<'py>(&self, py: Python<'py>, stamp: i64) -> PyResult<Option<Matrix<'py>>> {
        let pose = self.lock(py)?.odometry.pose_at(Timestamp::from_nanos(stamp));
        pose.map(|pose| convert::pose_matrix(py, &pose)).transpose()
    }

    /// The local map's points, N x 3.
    fn get_map<'py>(&self, py: Python<'py>) -> PyResult<Matrix<'py>> {
        convert::matrix(py, self.work(py, |state| state.odometry.get_map())?)
    }

    /// "good", "doubtful" or "lost", so far.
    #[getter]
    fn verdict(&self, py: Python) -> PyResult<String> {
        Ok(self.lock(py)?.odometry.verdict().to_string())
    }

    /// Each with its "code", "message" and "verdict".
    #[getter]
    fn warnings<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        let warnings = self.lock(py)?.odometry.warnings();
        convert::plain(py, &warnings)
    }
}
