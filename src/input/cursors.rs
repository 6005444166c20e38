//! The two sensors' messages, each read at its own pace.

use std::sync::Arc;

use nalgebra::Vector3;

use super::cloud::{Detail, Lidar};
use super::container::{Cursor, Storage};
use super::error::BagError;
use super::topics::Imu;
use crate::geometry::{ImuSample, Point, Scan, Timestamp};
use crate::warning::Warnings;

/// More spare buffers than this are freed.
const MAX_SPARES: usize = 4;
/// An accelerometer's sample serves gyro samples within this many seconds.
const ACCEL_REACH: f64 = 0.2;

/// A recording's scans. Damaged messages are skipped, and an error is the last item.
pub struct ScanCursor {
    /// The first LiDAR, and any others.
    lidars: Vec<(Cursor, Lidar)>,
    /// Which of them was read last.
    last: usize,
    detail: Detail,
    /// For a scan's sample, and for all its points.
    spares: Vec<(Vec<Point>, Vec<Point>)>,
}

impl ScanCursor {
    pub(super) fn new(storage: &Arc<Storage>, lidars: &[Lidar], detail: Detail) -> Self {
        let lidars = lidars.iter().map(|lidar| (Cursor::new(storage, &lidar.topic), lidar.clone())).collect();
        Self { lidars, last: 0, detail, spares: Vec::new() }
    }

    /// From denser clouds, decodes an even sample of no more than `most_points`. That is much faster.
    #[must_use]
    pub fn sampled(self, most_points: usize) -> Self {
        Self { detail: Detail { most_points, ..self.detail }, ..self }
    }

    /// Hands a scan back, so that a later one can use its memory.
    pub fn recycle(&mut self, scan: Scan) {
        if self.spares.len() < MAX_SPARES && scan.points.capacity() > 0 {
            self.spares.push((scan.points, scan.dense));
        }
    }

    /// Jumps ahead to about `stamp`. It goes by record times, so leave a margin.
    pub fn seek(&mut self, stamp: Timestamp) {
        self.lidars.iter_mut().for_each(|(cursor, lidar)| cursor.skip_to(stamp.plus(lidar.stream.delay)));
    }

    /// When the last message reached the recorder.
    pub(crate) fn arrival(&self) -> Option<Timestamp> {
        self.lidars[self.last].0.last_recorded
    }

    pub(crate) fn warnings(&self) -> Warnings {
        let mut warnings = Warnings::default();
        self.lidars.iter().for_each(|(cursor, _)| warnings.merge(&cursor.warnings));
        warnings
    }
}

impl Iterator for ScanCursor {
    type Item = Result<Scan, BagError>;

    fn next(&mut self) -> Option<Self::Item> {
        // By the time of measurement, so that a LiDAR whose topic is late keeps in step.
        let due = |(index, (cursor, lidar)): (usize, &(Cursor, Lidar))| {
            Some((cursor.next_recorded()?.plus(-lidar.stream.delay), index))
        };
        self.last = self.lidars.iter().enumerate().filter_map(due).min()?.1;
        let (cursor, lidar) = &mut self.lidars[self.last];
        let (mut spares, mut warnings) = (self.spares.pop().unwrap_or_default(), Warnings::default());
        let detail = self.detail;
        let scan = cursor.next(|mut message| {
            Ok(Scan {
                lidar: self.last,
                ..lidar.decode_in_detail(&mut message, detail, &mut spares, &mut warnings)?
            })
        });
        cursor.warnings.merge(&warnings);
        scan.or_else(|| self.next())
    }
}

/// A recording's IMU samples, in SI units and on the IMU's own clock.
///
/// Damaged messages are skipped, and an error is the last item.
pub struct ImuCursor {
    cursor: Cursor,
    imu: Imu,
    /// The accelerometer's own topic, if it has one, and the two samples that were read from that last.
    accelerometer: Option<(Box<Self>, [Option<ImuSample>; 2])>,
}

impl ImuCursor {
    pub(super) fn new(storage: &Arc<Storage>, imu: &Imu) -> Self {
        let accelerometer =
            imu.accelerometer.as_ref().map(|it| (Box::new(Self::new(storage, it)), [None; 2]));
        Self { cursor: Cursor::new(storage, &imu.topic), imu: imu.clone(), accelerometer }
    }

    /// `sample`, with the acceleration at its time if that has a topic of its own.
    fn completed(&mut self, mut sample: ImuSample) -> Result<ImuSample, BagError> {
        let Some((cursor, around)) = &mut self.accelerometer else { return Ok(sample) };
        let is_near = |other: &ImuSample| other.time.since(sample.time).abs() < ACCEL_REACH;
        // By record time too, so that one wild stamp cannot use up the other topic, or hold it back.
        let recorded = self.cursor.last_recorded.unwrap_or_default();
        while around[1].is_none_or(|after| {
            let lead = cursor.arrival().map_or(0.0, |it| it.since(recorded));
            if is_near(&after) { after.time < sample.time } else { lead < 0.0 }
        }) && let Some(next) = cursor.next().transpose()?
        {
            *around = [around[1], Some(next)];
        }
        sample.accel = match around.map(|other| other.filter(is_near)) {
            [Some(before), Some(after)] if before.time < after.time => {
                let share = (sample.time.since(before.time) / after.time.since(before.time)).clamp(0.0, 1.0);
                Vector3::from(before.accel).lerp(&after.accel.into(), share).into()
            }
            [before, after] => before.or(after).map_or([0.0; 3], |other| other.accel),
        };
        Ok(sample)
    }

    /// Jumps ahead to about `stamp`. It goes by record times, so leave a margin.
    pub fn seek(&mut self, stamp: Timestamp) {
        self.cursor.skip_to(stamp.plus(self.imu.stream.delay));
    }

    /// When the last message reached the recorder.
    pub(crate) fn arrival(&self) -> Option<Timestamp> {
        self.cursor.last_recorded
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
        Some(sample?.and_then(|sample| self.completed(sample)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::Recording;

    #[test]
    fn asking_for_all_points_does_not_change_the_sample() {
        let bag = concat!(env!("CARGO_MANIFEST_DIR"), "/datasets/sample.bag");
        let recording = Recording::open(&[bag.into()], &Default::default()).unwrap();
        let first = |every_point| recording.all_scans(Detail { most_points: 1000, every_point }).next();
        let scan = first(true).unwrap().unwrap();
        assert_eq!(scan.points, first(false).unwrap().unwrap().points);
        assert_eq!(scan.dense, recording.scans().next().unwrap().unwrap().points);
        assert!(scan.points.len() * 2 < scan.dense.len());
    }
}
