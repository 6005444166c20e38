//! The poses that fixes are compared with. Times are seconds from the first.

use nalgebra::{Isometry3, Vector3};

use crate::geometry::{Pose, Timestamp};
use crate::odometry::Estimate;

/// Poses that are farther apart are not interpolated, s.
const LONGEST_STEP: f64 = 0.7;

#[derive(Debug, Clone, Copy)]
pub(super) struct Waypoint {
    /// The scan's number among all estimates.
    pub scan: usize,
    time: f64,
    pub world_from_lidar: Isometry3<f64>,
    /// How far off the position may be, m.
    pub error_bound: f64,
    /// The scene held every direction.
    pub is_sure: bool,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Track {
    first: Timestamp,
    /// In rising time. After a clock has stepped back, fixes could be meant for either pass, so the second is left out.
    waypoints: Vec<Waypoint>,
    pub scans: usize,
    /// The world's z points up.
    pub is_level: bool,
}

impl Track {
    pub fn push(&mut self, estimate: &Estimate) {
        if self.waypoints.is_empty() {
            self.first = estimate.time;
            self.is_level = !estimate.lidar_only;
        }
        let time = estimate.time.since(self.first);
        if estimate.trusted && self.waypoints.last().is_none_or(|last| last.time < time) {
            self.waypoints.push(Waypoint {
                scan: self.scans,
                time,
                world_from_lidar: estimate.world_from_lidar.isometry(),
                error_bound: estimate.error_bound,
                is_sure: !estimate.weak_geometry,
            });
        }
        self.scans += 1;
    }

    pub fn forget_after(&mut self, stamp: Timestamp) {
        let first = self.first;
        self.waypoints.retain(|it| first.plus(it.time) <= stamp);
        self.scans = self.waypoints.last().map_or(0, |last| last.scan + 1);
    }

    pub fn corrected(&self, corrections: &[Pose]) -> Self {
        let mut track = self.clone();
        for waypoint in &mut track.waypoints {
            waypoint.world_from_lidar = corrections[waypoint.scan].isometry() * waypoint.world_from_lidar;
        }
        track
    }

    pub fn duration(&self) -> f64 {
        self.waypoints.last().map_or(0.0, |last| last.time)
    }

    pub fn stamp(&self, time: f64) -> Timestamp {
        self.first.plus(time)
    }

    /// `None` if the track has no pose then.
    pub fn seconds_at(&self, stamp: Timestamp) -> Option<f64> {
        let time = stamp.since(self.first);
        let [before, after] = self.around(time)?;
        ((before.time..=after.time).contains(&time) && after.time - before.time <= LONGEST_STEP)
            .then_some(time)
    }

    /// The LiDAR's; `None` if the track has no pose then.
    pub fn position_at(&self, stamp: Timestamp) -> Option<Vector3<f64>> {
        let time = self.seconds_at(stamp)?;
        let [before, after] = self.around(time)?;
        let [from, to] = [before, after].map(|it| it.world_from_lidar.translation.vector);
        Some(from.lerp(&to, (time - before.time) / (after.time - before.time)))
    }

    /// The nearest waypoint with the pose at `time`, and the velocity of the `antenna` then.
    pub fn at(&self, time: f64, antenna: &Vector3<f64>) -> (Waypoint, Vector3<f64>) {
        let [before, after] = self.around(time).expect("a sample lies between two waypoints");
        let (from, to, seconds) = (before.world_from_lidar, after.world_from_lidar, after.time - before.time);
        let share = (time - before.time) / seconds;
        let rotation = (to.rotation / from.rotation).powf(share) * from.rotation;
        let world_from_lidar = Isometry3::from_parts(
            from.translation.vector.lerp(&to.translation.vector, share).into(),
            rotation,
        );
        let step = to.transform_point(&(*antenna).into()) - from.transform_point(&(*antenna).into());
        (Waypoint { world_from_lidar, ..if share < 0.5 { before } else { after } }, step / seconds)
    }

    fn around(&self, time: f64) -> Option<[Waypoint; 2]> {
        let last_pair = self.waypoints.len().checked_sub(2)?;
        let before = self.waypoints.partition_point(|it| it.time <= time).saturating_sub(1).min(last_pair);
        self.waypoints[before..].first_chunk().copied()
    }
}
