//! The planes that submaps share within one tile, and the equations that they give.
//!
//! A cell is halved until what the submaps have in it is flat. Each submap's points there give one observation: their
//! mean's height along the plane's normal. All should be equal. The plane's own height is eliminated, which leaves
//! a term of rank one between the submaps.

use nalgebra::{Matrix3, Matrix6, SMatrix, SVector, Vector3, Vector6};

use super::beams::{Evidence, Return};
use super::equations::Equations;
use super::graph::stacked;
use crate::geometry::{Eigen, grid_key};

/// A largest cell is halved at most this often.
const HALVINGS: u32 = 2;
/// A plane is no thicker than this, m, and as wide as this share of its cell's edge. Both are deviations.
const THICKNESS: f64 = 0.04;
const LEAST_WIDTH: f64 = 0.12;
/// A plane's points must outnumber its submaps by this many, since a few fit a plane by chance.
const LEAST_FREEDOM: usize = 6;
/// A surface seen at less than this angle, rad, may be one ring of a scan.
const EDGE_ON: f64 = 0.02;
/// What averaging cannot take out of an observation: m, and m for each metre of range.
const NOISE_FLOOR_METRES: f64 = 0.003;
const NOISE_FLOOR_SHARE: f64 = 3e-4;

#[derive(Debug, Clone, Copy)]
struct Point {
    /// The point's largest cell, then an octant for each halving.
    cell: u64,
    /// Among those of this tile.
    submap: u16,
    band: u16,
    /// From the tile's corner.
    position: Vector3<f32>,
    ray: Vector3<f32>,
    lift: Vector3<f32>,
}

/// One submap's points in one cell, and their means.
struct Observation<'a> {
    points: &'a [Point],
    position: Vector3<f64>,
    ray: Vector3<f64>,
    lift: Vector3<f64>,
}

pub(super) struct Planes {
    corner: Vector3<f64>,
    /// The edge of the largest cells, m.
    edge: f64,
    /// How far submaps may still be apart, m.
    gate: f64,
    points: Vec<Point>,
    /// Each submap's node, and that node's position from the corner.
    nodes: Vec<(usize, Vector3<f64>)>,
    /// Dense, over the submaps and last the shared tilt.
    hessian: Vec<Vec<Matrix6<f64>>>,
    gradient: Vec<Vector6<f64>>,
    beams: Evidence,
}

impl Planes {
    pub fn new(corner: Vector3<f64>, edge: f64, gate: f64) -> Self {
        let (points, nodes, hessian, gradient, beams) = Default::default();
        Self { corner, edge, gate, points, nodes, hessian, gradient, beams }
    }

    /// The points from now on are those of `node`, which is higher than any before it.
    pub fn begin_submap(&mut self, node: usize, position: Vector3<f64>) {
        self.nodes.push((node, position - self.corner));
    }

    pub fn add(&mut self, point: &Return) {
        let (position, per_metre) = (point.position - self.corner, f64::from(1 << HALVINGS) / self.edge);
        let finest = [position.x, position.y, position.z].map(|part| (part * per_metre).floor() as i32);
        let octant = |level: u32| finest.iter().fold(0, |bits, part| bits << 1 | (part >> level & 1) as u64);
        let largest = grid_key(finest.map(|part| part >> HALVINGS));
        self.points.push(Point {
            cell: (0..HALVINGS).rev().fold(largest, |cell, level| cell << 3 | octant(level)),
            submap: self.nodes.len() as u16 - 1,
            band: point.band as u16,
            position: narrow(&position),
            ray: narrow(&point.ray),
            lift: narrow(&point.lift),
        });
    }

    /// The shared tilt is the first unknown of the block `tilt`.
    pub fn equations(mut self, tilt: usize) -> (Equations, Evidence) {
        let blocks = Vec::from_iter(self.nodes.iter().map(|node| node.0).chain([tilt]));
        self.hessian = vec![vec![Matrix6::zeros(); blocks.len()]; blocks.len()];
        self.gradient = vec![Vector6::zeros(); blocks.len()];
        let mut points = std::mem::take(&mut self.points);
        self.add_cells(&mut points, HALVINGS);
        let mut equations =
            Equations { gradient: blocks.iter().copied().zip(self.gradient).collect(), ..Default::default() };
        for (&row, sums) in blocks.iter().zip(self.hessian) {
            let filled = blocks.iter().zip(sums).filter(|(_, block)| *block != Matrix6::zeros());
            equations.hessian.extend(filled.map(|(&column, block)| ((row, column), block)));
        }
        (equations, self.beams)
    }

    /// Adds the planes in the cells that can be halved `level` more times. Sorting is stable, so submaps stay in order.
    fn add_cells(&mut self, points: &mut [Point], level: u32) {
        let cell = |point: &Point| point.cell >> (3 * level);
        points.sort_by_cached_key(cell);
        for points in points.chunk_by_mut(|a, b| cell(a) == cell(b)) {
            let Some((mut observations, Eigen { values, vectors: [normal, ..] })) = observe(points) else {
                continue;
            };
            let edge = self.edge / f64::from(1 << (HALVINGS - level));
            if values[0] < THICKNESS.powi(2) && values[1] > (LEAST_WIDTH * edge).powi(2) {
                observations.retain(|it| it.ray.dot(&normal).abs() > EDGE_ON * it.ray.norm());
                // The two faces of a thin wall are two planes.
                let (front, back): (Vec<_>, Vec<_>) =
                    observations.into_iter().partition(|it| it.ray.dot(&normal) < 0.0);
                for face in [front, back].iter().filter(|face| face.len() > 1) {
                    self.add_plane(face, &normal, values[0]);
                }
            } else if level > 0 {
                self.add_cells(points, level - 1);
            }
        }
    }

    /// `scatter` is the variance of the points about the plane, m².
    fn add_plane(&mut self, observations: &[Observation], normal: &Vector3<f64>, scatter: f64) {
        let (weights, centre) = self.weigh(observations, normal, scatter);
        let (total, tilt) = (weights.iter().sum::<f64>(), self.nodes.len());
        let each = || {
            observations
                .iter()
                .zip(&weights)
                .map(|(it, &weight)| (usize::from(it.points[0].submap), it, weight))
        };
        let mean_lift = each().map(|(_, it, weight)| normal.dot(&it.lift) * weight).sum::<f64>() / total;
        // With one lever for all, turning every submap together changes nothing, as it must not.
        let jacobian = |submap: usize| stacked((centre - self.nodes[submap].1).cross(normal), *normal);
        let weighted = Vec::from_iter(each().map(|(submap, _, weight)| (submap, jacobian(submap) * weight)));
        for (index, (row, it, weight)) in each().enumerate() {
            let (error, lift) = (normal.dot(&(it.position - centre)), normal.dot(&it.lift) - mean_lift);
            let (own, share) = (weighted[index].1, weighted[index].1 / -total);
            self.gradient[row] += own * error;
            add_product(&mut self.hessian[row][row], &own, &jacobian(row));
            weighted[index..]
                .iter()
                .for_each(|(column, theirs)| add_product(&mut self.hessian[row][*column], &share, theirs));
            add_product(&mut self.hessian[row][tilt], &own, &Vector6::ith(0, lift));
            self.hessian[tilt][tilt].m11 += weight * lift * lift;
            self.gradient[tilt].x += weight * lift * error;
            for point in it.points {
                let (error, lift) =
                    (normal.dot(&(widen(&point.position) - centre)), normal.dot(&widen(&point.lift)));
                let (band, pull) =
                    (&mut self.beams.0[usize::from(point.band)], lift * weight / it.points.len() as f64);
                *band = (band.0 + pull * error, band.1 + pull * lift);
            }
        }
    }

    /// Each observation's weight under Geman-McClure's loss, and their weighted mean.
    fn weigh(
        &self,
        observations: &[Observation],
        normal: &Vector3<f64>,
        scatter: f64,
    ) -> (Vec<f64>, Vector3<f64>) {
        let variance = |it: &Observation| {
            scatter / it.points.len() as f64
                + (NOISE_FLOOR_METRES + NOISE_FLOOR_SHARE * it.ray.norm()).powi(2)
        };
        let variances = Vec::from_iter(observations.iter().map(variance));
        let centre = |weights: &[f64]| {
            let sum: Vector3<f64> =
                observations.iter().zip(weights).map(|(it, weight)| it.position * *weight).sum();
            sum / weights.iter().sum::<f64>()
        };
        let mut weights = Vec::from_iter(variances.iter().map(|variance| 1.0 / variance));
        for _ in 0..3 {
            let centre = centre(&weights);
            for ((it, variance), weight) in observations.iter().zip(&variances).zip(&mut weights) {
                let error = normal.dot(&(it.position - centre));
                *weight =
                    (1.0 + error * error / (4.0 * (variance + self.gate * self.gate))).powi(-2) / variance;
            }
        }
        let centre = centre(&weights);
        (weights, centre)
    }
}

/// Each submap's means, and the shape of the points about their own submap's mean, which no misalignment thickens.
/// `None` if they are too few, or all of one submap.
fn observe(points: &[Point]) -> Option<(Vec<Observation<'_>>, Eigen)> {
    let by_submap = || points.chunk_by(|a, b| a.submap == b.submap);
    let submaps =
        Some(by_submap().count()).filter(|&count| count > 1 && points.len() >= count + LEAST_FREEDOM)?;
    let (mut observations, mut scatter) = (Vec::with_capacity(submaps), Matrix3::zeros());
    for points in by_submap() {
        let mut sums = [Vector3::zeros(); 3];
        for Point { position, ray, lift, .. } in points {
            sums = [sums[0] + widen(position), sums[1] + widen(ray), sums[2] + widen(lift)];
        }
        let [position, ray, lift] = sums.map(|sum| sum / points.len() as f64);
        for offset in points.iter().map(|it| widen(&it.position) - position) {
            add_product(&mut scatter, &offset, &offset);
        }
        observations.push(Observation { points, position, ray, lift });
    }
    Some((observations, Eigen::of(&(scatter / (points.len() - submaps - 2) as f64))))
}

// These three are several times faster than nalgebra's general forms.

#[inline(always)]
fn narrow(vector: &Vector3<f64>) -> Vector3<f32> {
    Vector3::new(vector.x as f32, vector.y as f32, vector.z as f32)
}

#[inline(always)]
fn widen(vector: &Vector3<f32>) -> Vector3<f64> {
    Vector3::new(vector.x.into(), vector.y.into(), vector.z.into())
}

/// `sum += a · bᵀ`.
#[inline(always)]
fn add_product<const N: usize>(sum: &mut SMatrix<f64, N, N>, a: &SVector<f64, N>, b: &SVector<f64, N>) {
    for (column, factor) in sum.data.0.iter_mut().zip(b.data.0[0]) {
        column.iter_mut().zip(a.data.0[0]).for_each(|(sum, term)| *sum += term * factor);
    }
}
