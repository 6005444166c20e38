//! Constraints on one pose, and the normal equations that they sum to.
//!
//! A point at `lever` from the body moves by `δθ × lever + δp` when the body is turned by `δθ` and
//! shifted by `δp`, both along the world's axes. Along a direction `n`, its error therefore changes
//! by `J·(δθ, δp)`, with `J = (lever × n, n)`.

use multiversion::multiversion;
use nalgebra::{Matrix3, Matrix6, Vector3, Vector6};

/// "This point lies `error` metres too far along `direction`."
#[derive(Debug, Clone, Copy)]
pub(crate) struct Constraint {
    /// A unit vector in the world's frame.
    pub direction: Vector3<f32>,
    pub error: f32,
    /// Of `error` if the pose is right, m².
    pub variance: f32,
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
    /// How many errors are within twice their deviation.
    pub inliers: f64,
    /// Their sum of squared errors, m².
    pub squared_error: f64,
}

/// An error whose square is this many variances gets a quarter of the weight.
const KERNEL: f32 = 4.0;

const LANES: usize = 8;
type Lanes = [f32; LANES];

/// Constraints side by side, for SIMD. Unused lanes have infinite variance.
#[derive(Debug, Clone, Copy)]
struct Block {
    jacobian: [Lanes; 6],
    error: Lanes,
    variance: Lanes,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Constraints {
    blocks: Vec<Block>,
    len: usize,
}

impl Constraints {
    pub fn len(&self) -> usize {
        self.len
    }

    pub(super) fn clear(&mut self) {
        self.blocks.clear();
        self.len = 0;
    }

    #[inline(always)]
    pub(super) fn push(&mut self, lever: &Vector3<f32>, constraint: Constraint) {
        let (index, lane) = (self.len / LANES, self.len % LANES);
        if lane == 0 {
            let zero = [0.0; LANES];
            self.blocks.push(Block { jacobian: [zero; 6], error: zero, variance: [f32::INFINITY; LANES] });
        }
        let (block, moment) = (&mut self.blocks[index], lever.cross(&constraint.direction));
        for axis in 0..3 {
            block.jacobian[axis][lane] = moment[axis];
            block.jacobian[axis + 3][lane] = constraint.direction[axis];
        }
        (block.error[lane], block.variance[lane]) = (constraint.error, constraint.variance);
        self.len += 1;
    }

    /// Stops constraints that barely face `direction` from pulling along it: their slant is noise.
    pub fn release(&mut self, direction: &Vector3<f32>, least_cosine: f32) {
        for block in &mut self.blocks {
            for lane in 0..LANES {
                let cosine: f32 = (0..3).map(|axis| block.jacobian[axis + 3][lane] * direction[axis]).sum();
                let slant = if cosine.abs() < least_cosine { cosine } else { 0.0 };
                (0..3).for_each(|axis| block.jacobian[axis + 3][lane] -= slant * direction[axis]);
            }
        }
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
        }
    }
}

#[derive(Default)]
struct Sums {
    hessian: [[Lanes; 6]; 6],
    gradient: [Lanes; 6],
    inliers: Lanes,
    squared_error: Lanes,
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
            let doubt = gate.rotation * (j(0) * j(0) + j(1) * j(1) + j(2) * j(2))
                + j(3) * (p.m11 * j(3) + 2.0 * (p.m12 * j(4) + p.m13 * j(5)))
                + j(4) * (p.m22 * j(4) + 2.0 * p.m23 * j(5))
                + j(5) * p.m33 * j(5);
            // Geman-McClure: far outliers, such as traffic, get no say at all.
            let squared = error[lane] * error[lane];
            let root = 1.0 / (1.0 + squared / (KERNEL * (block.variance[lane] + doubt)));
            weight[lane] = root * root / block.variance[lane];
            let is_inlier = squared < KERNEL * block.variance[lane] && block.variance[lane] < f32::INFINITY;
            let inlier = if is_inlier { 1.0 } else { 0.0 };
            sums.inliers[lane] += inlier;
            sums.squared_error[lane] += inlier * squared;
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
