//! Reading bags, folders and packets.

use std::sync::{Mutex, PoisonError};

use numpy::PyArray1;
use pyo3::prelude::*;
use tilio::bag::ScanCursor;

use crate::convert::{self, Any, Matrix, error};

/// What `tilio info --json` prints.
#[pyfunction]
#[pyo3(signature = (inputs, settings=None))]
pub fn info<'py>(py: Python<'py>, inputs: &Any, settings: Option<&Any>) -> PyResult<Any<'py>> {
    let (paths, settings) = (convert::paths(inputs)?, convert::settings(settings)?);
    convert::plain(py, &py.detach(|| tilio::bag::inspect(&paths, &settings)).map_err(error)?)
}

/// Any input of the command's, ready to be read, with its topics, layout and units found.
#[pyclass(module = "tilio", frozen)]
pub struct Recording(tilio::bag::Recording);

#[pymethods]
impl Recording {
    #[new]
    #[pyo3(signature = (inputs, settings=None))]
    fn new(py: Python, inputs: &Any, settings: Option<&Any>) -> PyResult<Self> {
        let (paths, settings) = (convert::paths(inputs)?, convert::settings(settings)?);
        py.detach(|| tilio::bag::Recording::open(&paths, &settings)).map(Self).map_err(error)
    }

    /// The LiDAR's pose in the IMU's frame, as the settings of that name take it.
    #[getter]
    fn lidar_in_imu<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        let tilio::Pose { translation, rotation } = self.0.findings().lidar_in_imu;
        convert::plain(py, &serde_json::json!({ "translation": translation, "rotation": rotation }))
    }

    /// The first LiDAR's scans, one at a time.
    fn scans(&self) -> Scans {
        Scans(self.0.scans().into())
    }

    /// All the IMU's stamps in ns, specific forces in m/s² and turn rates in rad/s. They are empty without one.
    fn imu<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyArray1<i64>>, Matrix<'py>, Matrix<'py>)> {
        /// Ctrl-C is heeded after this many samples.
        const BATCH: usize = 1000;
        let (mut cursor, mut samples) = (self.0.imu().into_iter().flatten(), Vec::new());
        loop {
            let batch: Vec<_> =
                py.detach(|| cursor.by_ref().take(BATCH).collect::<Result<_, _>>()).map_err(error)?;
            py.check_signals()?;
            if batch.is_empty() {
                break;
            }
            samples.extend(batch);
        }
        let (times, (accel, gyro)): (Vec<_>, (Vec<_>, Vec<_>)) =
            samples.iter().map(|it| (it.time, (it.accel, it.gyro))).unzip();
        Ok((convert::stamps(py, &times), convert::matrix(py, accel)?, convert::matrix(py, gyro)?))
    }
}

/// An iterator over a recording's scans.
#[pyclass(module = "tilio", frozen)]
pub struct Scans(Mutex<ScanCursor>);

#[pymethods]
impl Scans {
    fn __iter__(this: Py<Self>) -> Py<Self> {
        this
    }

    fn __next__(&self, py: Python) -> PyResult<Option<Scan>> {
        let next = py.detach(|| self.0.lock().unwrap_or_else(PoisonError::into_inner).next());
        let Some(scan) = next.transpose().map_err(error)? else { return Ok(None) };
        let points = || scan.points().iter();
        Ok(Some(Scan {
            stamp: scan.stamp().nanos(),
            xyz: convert::matrix(py, points().map(|point| point.position).collect())?.into_any().unbind(),
            times: PyArray1::from_iter(py, points().map(|point| point.time)).into_any().unbind(),
            intensity: PyArray1::from_iter(py, points().map(|point| point.intensity)).into_any().unbind(),
        }))
    }
}

/// One sweep, as `Odometry.push_scan` takes it.
#[pyclass(module = "tilio", frozen, get_all)]
pub struct Scan {
    /// In ns.
    stamp: i64,
    /// N x 3, in metres.
    xyz: Py<PyAny>,
    /// Seconds after the stamp.
    times: Py<PyAny>,
    /// On the sensor's own scale.
    intensity: Py<PyAny>,
}

#[pymethods]
impl Scan {
    #[new]
    fn new(stamp: i64, xyz: Py<PyAny>, times: Py<PyAny>, intensity: Py<PyAny>) -> Self {
        Self { stamp, xyz, times, intensity }
    }

    fn __getnewargs__(&self) -> (i64, &Py<PyAny>, &Py<PyAny>, &Py<PyAny>) {
        (self.stamp, &self.xyz, &self.times, &self.intensity)
    }

    fn __repr__(&self, py: Python) -> PyResult<String> {
        Ok(format!(
            "<tilio.Scan at {} s: {} points>",
            tilio::Timestamp::from_nanos(self.stamp),
            self.xyz.bind(py).len()?
        ))
    }
}
