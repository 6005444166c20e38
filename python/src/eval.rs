//! Trajectories, and their errors.

use std::path::PathBuf;

use numpy::Ix1;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use tilio::Timestamp;
use tilio::eval::{EvalOptions, Trajectory};

use crate::convert::{self, Any, error};

/// The stamps in ns, or None for a KITTI file, and the N x 4 x 4 poses of a trajectory file.
#[pyfunction]
pub fn read_trajectory(py: Python<'_>, file: PathBuf) -> PyResult<(Option<Any<'_>>, Any<'_>)> {
    let trajectory = py.detach(|| Trajectory::read(file)).map_err(error)?;
    let stamps = trajectory.times().map(|times| convert::stamps(py, times).into_any());
    Ok((stamps, convert::pose_matrices(py, trajectory.poses())?.into_any()))
}

/// What `tilio eval --json` prints. Each trajectory is a file, a `Run`, N x 4 x 4 poses, or a tuple of stamps and poses.
#[pyfunction]
#[pyo3(signature = (estimate, reference, *, interpolate=false, delta=None, align=true))]
pub fn evaluate<'py>(
    estimate: &Any<'py>,
    reference: &Any<'py>,
    interpolate: bool,
    delta: Option<f64>,
    align: bool,
) -> PyResult<Any<'py>> {
    if delta.is_some_and(|metres| !(metres > 0.0 && metres.is_finite())) {
        return Err(PyValueError::new_err("`delta` must be a number of metres above 0"));
    }
    let mut options = EvalOptions::default();
    options.interpolate = interpolate;
    options.delta = delta;
    options.align = align;
    let (py, estimate, reference) =
        (estimate.py(), trajectory("estimate", estimate)?, trajectory("reference", reference)?);
    let evaluation = py.detach(|| tilio::eval::evaluate(&estimate, &reference, &options));
    convert::plain(py, &evaluation.map_err(error)?)
}

fn trajectory(name: &str, value: &Any) -> PyResult<Trajectory> {
    if let Ok(file) = value.extract::<PathBuf>() {
        return value.py().detach(|| Trajectory::read(file)).map_err(error);
    }
    let (stamps, poses): (Option<Any>, Any) = if value.is_instance_of::<crate::run::Run>() {
        (Some(value.getattr("stamps")?), value.getattr("poses")?)
    } else {
        value.extract().unwrap_or_else(|_| (None, value.clone()))
    };
    let poses = poses.try_iter()?.map(|pose| convert::pose(name, &pose?)).collect::<PyResult<Vec<_>>>()?;
    let Some(stamps) = stamps else { return Ok(Trajectory::without_times(poses)) };
    let kind =
        value.py().import("numpy")?.call_method1("asarray", (&stamps,))?.getattr("dtype")?.getattr("kind")?;
    if kind.eq("f")? {
        return Err(PyValueError::new_err(format!("the stamps of `{name}` must be integer nanoseconds")));
    }
    let stamps = convert::numbers::<i64, Ix1>("stamps", &stamps, &[Some(poses.len())])?;
    Ok(Trajectory::new(
        stamps.as_array().iter().map(|&nanos| Timestamp::from_nanos(nanos)).zip(poses).collect(),
    ))
}
