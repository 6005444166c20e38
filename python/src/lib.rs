//! `tilio._native`: the library for Python. It only converts; `tilio/_native.pyi` has the signatures.

mod convert;
mod maps;
mod odometry;
mod recording;
mod run;

use pyo3::prelude::*;

pyo3::create_exception!(
    tilio,
    Error,
    pyo3::exceptions::PyException,
    "What the command would refuse, in its words."
);

#[pymodule(name = "_native")]
mod native {
    #[pymodule_export]
    use super::{
        Error,
        maps::{Alignment, LocalMap, OccupancyMap},
        odometry::{Estimate, Odometry},
        recording::{Recording, Scan, Scans, info},
        run::{Run, command, evaluate, read_trajectory, run, settings_yaml},
    };
}
