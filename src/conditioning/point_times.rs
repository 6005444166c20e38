//! Times for points that have none, from the order in which a cloud stores them.
//!
//! Angles are in turns, counter-clockwise from +x. On the way in, a point's `time` is its index in the cloud.

use std::f32::consts::TAU;

use multiversion::multiversion;
use serde::{Deserialize, Serialize};

use crate::geometry::Point;

const SAMPLES: usize = 4000;
/// Fewer points than this reveal no order.
pub(crate) const MIN_POINTS: usize = 50;
/// Between samples, a larger step than this is a jump rather than the sweep moving on, turns.
const JUMP: f32 = 0.1;
/// A sweep may overlap itself by this much, and lasers may aim this far ahead of each other, turns.
const OVERLAP: f32 = 0.1;
const CLOCKWISE: f32 = -1.0;
const REAR: f32 = 0.5;
const BATCH: usize = 256;
/// Spinning LiDARs take this long to turn, s. With any other period, scans were dropped or merged.
const TURN: std::ops::Range<f64> = 0.03..0.22;
const USUAL_TURN: f64 = 0.1;

/// Where the header of a cloud without point times lies in its sweep.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ScanStamp {
    /// Found from the data.
    Auto,
    /// At the first point.
    Start,
    /// Half way through.
    Middle,
    /// At the last point.
    End,
    /// All points were taken at once, as in a simulator.
    Instant,
}

impl ScanStamp {
    /// Where the header lies in the sweep: 0 at its start, 1 at its end.
    pub(crate) fn phase(self) -> Option<f64> {
        match self {
            Self::Start => Some(0.0),
            Self::Middle => Some(0.5),
            Self::End => Some(1.0),
            Self::Auto | Self::Instant => None,
        }
    }
}

/// Where the points of a recording get their times.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum PointTiming {
    /// The clouds carry them.
    Measured,
    /// Point times are derived from each point's place in the sweep.
    FromAzimuth {
        /// Where the header is taken to lie: the start, middle or end.
        stamp: ScanStamp,
    },
    /// Every point is taken to be measured at the header's stamp.
    Instant,
}

/// How long a sweep lasts, if sweeps come `period` seconds apart.
pub(crate) fn sweep_duration(period: f64) -> f64 {
    if TURN.contains(&period) { period } else { USUAL_TURN }
}

/// A cloud's width and height, missing returns included.
pub(crate) type Shape = [usize; 2];

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Order {
    /// One turn, in the order of firing. Holds the direction: 1 or -1.
    Firing(f32),
    /// A turn for each ring. Holds the direction.
    Rings(f32),
    /// A row for each ring, so the column gives the time. Holds the direction.
    Rows(f32),
    /// No turn, but the order of firing.
    #[cfg_attr(not(feature = "bag"), expect(dead_code, reason = "only a message's type shows it"))]
    Listed,
    Unknown,
}

impl Order {
    pub fn of([_, height]: Shape, points: &[Point]) -> Self {
        let samples: Vec<f32> = points.iter().step_by(points.len() / SAMPLES + 1).map(azimuth).collect();
        let steps = samples.windows(2).map(|pair| wrap(pair[1] - pair[0] + 0.5) - 0.5);
        let (smooth, jumps): (Vec<f32>, Vec<f32>) = steps.partition(|step| step.abs() < JUMP);
        let winding: f32 = smooth.iter().sum();
        match winding.abs() {
            _ if points.len() < MIN_POINTS || jumps.len() * 4 > samples.len() => Self::Unknown,
            ..JUMP => Self::Unknown,
            ..1.5 if jumps.len() * 50 > samples.len() => Self::Unknown,
            ..1.5 => Self::Firing(winding.signum()),
            _ if height > 1 => Self::Rows(winding.signum()),
            _ => Self::Rings(winding.signum()),
        }
    }

    /// Real LiDARs nearly all spin clockwise; simulators, and KITTI's files, count the other way.
    #[cfg(feature = "bag")]
    pub fn is_counter_clockwise(self) -> bool {
        matches!(self, Self::Firing(way) | Self::Rings(way) | Self::Rows(way) if way != CLOCKWISE)
    }

    #[cfg(feature = "bag")]
    pub fn describe(self) -> &'static str {
        match self {
            Self::Firing(_) => "azimuth, in firing order",
            Self::Rings(CLOCKWISE) => "azimuth, ring by ring",
            Self::Rings(_) | Self::Unknown => "azimuth, for a clockwise sweep from the rear",
            Self::Rows(_) => "the column",
            Self::Listed => "the order of the points",
        }
    }

    /// Sets the times of a sweep of `duration` seconds, whose stamp lies at `place`: 0 start, 1 end.
    pub fn set_times(self, [width, height]: Shape, points: &mut [Point], place: f32, duration: f32) {
        let [first, .., last] = *points else { return points.iter_mut().for_each(|point| point.time = 0.0) };
        let (start, direction, seam) = match self {
            Self::Rows(_) => return by_index(points, width as f32, place, duration),
            Self::Listed => return by_index(points, (width * height) as f32, place, duration),
            Self::Firing(direction) => {
                // The cut drifts from scan to scan. The end nearer the stamp says where it is.
                let gap = wrap(direction * (azimuth(&first) - azimuth(&last)) + OVERLAP) - OVERLAP;
                (azimuth(&first) - direction * gap * place, direction, points.len() / 4)
            }
            // The lowest ring is the likeliest to have returns right up to the cut.
            Self::Rings(CLOCKWISE) => {
                (azimuth(if slope(&first) < slope(&last) { &first } else { &last }), CLOCKWISE, 0)
            }
            Self::Rings(_) | Self::Unknown => (REAR, CLOCKWISE, 0),
        };
        // Near the cut an azimuth could be either end of the sweep, and the index settles which.
        let (early, rest) = points.split_at_mut(seam);
        let (middle, late) = rest.split_at_mut(rest.len() - seam);
        for (points, least) in [(early, -OVERLAP), (middle, 0.0), (late, OVERLAP)] {
            by_azimuth(points, start, direction, least, place, duration);
        }
    }
}

/// Times from each point's place in its run of `run` points.
#[multiversion(targets("x86_64+avx2"))]
fn by_index(points: &mut [Point], run: f32, place: f32, duration: f32) {
    for point in points {
        point.time = (wrap((point.time + 0.5) / run) - place) * duration;
    }
}

/// Times from the share of the turn since `start`, which is taken to be at least `least`.
#[multiversion(targets("x86_64+avx512f+avx512vl", "x86_64+avx2"))]
fn by_azimuth(points: &mut [Point], start: f32, direction: f32, least: f32, place: f32, duration: f32) {
    // Copied into columns, which vector instructions load far faster than whole points.
    let (mut xs, mut ys, mut times) = ([0.0; BATCH], [0.0; BATCH], [0.0; BATCH]);
    for batch in points.chunks_mut(BATCH) {
        for (index, point) in (0..BATCH).zip(&*batch) {
            xs[index] = point.position[0];
            ys[index] = point.position[1];
        }
        for index in 0..BATCH {
            let share = wrap(direction * (turns(xs[index], ys[index]) - start) - least) + least;
            times[index] = (share.clamp(0.0, 1.0) - place) * duration;
        }
        batch.iter_mut().zip(&times).for_each(|(point, &time)| point.time = time);
    }
}

/// Into 0..1.
#[inline(always)]
fn wrap(turns: f32) -> f32 {
    turns - turns.floor()
}

fn slope(point: &Point) -> f32 {
    let [x, y, z] = point.position;
    z / x.hypot(y)
}

fn azimuth(point: &Point) -> f32 {
    turns(point.position[0], point.position[1])
}

/// `atan2` in turns, to 0.002°, without branches so that it vectorises.
#[inline(always)]
fn turns(x: f32, y: f32) -> f32 {
    /// The coefficients of the odd powers in a fit of `atan` on 0..1 (Abramowitz and Stegun 4.4.47).
    const TERMS: [f32; 5] = [0.999_866, -0.330_299_5, 0.180_141, -0.085_133, 0.020_835_1];
    let steep = y.abs() > x.abs();
    let (small, large) = if steep { (x.abs(), y.abs()) } else { (y.abs(), x.abs()) };
    let ratio = small / (large + f32::MIN_POSITIVE);
    let octant = ratio * TERMS.iter().rfold(0.0, |sum, term| sum * (ratio * ratio) + term / TAU);
    let quadrant = if steep { 0.25 - octant } else { octant };
    (if x < 0.0 { 0.5 - quadrant } else { quadrant }).copysign(y)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fast_azimuth_agrees_with_atan2() {
        for tenth in -1799..1800 {
            let (y, x) = (tenth as f32 / 10.0).to_radians().sin_cos();
            let degrees = 360.0 * azimuth(&Point::new([7.0 * x, 7.0 * y, 1.0], 0.0, 0.0));
            assert!((degrees - y.atan2(x).to_degrees()).abs() < 0.002, "{tenth}: {degrees}");
        }
        assert_eq!(azimuth(&Point::new([0.0, 0.0, 3.0], 0.0, 0.0)), 0.0);
    }
}
