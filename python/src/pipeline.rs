//! Poses from a real rig's messages.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use tilio::{ImuSample, Scan, Timestamp, Update, WheelSample};

use crate::convert::{self, Any, Matrix, error};
use crate::estimate::Estimate;
use crate::messages::{StampCheck, points};

/// Takes IMU samples and scans as drivers write them, and gives poses, with the repairs, the checks and the calibration
/// of `run`. Pushing only buffers; `pop` does the work.
#[pyclass(module = "tilio", frozen)]
pub struct Pipeline {
    state: Mutex<State>,
    /// The one that has its map's thread.
    process: u32,
}

struct State {
    pipeline: tilio::Pipeline,
    scan_stamps: StampCheck,
    imu_stamps: StampCheck,
}

/// The rig was not as it was taken to be. The scans that end after `stamp` are given again, with better poses.
#[pyclass(module = "tilio", frozen, get_all)]
pub struct Restart {
    stamp: i64,
}

#[pymethods]
impl Restart {
    #[new]
    fn new(stamp: i64) -> Self {
        Self { stamp }
    }

    fn __getnewargs__(&self) -> (i64,) {
        (self.stamp,)
    }

    fn __repr__(&self) -> String {
        format!("tilio.Restart({})", self.stamp)
    }
}

impl Pipeline {
    /// Lets other threads of Python run meanwhile.
    fn work<T: Send>(&self, py: Python, work: impl FnOnce(&mut State) -> T + Send) -> PyResult<T> {
        convert::require_process(self.process, "Pipeline")?;
        Ok(py.detach(|| work(&mut self.state.lock().unwrap_or_else(PoisonError::into_inner))))
    }
}

#[pymethods]
impl Pipeline {
    #[new]
    #[pyo3(signature = (settings=None))]
    fn new(settings: Option<&Any>) -> PyResult<Self> {
        let pipeline = tilio::Pipeline::new(&convert::settings(settings)?).map_err(error)?;
        let state = State { pipeline, scan_stamps: StampCheck::of_scans(), imu_stamps: StampCheck::of_imu() };
        Ok(Self { state: state.into(), process: std::process::id() })
    }

    /// Adds a sample: its stamp in ns, and the specific force and the turn rate in the driver's units.
    fn push_imu(&self, py: Python, stamp: i64, accel: &Any, gyro: &Any) -> PyResult<()> {
        let (accel, gyro) = (convert::vector("accel", accel)?, convert::vector("gyro", gyro)?);
        self.work(py, |state| {
            state.pipeline.push_imu(ImuSample::new(state.imu_stamps.add(stamp)?, accel, gyro));
            Ok(())
        })?
    }

    /// Adds a scan: its stamp in ns, N x 3 points, and each one's seconds after the stamp.
    #[pyo3(signature = (stamp, xyz, times=None, intensity=None))]
    fn push_scan(&self, stamp: i64, xyz: &Any, times: Option<&Any>, intensity: Option<&Any>) -> PyResult<()> {
        let points = points(xyz, times, intensity)?;
        self.work(xyz.py(), |state| {
            state.pipeline.push_scan(Scan::new(state.scan_stamps.add(stamp)?, points));
            Ok(())
        })?
    }

    /// Adds a reading of the wheels: its stamp in ns, and the velocity along the LiDAR's axes in m/s.
    fn push_wheels(&self, py: Python, stamp: i64, velocity: &Any) -> PyResult<()> {
        let sample = WheelSample::new(Timestamp::from_nanos(stamp), convert::vector("velocity", velocity)?);
        self.work(py, |state| state.pipeline.push_wheels(sample))
    }

    /// Adds another system's pose of the LiDAR, 4 x 4 in any frame, as the guess for the scans around `stamp`.
    fn push_prior(&self, py: Python, stamp: i64, pose: &Any) -> PyResult<()> {
        let pose = convert::pose("pose", pose)?;
        self.work(py, |state| state.pipeline.push_prior(Timestamp::from_nanos(stamp), pose))
    }

    /// Says that the input has ended, so that `pop` gives all that is left.
    fn finish(&self, py: Python) -> PyResult<()> {
        self.work(py, |state| state.pipeline.finish())
    }

    /// The next Estimate, or a Restart. None if more input is needed.
    fn pop<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        match self.work(py, |state| state.pipeline.pop())? {
            Some(Update::Registered(registration)) => Estimate::from(*registration).into_bound_py_any(py),
            Some(Update::Restarted { from, .. }) => Restart::new(from.nanos()).into_bound_py_any(py),
            _ => Ok(py.None().into_bound(py)),
        }
    }

    /// The LiDAR's pose at `stamp`, carried on from the last scan by the IMU. None before that scan's end.
    fn pose_at<'py>(&self, py: Python<'py>, stamp: i64) -> PyResult<Option<Matrix<'py>>> {
        let pose = self.work(py, |state| state.pipeline.pose_at(Timestamp::from_nanos(stamp)))?;
        pose.map(|pose| convert::pose_matrix(py, &pose)).transpose()
    }

    /// The newest stamp and pose, which is a rough one until `pop` has given any. None before the first scan.
    fn latest_pose<'py>(&self, py: Python<'py>) -> PyResult<Option<(i64, Matrix<'py>)>> {
        let latest = self.work(py, |state| state.pipeline.latest_pose())?;
        latest.map(|(time, pose)| Ok((time.nanos(), convert::pose_matrix(py, &pose)?))).transpose()
    }

    /// Poses up to this stamp are final: no Restart will reach them. None while none is.
    #[getter]
    fn final_until(&self, py: Python) -> PyResult<Option<i64>> {
        self.work(py, |state| state.pipeline.final_until().map(Timestamp::nanos))
    }

    /// Says where the LiDAR is: the next new scan gets this pose, and later ones go on from it.
    fn set_pose(&self, py: Python, pose: &Any) -> PyResult<()> {
        let pose = convert::pose("pose", pose)?;
        self.work(py, |state| state.pipeline.set_pose(pose))
    }

    /// Forgets the track, the map and all input, but keeps the mounting and the clock offset that were found.
    fn reset(&self, py: Python) -> PyResult<()> {
        self.work(py, |state| state.pipeline.reset())
    }

    /// While a scan takes longer than these seconds, fewer of its points are matched. None matches them all.
    fn set_time_budget(&self, py: Python, seconds: Option<f64>) -> PyResult<()> {
        let budget = seconds.map(Duration::try_from_secs_f64).transpose();
        let budget = budget.map_err(|problem| PyValueError::new_err(problem.to_string()))?;
        self.work(py, |state| state.pipeline.set_time_budget(budget))
    }

    /// The settings in force as YAML, with the mounting and the clock offset that were found.
    fn settings_yaml(&self, py: Python) -> PyResult<String> {
        self.work(py, |state| state.pipeline.settings().to_yaml())
    }

    /// "good", "doubtful" or "lost", so far.
    #[getter]
    fn verdict(&self, py: Python) -> PyResult<String> {
        self.work(py, |state| state.pipeline.verdict().to_string())
    }

    /// Each with its "code", "message" and "verdict".
    #[getter]
    fn warnings<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        convert::plain(py, &self.work(py, |state| state.pipeline.warnings())?)
    }
}
