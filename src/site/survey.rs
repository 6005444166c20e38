//! A site from another system's cloud. That has no path, so places are laid over it in a grid.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use nalgebra::{Isometry3, UnitQuaternion, Vector3};
use rayon::prelude::*;

use super::reader::Tiles;
use super::{Layout, Site, SiteError, SiteWriter};
use crate::geometry::quantile;
use crate::places::{FOOTPRINT_CELLS, Place, commonest_direction, normals_of};
use crate::threads::parallel;

/// A cloud's area is counted in squares of this edge, m. A footprint's cell is this share of its root, within these
/// metres: about what a LiDAR's mean range would give in such a place.
const SQUARE: f64 = 4.0;
const CELL_SHARE: f64 = 0.005;
const CELLS: RangeInclusive<f64> = 0.15..=0.7;
/// This many squares are enough to judge by, in whatever order the points come.
const MOST_SQUARES: usize = 200_000;
/// Places lie this many cells apart, and this many above the lowest point around them.
const SPACING: f64 = 16.0;
const CLEARANCE: f64 = 3.0;
/// A place has at least this many of the site's points around it.
const LEAST_POINTS: usize = 100;
/// Up is found from so many tiles.
const TILES_FOR_UP: usize = 40;

/// Finds the scale of a cloud from a first pass over it.
#[derive(Default)]
pub(crate) struct Extent {
    squares: BTreeSet<[i64; 2]>,
    points: usize,
}

impl Extent {
    /// False once more points would change nothing.
    pub fn add(&mut self, [x, y, _]: [f64; 3]) -> bool {
        self.squares.insert([x, y].map(|part| (part / SQUARE).floor() as i64));
        self.points += 1;
        self.squares.len() < MOST_SQUARES
    }

    /// Why no place could be recognised in the cloud, if that is plain already.
    #[cfg(feature = "bag")]
    pub fn problem(&self) -> Option<&'static str> {
        if self.points < LEAST_POINTS {
            Some("it has no points, or too few to be a site")
        } else if self.squares.len() == 1 {
            Some(
                "all its points lie within 4 units of each other. They must be in metres, and not in degrees",
            )
        } else if self.points < 2 * self.squares.len() {
            Some(
                "its points lie several units apart. They must be in metres, and not in millimetres or centimetres",
            )
        } else {
            None
        }
    }

    pub fn cell_size(&self) -> f64 {
        (CELL_SHARE * SQUARE * (self.squares.len() as f64).sqrt()).clamp(*CELLS.start(), *CELLS.end())
    }
}

impl Site {
    /// A site of any cloud, level or not. It lasts as long as this value, in the temporary folder.
    pub fn from_points(points: impl Iterator<Item = [f64; 3]> + Clone) -> Result<Self, SiteError> {
        let mut extent = Extent::default();
        points.clone().take_while(|&point| extent.add(point)).for_each(drop);
        let mut writer = SiteWriter::temporary(extent.cell_size())?;
        writer.add(points.map(Vector3::from))?;
        Self::of_survey(writer, "cloud".into(), extent.cell_size(), None)
    }

    /// `writer` has all the points.
    pub(crate) fn of_survey(
        mut writer: SiteWriter,
        name: String,
        cell: f64,
        coordinate_system: Option<String>,
    ) -> Result<Self, SiteError> {
        let tiles = writer.write_tiles()?;
        let frame_from_level = UnitQuaternion::rotation_between(&Vector3::z(), &up_of(tiles)?)
            .unwrap_or_else(|| UnitQuaternion::from_euler_angles(std::f64::consts::PI, 0.0, 0.0));
        let place = |position: Vector3<f64>| {
            let points = tiles.points_around(&position, FOOTPRINT_CELLS * cell)?;
            Ok(Place::at(Isometry3::from_parts(position.into(), frame_from_level), points.into_iter(), cell))
        };
        let positions = standpoints(tiles, &frame_from_level, cell)?;
        let places = parallel(|| positions.into_par_iter().map(place).collect::<Result<_, SiteError>>())?;
        writer.open(&Layout { coordinate_system, ..Layout::rigid(name, cell, places) })
    }
}

/// The way that most level surfaces face. That is about z, unless more face another way, along which the cloud is also much thinner.
fn up_of(tiles: &Tiles) -> Result<Vector3<f64>, SiteError> {
    let (mut normals, mut clouds) = (Vec::new(), Vec::new());
    for &tile in tiles.indices.iter().step_by(tiles.indices.len() / TILES_FOR_UP + 1) {
        let points = tiles.points(tile)?;
        let sample = Vec::from_iter(points.iter().copied().step_by(20));
        normals.extend(normals_of(&points, &sample, None));
        clouds.push(sample);
    }
    let count = |way: &Vector3<f64>| normals.iter().filter(|normal| normal.dot(way).abs() > 0.98).count();
    let near_z = commonest_direction(&normals, Vector3::z());
    let most = normals.iter().step_by(normals.len() / 50 + 1).max_by_key(|way| count(way));
    let way = commonest_direction(&normals, most.copied().unwrap_or(near_z));
    let heights_along =
        |way: &Vector3<f64>| Vec::from_iter(clouds.iter().flatten().map(|point| point.dot(way)));
    let spread = |way| [0.05, 0.95].map(|share| quantile(heights_along(way), share).unwrap_or(0.0));
    let ([low, high], [low_z, high_z]) = (spread(&way), spread(&near_z));
    if count(&way) <= count(&near_z) || 2.0 * (high - low) > high_z - low_z {
        return Ok(near_z);
    }
    // Things stand on the ground, so the points trail off upwards.
    let heights = heights_along(&way);
    let median = quantile(heights.iter().copied(), 0.5).unwrap_or(0.0);
    Ok(way * heights.iter().map(|height| height - median).sum::<f64>().signum())
}

/// A position a little above the ground in each square of a grid, and on each storey.
fn standpoints(
    tiles: &Tiles,
    frame_from_level: &UnitQuaternion<f64>,
    cell: f64,
) -> Result<Vec<Vector3<f64>>, SiteError> {
    // For each cube: its points, and the lowest one's height.
    let mut cubes = BTreeMap::<[i32; 3], (usize, f64)>::new();
    for &tile in &tiles.indices {
        for point in tiles.points(tile)? {
            let level = frame_from_level.inverse_transform_vector(&point) / cell;
            let cube =
                cubes.entry(level.map(|part| (part / SPACING).floor() as i32).into()).or_insert((0, level.z));
            *cube = (cube.0 + 1, cube.1.min(level.z));
        }
    }
    let mut positions: Vec<Vector3<f64>> = Vec::new();
    for ([x, y, _], (_, lowest)) in cubes.into_iter().filter(|(_, (count, _))| *count >= LEAST_POINTS) {
        let position =
            Vector3::new((f64::from(x) + 0.5) * SPACING, (f64::from(y) + 0.5) * SPACING, lowest + CLEARANCE);
        if positions.last().is_none_or(|below| (position - below).norm() >= SPACING) {
            positions.push(position);
        }
    }
    Ok(positions.into_iter().map(|position| frame_from_level * position * cell).collect())
}
