//! The thinned scans that are still to be tracked, and those that may be tracked again. They are numbered from 0.

use std::collections::VecDeque;

use crate::geometry::{Pose, SteadyTime, Timestamp};
use crate::odometry::{Registration, VoxelScan};

/// This many scans are kept after they were used: a minute at 10 Hz, in about 30 MB.
const MOST_KEPT: usize = 600;

#[derive(Debug)]
struct Kept {
    scan: VoxelScan,
    /// The time and the pose that it was given last.
    pose: Option<(Timestamp, Pose)>,
}

#[derive(Debug, Default)]
pub(super) struct History {
    kept: VecDeque<Kept>,
    first: usize,
    /// The time and the pose of the last scan that was dropped.
    anchor: Option<(Timestamp, Pose)>,
}

impl History {
    pub fn push(&mut self, scan: VoxelScan) {
        self.kept.push_back(Kept { scan, pose: None });
    }

    /// The number of the oldest scan that is kept.
    pub fn first(&self) -> usize {
        self.first
    }

    /// The number that the next scan will get.
    pub fn end(&self) -> usize {
        self.first + self.kept.len()
    }

    pub fn get(&self, number: usize) -> Option<&VoxelScan> {
        Some(&self.kept.get(number.checked_sub(self.first)?)?.scan)
    }

    pub fn newest(&self) -> Option<&VoxelScan> {
        Some(&self.kept.back()?.scan)
    }

    /// The number of the first scan that is kept and does not end before `time`.
    pub fn number_at(&self, time: SteadyTime) -> usize {
        self.first + self.kept.partition_point(|kept| kept.scan.end < time)
    }

    /// The bytes of the recorded points, from scan `number` on.
    pub fn bytes_from(&self, number: usize) -> usize {
        self.kept.iter().skip(number.saturating_sub(self.first)).map(|kept| kept.scan.scan.bytes()).sum()
    }

    pub fn record(&mut self, number: usize, registration: &Registration) {
        if let Some(kept) = self.kept.get_mut(number.wrapping_sub(self.first)) {
            kept.pose = Some((registration.estimate.time, registration.estimate.world_from_lidar));
        }
    }

    /// Where a restart goes on from, if it cannot reach the first scan.
    pub fn anchor(&self) -> Option<(Timestamp, Pose)> {
        self.anchor
    }

    /// Turns the anchor in place, so that the poses after it are level and go on from those before.
    pub fn turn_anchor(&mut self, level_from_world: &Pose) {
        if let Some((_, pose)) = &mut self.anchor {
            pose.rotation = (*level_from_world * *pose).rotation;
        }
    }

    /// Drops scans before `used`: all of them, or if a restart `may_come`, the oldest. The rest keep their recorded
    /// points up to `most_bytes`. Returns the end of the last scan that was dropped.
    pub fn trim(&mut self, used: usize, may_come: bool, most_bytes: usize) -> Option<SteadyTime> {
        let first = used.saturating_sub(if may_come { MOST_KEPT } else { 0 });
        let mut last_end = None;
        while self.first < first
            && let Some(dropped) = self.kept.pop_front()
        {
            self.first += 1;
            self.anchor = dropped.pose;
            last_end = Some(dropped.scan.end);
        }
        let mut bytes = 0;
        for kept in self.kept.iter_mut().take(used.saturating_sub(self.first)).rev() {
            if kept.scan.scan.bytes() == 0 {
                break;
            }
            bytes += kept.scan.scan.bytes();
            if bytes > most_bytes {
                kept.scan.drop_points();
            }
        }
        last_end
    }
}
