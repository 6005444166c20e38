//! `report.html`: one offline page. The run goes into it as data, which its script draws.

mod points;
mod series;
mod sketch;

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use nalgebra::Vector3;
use serde_json::{Value, json};

use super::summary::Summary;
use crate::buckets::CloudPoint;
use crate::earth::Placement;
use crate::eval::Trajectory;
use crate::geometry::{SteadyTime, Timestamp};
use crate::occupancy::{
    Change, DiskMap, GridOptions, MapError, NavigationGrid, OccupancyMap, Region, Selection,
};
use crate::odometry::Estimate;
use crate::refine::Refinement;
use crate::site::Layout;
use crate::warning::Moment;
use points::{Quantisation, Shade};
use series::Series;
use sketch::Sketch;

const PAGE: &str = include_str!("page.html");
const SCRIPTS: [&str; 4] =
    [include_str!("colours.js"), include_str!("view.js"), include_str!("charts.js"), include_str!("page.js")];
const MAX_REFERENCE_POSES: usize = 8192;
/// In cells. All of a long run's grid would take longer than its mapping did.
const GRID_REACH: f64 = 250.0;
/// Metres.
const FAR: f64 = 1e4;
const MAX_SPANS: usize = 1000;

/// What the page says, beside the map and the curves.
pub(super) struct Facts<'a> {
    pub summary: &'a Summary,
    pub inputs: &'a [PathBuf],
    pub found: &'a [(String, String)],
    pub settings_yaml: &'a str,
    /// The statement of accuracy, as labels and texts.
    pub statement: Vec<(&'static str, String)>,
    pub reference: Option<&'a Trajectory>,
}

#[derive(Default)]
pub(super) struct Report {
    /// A sample of the keyframes, and one of the cloud. The page shows the latter if one is written.
    sketch: Sketch<()>,
    cloud: Option<Sketch<Shade>>,
    series: Series,
    /// The times of the first and the latest pose.
    span: Option<(Timestamp, Timestamp)>,
    total_milliseconds: f64,
    /// A refined run's path before refining, and the two ends of each loop.
    odometry: Vec<[f64; 3]>,
    loops: Vec<[[f64; 3]; 2]>,
    grid: NavigationGrid,
    /// The page draws in `f32`, so its positions count from here. The first one sets it.
    origin: Option<Vector3<f64>>,
    /// Each visit's places; and some of the voxels that appeared, and that went.
    visits: Vec<Vec<[f64; 3]>>,
    changes: [Vec<[f64; 3]>; 2],
    /// For some fixes: the scan, and its distance from the fix.
    fix_residuals: Vec<(usize, f64)>,
}

impl Report {
    pub fn add(
        &mut self,
        estimate: &Estimate,
        time: SteadyTime,
        preview: &[Vector3<f64>],
        milliseconds: f32,
    ) {
        let time = time.shown();
        let first = self.span.map_or(time, |(first, _)| first);
        self.span = Some((first, time));
        self.total_milliseconds += f64::from(milliseconds);
        let origin = self.origin_near(estimate.world_from_lidar.translation.into());
        self.series.add(time.since(first), estimate, &origin, milliseconds);
        if estimate.trusted {
            self.show_points(preview, time.seconds(), 0);
        }
    }

    /// The points were measured at these `seconds`, on this `visit`. The visit that is being written is 0.
    pub fn show_points(&mut self, points: &[Vector3<f64>], seconds: f64, visit: u16) {
        let origin = points.first().map_or(Vector3::zeros(), |&first| self.origin_near(first));
        self.sketch.add(
            points.iter().map(|point| ((point - origin).map(|part| part as f32).into(), ())),
            seconds,
            visit,
        );
    }

    /// Takes points as they go into the cloud.
    pub fn show_cloud(&mut self, points: &[CloudPoint]) {
        for points in points.chunk_by(|a, b| a.source == b.source) {
            let origin = self.origin_near(points[0].position.into());
            let shaded = points.iter().map(|point| {
                let position = [0, 1, 2].map(|axis| (point.position[axis] - origin[axis]) as f32);
                (position, Shade { intensity: point.intensity, colour: point.rgb() })
            });
            self.cloud.get_or_insert_default().add(shaded, points[0].time, points[0].source);
        }
    }

    pub fn show_visits(&mut self, layout: &Layout, change: &Change) {
        let mut places = layout.places.iter().map(|place| place.frame_from_place.translation.into());
        self.visits =
            layout.visits.iter().map(|visit| places.by_ref().take(visit.places).collect()).collect();
        self.changes = [change.appeared.shown.clone(), change.gone.shown.clone()];
    }

    pub fn show_fixes(&mut self, placement: &Placement) {
        self.fix_residuals =
            placement.targets.iter().map(|it| (it.scan, (it.measured - it.tracked).norm())).collect();
    }

    fn origin_near(&mut self, position: Vector3<f64>) -> Vector3<f64> {
        *self.origin.get_or_insert_with(|| (position / FAR).map(f64::round) * FAR)
    }

    /// The `positions`, encoded as the page takes them.
    fn positions<'a>(&self, positions: impl IntoIterator<Item = &'a [f64; 3]>) -> String {
        let origin = self.origin.unwrap_or_default();
        floats(
            positions
                .into_iter()
                .flat_map(|position| [0, 1, 2].map(|axis| (position[axis] - origin[axis]) as f32)),
        )
    }

    pub fn show_refinement(&mut self, refinement: &Refinement) {
        let (corrections, loops) = (refinement.corrections(), refinement.loops());
        let some = (0..corrections.len()).step_by(corrections.len() / MAX_REFERENCE_POSES + 1);
        self.odometry = some
            .map(|scan| refinement.first_correction().transform(refinement.odometry_position(scan)))
            .collect();
        let refined = |scan: usize| corrections[scan].transform(refinement.odometry_position(scan));
        self.loops =
            loops.iter().step_by(loops.len() / MAX_SPANS + 1).map(|&(a, b)| [a, b].map(refined)).collect();
    }

    /// Takes the grid around the middle of the path; if the path is too long for that, around its end.
    pub fn show_grid(&mut self, map: &DiskMap, mut options: GridOptions) -> Result<(), MapError> {
        options.path = self.series.positions(&self.origin.unwrap_or_default());
        let Some(&last) = options.path.last() else { return Ok(()) };
        let ends = |axis: usize| {
            let values = options.path.iter().map(|position| position[axis]);
            [values.clone().fold(last[axis], f64::min), values.fold(last[axis], f64::max)]
        };
        let (ends, reach) = ([0, 1, 2].map(ends), GRID_REACH * map.options().resolution);
        let fits = ends.iter().all(|[low, high]| high - low < 2.0 * reach);
        let centre = if fits { ends.map(|[low, high]| low.midpoint(high)) } else { last };
        self.grid =
            map.navigation_grid(&Selection::all().within(Region::column_around(centre, reach)), &options)?;
        Ok(())
    }

    /// Seconds from the first pose to the latest.
    pub fn duration(&self) -> f64 {
        self.span.map_or(0.0, |(first, last)| last.since(first))
    }

    pub fn write(&self, path: &Path, facts: &Facts<'_>) -> io::Result<()> {
        match &self.cloud {
            Some(cloud) => self.write_with(cloud, points::shades(cloud), path, facts),
            None => self.write_with(&self.sketch, String::new(), path, facts),
        }
    }

    fn write_with<T>(
        &self,
        sketch: &Sketch<T>,
        shades: String,
        path: &Path,
        facts: &Facts<'_>,
    ) -> io::Result<()> {
        let (quantisation, mut data) = (Quantisation::of(sketch), self.data(facts));
        data["points"] = quantisation.describe(sketch);
        data["shades"] = shades.into();

        let mut file = BufWriter::with_capacity(1 << 15, File::create(path)?);
        file.write_all(PAGE.as_bytes())?;
        // Only `<` can end a script element, and the page sets users' text with `textContent` alone.
        let data = data.to_string().replace('<', "\\u003c");
        write!(
            file,
            "<script id=\"data\" type=\"application/json\">{data}</script>\n<script id=\"points\" type=\"text/plain\">"
        )?;
        quantisation.write_positions(sketch, &mut file)?;
        write!(
            file,
            "</script>\n<script>\n\"use strict\";\n{}</script>\n</body>\n</html>\n",
            SCRIPTS.concat()
        )?;
        file.flush()
    }

    fn data(&self, facts: &Facts<'_>) -> Value {
        let (first, last) = self.span.unwrap_or_default();
        let spans = facts.summary.warnings.iter().map(|warning| {
            let some = warning.spans.iter().step_by(warning.spans.len() / MAX_SPANS + 1);
            some.map(|(from, to)| [from.since(first), to.since(first)]).collect::<Vec<_>>()
        });
        let errors = facts.summary.evaluation.as_ref().map_or(&[][..], |evaluation| &evaluation.errors);
        let NavigationGrid { resolution, origin, width, cells } = &self.grid;
        let origin = [0, 1].map(|axis| origin[axis] - self.origin.unwrap_or_default()[axis]);
        let runs = Vec::from_iter(cells.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())));
        json!({
            "grid": { "resolution": resolution, "origin": origin, "width": width, "runs": runs },
            "version": env!("CARGO_PKG_VERSION"),
            "inputs": facts.inputs.iter().map(|path| path.to_string_lossy()).collect::<Vec<_>>(),
            "summary": facts.summary,
            "found": facts.found,
            "settings": facts.settings_yaml,
            "first_time": first.seconds(),
            "total_ms": self.total_milliseconds,
            "warning_spans": spans.collect::<Vec<_>>(),
            "odometry": self.positions(&self.odometry),
            "loops": self.positions(self.loops.as_flattened()),
            "visits": Vec::from_iter(self.visits.iter().map(|places| self.positions(places))),
            "changes": self.changes.each_ref().map(|voxels| self.positions(voxels)),
            "statements": facts.statement,
            "fixes": floats(self.series.per_row(&self.fix_residuals).into_iter().filter(|_| !self.fix_residuals.is_empty())),
            "errors": floats(self.series.per_row(errors).into_iter()),
            "columns": series::COLUMNS,
            "rows": floats(self.series.rows.as_flattened().iter().copied()),
            "reference": self.positions(&aligned_reference(facts, first, last)),
        })
    }
}

/// The part of the reference's path that the run covers, in the run's world.
fn aligned_reference(facts: &Facts<'_>, first: Timestamp, last: Timestamp) -> Vec<[f64; 3]> {
    let Some((reference, evaluation)) = facts.reference.zip(facts.summary.evaluation.as_ref()) else {
        return Vec::new();
    };
    let poses = reference.times().map_or(reference.poses(), |times| {
        &reference.poses()
            [times.partition_point(|&t| t < first.min(last))..times.partition_point(|&t| t <= last)]
    });
    let world_from_reference = evaluation.reference_from_estimate.inverse();
    let some = poses.iter().step_by(poses.len() / MAX_REFERENCE_POSES + 1);
    some.map(|pose| world_from_reference.transform(pose.translation)).collect()
}

fn floats(values: impl Iterator<Item = f32>) -> String {
    BASE64_STANDARD.encode(values.flat_map(f32::to_le_bytes).collect::<Vec<u8>>())
}
