//! Sparse normal equations over blocks of six unknowns.

use std::collections::BTreeMap;

use nalgebra::{DVector, Matrix6, Vector6};
use nalgebra_sparse::factorization::CscCholesky;
use nalgebra_sparse::{CooMatrix, CscMatrix};

/// Added to the diagonal, so that an unknown that nothing constrains stays as it is.
const DAMPING: f64 = 1e-6;

/// `hessian · step = -gradient`.
#[derive(Debug, Clone, Default)]
pub(super) struct Equations {
    /// The blocks on and above the diagonal, by row and column.
    pub hessian: BTreeMap<(usize, usize), Matrix6<f64>>,
    pub gradient: BTreeMap<usize, Vector6<f64>>,
}

impl Equations {
    /// Adds a `residual` with these `weights`, and its Jacobian for each block that it depends on.
    pub fn add(
        &mut self,
        jacobians: &[(usize, Matrix6<f64>)],
        residual: &Vector6<f64>,
        weights: &Vector6<f64>,
    ) {
        for (row, jacobian) in jacobians {
            let weighted = jacobian.transpose() * Matrix6::from_diagonal(weights);
            *self.gradient.entry(*row).or_default() += weighted * residual;
            for (column, other) in jacobians.iter().filter(|(column, _)| column >= row) {
                *self.hessian.entry((*row, *column)).or_default() += weighted * other;
            }
        }
    }

    pub fn merge(&mut self, other: Self) {
        other.hessian.into_iter().for_each(|(at, block)| *self.hessian.entry(at).or_default() += block);
        other.gradient.into_iter().for_each(|(at, part)| *self.gradient.entry(at).or_default() += part);
    }

    /// The step of each of `count` blocks, if there is one.
    pub fn solve(&self, count: usize) -> Option<Vec<Vector6<f64>>> {
        let places = self.ordering(count)?;
        let (mut matrix, mut right) = (CooMatrix::new(6 * count, 6 * count), DVector::zeros(6 * count));
        (0..6 * count).for_each(|index| matrix.push(index, index, DAMPING));
        for (&(row, column), block) in &self.hessian {
            matrix.push_matrix(6 * places[row], 6 * places[column], block);
            if row != column {
                matrix.push_matrix(6 * places[column], 6 * places[row], &block.transpose());
            }
        }
        self.gradient
            .iter()
            .for_each(|(&row, part)| right.fixed_rows_mut::<6>(6 * places[row]).copy_from(&-part));
        let step = CscCholesky::factor(&CscMatrix::from(&matrix)).ok()?.solve(&right);
        let block = |place: &usize| step.fixed_view::<6, 1>(6 * place, 0).into_owned();
        step.iter().all(|x| x.is_finite()).then(|| places.iter().map(block).collect())
    }

    /// Each block's place in an order that keeps the factor sparse.
    fn ordering(&self, count: usize) -> Option<Vec<usize>> {
        let mut pattern = CooMatrix::new(count, count);
        let diagonal = (0..count).map(|index| (index, index));
        self.hessian.keys().copied().chain(diagonal).for_each(|(row, column)| pattern.push(row, column, 1.0));
        let pattern = CscMatrix::from(&pattern);
        Some(amd::order(count, pattern.col_offsets(), pattern.row_indices(), &Default::default()).ok()?.1)
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;

    use super::*;

    #[test]
    fn the_sparse_solution_is_the_dense_one() {
        let (mut rng, mut equations, count) = (fastrand::Rng::with_seed(1), Equations::default(), 12);
        let (mut jacobian, mut residuals) = (DMatrix::zeros(180, 6 * count), DVector::zeros(180));
        for row in 0..30 {
            let blocks = [row % count, (row + rng.usize(1..count)) % count];
            let parts = blocks.map(|block| (block, Matrix6::from_fn(|_, _| rng.f64() - 0.5)));
            let residual = Vector6::from_fn(|_, _| rng.f64());
            equations.add(&parts, &residual, &Vector6::repeat(1.0));
            parts
                .iter()
                .for_each(|(block, part)| jacobian.view_mut((6 * row, 6 * block), (6, 6)).copy_from(part));
            residuals.rows_mut(6 * row, 6).copy_from(&residual);
        }
        let dense = (jacobian.transpose() * &jacobian)
            .cholesky()
            .unwrap()
            .solve(&-(jacobian.transpose() * residuals));
        let sparse =
            DVector::from_iterator(6 * count, equations.solve(count).unwrap().iter().flatten().copied());
        assert!((dense - sparse).norm() < 1e-3);
    }
}
