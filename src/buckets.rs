//! Sorts any number of points into cubes, in a temporary file.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

/// Points wait in memory until they take this many bytes.
const WAITING_BYTES: usize = 16 << 20;

/// A point of a whole map.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct CloudPoint {
    pub position: [f64; 3],
    pub intensity: f32,
    /// Seconds on the LiDAR's clock; 0 if that is not known.
    pub time: f64,
    /// Red, green and blue in 16 bits. Black means that it is not known.
    pub colour: [u16; 3],
    /// LAS's `point_source_id`: the number of its visit, from 1. It is 0 for the visit that is being written.
    pub source: u16,
    /// What a LAS file gave it: its returns, flags, class, user data and scan angle, as point format 6 packs them.
    pub attributes: [u8; 6],
}

impl CloudPoint {
    pub fn at(position: impl Into<[f64; 3]>) -> Self {
        Self { position: position.into(), ..Self::default() }
    }

    /// The colour in 8 bits.
    #[cfg(feature = "bag")]
    pub fn rgb(&self) -> [u8; 3] {
        self.colour.map(|value| (value >> 8) as u8)
    }
}

/// A colour of 8 bits in 16.
#[cfg(feature = "bag")]
pub(crate) fn widened(colour: [u8; 3]) -> [u16; 3] {
    colour.map(|value| 257 * u16::from(value))
}

/// The position from the cube's corner, the intensity, the two halves of the time, and the rest in pairs of 16 bits.
type Record = [[u8; 4]; 10];

#[derive(Debug, Default)]
struct Bucket {
    waiting: Vec<Record>,
    /// Where each part lies in the file, and how many points it has.
    parts: Vec<(u64, usize)>,
}

#[derive(Debug)]
pub(crate) struct Buckets {
    /// The edge of a cube, m.
    edge: f64,
    /// The file has no name, so nothing is left behind.
    file: File,
    buckets: BTreeMap<[i32; 3], Bucket>,
    waiting: usize,
}

impl Buckets {
    pub fn new(folder: &Path, edge: f64) -> io::Result<Self> {
        Ok(Self { edge, file: tempfile::tempfile_in(folder)?, buckets: BTreeMap::new(), waiting: 0 })
    }

    /// A point that is not finite, or absurdly far away, is left out.
    pub fn add(&mut self, point: &CloudPoint) -> io::Result<()> {
        let cube = point.position.map(|x| (x / self.edge).floor());
        if !cube.iter().all(|index| index.abs() < 1e9) {
            return Ok(());
        }
        let [x, y, z] = [0, 1, 2].map(|axis| (point.position[axis] - cube[axis] * self.edge) as f32);
        let time = point.time.to_bits();
        let ([red, green, blue], [a, b, c, d, e, f]) = (point.colour.map(u32::from), point.attributes);
        let words = [
            x.to_bits(),
            y.to_bits(),
            z.to_bits(),
            point.intensity.to_bits(),
            time as u32,
            (time >> 32) as u32,
            red | green << 16,
            blue | u32::from(point.source) << 16,
            u32::from_le_bytes([a, b, c, d]),
            u32::from_le_bytes([e, f, 0, 0]),
        ];
        self.buckets
            .entry(cube.map(|index| index as i32))
            .or_default()
            .waiting
            .push(words.map(u32::to_le_bytes));
        self.waiting += size_of::<Record>();
        if self.waiting >= WAITING_BYTES { self.flush() } else { Ok(()) }
    }

    /// The cubes that hold points, in order.
    pub fn cubes(&self) -> Vec<[i32; 3]> {
        self.buckets.keys().copied().collect()
    }

    /// Takes a cube's points out, and hands them to `each` in the order in which they came.
    pub fn take(&mut self, cube: [i32; 3], mut each: impl FnMut(CloudPoint)) -> io::Result<()> {
        let bucket = self.buckets.remove(&cube).unwrap_or_default();
        let mut give = |record: &Record| {
            let [x, y, z, intensity, low, high, red_green, blue_source, ..] = record.map(u32::from_le_bytes);
            let [.., [a, b, c, d], [e, f, ..]] = *record;
            let within = [x, y, z].map(|bits| f64::from(f32::from_bits(bits)));
            each(CloudPoint {
                position: [0, 1, 2].map(|axis| f64::from(cube[axis]) * self.edge + within[axis]),
                intensity: f32::from_bits(intensity),
                time: f64::from_bits(u64::from(high) << 32 | u64::from(low)),
                colour: [red_green as u16, (red_green >> 16) as u16, blue_source as u16],
                source: (blue_source >> 16) as u16,
                attributes: [a, b, c, d, e, f],
            });
        };
        for (offset, count) in bucket.parts {
            let mut records = vec![Record::default(); count];
            self.file.seek(SeekFrom::Start(offset))?;
            self.file.read_exact(records.as_flattened_mut().as_flattened_mut())?;
            records.iter().for_each(&mut give);
        }
        bucket.waiting.iter().for_each(give);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        for bucket in self.buckets.values_mut().filter(|bucket| !bucket.waiting.is_empty()) {
            let records = std::mem::take(&mut bucket.waiting);
            bucket.parts.push((self.file.seek(SeekFrom::End(0))?, records.len()));
            self.file.write_all(records.as_flattened().as_flattened())?;
        }
        self.waiting = 0;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_point_comes_back_from_its_cube_in_order_and_to_a_micrometre() {
        let (mut rng, mut buckets) =
            (fastrand::Rng::with_seed(1), Buckets::new(&std::env::temp_dir(), 10.0).unwrap());
        let point = |index| CloudPoint {
            position: [5e6, 0.0, -20.0].map(|x| x + 30.0 * rng.f64()),
            intensity: 7.0,
            time: 1.7e9 + f64::from(index),
            colour: [1, 2, 60_000],
            source: 3,
            attributes: [4, 5, 6, 7, 8, 9],
        };
        let points = Vec::from_iter((0..800_000).map(point));
        points.iter().for_each(|point| buckets.add(point).unwrap());
        for cube in buckets.cubes() {
            let mut expected =
                points.iter().filter(|it| it.position.map(|x| (x / 10.0).floor() as i32) == cube);
            let check = |point: CloudPoint| {
                let original = expected.next().unwrap();
                assert_eq!(CloudPoint { position: original.position, ..point }, *original);
                approx::assert_abs_diff_eq!(point.position[..], original.position[..], epsilon = 1e-6);
            };
            buckets.take(cube, check).unwrap();
            assert_eq!(expected.next(), None);
        }
    }
}
