//! A first guess at the motion between two scans, by correlating them as seen from above.
//!
//! Local matching cannot find a shift of metres, and the rings that a LiDAR draws on the ground
//! travel with it and vote for standing still. So only upright things take part.

use nalgebra::{UnitQuaternion, Vector3};

/// Edge of a cell, m.
const CELL: f64 = 0.5;
/// Cells along each side of the grid.
const SIDE: usize = 256;
/// The search reaches this many cells each way: 50 m/s at 10 Hz.
const REACH: usize = 10;
/// Points that span this height within one cell belong to something upright, m.
const UPRIGHT: f32 = 0.4;

/// The shift, normal to `up`, that best lays `after` on `before`.
pub(super) fn horizontal_shift(
    before: &[Vector3<f64>],
    after: &[Vector3<f64>],
    up: &Vector3<f64>,
) -> Vector3<f64> {
    let level_from_world = UnitQuaternion::rotation_between(up, &Vector3::z()).unwrap_or_default();
    let [before, after] = [before, after].map(|cloud| upright_cells(cloud, &level_from_world));
    let mut votes = [[0_i32; 2 * REACH + 1]; 2 * REACH + 1];
    for cell in (0..SIDE * SIDE).filter(|&cell| after[cell]) {
        for (row, votes) in votes.iter_mut().enumerate() {
            let first = cell + row * SIDE - REACH * SIDE - REACH;
            votes.iter_mut().zip(&before[first..]).for_each(|(votes, &upright)| *votes += i32::from(upright));
        }
    }
    let candidates = (0..=2 * REACH).flat_map(|row| (0..=2 * REACH).map(move |column| (row, column)));
    // Of equal shifts, the shortest.
    let rank =
        |&(row, column): &(usize, usize)| (-votes[row][column], row.abs_diff(REACH) + column.abs_diff(REACH));
    let (row, column) = candidates.min_by_key(rank).unwrap_or((REACH, REACH));
    // The peak's centre of mass, above the lowest of its neighbours, is finer than a cell.
    let around = |centre: usize| centre.saturating_sub(1)..=(centre + 1).min(2 * REACH);
    let peak = || around(row).flat_map(|row| around(column).map(move |column| (row, column)));
    let floor = peak().map(|(row, column)| votes[row][column]).min().unwrap_or(0);
    let weighted = |(row, column): (usize, usize)| {
        let weight = f64::from(votes[row][column] - floor).powi(2) + 1e-9;
        Vector3::new(column as f64 - REACH as f64, row as f64 - REACH as f64, 1.0) * weight
    };
    let sum: Vector3<f64> = peak().map(weighted).sum();
    level_from_world.inverse() * Vector3::new(sum.x, sum.y, 0.0) * (CELL / sum.z)
}

/// Row by row. A margin of `REACH` stays empty, so that no shift leaves the grid.
fn upright_cells(cloud: &[Vector3<f64>], level_from_world: &UnitQuaternion<f64>) -> Vec<bool> {
    let mut heights = vec![(f32::MAX, f32::MIN); SIDE * SIDE];
    for point in cloud.iter().map(|point| level_from_world * point) {
        let [column, row] = [point.x, point.y].map(|x| (x / CELL + SIDE as f64 / 2.0) as usize);
        if [column, row].iter().all(|index| (REACH..SIDE - REACH).contains(index)) {
            let (low, high) = &mut heights[row * SIDE + column];
            (*low, *high) = (low.min(point.z as f32), high.max(point.z as f32));
        }
    }
    heights.into_iter().map(|(low, high)| high - low > UPRIGHT).collect()
}
