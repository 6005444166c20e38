//! The two sensors' messages, each read at its own pace.

use super::cloud::Lidar;
use super::container::Cursor;
use super::error::BagError;
use super::imu::Imu;
use crate::geometry::{ImuSample, Point, Scan, Timestamp};
use crate::source::{Detail, Reader};
use crate::warning::Warnings;

/// More spare buffers than this are freed.
const MAX_SPARES: usize = 4;

/// A recording's scans. Damaged messages are skipped, and an error is the last item.
pub struct ScanCursor {
    cursor: Cursor,
    lidar: Lidar,
    most_points: usize,
    every_point: bool,
    /// For a scan's sample, and for all its points.
    spares: Vec<(Vec<Point>, Vec<Point>)>,
}

impl ScanCursor {
    pub(super) fn new(cursor: Cursor, lidar: Lidar) -> Self {
        Self { cursor, lidar, most_points: usize::MAX, every_point: false, spares: Vec::new() }
    }

    /// From denser clouds, decodes an even sample of no more than `most_points`. That is much faster.
    #[must_use]
    pub fn sampled(self, most_points: usize) -> Self {
        Self { most_points, ..self }
    }

    pub(super) fn with_detail(self, Detail { most_points, every_point }: Detail) -> Self {
        Self { most_points, every_point, ..self }
    }

    /// Hands a scan back, so that a later one can use its memory.
    pub fn recycle(&mut self, scan: Scan) {
        if self.spares.len() < MAX_SPARES && scan.points.capacity() > 0 {
            self.spares.push((scan.points, scan.dense));
        }
    }

    /// Jumps ahead to about `stamp`. It goes by record times, so leave a margin.
    pub fn seek(&mut self, stamp: Timestamp) {
        self.cursor.skip_to(stamp.plus(self.lidar.stream.delay));
    }
}

impl Reader<Scan, BagError> for ScanCursor {
    fn seek(&mut self, stamp: Timestamp) {
        self.seek(stamp);
    }

    fn recycle(&mut self, scan: Scan) {
        self.recycle(scan);
    }

    fn warnings(&self) -> Warnings {
        self.cursor.warnings.clone()
    }
}

impl Iterator for ScanCursor {
    type Item = Result<Scan, BagError>;

    fn next(&mut self) -> Option<Self::Item> {
        let ((mut points, mut dense), mut warnings) =
            (self.spares.pop().unwrap_or_default(), Warnings::default());
        let scan = self.cursor.next(|mut message| {
            if self.every_point {
                dense =
                    self.lidar.decode(&mut message, usize::MAX, &mut dense, &mut Warnings::default())?.points;
            }
            let scan = self.lidar.decode(&mut message, self.most_points, &mut points, &mut warnings)?;
            Ok(Scan { dense: std::mem::take(&mut dense), ..scan })
        });
        self.cursor.warnings.merge(&warnings);
        scan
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
}

impl Reader<ImuSample, BagError> for ImuCursor {
    fn seek(&mut self, stamp: Timestamp) {
        self.seek(stamp);
    }

    fn warnings(&self) -> Warnings {
        self.cursor.warnings.clone()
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
    use super::*;
    use crate::bag::Recording;

    #[test]
    fn asking_for_all_points_does_not_change_the_sample() {
        let bag = concat!(env!("CARGO_MANIFEST_DIR"), "/datasets/sample.bag");
        let recording = Recording::open(&[bag.into()], &Default::default()).unwrap();
        let first =
            |every_point| recording.scans().with_detail(Detail { most_points: 1000, every_point }).next();
        let scan = first(true).unwrap().unwrap();
        assert_eq!(scan.points, first(false).unwrap().unwrap().points);
        assert_eq!(scan.dense, recording.scans().next().unwrap().unwrap().points);
        assert!(scan.points.len() * 2 < scan.dense.len());
    }
}
