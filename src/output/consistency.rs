//! How well the scans agree with each other, without a reference: errors of pose make surfaces thick.

use nalgebra::{Matrix3, Rotation3, Vector3};
use rustc_hash::FxHashMap;

/// The edge of a cell, m.
const CELL: f64 = 1.0;
/// A dense scan is sampled down to about this many points.
const POINTS_PER_SCAN: usize = 2000;
/// Turns the grid, rad. A floor that lay along a face of the cells would be cut into two thinner ones.
const GRID_TURN: [f64; 3] = [0.3, 0.5, 0.7];
/// Fewer points lie near some plane by chance.
const MIN_POINTS: f64 = 20.0;
/// Metres. Keeps one perfect plane from outweighing all other cells.
const MIN_THICKNESS: f64 = 1e-3;
/// Past this many cells, about 50 MB, only those already begun are added to.
const MAX_CELLS: usize = 400_000;

/// The moments of the points in a cell, about its corner.
#[derive(Default)]
struct Moments {
    count: f64,
    sum: Vector3<f64>,
    outer: Matrix3<f64>,
}

#[derive(Default)]
pub(super) struct Consistency(FxHashMap<[i32; 3], Moments>);

impl Consistency {
    pub fn add(&mut self, points: &[[f64; 3]]) {
        // An odd stride does not lock on to some of the beams.
        let stride = (points.len() / POINTS_PER_SCAN) | 1;
        let grid_from_world = Rotation3::new(GRID_TURN.into());
        for point in points.iter().step_by(stride).map(|&point| grid_from_world * Vector3::from(point)) {
            let key: [i32; 3] = point.map(|x| (x / CELL).floor() as i32).into();
            if self.0.len() < MAX_CELLS || self.0.contains_key(&key) {
                let offset = point - Vector3::from(key).cast() * CELL;
                let cell = self.0.entry(key).or_default();
                cell.count += 1.0;
                cell.sum += offset;
                cell.outer += offset * offset.transpose();
            }
        }
    }

    /// The geometric mean, over the cells, of the points' RMS distance from their best plane, m.
    pub fn thickness(&self) -> Option<f64> {
        let thickness = |cell: &Moments| {
            let covariance = (cell.outer - cell.sum * cell.sum.transpose() / cell.count) / cell.count;
            covariance.symmetric_eigenvalues().min().max(MIN_THICKNESS.powi(2)).sqrt()
        };
        let logs: Vec<f64> = self
            .0
            .values()
            .filter(|cell| cell.count >= MIN_POINTS)
            .map(|cell| thickness(cell).ln())
            .collect();
        (!logs.is_empty()).then(|| (logs.iter().sum::<f64>() / logs.len() as f64).exp())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wall_seen_twice_is_as_thick_as_half_the_gap() {
        let wall = |x: f64| {
            (0..900)
                .map(|i| [x, (i % 30) as f64 / 10.0 + 0.05, (i / 30) as f64 / 10.0 + 0.05])
                .collect::<Vec<_>>()
        };
        let mut consistency = Consistency::default();
        assert_eq!(consistency.thickness(), None);
        consistency.add(&wall(-7.3));
        consistency.add(&wall(-7.36));
        approx::assert_abs_diff_eq!(consistency.thickness().unwrap(), 0.03, epsilon = 3e-3);
    }
}
