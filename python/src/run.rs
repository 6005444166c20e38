//! Whole runs, their errors, and the command.

use std::ffi::OsString;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use tilio::eval::{EvalOptions, Trajectory};
use tilio::{Event, RunOptions};

use crate::convert::{self, Any, error};

/// Looking for Ctrl-C takes the GIL, so it is done no more often than this.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// The outcome of `run`.
#[pyclass(module = "tilio", frozen, get_all)]
pub struct Run {
    /// "good", "doubtful" or "lost".
    verdict: String,
    /// Each with its "code", "message" and "verdict".
    warnings: Py<PyAny>,
    /// Each scan's end, in ns.
    stamps: Py<PyAny>,
    /// Each scan's world_from_lidar, N x 4 x 4.
    poses: Py<PyAny>,
    /// What summary.json holds.
    summary: Py<PyAny>,
}

/// Does what `tilio run` does, and writes the same files into `out`. Ctrl-C finishes them, and is then raised.
#[pyfunction]
#[pyo3(signature = (inputs, out=None, settings=None, *, occupancy=true, force=false, refine=false, in_map=None, reference=None))]
#[expect(clippy::too_many_arguments, reason = "they are the command's options")]
pub fn run(
    inputs: &Any,
    out: Option<PathBuf>,
    settings: Option<&Any>,
    occupancy: bool,
    force: bool,
    refine: bool,
    in_map: Option<PathBuf>,
    reference: Option<PathBuf>,
) -> PyResult<Run> {
    let (py, mut options) =
        (inputs.py(), RunOptions::new(convert::paths(inputs)?, out.unwrap_or("out".into())));
    options.settings = convert::settings(settings)?;
    options.reference = reference.map(Trajectory::read).transpose().map_err(error)?;
    (options.occupancy, options.force, options.refine, options.in_map) = (occupancy, force, refine, in_map);
    let (mut times, mut poses, mut signal, mut looked) = (Vec::new(), Vec::new(), Ok(()), Instant::now());
    let observer = |event: Event| {
        match event {
            Event::Started => (times, poses) = Default::default(),
            Event::Registered(estimate) => {
                times.push(estimate.time);
                poses.push(estimate.world_from_lidar);
            }
            _ => {}
        }
        if signal.is_ok() && looked.elapsed() > SIGNAL_INTERVAL {
            (signal, looked) = (Python::attach(|py| py.check_signals()), Instant::now());
        }
        if signal.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    let summary = py.detach(|| tilio::run(&options, observer));
    let summary = signal.and(summary.map_err(error))?;
    Ok(Run {
        verdict: summary.verdict.to_string(),
        warnings: convert::plain(py, &summary.warnings)?.unbind(),
        stamps: convert::stamps(py, &times).into_any().unbind(),
        poses: convert::pose_matrices(py, &poses)?.into_any().unbind(),
        summary: convert::plain(py, &summary)?.unbind(),
    })
}

/// The stamps in ns, or None for a KITTI file, and the N x 4 x 4 poses of a trajectory file.
#[pyfunction]
pub fn read_trajectory(py: Python<'_>, file: PathBuf) -> PyResult<(Option<Any<'_>>, Any<'_>)> {
    let trajectory = py.detach(|| Trajectory::read(file)).map_err(error)?;
    let stamps = trajectory.times().map(|times| convert::stamps(py, times).into_any());
    Ok((stamps, convert::pose_matrices(py, trajectory.poses())?.into_any()))
}

/// What `tilio eval --json` prints for two trajectory files.
#[pyfunction]
#[pyo3(signature = (estimate, reference, *, interpolate=false))]
pub fn evaluate(
    py: Python<'_>,
    estimate: PathBuf,
    reference: PathBuf,
    interpolate: bool,
) -> PyResult<Any<'_>> {
    let mut options = EvalOptions::default();
    options.interpolate = interpolate;
    let evaluation = py.detach(|| {
        tilio::eval::evaluate(&Trajectory::read(estimate)?, &Trajectory::read(reference)?, &options)
    });
    convert::plain(py, &evaluation.map_err(error)?)
}

/// What `tilio config` prints for `settings`, and then each dotted key and YAML value of `overrides`.
#[pyfunction]
#[pyo3(signature = (settings=None, overrides=None))]
pub fn settings_yaml(settings: Option<&Any>, overrides: Option<Vec<(String, String)>>) -> PyResult<String> {
    let mut settings = convert::settings(settings)?;
    overrides.iter().flatten().try_for_each(|(key, value)| settings.set(key, value)).map_err(error)?;
    settings.validate().map_err(error)?;
    Ok(settings.to_yaml())
}

/// The `tilio` command, which takes over Ctrl-C. `launcher` starts another process of it.
#[pyfunction]
pub fn command(py: Python, launcher: Vec<OsString>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| tilio::cli::main(launcher, arguments))
}
