//! The two sensors' messages, each read at its own pace.

use super::cloud::Lidar;
use super::container::Cursor;
use super::error::BagError;
use super::imu::Imu;
use crate::geometry::{ImuSample, Point, Scan, Timestamp};
use crate::warning::Warnings;

/// More spare buffers than this are freed.
const MAX_SPARES: usize = 4;

/// A recording's scans. Damaged messages are skipped, and an error is the last item.
pub struct ScanCursor {
    cursor: Cursor,
    lidar: Lidar,
    most_points: usize,
    spares: Vec<Vec<Point>>,
}

impl ScanCursor {
    pub(super) fn new(cursor: Cursor, lidar: Lidar) -> Self {
        Self { cursor, lidar, most_points: usize::MAX, spares: Vec::new() }
    }

    /// From denser clouds, decodes an even sample of no more than `most_points`. That is much faster.
    #[must_use]
    pub fn sampled(self, most_points: usize) -> Self {
        Self { most_points, ..self }
    }

    /// The next scan just as `next` gives it and, if `all` is given, every point of its cloud in there.
    pub(crate) fn next_with(&mut self, mut all: Option<&mut Vec<Point>>) -> Option<Result<Scan, BagError>> {
        let (mut points, mut warnings) = (self.spares.pop().unwrap_or_default(), Warnings::default());
        let scan = self.cursor.next(|mut message| {
            if let Some(all) = all.as_deref_mut() {
                *all = self.lidar.decode(&mut message, usize::MAX, all, &mut Warnings::default())?.points;
            }
            self.lidar.decode(&mut message, self.most_points, &mut points, &mut warnings)
        });
        self.cursor.warnings.merge(&warnings);
        scan
    }

    /// Hands a scan back, so that a later one can use its memory.
    pub fn recycle(&mut self, scan: Scan) {
        if self.spares.len() < MAX_SPARES && scan.points.capacity() > 0 {
            self.spares.push(scan.points);
        }
    }

    /// Jumps ahead to about `stamp`. It goes by record times, so leave a margin.
    pub fn seek(&mut self, stamp: Timestamp) {
        self.cursor.skip_to(stamp.plus(self.lidar.stream.delay));
    }

    pub(crate) fn warnings(&self) -> &Warnings {
        &self.cursor.warnings
    }
}

impl Iterator for ScanCursor {
    type Item = Result<Scan, BagError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_with(None)
    }
}

/// A recording's IMU samples, in SI units and on the IMU's own clock.
///
/// Damaged messages are skipped, and an error is the last item.
pub struct ImuCursor {
    cursor: Cursor,
    imu: Imu,
}

impl ImuCursor {
    pub(super) fn new(cursor: Cursor, imu: Imu) -> Self {
        Self { cursor, imu }
    }

    /// Jumps ahead to about `stamp`. It goes by record times, so leave a margin.
    pub fn seek(&mut self, stamp: Timestamp) {
        self.cursor.skip_to(stamp.plus(self.imu.stream.delay));
    }

    pub(crate) fn warnings(&self) -> &Warnings {
        &self.cursor.warnings
    }
}

impl Iterator for ImuCursor {
    type Item = Result<ImuSample, BagError>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut warnings = Warnings::default();
        let sample = self.cursor.next(|message| self.imu.decode(message, &mut warnings));
        self.cursor.warnings.merge(&warnings);
        sample
    }
}

#[cfg(test)]
mod tests {
    use crate::bag::Recording;

    #[test]
    fn asking_for_all_points_does_not_change_the_sample() {
        let bag = concat!(env!("CARGO_MANIFEST_DIR"), "/datasets/sample.bag");
        let recording = Recording::open(&[bag.into()], &Default::default()).unwrap();
        let (sampled, mut all) = (|| recording.scans().sampled(1000), Vec::new());
        let scan = sampled().next_with(Some(&mut all)).unwrap().unwrap();
        assert_eq!(scan, sampled().next().unwrap().unwrap());
        assert_eq!(all, recording.scans().next().unwrap().unwrap().points);
        assert!(scan.points.len() * 2 < all.len());
    }
}
