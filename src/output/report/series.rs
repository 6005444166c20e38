//! The estimates over time, in a bounded number of rows.

use nalgebra::Vector3;

use crate::odometry::Estimate;

const MAX_ROWS: usize = 8192;

/// The page finds its columns by these names. From `unmatched` on, a row shows the worst of its scans.
#[rustfmt::skip]
pub(super) const COLUMNS: [&str; 17] = [
    "t", "x", "y", "z", "speed", "bgx", "bgy", "bgz", "bax", "bay", "baz",
    "unmatched", "residual", "ms", "bound", "lidar_only", "untrusted",
];
const FIRST_WORST: usize = 11;

pub(super) type Row = [f32; COLUMNS.len()];

#[derive(Default)]
pub(super) struct Series {
    pub rows: Vec<Row>,
    /// Each row stands for 2^this scans.
    halvings: u32,
    scans: usize,
}

impl Series {
    /// For each row, the greatest of `errors`, which each have their scan's number. NaN where there is none.
    pub fn per_row(&self, errors: &[(usize, f64)]) -> Vec<f32> {
        let mut greatest = vec![f32::NAN; self.rows.len()];
        for &(scan, error) in errors {
            if let Some(row) = greatest.get_mut(scan >> self.halvings) {
                *row = row.max(error as f32);
            }
        }
        greatest
    }

    /// The rows' positions count from `origin`.
    pub fn positions(&self, origin: &Vector3<f64>) -> Vec<[f64; 3]> {
        self.rows.iter().map(|&[_, x, y, z, ..]| (Vector3::new(x, y, z).cast() + origin).into()).collect()
    }

    /// `seconds` count from the first pose.
    pub fn add(&mut self, seconds: f64, estimate: &Estimate, origin: &Vector3<f64>, milliseconds: f32) {
        let speed = Vector3::from(estimate.velocity).norm();
        let quality =
            [1.0 - estimate.matched_share, estimate.residual, milliseconds.into(), estimate.error_bound];
        let flags = [estimate.lidar_only, !estimate.trusted].map(f64::from);
        let position: [f64; 3] = (Vector3::from(estimate.world_from_lidar.translation) - origin).into();
        let values = [
            &[seconds][..],
            &position,
            &[speed],
            &estimate.gyro_bias,
            &estimate.accel_bias,
            &quality,
            &flags,
        ]
        .concat();
        let row: Row = std::array::from_fn(|column| values[column] as f32);

        if self.scans == MAX_ROWS << self.halvings {
            keep_every_other(&mut self.rows, absorb);
            self.halvings += 1;
        }
        match self.rows.get_mut(self.scans >> self.halvings) {
            Some(open) => absorb(open, &row),
            None => self.rows.push(row),
        }
        self.scans += 1;
    }
}

fn absorb(row: &mut Row, later: &Row) {
    row.iter_mut().zip(later).skip(FIRST_WORST).for_each(|(ours, &theirs)| *ours = ours.max(theirs));
}

/// Halves `items`: of each pair, the first stays, and may `absorb` something of the second.
pub(super) fn keep_every_other<T: Copy>(items: &mut Vec<T>, absorb: impl Fn(&mut T, &T)) {
    let pairs = items.len() / 2;
    for pair in 0..pairs {
        let mut kept = items[2 * pair];
        absorb(&mut kept, &items[2 * pair + 1]);
        items[pair] = kept;
    }
    items.truncate(pairs);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_lost_scan_still_shows_in_a_long_run() {
        let mut series = Series::default();
        for scan in 0..100_000 {
            series.add(
                f64::from(scan),
                &Estimate { trusted: scan != 1237, ..Estimate::default() },
                &Vector3::zeros(),
                1.0,
            );
        }
        assert_eq!(series.rows.len(), 100_000 / 16);
        let untrusted = COLUMNS.iter().position(|&name| name == "untrusted").unwrap();
        let lost: Vec<f32> =
            series.rows.iter().filter(|row| row[untrusted] > 0.0).map(|row| row[0]).collect();
        assert_eq!(lost, [1232.0]);
    }
}
