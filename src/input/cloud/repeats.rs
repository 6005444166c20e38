//! Clouds that also hold earlier sweeps, from a driver that does not empty its buffer.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::geometry::Point;

/// This many runs of points are looked for in the next cloud. A single point may recur by chance; a run does not.
const RUNS: usize = 32;
const RUN_LENGTH: usize = 4;

fn bits(point: &Point) -> [u32; 3] {
    point.position.map(f32::to_bits)
}

#[derive(Debug, Clone)]
pub(super) struct Repeats {
    /// About how many points of a cloud are new.
    usual_count: usize,
    previous: FxHashSet<[u32; 3]>,
}

impl Repeats {
    /// From two clouds in a row, whose points have their index in the message as their time. A noiseless simulator
    /// repeats points too, but in their old places.
    pub fn detect(before: &[Point], after: &[Point]) -> Option<Self> {
        let has_grown = 3 * after.len() > 4 * before.len();
        let in_place = before.iter().zip(after).filter(|(old, new)| bits(old) == bits(new)).count();
        if !has_grown && 2 * in_place > before.len() {
            return None;
        }
        let runs = before.windows(RUN_LENGTH).step_by(before.len() / RUNS + 1);
        let runs: FxHashMap<u32, &[Point]> = runs.map(|run| (run[0].position[0].to_bits(), run)).collect();
        let least_shift = before.last()?.time / 20.0;
        let is_repeat = |later: &&[Point]| {
            runs.get(&later[0].position[0].to_bits()).is_some_and(|run| {
                run.iter().map(bits).eq(later.iter().map(bits))
                    && (has_grown || (run[0].time - later[0].time).abs() > least_shift)
            })
        };
        let found = after.windows(RUN_LENGTH).filter(is_repeat).count();
        if found < RUNS / 3 || (has_grown && 10 * found < 9 * runs.len()) {
            return None;
        }
        let mut repeats = Self { usual_count: usize::MAX / 2, previous: before.iter().map(bits).collect() };
        let mut fresh = after.to_vec();
        repeats.remove_from(&mut fresh);
        Some(Self { usual_count: fresh.len(), previous: FxHashSet::default() })
    }

    /// Leaves the points that the last cloud did not have; none if those are still several sweeps.
    pub fn remove_from(&mut self, points: &mut Vec<Point>) {
        let previous = std::mem::replace(&mut self.previous, points.iter().map(bits).collect());
        points.retain(|point| !previous.contains(&bits(point)));
        if previous.is_empty() && 2 * points.len() / 3 > self.usual_count {
            points.clear();
        }
    }
}
