//! Sites on disk with what lies beside them, and how an earlier one is laid under the later visits.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use nalgebra::Vector3;

use super::RunError;
use crate::buckets::CloudPoint;
use crate::earth::Utm;
use crate::input::{coordinate_system, is_cloud_file, read_cloud};
use crate::occupancy::{Change, DiskMap};
use crate::output::folder::{CLOUDS, MAP};
use crate::output::{Outputs, unix_time};
use crate::refine::Warp;
use crate::site::{Extent, Layout, SITE_INDEX, Site, SiteWriter};

/// Opens what `--in-map` takes: a site, or a cloud in a PCD, PLY, LAS or LAZ file.
pub fn open_site(path: impl AsRef<Path>) -> Result<Site, RunError> {
    let path = path.as_ref();
    if !is_cloud_file(path) {
        return Ok(Site::open(path)?);
    }
    let mut extent = Extent::default();
    read_cloud(path, &mut |points| {
        if points.iter().all(|point| extent.add(point.position)) {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    })?;
    let mut writer = SiteWriter::temporary(extent.cell_size())?;
    each_batch(path, |points| Ok(writer.add(points.iter().map(|point| point.position.into()))?))?;
    Ok(Site::of_survey(writer, name_of(path), extent.cell_size())?)
}

pub(super) fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into()
}

/// The file or folder of this `name` that the run which made `site` wrote. `site` is that run's folder, or the
/// folder `site` in it.
pub(super) fn beside_site(site: &Path, name: &str) -> Option<PathBuf> {
    let run = if site.join(SITE_INDEX).is_file() { site.join("..") } else { site.into() };
    Some(run.join(name)).filter(|path| path.exists())
}

pub(crate) fn map_of_site(site: &Path) -> Option<PathBuf> {
    beside_site(site, MAP)
}

pub(super) fn cloud_of_site(site: &Path) -> Option<PathBuf> {
    is_cloud_file(site)
        .then(|| site.into())
        .or_else(|| CLOUDS.iter().find_map(|name| beside_site(site, name)))
}

fn each_batch(
    file: &Path,
    mut take: impl FnMut(&mut Vec<CloudPoint>) -> Result<(), RunError>,
) -> Result<(), RunError> {
    let mut outcome = Ok(());
    read_cloud(file, &mut |points| {
        outcome = take(points);
        if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    outcome
}

/// A site of several visits, put together from the last to the first.
pub(super) struct Assembly<'a> {
    pub writer: SiteWriter,
    outputs: &'a mut Outputs,
    /// Of the visits so far.
    map: Option<&'a DiskMap>,
    change: Change,
}

impl<'a> Assembly<'a> {
    pub fn new(outputs: &'a mut Outputs, map: Option<&'a DiskMap>, cell_size: f64) -> Result<Self, RunError> {
        Ok(Self {
            writer: SiteWriter::create(outputs.path(), cell_size)?,
            outputs,
            map,
            change: Change::default(),
        })
    }

    /// Adds the `site` from `path`, with its map and its cloud, but for what the visits so far saw through.
    pub fn add_earlier(&mut self, path: &Path, site: &Site, warp: &Warp) -> Result<(), RunError> {
        let cloud = cloud_of_site(path);
        for points in site.tiles() {
            let points = self.still_there(Vec::from_iter(points?.into_iter().map(CloudPoint::at)), warp)?;
            let positions = Vec::from_iter(points.iter().map(|point| Vector3::from(point.position)));
            self.outputs.show_earlier(&positions);
            self.writer.add(positions)?;
            if cloud.is_none() {
                self.outputs.add_earlier_cloud(points)?;
            }
        }
        if let Some(cloud) = cloud.filter(|_| self.outputs.has_cloud()) {
            // A cloud that tilio has put on the Earth must first come back into its site's frame.
            let utm = site.georeference().zip(coordinate_system(&cloud).and_then(|wkt| Utm::in_wkt(&wkt)));
            let is_las = cloud
                .extension()
                .is_some_and(|it| it.eq_ignore_ascii_case("las") || it.eq_ignore_ascii_case("laz"));
            each_batch(&cloud, |points| {
                for point in points.iter_mut().filter(|_| is_las) {
                    point.position = utm
                        .as_ref()
                        .map_or(point.position, |(place, utm)| place.local(utm.unproject(point.position)));
                    point.time = unix_time(point.time);
                    point.intensity /= 257.0;
                }
                let points = self.still_there(std::mem::take(points), warp)?;
                Ok(self.outputs.add_earlier_cloud(points)?)
            })?;
        }
        if let Some((map, earlier)) = self.map.zip(map_of_site(path)) {
            map.add_earlier(&DiskMap::open_read_only(earlier)?, &|point| warp.at(point), &mut self.change)?;
        }
        Ok(())
    }

    pub fn finish(self, layout: &Layout) -> Result<Change, RunError> {
        self.outputs.show_visits(layout, &self.change);
        self.writer.finish(layout)?;
        Ok(self.change)
    }

    fn still_there(&self, mut points: Vec<CloudPoint>, warp: &Warp) -> Result<Vec<CloudPoint>, RunError> {
        points.iter_mut().for_each(|point| point.position = warp.apply(point.position.into()).into());
        if let Some(map) = self.map {
            let mut is_gone =
                map.sees_through(&Vec::from_iter(points.iter().map(|point| point.position)))?.into_iter();
            points.retain(|_| is_gone.next() == Some(false));
        }
        Ok(points)
    }
}
