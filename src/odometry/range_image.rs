//! The nearest return in each direction, about 3° apart.
//!
//! A direction is projected on to an octahedron, whose upper and lower halves each flatten to a square. That takes
//! no trigonometry.

use std::collections::VecDeque;
use std::sync::Arc;

use multiversion::multiversion;
use nalgebra::Vector3;

use crate::geometry::Point;

const SIDE: usize = 48;
pub(super) const PIXELS: usize = 2 * SIDE * SIDE;
/// Ranges count in these steps, m. The last but one stands for all that are farther.
const STEP: f32 = 0.05;
const NO_RETURN: u8 = u8::MAX;
/// About this many of a scan's returns are looked at.
const SAMPLES: usize = 6000;
const PASS: usize = 256;
/// A range is steady if this many images have it. A Livox misses some pixels each time.
const LEAST_AGREEING: u8 = 4;
/// No scene puts this share of the returns within [`LIMIT_BAND`] of the greatest range, unless that is tiny, m.
const MISSES_SHARE: f32 = 0.03;
const LIMIT_BAND: f32 = 0.999;
const LEAST_LIMIT: f32 = 5.0;

#[derive(Debug)]
pub(super) struct RangeImage([u8; PIXELS]);

impl RangeImage {
    /// Also gives the range from which points are no returns, if the driver sends its misses at the range limit.
    pub fn of(points: &[Point]) -> (Self, Option<f32>) {
        let mut image = Self([NO_RETURN; PIXELS]);
        let ranges = draw(&mut image, points);
        let band =
            LIMIT_BAND * ranges.iter().fold(0.0, |most: f32, &range| if range > most { range } else { most });
        let at_limit = ranges.iter().filter(|&&range| range >= band).count();
        let has_misses =
            band > LEAST_LIMIT && at_limit as f32 > (MISSES_SHARE * ranges.len() as f32).max(30.0);
        (image, has_misses.then_some(band))
    }

    /// Metres.
    pub fn range(&self, pixel: usize) -> Option<f32> {
        let steps = self.0[pixel];
        (steps != NO_RETURN).then(|| (f32::from(steps) + 0.5) * STEP)
    }

    /// The ranges of the four pixels next to `pixel`.
    pub fn ranges_beside(&self, pixel: usize) -> impl Iterator<Item = f32> {
        [1, SIDE, PIXELS - 1, PIXELS - SIDE]
            .into_iter()
            .filter_map(move |step| self.range((pixel + step) % PIXELS))
    }

    /// The latest ranges, where enough of `images` agree with them.
    pub fn steady(images: &VecDeque<Arc<Self>>) -> Self {
        let mut steady = Self([NO_RETURN; PIXELS]);
        // The last two, in case one met a snowflake.
        for latest in images.iter().rev().take(2).rev() {
            let mut agreeing = [0_u8; PIXELS];
            for image in images {
                for ((count, &own), &other) in agreeing.iter_mut().zip(&latest.0).zip(&image.0) {
                    // Within 0.1 m and 3%.
                    *count += u8::from(own.abs_diff(other) <= 2 + own / 32);
                }
            }
            for ((steady, &own), count) in steady.0.iter_mut().zip(&latest.0).zip(agreeing) {
                if count >= LEAST_AGREEING && own != NO_RETURN {
                    *steady = own;
                }
            }
        }
        steady
    }

    /// Whether the returns in and around the direction of `point` all lie beyond `range`.
    pub fn is_clear_to(&self, point: &Vector3<f32>, range: f32) -> bool {
        if self.range(pixel_of(point)).is_none_or(|own| own <= range) {
            return false;
        }
        let aside = point.norm() * 2.5 / SIDE as f32;
        let neighbours = (0..3).flat_map(|axis| [aside, -aside].map(|step| point + Vector3::ith(axis, step)));
        neighbours.filter_map(|other| self.range(pixel_of(&other))).all(|other| other > range)
    }
}

#[inline(always)]
pub(super) fn pixel_of(point: &Vector3<f32>) -> usize {
    const HALF: f32 = SIDE as f32 / 2.0;
    let scale = (HALF - 0.001) / (point.x.abs() + point.y.abs() + point.z.abs() + f32::MIN_POSITIVE);
    // Adding 1.5 · 2²³ leaves a float's nearest integer in its low bits.
    let index = |x: f32| (x * scale + (HALF - 0.5) + 12_582_912.0).to_bits() & 63;
    let half = u32::from(point.z < 0.0);
    let pixel = (half * SIDE as u32 + index(point.x + point.y)) * SIDE as u32 + index(point.x - point.y);
    pixel.min(PIXELS as u32 - 1) as usize
}

/// The unit vector through the middle of `pixel`.
pub(super) fn direction_of(pixel: usize) -> Vector3<f32> {
    let coordinate = |index: usize| (2 * index + 1) as f32 / SIDE as f32 - 1.0;
    let (sum, difference) = (coordinate(pixel / SIDE % SIDE), coordinate(pixel % SIDE));
    let (x, y) = ((sum + difference) / 2.0, (sum - difference) / 2.0);
    let up = 1.0 - x.abs() - y.abs();
    Vector3::new(x, y, if pixel < SIDE * SIDE { up } else { -up }).normalize()
}

/// Returns the ranges of the points that were looked at.
#[multiversion(targets("x86_64+avx2"))]
fn draw(image: &mut RangeImage, points: &[Point]) -> Vec<f32> {
    // An odd stride does not lock on to some of the beams.
    let stride = (points.len() / SAMPLES) | 1;
    let mut all_ranges = Vec::with_capacity(points.len() / stride + 1);
    // In short passes over columns, so that the roots and the divisions are done with SIMD.
    let [mut xs, mut ys, mut zs, mut ranges] = [[0.0; PASS]; 4];
    let (mut pixels, mut steps) = ([0_u32; PASS], [0_u32; PASS]);
    for pass in points.chunks(PASS * stride) {
        let count = pass.len().div_ceil(stride);
        for (i, point) in (0..PASS).zip(pass.iter().step_by(stride)) {
            [xs[i], ys[i], zs[i]] = point.position;
        }
        for i in 0..PASS {
            ranges[i] = (xs[i] * xs[i] + ys[i] * ys[i] + zs[i] * zs[i]).sqrt();
            pixels[i] = pixel_of(&Vector3::new(xs[i], ys[i], zs[i])) as u32;
            steps[i] =
                ((ranges[i] / STEP).min(f32::from(NO_RETURN - 1)) - 0.499 + 12_582_912.0).to_bits() & 255;
        }
        for (&pixel, &steps) in pixels[..count].iter().zip(&steps) {
            let nearest = &mut image.0[pixel as usize];
            *nearest = (*nearest).min(steps as u8);
        }
        all_ranges.extend_from_slice(&ranges[..count]);
    }
    all_ranges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_return_lands_in_the_pixel_that_looks_at_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let point = Vector3::from_fn(|_, _| 8.0 * rng.f32() - 4.0);
            let (image, limit) = RangeImage::of(&[Point::new(point.into(), 0.0, 0.0)]);
            assert!(direction_of(pixel_of(&point)).angle(&point) < 0.07 && limit.is_none());
            assert!((image.range(pixel_of(&point)).unwrap() - point.norm()).abs() < 0.03);
        }
    }
}
