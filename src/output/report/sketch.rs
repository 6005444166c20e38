//! A bounded, even sample of the registered points.

use super::series::keep_every_other;

/// Points kept however short the run, the allowance of each scan, and the most ever kept. They bound the
/// time spent on the page, and its size.
const MIN_POINTS: usize = 100_000;
const POINTS_PER_SCAN: usize = 600;
const MAX_POINTS: usize = 800_000;
/// Voxels to the metre, within which a repeat is not kept: standing still must not use up the allowance.
const GRID: f32 = 10.0;
/// Repeats are found in a table of 2^this bits. It fits the cache; a collision only loses a point.
const TABLE_BITS: u32 = 21;

/// Points that were added together.
#[derive(Debug, Clone, Copy)]
pub(super) struct Stretch {
    /// The index after the last of them.
    pub end: usize,
    /// When they were measured.
    pub seconds: f64,
    /// The number of their visit, from 1. It is 0 for this run.
    pub visit: u16,
}

/// Each point has a position, and a `T`.
pub(super) struct Sketch<T> {
    pub points: Vec<([f32; 3], T)>,
    pub stretches: Vec<Stretch>,
    seen: Vec<u64>,
    /// One point in this many is looked at.
    stride: usize,
    scans: usize,
}

impl<T> Default for Sketch<T> {
    fn default() -> Self {
        Self {
            points: Vec::with_capacity(2 * MIN_POINTS),
            stretches: Vec::new(),
            seen: vec![0; 1 << (TABLE_BITS - 6)],
            stride: 2,
            scans: 0,
        }
    }
}

impl<T: Copy> Sketch<T> {
    pub fn add(&mut self, points: impl Iterator<Item = ([f32; 3], T)>, seconds: f64, visit: u16) {
        self.scans += 1;
        let before = self.points.len();
        self.points.extend(points.skip(self.scans % self.stride).step_by(self.stride));
        // Without a branch: whether a point is new is a coin toss to the processor.
        let mut kept = before;
        for index in before..self.points.len() {
            let point = self.points[index];
            let slot = slot_of(point.0);
            let (word, bit) = (&mut self.seen[slot / 64], 1 << (slot % 64));
            self.points[kept] = point;
            kept += usize::from(*word & bit == 0);
            *word |= bit;
        }
        self.points.truncate(kept);
        self.stretches.extend((kept > before).then_some(Stretch { end: kept, seconds, visit }));
        if kept > MAX_POINTS.min(MIN_POINTS + self.scans * POINTS_PER_SCAN) {
            self.halve();
        }
    }

    /// Thins the past and the future alike.
    fn halve(&mut self) {
        keep_every_other(&mut self.points, |_, _| {});
        self.stretches.iter_mut().for_each(|stretch| stretch.end /= 2);
        self.stretches.dedup_by_key(|stretch| stretch.end);
        self.seen.fill(0);
        self.stride *= 2;
    }
}

fn slot_of(point: [f32; 3]) -> usize {
    // Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
    let [x, y, z] = point.map(|x| (x * GRID + 12_582_912.0).to_bits());
    let hash = x.wrapping_mul(0x9e37_79b1) ^ y.wrapping_mul(0x85eb_ca77) ^ z.wrapping_mul(0xc2b2_ae3d);
    (hash >> (32 - TABLE_BITS)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scan_near(x: f32, rng: &mut fastrand::Rng) -> Vec<([f32; 3], ())> {
        (0..3000).map(|_| ([x + 20.0 * rng.f32(), 20.0 * rng.f32(), 5.0 * rng.f32()], ())).collect()
    }

    #[test]
    fn a_long_drive_is_bounded_and_evenly_covered() {
        let (mut sketch, mut rng) = (Sketch::default(), fastrand::Rng::with_seed(1));
        (0..4000).for_each(|scan| sketch.add(scan_near(scan as f32, &mut rng).into_iter(), scan.into(), 0));
        let count = sketch.points.len();
        assert!((MAX_POINTS / 2..=MAX_POINTS).contains(&count), "{count}");
        let early = sketch.points.iter().filter(|point| point.0[0] < 2000.0).count() as f64 / count as f64;
        assert!((0.45..0.55).contains(&early), "{early}");
        let last_points =
            sketch.stretches.iter().map(|stretch| (sketch.points[stretch.end - 1].0, stretch.seconds));
        assert!(
            last_points
                .into_iter()
                .all(|([x, ..], seconds)| (-1.0..21.0).contains(&(f64::from(x) - seconds)))
        );
    }

    #[test]
    fn standing_still_adds_nothing() {
        let (mut sketch, scan) = (Sketch::default(), scan_near(-10.0, &mut fastrand::Rng::with_seed(1)));
        (0..100).for_each(|_| sketch.add(scan.iter().copied(), 0.0, 0));
        assert!((2950..=3000).contains(&sketch.points.len()));
    }
}
