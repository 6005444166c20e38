//! Whole runs, and the command.

use std::ffi::OsString;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use tilio::eval::Trajectory;
use tilio::{Event, MergeOptions, RunOptions};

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

#[pymethods]
impl Run {
    #[new]
    fn new(
        verdict: String,
        warnings: Py<PyAny>,
        stamps: Py<PyAny>,
        poses: Py<PyAny>,
        summary: Py<PyAny>,
    ) -> Self {
        Self { verdict, warnings, stamps, poses, summary }
    }

    fn __getnewargs__(&self) -> (&str, &Py<PyAny>, &Py<PyAny>, &Py<PyAny>, &Py<PyAny>) {
        (&self.verdict, &self.warnings, &self.stamps, &self.poses, &self.summary)
    }

    fn __repr__(&self, py: Python) -> PyResult<String> {
        let metres = |key: &str| self.summary.bind(py).get_item(key)?.extract::<f64>();
        Ok(format!(
            "<tilio.Run: {}, {} poses over {:.1} m, within {:.3} m, {} warnings>",
            self.verdict,
            self.stamps.bind(py).len()?,
            metres("path_length_m")?,
            metres("error_bound_m")?,
            self.warnings.bind(py).len()?,
        ))
    }
}

/// Does what `tilio run` does, and writes the same files into `out`. Ctrl-C finishes them, and is then raised.
///
/// With `write=False` it builds no occupancy map, and leaves no files.
#[pyfunction]
#[pyo3(signature = (inputs, out=None, settings=None, *, occupancy=true, force=false, refine=false, in_map=None, reference=None, write=true))]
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
    write: bool,
) -> PyResult<Run> {
    if !write && out.is_some() {
        return Err(pyo3::exceptions::PyValueError::new_err("`out` has no use with `write=False`"));
    }
    let py = inputs.py();
    let scratch = (!write).then(tempfile::tempdir).transpose()?;
    let out = scratch.as_ref().map_or(out.unwrap_or("out".into()), |folder| folder.path().into());
    let mut options = RunOptions::new(convert::paths(inputs)?, out);
    options.settings = convert::settings(settings)?;
    let frame = options.settings.output.frame.as_deref();
    options.reference_path.clone_from(&reference);
    options.reference =
        reference.map(|path| Trajectory::read_in_frame(path, frame)).transpose().map_err(error)?;
    options.occupancy = occupancy && write;
    options.force = force;
    options.refine = refine;
    options.in_map = in_map;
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
            signal = Python::attach(|py| py.check_signals());
            looked = Instant::now();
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

/// Does what `tilio merge` does, and gives what its summary.json holds.
#[pyfunction]
#[pyo3(signature = (sites, out, settings=None, *, force=false))]
pub fn merge<'py>(sites: &Any<'py>, out: PathBuf, settings: Option<&Any>, force: bool) -> PyResult<Any<'py>> {
    let mut options = MergeOptions::new(convert::paths(sites)?, out);
    options.settings = convert::settings(settings)?;
    options.force = force;
    let mut signal = Ok(());
    let observer = || {
        if signal.is_ok() {
            signal = Python::attach(|py| py.check_signals());
        }
        if signal.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    let summary = sites.py().detach(|| tilio::merge(&options, observer));
    convert::plain(sites.py(), &signal.and(summary.map_err(error))?)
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
