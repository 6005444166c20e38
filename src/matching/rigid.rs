//! Aligns a rigid cloud with the map: Gauss-Newton on one pose, with a gate that narrows as it goes.

use nalgebra::{Isometry3, Matrix3, Matrix6, Vector3, Vector6};

use super::{Constraints, Gate, Sides, match_points};
use crate::geometry::perturbed;
use crate::local_map::TiledMap;

const MAX_MATCHES: usize = 16;
/// Reweighting costs far less than matching.
const STEPS_PER_MATCH: usize = 2;
/// Each step narrows the gate's variance by this factor.
const GATE_ANNEALING: f32 = 0.5;
/// An alignment has converged when a match moves the points by less than this, and the gate is no wider, m.
const CONVERGED: f64 = 0.01;

/// How far off a guess may be, as standard deviations.
#[derive(Debug, Clone, Copy)]
pub(crate) struct GuessError {
    /// Radians.
    pub rotation: f64,
    /// Metres.
    pub position: f64,
}

impl GuessError {
    pub fn covariance(self) -> Matrix6<f64> {
        Matrix6::from_diagonal(&Vector6::from_fn(|row, _| {
            if row < 3 { self.rotation } else { self.position }.powi(2)
        }))
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct RigidFit {
    pub world_from_cloud: Isometry3<f64>,
    pub converged: bool,
    /// How many points lie on a mapped plane.
    pub inliers: f64,
    /// The RMS distance of the inliers from their surfaces, m.
    pub residual: f64,
}

/// `cloud` is in the sensor's frame. Along a direction that the scene leaves open, the guess is kept.
pub(crate) fn align_rigid(
    map: &TiledMap,
    cloud: &[Vector3<f64>],
    guess: &Isometry3<f64>,
    error: GuessError,
) -> RigidFit {
    let [turn, shift] = [error.rotation, error.position].map(|deviation| deviation * deviation);
    let damping = Matrix6::from_diagonal(&error.covariance().diagonal().map(f64::recip));
    let mut gate = Gate { rotation: turn as f32, position: Matrix3::from_diagonal_element(shift as f32) };
    let mean_range = cloud.iter().map(Vector3::norm).sum::<f64>() / cloud.len().max(1) as f64;
    let mut fit = RigidFit { world_from_cloud: *guess, converged: false, inliers: 0.0, residual: 0.0 };
    let (mut placed, mut constraints) = ((Vec::new(), Vec::new()), Constraints::default());
    for _ in 0..MAX_MATCHES {
        let pose = fit.world_from_cloud;
        placed.0.clear();
        placed.1.clear();
        let levers = cloud.iter().map(|point| pose.rotation * point);
        placed.extend(levers.map(|lever| (pose.translation.vector + lever, lever.cast::<f32>())));
        match_points(map, &placed.0, &placed.1, Sides::Ignored, &mut constraints);

        let mut step = Vector6::zeros();
        for _ in 0..STEPS_PER_MATCH {
            let equations = constraints.equations(&step, &gate);
            let Some(solver) = (equations.hessian + damping).cholesky() else { return fit };
            step -= solver.solve(&equations.gradient);
            fit.inliers = equations.inliers;
            fit.residual = (equations.squared_error / equations.inliers.max(1.0)).sqrt();
            gate =
                Gate { rotation: gate.rotation * GATE_ANNEALING, position: gate.position * GATE_ANNEALING };
        }
        if constraints.planes() == 0 || !step.iter().all(|x| x.is_finite()) {
            break;
        }
        let (turn, shift) = (step.fixed_rows::<3>(0).into_owned(), step.fixed_rows::<3>(3).into_owned());
        fit.world_from_cloud = perturbed(&pose, turn, shift);
        fit.converged = turn.norm() * mean_range + shift.norm() < CONVERGED
            && f64::from(gate.position.m11).sqrt() < CONVERGED;
        if fit.converged {
            break;
        }
    }
    fit
}
