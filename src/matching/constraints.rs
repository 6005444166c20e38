//! Constraints on one pose, and the normal equations that they sum to.
//!
//! A point at `lever` from the body moves by `δθ × lever + δp` when the body is turned by `δθ` and
//! shifted by `δp`, both along the world's axes. Along a direction `n`, its error therefore changes
//! by `J·(δθ, δp)`, with `J = (lever × n, n)`.

use std::f32::consts::FRAC_1_SQRT_2;

use multiversion::multiversion;
use nalgebra::{Matrix3, Matrix6, Vector3, Vector6};

/// The variance of a thinned point, m².
pub(super) const POINT_VARIANCE: f32 = 1e-4;

/// "This point lies `error` metres too far along `direction`."
#[derive(Debug, Clone, Copy)]
pub(crate) struct Constraint {
    /// A unit vector in the world's frame.
    pub direction: Vector3<f32>,
    pub error: f32,
    /// The variance of `error` if the pose is right, m².
    pub variance: f32,
    /// The variance of `direction`, rad².
    pub direction_variance: f32,
    /// The direction is a plane's normal. Other constraints are looser, and say nothing of how well a scan fits.
    pub is_plane: bool,
}

/// How far off the pose may still be. Errors that this explains are not outliers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Gate {
    /// rad², about any axis.
    pub rotation: f32,
    /// m².
    pub position: Matrix3<f32>,
}

/// `hessian · δ = -gradient`, with statistics of the fit.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Equations {
    pub hessian: Matrix6<f64>,
    pub gradient: Vector6<f64>,
    /// How many points on planes are within twice their deviation.
    pub inliers: f64,
    /// The inliers' sum of squared errors, m².
    pub squared_error: f64,
    /// Each point on a plane counts 1 if it lies right on it, and less the farther off it is.
    pub closeness: f64,
}

/// An error whose square is this many variances gets a quarter of the weight.
const KERNEL: f32 = 4.0;

/// A match with no more than this weight was not expected to fit, so it disputes nothing.
const DOUBTED_WEIGHT: f32 = 0.25;

/// An error of this many metres halves a point's closeness. It is fixed, so that a blurred map gains nothing.
const CLOSE: f32 = 0.015;

/// A normal's lean counts only as far as it exceeds this many of its deviations. Neighbouring points share their
/// errors, so a fitted normal errs by more than its points' scatter says.
const SIGNIFICANT_LEAN: f32 = 5.0;

const LANES: usize = 8;
type Lanes = [f32; LANES];

/// Constraints side by side, for SIMD. Unused lanes have infinite variance.
#[derive(Debug, Clone, Copy)]
struct Block {
    jacobian: [Lanes; 6],
    lever: [Lanes; 3],
    direction_variance: Lanes,
    error: Lanes,
    variance: Lanes,
    /// 1 or 0.
    is_plane: Lanes,
    /// Multiplies the robust weight.
    weight: Lanes,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Constraints {
    blocks: Vec<Block>,
    /// For each constraint, the index of its point.
    points: Vec<u32>,
    planes: usize,
}

impl Constraints {
    /// How many points met a plane.
    pub fn planes(&self) -> usize {
        self.planes
    }

    pub(super) fn clear(&mut self) {
        self.blocks.clear();
        self.points.clear();
        self.planes = 0;
    }

    #[inline(always)]
    pub(super) fn push(&mut self, point: usize, lever: &Vector3<f32>, constraint: Constraint, weight: f32) {
        let (index, lane) = (self.points.len() / LANES, self.points.len() % LANES);
        if lane == 0 {
            let zero = [0.0; LANES];
            self.blocks.push(Block {
                jacobian: [zero; 6],
                lever: [zero; 3],
                direction_variance: zero,
                error: zero,
                variance: [f32::INFINITY; LANES],
                is_plane: zero,
                weight: [1.0; LANES],
            });
        }
        let (block, moment) = (&mut self.blocks[index], lever.cross(&constraint.direction));
        for axis in 0..3 {
            block.lever[axis][lane] = lever[axis];
            block.jacobian[axis][lane] = moment[axis];
            block.jacobian[axis + 3][lane] = constraint.direction[axis];
        }
        block.direction_variance[lane] = constraint.direction_variance;
        block.error[lane] = constraint.error;
        block.variance[lane] = constraint.variance;
        block.is_plane[lane] = f32::from(constraint.is_plane);
        block.weight[lane] = weight;
        self.planes += usize::from(constraint.is_plane);
        self.points.push(point as u32);
    }

    /// Multiplies each constraint's weight by what `factor` gives for its point's index and its direction.
    pub fn reweigh(&mut self, factor: impl Fn(usize, Vector3<f32>) -> f32) {
        for (index, &point) in self.points.iter().enumerate() {
            let (block, lane) = (&mut self.blocks[index / LANES], index % LANES);
            block.weight[lane] *=
                factor(point as usize, Vector3::from_fn(|axis, _| block.jacobian[3 + axis][lane]));
        }
    }

    /// Keeps of each direction's lean towards `axis` only what its noise cannot explain. A tunnel's walls then say nothing
    /// along it, and a gentle hill, whose slope is beyond doubt, says all that it did.
    pub fn discount_noise(&mut self, axis: &Vector3<f32>) {
        discount_blocks(&mut self.blocks, axis);
    }

    /// The points whose planes face `direction` within 45°, and whether each is an inlier after `step`.
    pub fn facing(
        &self,
        direction: &Vector3<f32>,
        step: &Vector6<f64>,
    ) -> impl Iterator<Item = (usize, bool)> {
        let step = step.cast::<f32>();
        self.points.iter().enumerate().filter_map(move |(index, &point)| {
            let (block, lane) = (&self.blocks[index / LANES], index % LANES);
            let cosine: f32 = (0..3).map(|axis| block.jacobian[3 + axis][lane] * direction[axis]).sum();
            if cosine.abs() * block.is_plane[lane] <= FRAC_1_SQRT_2 {
                return None;
            }
            let moved: f32 = (0..6).map(|row| block.jacobian[row][lane] * step[row]).sum();
            let is_inlier = (block.error[lane] + moved).powi(2) < KERNEL * block.variance[lane];
            (is_inlier || block.weight[lane] > DOUBTED_WEIGHT).then_some((point as usize, is_inlier))
        })
    }

    /// Each constraint once the pose has moved by `step`, with its point's index and its robust weight.
    pub fn each(&self, step: &Vector6<f64>) -> impl Iterator<Item = (usize, Constraint, f32)> {
        let step = step.cast::<f32>();
        self.points.iter().enumerate().map(move |(index, &point)| {
            let (block, lane) = (&self.blocks[index / LANES], index % LANES);
            let jacobian = Vector6::from_fn(|row, _| block.jacobian[row][lane]);
            let (error, variance) = (block.error[lane] + jacobian.dot(&step), block.variance[lane]);
            let constraint = Constraint {
                direction: jacobian.fixed_rows::<3>(3).into(),
                direction_variance: block.direction_variance[lane],
                error,
                variance,
                is_plane: block.is_plane[lane] > 0.0,
            };
            (point as usize, constraint, robustness(error, variance) / variance)
        })
    }

    /// The robustly weighted equations, once the pose has moved by `step` since matching.
    pub fn equations(&self, step: &Vector6<f64>, gate: &Gate) -> Equations {
        let sums = sum_blocks(&self.blocks, step.cast().into(), gate);
        let total = |lanes: &Lanes| f64::from(lanes.iter().sum::<f32>());
        let mut hessian = Matrix6::zeros();
        for (row, sums) in sums.hessian.iter().enumerate() {
            for (column, lanes) in sums.iter().enumerate().take(row + 1) {
                hessian[(row, column)] = total(lanes);
            }
        }
        hessian.fill_upper_triangle_with_lower_triangle();
        Equations {
            hessian,
            gradient: sums.gradient.each_ref().map(total).into(),
            inliers: total(&sums.inliers),
            squared_error: total(&sums.squared_error),
            closeness: total(&sums.closeness),
        }
    }
}

/// Geman-McClure's weight, from 1 down to 0: far outliers, such as traffic, get no say at all.
#[inline(always)]
fn robustness(error: f32, variance: f32) -> f32 {
    let root = 1.0 / (1.0 + error * error / (KERNEL * variance));
    root * root
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn discount_blocks(blocks: &mut [Block], axis: &Vector3<f32>) {
    for Block { jacobian: [turn_x, turn_y, turn_z, x, y, z], lever, direction_variance, .. } in blocks {
        for lane in 0..LANES {
            let lean = x[lane] * axis.x + y[lane] * axis.y + z[lane] * axis.z;
            let noise = SIGNIFICANT_LEAN.powi(2) * direction_variance[lane];
            let explained = if lean * lean <= noise { lean } else { noise / lean };
            x[lane] -= explained * axis.x;
            y[lane] -= explained * axis.y;
            z[lane] -= explained * axis.z;
            turn_x[lane] = lever[1][lane] * z[lane] - lever[2][lane] * y[lane];
            turn_y[lane] = lever[2][lane] * x[lane] - lever[0][lane] * z[lane];
            turn_z[lane] = lever[0][lane] * y[lane] - lever[1][lane] * x[lane];
        }
    }
}

#[derive(Default)]
struct Sums {
    hessian: [[Lanes; 6]; 6],
    gradient: [Lanes; 6],
    inliers: Lanes,
    squared_error: Lanes,
    closeness: Lanes,
}

/// Each lane sums on its own, so every instruction set gives the same bits.
#[multiversion(targets("x86_64+avx2+fma"))]
#[allow(clippy::needless_range_loop, reason = "plain indices vectorise best")]
fn sum_blocks(blocks: &[Block], step: [f32; 6], gate: &Gate) -> Sums {
    let mut sums = Sums::default();
    let p = gate.position;
    for block in blocks {
        let (mut error, mut weight) = ([0.0; LANES], [0.0; LANES]);
        for lane in 0..LANES {
            let j = |i: usize| block.jacobian[i][lane];
            let moved = (j(0) * step[0] + j(1) * step[1]) + (j(2) * step[2] + j(3) * step[3]);
            error[lane] = block.error[lane] + moved + (j(4) * step[4] + j(5) * step[5]);
            let pose_variance = gate.rotation * (j(0) * j(0) + j(1) * j(1) + j(2) * j(2))
                + j(3) * (p.m11 * j(3) + 2.0 * (p.m12 * j(4) + p.m13 * j(5)))
                + j(4) * (p.m22 * j(4) + 2.0 * p.m23 * j(5))
                + j(5) * p.m33 * j(5);
            weight[lane] = block.weight[lane] * robustness(error[lane], block.variance[lane] + pose_variance)
                / block.variance[lane];
            let squared = error[lane] * error[lane];
            let inlier = if squared < KERNEL * block.variance[lane] { block.is_plane[lane] } else { 0.0 };
            sums.inliers[lane] += inlier;
            sums.squared_error[lane] += inlier * squared;
            sums.closeness[lane] += block.is_plane[lane] * (CLOSE * CLOSE) / (CLOSE * CLOSE + squared);
        }
        for row in 0..6 {
            let weighted: Lanes = std::array::from_fn(|lane| weight[lane] * block.jacobian[row][lane]);
            for lane in 0..LANES {
                sums.gradient[row][lane] += weighted[lane] * error[lane];
            }
            for column in 0..=row {
                for lane in 0..LANES {
                    sums.hessian[row][column][lane] += weighted[lane] * block.jacobian[column][lane];
                }
            }
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lean_counts_only_if_noise_cannot_explain_it() {
        let information_along_x = |deviation: f32| {
            let mut constraints = Constraints::default();
            let direction = Vector3::new(0.05, 0.0, 1.0).normalize();
            let slope = Constraint {
                direction,
                direction_variance: deviation.powi(2),
                error: 0.0,
                variance: 1.0,
                is_plane: true,
            };
            constraints.push(0, &Vector3::y(), slope, 1.0);
            constraints.discount_noise(&Vector3::x());
            let hessian = constraints
                .equations(&Vector6::zeros(), &Gate { rotation: 0.0, position: Matrix3::zeros() })
                .hessian;
            // A turn about z moves this point along x too.
            assert_eq!(hessian.m33, hessian.m44);
            hessian.m44
        };
        assert!(information_along_x(0.001) > 0.95 * 0.05 * 0.05);
        assert_eq!(information_along_x(0.03), 0.0);
    }

    #[test]
    fn lanes_sum_to_what_moving_each_point_gives() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut any = |size: f32| Vector3::from_fn(|_, _| (rng.f32() - 0.5) * size);
        let step = Vector6::new(1e-4, -2e-4, 3e-4, 0.01, 0.02, -0.01);
        let (mut constraints, mut gradient, mut hessian) =
            (Constraints::default(), Vector6::zeros(), Matrix6::zeros());
        for index in 0..101 {
            let (lever, direction, error) = (any(40.0), any(1.0).normalize(), any(0.2).x);
            constraints.push(
                index,
                &lever,
                Constraint { direction, direction_variance: 0.0, error, variance: 1e-3, is_plane: true },
                1.0,
            );
            let error_after = |step: Vector6<f64>| {
                let moved =
                    nalgebra::Rotation3::new(step.xyz()) * lever.cast::<f64>() + step.fixed_rows::<3>(3);
                f64::from(error) + direction.cast().dot(&(moved - lever.cast()))
            };
            let jacobian =
                Vector6::from_fn(|i, _| (error_after(Vector6::ith(i, 1e-6)) - f64::from(error)) * 1e6);
            let weight = f64::from(robustness(error_after(step) as f32, 1e-3)) / 1e-3;
            gradient += jacobian * weight * error_after(step);
            hessian += jacobian * jacobian.transpose() * weight;
        }
        let equations = constraints.equations(&step, &Gate { rotation: 0.0, position: Matrix3::zeros() });
        assert!((equations.gradient - gradient).norm() < 1e-3 * gradient.norm());
        assert!((equations.hessian - hessian).norm() < 1e-3 * hessian.norm());
    }
}
