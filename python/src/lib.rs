//! `tilio._native`: the library for Python. It only converts; `tilio/_native.pyi` has the signatures.

mod convert;
mod estimate;
mod eval;
mod localiser;
mod maps;
mod messages;
mod odometry;
mod pipeline;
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
        estimate::Estimate,
        eval::{evaluate, read_trajectory},
        localiser::Localiser,
        maps::{Alignment, LocalMap, OccupancyMap},
        odometry::Odometry,
        pipeline::{Pipeline, Restart},
        recording::{Recording, Scan, Scans, info},
        run::{Run, command, merge, run, settings_yaml},
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
