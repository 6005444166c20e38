//! What stands upright around a place, seen from above: walls, poles, trunks and parked cars.
//!
//! The magnitude of a picture's Fourier transform does not change when the picture is shifted, and turns when it is
//! turned. So correlating two such spectra over the angle ranks places, and gives the yaw between them up to half a
//! turn, as in RING (Lu and others, 2022). For each yaw, every pair of cells then votes for a shift.

use std::f32::consts::{PI, TAU};

use nalgebra::{Isometry3, Rotation2, Vector2, Vector3};

use crate::geometry::quantile;

/// Cells from the centre to the edge.
const RADIUS: usize = 64;
pub(crate) const FOOTPRINT_CELLS: f64 = RADIUS as f64;
/// The spectrum's size: directions over half a turn, and multiples of a wave as long as the radius.
const ANGLES: usize = 90;
const WAVES: usize = 24;
/// The bins of a projection, along the longest wave.
const BINS: usize = 128;
/// Two yaws a quarter turn apart fit a town about equally well.
const YAWS: usize = 2;
/// At most this many of a query's cells vote.
const VOTERS: usize = 300;

/// The edge of a footprint's cells in a scene of this mean range, m.
pub(crate) fn cell_size(mean_range: f64) -> f64 {
    (mean_range / 25.0).clamp(0.15, 1.0)
}

#[derive(Debug, Clone)]
pub(crate) struct Footprint {
    /// x and y in cells, and the lowest point's z in half cells.
    pub cells: Vec<[i8; 3]>,
    /// The spectrum has a length of 1, and a mean of 0 for each wave.
    spectrum: Vec<[f32; WAVES]>,
}

impl Footprint {
    /// `points` are in units of cells, with z up.
    pub fn of(points: impl Iterator<Item = Vector3<f64>>) -> Self {
        // For each column, a bit for each half cell of height.
        let mut columns = vec![[0_u64; 2 * RADIUS]; 2 * RADIUS];
        for point in points.filter(|it| it.xy().norm() < RADIUS as f64 && it.z.abs() < 16.0) {
            let [x, y] = [point.x, point.y].map(|part| ((part + RADIUS as f64) as usize).min(2 * RADIUS - 1));
            columns[x][y] |= 1 << ((2.0 * point.z + 32.0) as u32).min(63);
        }
        let cell = |index: usize| (index as isize - RADIUS as isize) as i8;
        let upright = columns.as_flattened().iter().enumerate().filter_map(|(index, &bits)| {
            // A floor and a ceiling may each set two bits.
            let is_upright = bits & bits >> 1 & bits >> 2 != 0 || bits.count_ones() > 4;
            is_upright.then(|| {
                [cell(index / (2 * RADIUS)), cell(index % (2 * RADIUS)), bits.trailing_zeros() as i8 - 32]
            })
        });
        Self::from_cells(upright.collect())
    }

    pub fn from_cells(cells: Vec<[i8; 3]>) -> Self {
        let circle: [_; BINS] =
            std::array::from_fn(|bin| Rotation2::new(TAU * bin as f32 / BINS as f32) * Vector2::x());
        let mut spectrum = Vec::from_iter((0..ANGLES).map(|angle| {
            let direction = Rotation2::new(PI * angle as f32 / ANGLES as f32) * Vector2::x();
            // A slice of the transform is the transform of the picture's projection on that direction.
            let mut projection = [0.0; BINS];
            for cell in &cells {
                let bin = (direction.dot(&centre(cell)) / RADIUS as f32 * BINS as f32).round() as isize;
                projection[bin.rem_euclid(BINS as isize) as usize] += 1.0;
            }
            let sums: [Vector2<f32>; WAVES] = std::array::from_fn(|wave| {
                (0..BINS).map(|bin| circle[bin * (wave + 1) % BINS] * projection[bin]).sum()
            });
            // The root keeps one long wall from drowning the rest.
            sums.map(|sum| sum.norm().sqrt())
        }));
        for wave in 0..WAVES {
            let mean = spectrum.iter().map(|row| row[wave]).sum::<f32>() / ANGLES as f32;
            spectrum.iter_mut().for_each(|row| row[wave] -= mean);
        }
        let length = spectrum.as_flattened().iter().map(|x| x * x).sum::<f32>().sqrt().max(1e-6);
        spectrum.as_flattened_mut().iter_mut().for_each(|x| *x /= length);
        Self { cells, spectrum }
    }

    /// In cells that are `ratio` times smaller.
    pub fn rescaled(&self, ratio: f64) -> Self {
        let scaled = self.cells.iter().map(|cell| cell.map(|part| ((f64::from(part) + 0.5) * ratio).floor()));
        let inside = scaled.filter(|[x, y, z]| x.hypot(*y) < FOOTPRINT_CELLS && z.abs() < 32.0);
        let mut cells = Vec::from_iter(inside.map(|cell| cell.map(|part| part as i8)));
        cells.sort_unstable();
        cells.dedup_by_key(|&mut [x, y, _]| [x, y]);
        Self::from_cells(cells)
    }

    /// The turns that lay `query` on this best, each up to half a turn, and their correlations. The best is first.
    pub fn yaws(&self, query: &Self) -> Vec<(f32, f32)> {
        let correlation = |turn: usize| {
            let mut sums = [0.0; WAVES];
            for (ours, theirs) in self.spectrum.iter().cycle().skip(turn).zip(&query.spectrum) {
                (0..WAVES).for_each(|wave| sums[wave] += ours[wave] * theirs[wave]);
            }
            sums.iter().sum()
        };
        let correlations: [f32; ANGLES] = std::array::from_fn(correlation);
        let mut peaks = Vec::from_iter((0..ANGLES).filter_map(|turn| {
            let [before, at, after] = [ANGLES - 1, 0, 1].map(|step| correlations[(turn + step) % ANGLES]);
            let offset = 0.5 * (before - after) / (before - 2.0 * at + after);
            (at > before && at >= after).then_some((PI * (turn as f32 + offset) / ANGLES as f32, at))
        }));
        peaks.sort_by(|a, b| b.1.total_cmp(&a.1));
        peaks.truncate(YAWS);
        peaks
    }

    /// The pose of `query`, in cells, with this `yaw`, that lays most of its cells on these; and their share.
    /// Only the shifts that are `allowed` count.
    pub fn shift(
        &self,
        query: &Self,
        yaw: f32,
        allowed: impl Fn(Vector2<f64>) -> bool,
    ) -> Option<(Isometry3<f64>, f64)> {
        let voters = query.cells.iter().step_by(query.cells.len() / VOTERS + 1);
        let turned = |cell: &[i8; 3]| (Rotation2::new(yaw) * centre(cell)).map(|x| x.floor() as isize);
        let voters = Vec::from_iter(voters.map(|cell| (turned(cell), cell[2])));
        let shifts = || {
            voters.iter().flat_map(|&(at, bottom)| {
                self.cells.iter().map(move |&[x, y, z]| {
                    ([x as isize - at.x, y as isize - at.y], z as isize - bottom as isize)
                })
            })
        };
        let mut votes = vec![[0_u16; 2 * RADIUS]; 2 * RADIUS];
        shifts().for_each(|(shift, _)| {
            let [x, y] = shift.map(|part| (part + RADIUS as isize) as usize);
            votes
                .get_mut(x)
                .and_then(|row| row.get_mut(y))
                .into_iter()
                .for_each(|count| *count = count.saturating_add(1));
        });
        let shift_at = |index: usize| {
            [index / (2 * RADIUS), index % (2 * RADIUS)].map(|it| it as isize - RADIUS as isize)
        };
        let mut best = (None, 0);
        for (index, &count) in votes.as_flattened().iter().enumerate() {
            if count > best.1 && allowed(Vector2::from(shift_at(index)).cast()) {
                best = (Some(shift_at(index)), count);
            }
        }
        let [x, y] = best.0?;
        let rise =
            quantile(shifts().filter(|(shift, _)| *shift == [x, y]).map(|(_, rise)| rise as f64 / 2.0), 0.5)?;
        let pose = Isometry3::new(Vector3::new(x as f64, y as f64, rise), Vector3::z() * f64::from(yaw));
        Some((pose, f64::from(best.1) / voters.len() as f64))
    }
}

fn centre(&[x, y, _]: &[i8; 3]) -> Vector2<f32> {
    Vector2::new(f32::from(x), f32::from(y)).add_scalar(0.5)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn poles_give_their_pose_from_any_heading() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut any = |size: f64| (2.0 * rng.f64() - 1.0) * size;
        for _ in 0..10 {
            let poles = Vec::from_iter((0..150).map(|_| Vector3::new(any(40.0), any(40.0), -2.0)));
            let points = || {
                poles
                    .iter()
                    .flat_map(|pole| (0..20).map(move |step| pole + Vector3::z() * 0.2 * f64::from(step)))
            };
            let truth = Isometry3::new(Vector3::new(any(15.0), any(15.0), any(2.0)), Vector3::z() * any(3.1));
            let place = Footprint::of(points());
            let query = Footprint::of(points().map(|it| truth.inverse_transform_point(&it.into()).coords));
            let yaw = place.yaws(&query)[0].0;
            let poses = [yaw, yaw + PI].map(|yaw| place.shift(&query, yaw, |_| true).unwrap());
            let error = truth.inv_mul(&if poses[0].1 > poses[1].1 { poses[0].0 } else { poses[1].0 });
            assert!(error.translation.vector.norm() < 1.5 && error.rotation.angle() < 0.02, "{error}");
        }
    }
}
