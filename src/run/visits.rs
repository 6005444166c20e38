//! Sites on disk with what lies beside them, and how an earlier one is laid under the later visits.

use std::ops::ControlFlow;
use std::path::Path;

use nalgebra::Vector3;

use super::error::RunError;
use super::site_files::SiteFiles;
use crate::buckets::CloudPoint;
use crate::earth::Utm;
use crate::input::{LasHeader, is_cloud_file, read_cloud};
use crate::occupancy::{Change, DiskMap};
use crate::output::{EarlierCloud, Outputs, unix_time};
use crate::refine::Warp;
use crate::site::{Extent, Layout, Site, SiteWriter};

/// Says whether the user has asked to stop.
pub(super) type Stop<'a> = &'a mut dyn FnMut() -> bool;

/// Opens what `--in-map` takes: a site, or a cloud in a PCD, PLY, LAS or LAZ file.
pub fn open_site(path: impl AsRef<Path>) -> Result<Site, RunError> {
    open_site_unless(path.as_ref(), &mut || false)
}

pub(super) fn open_site_unless(path: &Path, is_stopped: Stop) -> Result<Site, RunError> {
    if !is_cloud_file(path) {
        return Ok(Site::open(path)?);
    }
    let coordinate_system = LasHeader::read(path)?.and_then(|header| header.coordinate_system);
    let mut extent = Extent::default();
    read_cloud(path, &mut |points| {
        let wants_more = points.iter().all(|point| extent.add(point.position));
        if wants_more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    if let Some(problem) = extent.problem() {
        return Err(RunError::UnusableCloud(path.into(), problem));
    }
    let mut writer = SiteWriter::temporary(extent.cell_size())?;
    each_batch(path, is_stopped, |points| Ok(writer.add(points.iter().map(|point| point.position.into()))?))?;
    Ok(Site::of_survey(writer, name_of(path), extent.cell_size(), coordinate_system)?)
}

pub(super) fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into()
}

fn each_batch(
    file: &Path,
    is_stopped: Stop,
    mut take: impl FnMut(&mut Vec<CloudPoint>) -> Result<(), RunError>,
) -> Result<(), RunError> {
    let mut outcome = Ok(());
    read_cloud(file, &mut |points| {
        outcome = if is_stopped() { Err(RunError::Interrupted) } else { take(points) };
        if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    outcome
}

/// A site of several visits, put together from the last to the first.
pub(super) struct Assembly<'a> {
    pub writer: SiteWriter,
    outputs: &'a mut Outputs,
    /// The occupancy map of the visits so far.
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

    /// Adds a `site` with its map and its cloud, but for what the visits so far saw through. In the new site,
    /// `visits_before` come before its own.
    pub fn add_earlier(
        &mut self,
        files: &SiteFiles,
        (site, visits_before): (&Site, usize),
        warp: &Warp,
        is_stopped: Stop,
    ) -> Result<(), RunError> {
        let first_source = visits_before as u16 + 1;
        for points in site.tiles() {
            let point = |position| CloudPoint { source: first_source, ..CloudPoint::at(position) };
            let points = self.still_there(Vec::from_iter(points?.into_iter().map(point)), warp)?;
            let positions = Vec::from_iter(points.iter().map(|point| Vector3::from(point.position)));
            self.outputs.show_earlier(&positions, first_source);
            self.writer.add(positions)?;
            if files.cloud.is_none() {
                self.outputs.add_earlier_cloud(points, EarlierCloud::default())?;
            }
        }
        if let Some(cloud) = files.cloud.as_ref().filter(|_| self.outputs.has_cloud()) {
            let is_survey = files.trajectory.is_none();
            // A survey's own numbers, such as its flight lines', are kept.
            let source = |own: u16| {
                if is_survey && own > 0 { own } else { own.max(1).saturating_add(first_source - 1) }
            };
            self.add_cloud(cloud, (site, warp), source, is_stopped)?;
        }
        if let Some((map, earlier)) = self.map.zip(files.map.as_ref()) {
            let earlier = DiskMap::open_read_only(earlier)?;
            map.add_earlier(&earlier, &|point| warp.at(point), &mut self.change, is_stopped)?;
        }
        if is_stopped() { Err(RunError::Interrupted) } else { Ok(()) }
    }

    /// `source` gives each point's `point_source_id` from the one that it has.
    fn add_cloud(
        &mut self,
        cloud: &Path,
        (site, warp): (&Site, &Warp),
        source: impl Fn(u16) -> u16,
        is_stopped: Stop,
    ) -> Result<(), RunError> {
        let header = LasHeader::read(cloud)?;
        let has_week_times = header.as_ref().is_some_and(|header| header.has_week_times);
        let mut whole = EarlierCloud { brightest: 0.0, has_week_times };
        each_batch(cloud, is_stopped, |points| {
            whole.brightest = points.iter().map(|point| point.intensity).fold(whole.brightest, f32::max);
            Ok(())
        })?;
        // A cloud that tilio has put into UTM must first come back into its site's frame.
        let wkt = header.as_ref().and_then(|header| header.coordinate_system.as_deref());
        let utm = wkt
            .filter(|_| site.layout.coordinate_system.is_none())
            .and_then(Utm::in_wkt)
            .zip(site.georeference());
        each_batch(cloud, is_stopped, |points| {
            for point in points.iter_mut() {
                if let Some((utm, georeference)) = &utm {
                    point.position = georeference.local(utm.unproject(point.position));
                }
                if header.is_some() && !has_week_times {
                    point.time = unix_time(point.time);
                }
                point.source = source(point.source);
            }
            let points = self.still_there(std::mem::take(points), warp)?;
            Ok(self.outputs.add_earlier_cloud(points, whole)?)
        })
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
