//! Finds the points that moved: those that scans shortly before or after them saw through.
//!
//! It is a visibility test on range images, as in Removert (Kim and Kim, IROS 2020). A voxel map cannot do it
//! alone, since sparse rays miss most voxels that a passing car has left.

use std::collections::VecDeque;
use std::f32::consts::TAU;

use nalgebra::Vector3;

use crate::geometry::{SteadyTime, WorldCloud};

/// A point is compared with scans at this interval, s.
const VIEW_INTERVAL: f64 = 0.25;
/// Pixels are half a degree wide, and as high near the horizon. Rows are even in the sine of the elevation.
const COLUMNS: usize = 720;
const ROWS: usize = 230;
/// The widest gap between two beams, in rows, and between two firings, in columns.
const BEAM_GAP: usize = 7;
const FIRING_GAP: usize = 1;
/// Rays must end this far behind a point to have passed it, m. It covers noise and small errors of pose.
const MARGIN: f32 = 0.3;
/// Ranges are kept in these units, m.
const RANGE_UNIT: f32 = 0.01;
const NO_RETURN: u16 = u16::MAX;
/// A point moved if this many scans saw through it, and at most this many times as many saw something there.
const LEAST_VOTES: usize = 2;
const OBSERVATIONS_PER_VOTE: usize = 2;

/// One scan as a range image along the world's axes.
struct View {
    time: SteadyTime,
    origin: Vector3<f64>,
    /// For each pixel: the nearest return in it, and the nearest among the rays that surround it.
    pixels: Vec<[u16; 2]>,
}

/// The pixel of an offset from a view's origin, and its range.
fn project(offset: Vector3<f64>) -> (usize, f32) {
    let offset = offset.cast::<f32>();
    let range = offset.norm();
    let column = ((offset.y.atan2(offset.x) / TAU + 0.5) * COLUMNS as f32) as usize;
    let row = ((offset.z / range + 1.0) * 0.5 * ROWS as f32) as usize;
    (column % COLUMNS * ROWS + row.min(ROWS - 1), range)
}

impl View {
    fn of(time: SteadyTime, cloud: &WorldCloud) -> Self {
        let (origin, mut ranges) = (Vector3::from(cloud.origin), vec![NO_RETURN; COLUMNS * ROWS]);
        for &point in &cloud.points {
            let (pixel, range) = project(Vector3::from(point) - origin);
            for shift in COLUMNS - FIRING_GAP..=COLUMNS + FIRING_GAP {
                let nearest = &mut ranges[(pixel + shift * ROWS) % (COLUMNS * ROWS)];
                *nearest = ((range / RANGE_UNIT) as u16).min(NO_RETURN - 1).min(*nearest);
            }
        }
        let pixels =
            ranges.chunks(ROWS).flat_map(|column| (0..ROWS).map(|row| [column[row], clear(column, row)]));
        Self { time, origin, pixels: pixels.collect() }
    }
}

/// How far the rays around `row` all went; 0 if it is not surrounded.
fn clear(column: &[u16], row: usize) -> u16 {
    let is_return = |range: &&u16| **range != NO_RETURN;
    let below = column[..row].iter().rev().take(BEAM_GAP).find(is_return);
    let above = column[row + 1..].iter().take(BEAM_GAP).find(is_return);
    // Floors and ceilings come nearer away from the horizon, so that side needs a return. The other may be sky.
    let (outer, inner) = if row <= ROWS / 2 { (below, above) } else { (above, below) };
    outer.map_or(0, |&outer| outer.min(column[row]).min(*inner.unwrap_or(&NO_RETURN)))
}

/// The scans around the one that is being judged.
#[derive(Default)]
pub(super) struct MovingFilter {
    views: VecDeque<View>,
}

impl MovingFilter {
    pub fn add(&mut self, time: SteadyTime, cloud: &WorldCloud) {
        if self.views.back().is_none_or(|view| time.since(view.time) >= VIEW_INTERVAL) {
            self.views.push_back(View::of(time, cloud));
        }
    }

    /// Gets ready to judge the scan at `time`, and forgets the scans over `window` seconds before it.
    pub fn turn_to(&mut self, time: SteadyTime, window: f64) {
        self.views.retain(|view| time.since(view.time) <= window);
    }

    pub fn has_moved(&self, point: [f64; 3]) -> bool {
        let (mut votes, mut observations) = (0, 0);
        for view in &self.views {
            let (pixel, range) = project(Vector3::from(point) - view.origin);
            let [nearest, clear] = view.pixels[pixel].map(|units| f32::from(units) * RANGE_UNIT);
            votes += usize::from(clear > range + MARGIN);
            observations += usize::from((nearest - range).abs() < MARGIN);
        }
        votes >= LEAST_VOTES && observations <= OBSERVATIONS_PER_VOTE * votes
    }
}
