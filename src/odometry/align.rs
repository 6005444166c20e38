//! The filter's update: finds the knot corrections that best fit both the map and the prediction.
//!
//! With `S` the knots' prior covariance, and `H` and `g` summed over the scan's constraints, the
//! corrections `c` minimise `cᵀS⁻¹c + Σ w·error²`. Each step solves `(S⁻¹ + H) δ = -(S⁻¹c + g)`.
//! Reweighting is cheap, so it runs several times a match; points are matched again only if they
//! have moved.

use nalgebra::{Isometry3, Matrix3, Vector3};
use rayon::prelude::*;

use super::path::{Deskewer, KnotMatrix, Knots, error_at, knot_weights};
use super::predict::Prediction;
use super::thin::{SECTORS, ThinPoint, ThinScan};
use crate::geometry::Eigen;
use crate::local_map::LocalMap;
use crate::matching::{Constraints, Gate, match_points};
use crate::settings::Matcher;

const MAX_MATCHES: usize = 8;
const STEPS_PER_MATCH: usize = 3;
/// Points that have moved less than this since they were matched keep their matches, m.
const SETTLED: f64 = 0.02;
/// Each step narrows the gate's variance by this factor.
const NARROWING: f64 = 0.25;
/// Neighbouring points share the map's errors, so each counts as only this much of a measurement.
const INDEPENDENCE: f64 = 0.3;
/// A direction with less than this share of the information about position is weak.
const WEAK_SHARE: f64 = 0.01;
/// Only surfaces that face a weak direction by more than this cosine may pull along it.
const FACING: f32 = 0.3;
/// From this many points on, matching gains more from other cores than it costs to wake them.
const PARALLEL_FROM: usize = 2000;

/// How well a scan fits the map.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Fit {
    /// Points that met a mapped surface.
    pub matched: usize,
    /// The share of those that lie on it.
    pub inlier_share: f64,
    /// RMS error of the inliers, m.
    pub residual: f64,
    /// The least share of the information about position that any direction has: from 0 to a third.
    pub weakest_share: f64,
    /// How much the scan corrected the turn within the sweep, rad, and the final velocity, m/s.
    pub surprise: (f64, f64),
}

impl Fit {
    pub fn is_weak(&self) -> bool {
        self.weakest_share < WEAK_SHARE
    }
}

/// The work space of one span of the sweep.
#[derive(Debug, Default)]
struct Sector {
    /// The points in the world, and from the body.
    placed: (Vec<Vector3<f64>>, Vec<Vector3<f32>>),
    constraints: Constraints,
}

#[derive(Debug)]
pub(super) struct Aligner {
    matcher: Matcher,
    body_from_lidar: Isometry3<f64>,
    sectors: [Sector; SECTORS],
}

impl Aligner {
    pub fn new(matcher: Matcher, body_from_lidar: Isometry3<f64>) -> Self {
        Self { matcher, body_from_lidar, sectors: Default::default() }
    }

    /// The corrected prediction, or `None` if the equations have no solution.
    pub fn align(
        &mut self,
        scan: &ThinScan,
        map: &LocalMap,
        prior: &Prediction,
    ) -> Option<(Prediction, Fit)> {
        let prior_information = inverse(&prior.knot_covariance)?;
        let (mut knots, mut covariance) = (Knots::zeros(), prior.knot_covariance);
        let (mut fit, mut slack) = (Fit::default(), prior.knot_covariance);
        for _ in 0..MAX_MATCHES {
            let (matched_at, mut information) = (knots, prior_information);
            self.match_scan(scan, map, &prior.path.corrected(&knots).deskewer(&self.body_from_lidar));
            fit.weakest_share = self.release_weak_directions(&gate_of(&slack));
            for _ in 0..STEPS_PER_MATCH {
                let (hessian, gradient) = self.equations(&(knots - matched_at), &gate_of(&slack), &mut fit);
                information = prior_information + hessian;
                knots -= information.cholesky()?.solve(&(prior_information * knots + gradient));
                slack *= NARROWING;
            }
            covariance = inverse(&information)?;
            // What the scan leaves open must not be gated shut.
            slack += covariance;
            let moved = error_at(&(knots - matched_at), 0.75);
            if moved.fixed_rows::<3>(0).norm() * scan.mean_range + moved.fixed_rows::<3>(3).norm() < SETTLED {
                break;
            }
        }
        let posterior = prior.corrected(&knots, &covariance, &prior_information);
        let turn = (knots.fixed_rows::<3>(12) - knots.fixed_rows::<3>(0)).norm();
        fit.surprise = (turn, (posterior.state.velocity - prior.state.velocity).norm());
        knots.iter().all(|x| x.is_finite()).then_some((posterior, fit))
    }

    fn match_scan(&mut self, scan: &ThinScan, map: &LocalMap, deskewer: &Deskewer) {
        let matcher = self.matcher;
        let work = |(Sector { placed, constraints }, points): (&mut Sector, &Vec<ThinPoint>)| {
            placed.0.clear();
            placed.1.clear();
            placed.extend(points.iter().map(|point| deskewer.place(&point.position, point.phase)));
            match_points(matcher, map, &placed.0, &placed.1, constraints);
        };
        if scan.len() >= PARALLEL_FROM || matcher == Matcher::IcpKnn {
            self.sectors.par_iter_mut().zip(&scan.sectors).for_each(work);
        } else {
            self.sectors.iter_mut().zip(&scan.sectors).for_each(work);
        }
    }

    /// Leaves to the IMU the directions that a tunnel or an open road does not constrain. Returns the
    /// weakest direction's share of the information.
    fn release_weak_directions(&mut self, gate: &Gate) -> f64 {
        let of_sector = |sector: &Sector| sector.constraints.equations(&Default::default(), gate).hessian;
        let information: Matrix3<f64> =
            self.sectors.iter().map(|sector| of_sector(sector).fixed_view::<3, 3>(3, 3).into_owned()).sum();
        let (eigen, total) = (Eigen::of(&information), information.trace().max(f64::MIN_POSITIVE));
        for (_, direction) in
            eigen.values.iter().zip(eigen.vectors).filter(|(value, _)| **value < WEAK_SHARE * total)
        {
            self.sectors.iter_mut().for_each(|sector| sector.constraints.release(&direction.cast(), FACING));
        }
        eigen.values[0] / total
    }

    /// Sums the sectors' equations into the knots', in a fixed order.
    fn equations(&self, step: &Knots, gate: &Gate, fit: &mut Fit) -> (KnotMatrix, Knots) {
        let (mut hessian, mut gradient) = (KnotMatrix::zeros(), Knots::zeros());
        let (mut inliers, mut squared_error) = (0.0, 0.0);
        for (index, sector) in self.sectors.iter().enumerate() {
            let phase = (index as f64 + 0.5) / SECTORS as f64;
            let (equations, weights) =
                (sector.constraints.equations(&error_at(step, phase), gate), knot_weights(phase));
            for (a, weight) in weights.iter().enumerate() {
                let mut rows = gradient.fixed_rows_mut::<6>(6 * a);
                rows += equations.gradient * (INDEPENDENCE * weight);
                for (b, other) in weights.iter().enumerate().take(a + 1) {
                    let mut block = hessian.fixed_view_mut::<6, 6>(6 * a, 6 * b);
                    block += equations.hessian * (INDEPENDENCE * weight * other);
                }
            }
            inliers += equations.inliers;
            squared_error += equations.squared_error;
        }
        hessian.fill_upper_triangle_with_lower_triangle();
        fit.matched = self.sectors.iter().map(|sector| sector.constraints.len()).sum();
        fit.inlier_share = inliers / fit.matched.max(1) as f64;
        fit.residual = (squared_error / inliers.max(1.0)).sqrt();
        (hessian, gradient)
    }
}

/// The small addition keeps a pose that is known exactly from making the matrix singular.
fn inverse(matrix: &KnotMatrix) -> Option<KnotMatrix> {
    Some((matrix + KnotMatrix::from_diagonal_element(1e-12)).cholesky()?.inverse())
}

/// The doubt about the pose at the sweep's end.
fn gate_of(knot_covariance: &KnotMatrix) -> Gate {
    Gate {
        rotation: knot_covariance.fixed_view::<3, 3>(12, 12).trace() as f32 / 3.0,
        position: knot_covariance.fixed_view::<3, 3>(15, 15).into_owned().cast(),
    }
}
