//! The filter's update: finds the knot corrections that best fit both the map and the prediction.
//!
//! With `S` the knots' prior covariance, and `H` and `g` summed over the scan's constraints, the
//! corrections `c` minimise `cᵀS⁻¹c + Σ w·error²`. Each step solves `(S⁻¹ + H) δ = -(S⁻¹c + g)`.
//! Reweighting is cheap, so it runs several times a match; points are matched again only if they
//! have moved. The prior is inside the solve, so the IMU carries whatever the scene leaves open.

use std::sync::Mutex;

use nalgebra::{Isometry3, Matrix3, Vector3};

use super::beams::BeamTilts;
use super::fit::{Facing, Fit};
use super::path::{Deskewer, KnotMatrix, Knots, LEAST_TRAVEL, error_at, knot_weights};
use super::predict::Prediction;
use super::thin_scan::{SECTORS, ThinPoint, ThinScan};
use crate::geometry::Eigen;
use crate::local_map::{Matcher, TiledMap};
use crate::matching::{Constraints, Gate, Sides, match_points};
use crate::threads::parallel;

const MAX_MATCHES: usize = 8;
const STEPS_PER_MATCH: usize = 3;
/// Points that have moved less than this since they were matched keep their matches, m.
const REMATCH_DISTANCE: f64 = 0.02;
/// Each step narrows the gate's variance by this factor.
const GATE_ANNEALING: f64 = 0.25;
/// Neighbouring points share the map's errors, so each counts as only this much of a measurement.
const POINT_WEIGHT: f64 = 0.3;
/// With no gyro, only the prior keeps a sweep from warping to fit the map's errors, which it would then add to. So
/// all of its matches together count as at most this many measurements.
const MOST_LIDAR_ONLY_WEIGHT: f64 = 190.0;
/// A prediction by the IMU that is this certain can do without matches from another side, m.
const SURE_POSITION: f64 = 0.1;
/// Noise in the normals matters along a direction that has less than this share of the information about position.
const WEAK_SHARE: f64 = 0.05;
/// At rest, the weight of a point that may be a part of the rig. A thousand such hold a pose to about a centimetre.
const STEADY_WEIGHT: f32 = 0.003;
/// From this many points on, matching gains more from other cores than it costs to wake them.
const PARALLEL_FROM: usize = 1800;
const MAX_THREADS: usize = 4;

/// The work space of one span of the sweep.
#[derive(Debug, Default)]
struct Sector {
    /// The sector's points in the world, and their offsets from the body.
    placed: (Vec<Vector3<f64>>, Vec<Vector3<f32>>),
    constraints: Constraints,
}

/// The equations of a whole scan.
#[derive(Debug, Default)]
struct Sums {
    hessian: KnotMatrix,
    gradient: Knots,
    /// The information about a shift of the whole sweep.
    about_position: Matrix3<f64>,
    inliers: f64,
    squared_error: f64,
    closeness: f64,
}

impl Sums {
    /// Each match counts as `weight` of a measurement.
    fn fit(&self, points: usize, matched: usize, weight: f64) -> Fit {
        let directions = Eigen::of(&self.about_position);
        Fit {
            points,
            matched,
            inliers: self.inliers,
            residual: (self.squared_error / self.inliers.max(1.0)).sqrt(),
            closeness: self.closeness / points.max(1) as f64,
            weakest: directions.vectors[0],
            weakest_deviation: (weight * directions.values[0]).sqrt().recip(),
            ..Fit::default()
        }
    }
}

#[derive(Debug)]
pub(super) struct Aligner {
    body_from_lidar: Isometry3<f64>,
    sectors: [Sector; SECTORS],
    /// How far the knots moved after the last match.
    since_match: Knots,
}

impl Aligner {
    pub fn new(body_from_lidar: Isometry3<f64>) -> Self {
        Self { body_from_lidar, sectors: Default::default(), since_match: Knots::zeros() }
    }

    /// The corrected prediction, or `None` if the equations have no solution.
    pub fn align(
        &mut self,
        scan: &ThinScan,
        map: &TiledMap,
        prior: &Prediction,
    ) -> Option<(Prediction, Fit)> {
        let prior_information = inverse(&prior.knot_covariance)?;
        let (mut knots, mut covariance) = (Knots::zeros(), prior.knot_covariance);
        let (mut fit, mut gate_covariance) = (Fit::default(), prior.knot_covariance);
        let most_weight = if prior.has_gyro { f64::INFINITY } else { MOST_LIDAR_ONLY_WEIGHT };
        let is_sure = prior.has_gyro && prior.deviation().position < SURE_POSITION;
        let sides = if is_sure { Sides::Weighed } else { Sides::Ignored };
        for _ in 0..MAX_MATCHES {
            let (matched_at, mut information) = (knots, prior_information);
            self.match_scan(scan, map, &prior.path.corrected(&knots).deskewer(&self.body_from_lidar), sides);
            for step in 0..STEPS_PER_MATCH {
                let gate = gate_of(&gate_covariance);
                let mut sums = self.sums(&(knots - matched_at), &gate);
                if step == 0 && self.discount_noise(&sums) {
                    sums = self.sums(&(knots - matched_at), &gate);
                }
                let matched = self.sectors.iter().map(|sector| sector.constraints.planes()).sum();
                let weight = POINT_WEIGHT.min(most_weight / usize::max(matched, 1) as f64);
                fit = sums.fit(scan.len(), matched, weight);
                let gradient = sums.gradient * weight;
                information = prior_information + sums.hessian * weight;
                knots -= information.cholesky()?.solve(&(prior_information * knots + gradient));
                gate_covariance *= GATE_ANNEALING;
            }
            covariance = inverse(&information)?;
            // What the scan leaves open must not be gated shut.
            gate_covariance += covariance;
            self.since_match = knots - matched_at;
            let moved = error_at(&self.since_match, 0.75);
            if moved.fixed_rows::<3>(0).norm() * scan.mean_range + moved.fixed_rows::<3>(3).norm()
                < REMATCH_DISTANCE
            {
                break;
            }
        }
        fit.facing = self.facing(scan, &fit.weakest.cast());
        let posterior = prior.corrected(&knots, &covariance, &prior_information);
        fit.velocity_correction = posterior.state.velocity - prior.state.velocity;
        fit.turn_correction = (knots.fixed_rows::<3>(12) - knots.fixed_rows::<3>(0)).norm();
        fit.surprise = knots.dot(&(prior_information * knots));
        knots.iter().all(|x| x.is_finite()).then_some((posterior, fit))
    }

    /// Updates `beams` from the residuals of the last alignment. `scan` is as it was measured.
    pub fn calibrate_beams(&self, beams: &mut BeamTilts, scan: &ThinScan, deskewer: &Deskewer) {
        for (index, (sector, points)) in self.sectors.iter().zip(&scan.sectors).enumerate() {
            let lidar_z = (deskewer.world_from_lidar(middle_of(index) as f32) * Vector3::z()).cast();
            for (point, left, weight) in
                sector.constraints.each(&error_at(&self.since_match, middle_of(index)))
            {
                beams.observe(&points[point].position, left.direction.dot(&lidar_z), left.error, weight);
            }
        }
        beams.step();
    }

    fn facing(&self, scan: &ThinScan, weakest: &Vector3<f32>) -> Facing {
        let mut facing = Facing::default();
        for (index, (sector, points)) in self.sectors.iter().zip(&scan.sectors).enumerate() {
            let step = error_at(&self.since_match, middle_of(index));
            for (_, is_inlier) in
                sector.constraints.facing(weakest, &step).filter(|it| !points[it.0].is_steady)
            {
                facing.inliers += f64::from(is_inlier);
                facing.outliers += f64::from(!is_inlier);
            }
        }
        facing
    }

    fn match_scan(&mut self, scan: &ThinScan, map: &TiledMap, deskewer: &Deskewer, sides: Sides) {
        let travel = deskewer.travel().cast::<f32>().try_normalize(LEAST_TRAVEL);
        let work = |(Sector { placed, constraints }, points): (&mut Sector, &Vec<ThinPoint>)| {
            placed.0.clear();
            placed.1.clear();
            placed.extend(points.iter().map(|point| deskewer.place(&point.position, point.phase)));
            match_points(map, &placed.0, &placed.1, sides, constraints);
            if points.iter().any(|point| point.is_steady) {
                constraints.reweigh(|index, normal| match travel {
                    _ if !points[index].is_steady => 1.0,
                    None => STEADY_WEIGHT,
                    // What runs along the way, as a floor does, cannot hold the rig back. What faces it and stays, does.
                    Some(way) => f32::from(way.dot(&normal).abs() <= 0.5),
                });
            }
        };
        if scan.len() >= PARALLEL_FROM || map.matcher() == Matcher::IcpKnn {
            // This thread takes its share, rather than sleep and be woken.
            let queue = Mutex::new(self.sectors.iter_mut().zip(&scan.sectors));
            let drain = || std::iter::from_fn(|| queue.lock().ok()?.next()).for_each(work);
            parallel(|| {
                rayon::in_place_scope(|scope| {
                    (1..rayon::current_num_threads().min(MAX_THREADS)).for_each(|_| scope.spawn(|_| drain()));
                    drain();
                })
            });
        } else {
            self.sectors.iter_mut().zip(&scan.sectors).for_each(work);
        }
    }

    /// Noise in the normals of a tunnel's walls would pass for information along it. True if any direction was weak.
    fn discount_noise(&mut self, sums: &Sums) -> bool {
        let Eigen { values, vectors } = Eigen::of(&sums.about_position);
        let weak =
            values.iter().take_while(|&&value| value < WEAK_SHARE * sums.about_position.trace()).count();
        for axis in &vectors[..weak] {
            self.sectors.iter_mut().for_each(|sector| sector.constraints.discount_noise(&axis.cast()));
        }
        weak > 0
    }

    /// Sums the sectors' equations into the knots', in a fixed order.
    fn sums(&self, step: &Knots, gate: &Gate) -> Sums {
        let mut sums = Sums::default();
        for (index, sector) in self.sectors.iter().enumerate() {
            let phase = middle_of(index);
            let (equations, weights) =
                (sector.constraints.equations(&error_at(step, phase), gate), knot_weights(phase));
            for (a, weight) in weights.iter().enumerate() {
                let mut rows = sums.gradient.fixed_rows_mut::<6>(6 * a);
                rows += equations.gradient * *weight;
                for (b, other) in weights.iter().enumerate().take(a + 1) {
                    let mut block = sums.hessian.fixed_view_mut::<6, 6>(6 * a, 6 * b);
                    block += equations.hessian * (weight * other);
                }
            }
            sums.about_position += equations.hessian.fixed_view::<3, 3>(3, 3);
            sums.inliers += equations.inliers;
            sums.squared_error += equations.squared_error;
            sums.closeness += equations.closeness;
        }
        sums.hessian.fill_upper_triangle_with_lower_triangle();
        sums
    }
}

/// The phase in the middle of a sector.
fn middle_of(sector: usize) -> f64 {
    (sector as f64 + 0.5) / SECTORS as f64
}

/// The small addition keeps a pose that is known exactly from making the matrix singular.
fn inverse(matrix: &KnotMatrix) -> Option<KnotMatrix> {
    Some((matrix + KnotMatrix::from_diagonal_element(1e-12)).cholesky()?.inverse())
}

/// The uncertainty of the pose at the sweep's end.
fn gate_of(knot_covariance: &KnotMatrix) -> Gate {
    Gate {
        rotation: knot_covariance.fixed_view::<3, 3>(12, 12).trace() as f32 / 3.0,
        position: knot_covariance.fixed_view::<3, 3>(15, 15).into_owned().cast(),
    }
}
