//! Finding the rig in a site.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use pyo3::prelude::*;

use crate::convert::{self, Any, Matrix, error};
use crate::estimate::Estimate;

/// Takes estimates, and says where their world lies in a `site`: the folder of a refined run, or a cloud.
///
/// `guess` is the LiDAR's first pose in the site, to within about 4 m and 20°. Without one, the site is searched.
#[pyclass(module = "tilio", frozen)]
pub struct Localiser {
    localiser: Mutex<tilio::Localiser>,
    process: u32,
}

impl Localiser {
    fn work<T: Send>(&self, py: Python, work: impl FnOnce(&mut tilio::Localiser) -> T + Send) -> PyResult<T> {
        convert::require_process(self.process, "Localiser")?;
        Ok(py.detach(|| work(&mut self.localiser.lock().unwrap_or_else(PoisonError::into_inner))))
    }
}

#[pymethods]
impl Localiser {
    #[new]
    #[pyo3(signature = (site, guess=None))]
    fn new(py: Python, site: PathBuf, guess: Option<&Any>) -> PyResult<Self> {
        let guess = guess.map(|guess| convert::pose("guess", guess)).transpose()?;
        let site = py.detach(|| tilio::open_site(&site)).map_err(error)?;
        Ok(Self { localiser: tilio::Localiser::new(site, guess).into(), process: std::process::id() })
    }

    /// Adds the scan of the next estimate.
    fn add(&self, py: Python, estimate: &Estimate) -> PyResult<()> {
        let registration = estimate.registration()?;
        self.work(py, |localiser| localiser.add(registration))?.map_err(error)
    }

    /// Says about where the LiDAR is at the next scan.
    fn suggest(&self, py: Python, site_from_lidar: &Any) -> PyResult<()> {
        let pose = convert::pose("site_from_lidar", site_from_lidar)?;
        self.work(py, |localiser| localiser.suggest(pose))
    }

    /// Forgets the scans so far, as it must after a Restart.
    fn restart(&self, py: Python) -> PyResult<()> {
        self.work(py, tilio::Localiser::restart)
    }

    /// 4 x 4: takes the latest pose into the site's frame. None until the place is found.
    #[getter]
    fn site_from_world<'py>(&self, py: Python<'py>) -> PyResult<Option<Matrix<'py>>> {
        let pose = self.work(py, |localiser| localiser.site_from_world())?;
        pose.map(|pose| convert::pose_matrix(py, &pose)).transpose()
    }
}
