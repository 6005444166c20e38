//! The local map and the occupancy map.

use std::path::PathBuf;

use numpy::{Ix1, PyArray1, PyArray2, PyArrayMethods};
use pyo3::prelude::*;
use tilio::eval::Trajectory;
use tilio::occupancy::{DiskMap, GridOptions, MemoryMap, Region, Selection};

use crate::convert::{self, Any, Matrix, error};
use crate::estimate::Estimate;

type Cells<'py> = Bound<'py, PyArray2<i8>>;

/// The tiled local map and its matchers, without the estimator.
#[pyclass(module = "tilio")]
pub struct LocalMap(tilio::LocalMap);

#[pymethods]
impl LocalMap {
    #[new]
    #[pyo3(signature = (settings=None))]
    fn new(settings: Option<&Any>) -> PyResult<Self> {
        tilio::LocalMap::new(convert::settings(settings)?.local_map_options()).map(Self).map_err(error)
    }

    /// Adds N x 3 points in the frame of a sensor at `pose`, and rebuilds the map around that.
    fn add_new_keyframe(&mut self, py: Python, pose: &Any, xyz: &Any) -> PyResult<()> {
        let (pose, cloud) = (convert::pose("pose", pose)?, convert::points("xyz", xyz)?);
        py.detach(|| self.0.add_new_keyframe(&pose, &cloud));
        Ok(())
    }

    /// Aligns N x 3 points in the sensor's frame, from a `guess` within about half a metre and 5°.
    fn align(&mut self, py: Python, xyz: &Any, guess: &Any) -> PyResult<Alignment> {
        let (cloud, guess) = (convert::points("xyz", xyz)?, convert::pose("guess", guess)?);
        let tilio::Alignment { world_from_cloud, converged, matched_share, residual, .. } =
            py.detach(|| self.0.align(&cloud, &guess));
        let pose = convert::pose_matrix(py, &world_from_cloud)?.into_any().unbind();
        Ok(Alignment { pose, converged, matched_share, residual })
    }

    /// The points of the tiles around the last keyframe, N x 3.
    fn get_map<'py>(&mut self, py: Python<'py>) -> PyResult<Matrix<'py>> {
        convert::matrix(py, py.detach(|| self.0.get_map()))
    }
}

/// Where a cloud fits the local map, and how well.
#[pyclass(module = "tilio", frozen, get_all)]
pub struct Alignment {
    /// world_from_cloud, 4 x 4.
    pose: Py<PyAny>,
    /// The pose stopped changing. That can be a wrong minimum, so look at `matched_share` too.
    converged: bool,
    /// The share of the points that lie on a mapped surface.
    matched_share: f64,
    /// Their RMS distance from it, m.
    residual: f64,
}

#[pymethods]
impl Alignment {
    #[new]
    fn new(pose: Py<PyAny>, converged: bool, matched_share: f64, residual: f64) -> Self {
        Self { pose, converged, matched_share, residual }
    }

    fn __getnewargs__(&self) -> (&Py<PyAny>, bool, f64, f64) {
        (&self.pose, self.converged, self.matched_share, self.residual)
    }

    fn __repr__(&self) -> String {
        let state = if self.converged { "converged" } else { "not converged" };
        format!(
            "<tilio.Alignment: {state}, {:.0}% matched, within {:.3} m>",
            100.0 * self.matched_share,
            self.residual
        )
    }
}

/// An occupancy map with the defaults of `tilio run`: in `folder`, which it makes or extends, or else in memory.
#[pyclass(module = "tilio", frozen)]
pub struct OccupancyMap(Box<dyn tilio::occupancy::OccupancyMap + Send + Sync>);

#[pymethods]
impl OccupancyMap {
    #[new]
    #[pyo3(signature = (folder=None, settings=None))]
    fn new(folder: Option<PathBuf>, settings: Option<&Any>) -> PyResult<Self> {
        let options = convert::settings(settings)?.map_options();
        Ok(Self(match folder {
            Some(folder) => Box::new(DiskMap::open(folder, options).map_err(error)?),
            None => Box::new(MemoryMap::new(options).map_err(error)?),
        }))
    }

    /// Opens a stored map, such as `out/map`, only to read it.
    #[staticmethod]
    fn open(folder: PathBuf) -> PyResult<Self> {
        Ok(Self(Box::new(DiskMap::open_read_only(folder).map_err(error)?)))
    }

    /// The edge of a voxel, m.
    #[getter]
    fn resolution(&self) -> f64 {
        self.0.options().resolution
    }

    /// Adds the scan of an estimate, unless that is not trusted.
    fn insert(&self, py: Python, estimate: &Estimate) -> PyResult<()> {
        let registration = estimate.registration()?;
        if !registration.estimate.trusted {
            return Ok(());
        }
        py.detach(|| {
            registration.world_clouds().into_iter().try_for_each(|cloud| self.0.insert_cloud(&cloud))
        })
        .map_err(error)
    }

    /// Adds rays from `origin` to N x 3 points in the map's frame. Intensities are from 0 to 255, and 255 if not given.
    #[pyo3(signature = (origin, xyz, intensity=None))]
    fn insert_scan(&self, py: Python, origin: &Any, xyz: &Any, intensity: Option<&Any>) -> PyResult<()> {
        let (origin, points) = (convert::vector("origin", origin)?, convert::points("xyz", xyz)?);
        let intensities = match intensity {
            Some(values) => {
                convert::numbers::<f64, Ix1>("intensity", values, &[Some(points.len())])?.as_array().to_vec()
            }
            None => vec![255.0; points.len()],
        };
        py.detach(|| self.0.insert_scan(origin, &points, &intensities)).map_err(error)
    }

    /// For each of N x 3 points, the probability that its voxel is occupied; NaN where the map holds none.
    fn probabilities<'py>(&self, py: Python<'py>, xyz: &Any) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let points = convert::points("xyz", xyz)?;
        let states = py.detach(|| self.0.voxels(&points)).map_err(error)?;
        Ok(PyArray1::from_iter(py, states.iter().map(|state| state.probability().unwrap_or(f64::NAN))))
    }

    /// The centres of the voxels above a `probability`, N x 3, in the box from `low` to `high`.
    #[pyo3(signature = (probability=0.5, low=None, high=None))]
    fn occupied<'py>(
        &self,
        py: Python<'py>,
        probability: f64,
        low: Option<&Any>,
        high: Option<&Any>,
    ) -> PyResult<Matrix<'py>> {
        let corner = |name, value: Option<_>, or| value.map_or(Ok(or), |value| convert::vector(name, value));
        let Region { min, max } = Region::EVERYWHERE;
        let region = Region { min: corner("low", low, min)?, max: corner("high", high, max)? };
        let selection = Selection::all().within(region).above(probability);
        let centres = py.detach(|| {
            let centre = |(index, voxel): (usize, Result<tilio::occupancy::OccupiedVoxel, _>)| {
                if index.is_multiple_of(1 << 16) {
                    Python::attach(|py| py.check_signals())?;
                }
                Ok(voxel.map_err(error)?.centre)
            };
            self.0.occupied_voxels(&selection).enumerate().map(centre).collect::<PyResult<_>>()
        });
        convert::matrix(py, centres?)
    }

    /// Saves what has changed.
    fn flush(&self, py: Python) -> PyResult<()> {
        py.detach(|| self.0.flush()).map(drop).map_err(error)
    }

    /// The grid that a robot plans on: cells by rising y and x, of 0 (free), 100 (occupied) or -1 (unknown); and the
    /// x and y of the first cell's corner. `path` is N x 3, by default that of the run which stored the map.
    #[pyo3(signature = (path=None, robot_height=None, step=None, storey=None))]
    fn grid<'py>(
        &self,
        py: Python<'py>,
        path: Option<&Any>,
        robot_height: Option<f64>,
        step: Option<f64>,
        storey: Option<f64>,
    ) -> PyResult<(Cells<'py>, (f64, f64))> {
        let mut options = self.grid_options(path)?;
        options.robot_height = robot_height.unwrap_or(options.robot_height);
        options.step = step.unwrap_or(options.step);
        options.storey = storey;
        let grid = py.detach(|| self.0.navigation_grid(&Selection::all(), &options)).map_err(error)?;
        let shape = [grid.height(), grid.width];
        Ok((PyArray1::from_vec(py, grid.cells).reshape(shape)?, grid.origin.into()))
    }

    /// As `tilio map export`: the format follows the extension.
    fn export(&self, py: Python, file: PathBuf) -> PyResult<()> {
        let options = self.grid_options(None)?;
        py.detach(|| self.0.export_with(&file, &Selection::all(), &options, &mut |_, _| {}))
            .map(drop)
            .map_err(error)
    }
}

impl OccupancyMap {
    fn grid_options(&self, path: Option<&Any>) -> PyResult<GridOptions> {
        let mut options = GridOptions::default();
        let folder = self.0.tile_folder([0; 3]).and_then(|tile| Some(tile.parent()?.to_owned()));
        options.path = match (path, folder) {
            (Some(path), _) => convert::points("path", path)?,
            (None, Some(map)) => {
                Trajectory::beside_map(map).map_err(error)?.map_or(Vec::new(), |it| it.positions())
            }
            (None, None) => Vec::new(),
        };
        Ok(options)
    }
}
