//! Makes scans and IMU samples of Python's values, and notices times in the wrong unit.

use numpy::{Ix1, Ix2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use tilio::{Point, Timestamp};

use crate::convert::{self, Any};

/// No sweep lasts this many seconds.
const LONGEST_SWEEP: f32 = 10.0;

/// Notices stamps in a coarser unit, which make a sensor faster than any is.
pub struct StampCheck {
    /// It takes `patience` steps in a row that are shorter than these nanoseconds.
    shortest_step: i64,
    patience: usize,
    short_steps: usize,
    last: Option<i64>,
}

impl StampCheck {
    pub fn of_scans() -> Self {
        Self::new(2_000_000, 3)
    }

    /// Samples that were stamped on arrival come in clumps.
    pub fn of_imu() -> Self {
        Self::new(50_000, 100)
    }

    fn new(shortest_step: i64, patience: usize) -> Self {
        Self { shortest_step, patience, short_steps: 0, last: None }
    }

    pub fn add(&mut self, stamp: i64) -> PyResult<Timestamp> {
        let step = self.last.replace(stamp).map_or(0, |last| stamp.saturating_sub(last));
        if step > 0 {
            self.short_steps = if step < self.shortest_step { self.short_steps + 1 } else { 0 };
        }
        if self.short_steps >= self.patience {
            let text = format!(
                "`stamp` is in nanoseconds, but these rise by only {step} each. Are they in another unit?"
            );
            return Err(PyValueError::new_err(text));
        }
        Ok(Timestamp::from_nanos(stamp))
    }
}

pub fn points(xyz: &Any, times: Option<&Any>, intensity: Option<&Any>) -> PyResult<Vec<Point>> {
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
    let points = Vec::from_iter(convert::rows(xyz).enumerate().map(point));
    if 2 * points.iter().filter(|point| point.time.abs() > LONGEST_SWEEP).count() > points.len() {
        let text =
            "`times` are seconds after `stamp`, but these are far more: absolute times, or nanoseconds?";
        return Err(PyValueError::new_err(text));
    }
    Ok(points)
}
