//! What the odometry says about one scan.

use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyType;
use tilio::{Pose, Registration, Timestamp};

use crate::convert::{self, Matrix, error};

/// The stamp, the translation, the rotation, the covariance, the velocity, the error bound, and the two flags.
type Pickled = (i64, [f64; 3], [f64; 4], [[f64; 6]; 6], [f64; 3], f64, bool, bool);

/// The state at the end of one scan. It holds on to that scan's points, but is pickled without them.
#[pyclass(module = "tilio", frozen)]
pub struct Estimate {
    estimate: tilio::Estimate,
    registration: Option<Registration>,
}

impl From<Registration> for Estimate {
    fn from(registration: Registration) -> Self {
        Self { estimate: registration.estimate.clone(), registration: Some(registration) }
    }
}

impl Estimate {
    pub fn registration(&self) -> PyResult<&Registration> {
        self.registration.as_ref().ok_or_else(|| error("an estimate that was pickled has no points"))
    }
}

#[pymethods]
impl Estimate {
    #[new]
    fn new(pickled: Pickled) -> Self {
        let (stamp, translation, rotation, covariance, velocity, error_bound, trusted, lidar_only) = pickled;
        let mut estimate = tilio::Estimate::default();
        estimate.time = Timestamp::from_nanos(stamp);
        estimate.world_from_lidar = Pose { translation, rotation };
        estimate.covariance = covariance;
        estimate.velocity = velocity;
        estimate.error_bound = error_bound;
        estimate.trusted = trusted;
        estimate.lidar_only = lidar_only;
        Self { estimate, registration: None }
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> (Bound<'py, PyType>, (Pickled,)) {
        let tilio::Estimate { time, covariance, velocity, error_bound, trusted, lidar_only, .. } =
            self.estimate;
        let Pose { translation, rotation } = self.estimate.world_from_lidar;
        let pickled =
            (time.nanos(), translation, rotation, covariance, velocity, error_bound, trusted, lidar_only);
        (py.get_type::<Self>(), (pickled,))
    }

    fn __repr__(&self) -> String {
        let tilio::Estimate { time, world_from_lidar: pose, error_bound, trusted, .. } = self.estimate;
        let doubt = if trusted { "" } else { ", not trusted" };
        format!("<tilio.Estimate at {time} s: {:.3?} m, within {error_bound:.3} m{doubt}>", pose.translation)
    }

    /// The scan's end, in ns.
    #[getter]
    fn stamp(&self) -> i64 {
        self.estimate.time.nanos()
    }

    /// world_from_lidar, 4 x 4.
    #[getter]
    fn pose<'py>(&self, py: Python<'py>) -> PyResult<Matrix<'py>> {
        convert::pose_matrix(py, &self.estimate.world_from_lidar)
    }

    /// 6 x 6: position in m, then rotation in rad, along the world's axes.
    #[getter]
    fn covariance<'py>(&self, py: Python<'py>) -> PyResult<Matrix<'py>> {
        convert::matrix(py, self.estimate.covariance.into())
    }

    /// An estimate from above of the position's error, slow drift included, m.
    #[getter]
    fn error_bound(&self) -> f64 {
        self.estimate.error_bound
    }

    /// Along the world's axes, m/s.
    #[getter]
    fn velocity<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_slice(py, &self.estimate.velocity)
    }

    /// The scan fitted the map. If not, the pose is a prediction.
    #[getter]
    fn trusted(&self) -> bool {
        self.estimate.trusted
    }

    /// The IMU did not cover this scan.
    #[getter]
    fn lidar_only(&self) -> bool {
        self.estimate.lidar_only
    }

    /// The scan's points, deskewed and in the world's frame, N x 3.
    fn world_cloud<'py>(&self, py: Python<'py>) -> PyResult<Matrix<'py>> {
        let registration = self.registration()?;
        convert::matrix(py, py.detach(|| registration.world_cloud().points))
    }
}
