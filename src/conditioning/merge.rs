//! Merges several LiDARs into one: the others' returns join the first one's scans, each at its own time.

use std::collections::VecDeque;

use nalgebra::{Isometry3, Point3, Vector3};

use crate::geometry::{Point, Pose, Scan, Timestamp};
use crate::warning::{WarningCode, Warnings};

/// A LiDAR that is this many seconds behind another is taken to have stopped.
const MAX_LAG: f64 = 0.5;
/// Where the first LiDAR has no scan, the others' returns are cut into scans of this many seconds.
const BRIDGE_SECONDS: f64 = 0.1;

#[derive(Debug)]
struct Lidar {
    first_from_this: Isometry3<f32>,
    scans: VecDeque<Scan>,
    latest: Option<Timestamp>,
}

#[derive(Debug)]
pub(super) struct Merger {
    /// The first is the one whose poses are wanted.
    lidars: Vec<Lidar>,
    min_range: f32,
    /// The end of the last merged scan.
    merged_to: Option<Timestamp>,
    clock_steps: i64,
    /// The scans carry every return beside the odometry's sample.
    has_dense: bool,
}

impl Merger {
    /// `mounts` are the other LiDARs' poses in the first one's frame.
    pub fn new(mounts: &[Pose], min_range: f32) -> Self {
        let lidar = |pose: &Pose| Lidar {
            first_from_this: pose.isometry().cast(),
            scans: VecDeque::new(),
            latest: None,
        };
        let lidars = [Pose::IDENTITY].iter().chain(mounts).map(lidar).collect();
        Self { lidars, min_range, merged_to: None, clock_steps: 0, has_dense: false }
    }

    pub fn push(&mut self, mut scan: Scan, warnings: &mut Warnings) {
        self.has_dense |= !scan.dense.is_empty();
        if self.lidars.len() > 1 && scan.is_covered() {
            let text = format!("LiDAR {} saw only what covered it, and the others stood in", scan.lidar + 1);
            warnings.during(WarningCode::LidarBlocked, scan.start, scan.end, &text);
            scan.points.clear();
            scan.dense.clear();
        }
        if let Some(lidar) = self.lidars.get_mut(scan.lidar) {
            // Not the greatest, so that a wild stamp is forgotten at the next scan.
            lidar.latest = Some(scan.end);
            lidar.scans.push_back(scan);
        }
    }

    /// The next scan, once every LiDAR has passed its end or has stopped.
    pub fn pop(&mut self, is_finished: bool, warnings: &mut Warnings) -> Option<Scan> {
        if self.lidars.len() == 1 {
            return self.lidars[0].scans.pop_front();
        }
        let (start, end, is_bridge) = self.next_span()?;
        let has_lagged = |lidar: &Lidar| {
            lidar.scans.len() > 2 && lidar.latest >= Some(end.plus(MAX_LAG))
                || lidar.scans.len() as f64 > 4.0 * MAX_LAG / BRIDGE_SECONDS
        };
        let is_complete = self.lidars.iter().all(|lidar| lidar.latest >= Some(end));
        if !(is_finished || is_complete || self.lidars.iter().any(has_lagged)) {
            return None;
        }
        let own = if is_bridge { None } else { self.lidars[0].scans.pop_front() };
        let mut scan = own.unwrap_or(Scan {
            stamp: start,
            start,
            end,
            clock_steps: self.clock_steps,
            ..Scan::default()
        });
        // Sweeps leave a little time between them, which the others' returns fill.
        let from = self
            .merged_to
            .replace(end)
            .filter(|&last| (0.0..BRIDGE_SECONDS / 2.0).contains(&start.since(last)));
        scan.start = from.unwrap_or(start);
        self.clock_steps = scan.clock_steps;
        let mut silent = Vec::from_iter(is_bridge.then_some(0));
        for (index, lidar) in self.lidars.iter_mut().enumerate().skip(1) {
            silent.extend((!lidar.add_to(&mut scan, self.min_range, self.has_dense)).then_some(index));
        }
        for index in silent
            .into_iter()
            .filter(|&index| self.lidars[index].latest.is_none_or(|it| it < start || index == 0))
        {
            let text = format!("LiDAR {} has no scans, and the others stood in", index + 1);
            warnings.during(WarningCode::LidarGap, start, end, &text);
        }
        Some(scan)
    }

    /// The first LiDAR's next sweep; or, if the others have returns well before that, a span to bridge.
    fn next_span(&self) -> Option<(Timestamp, Timestamp, bool)> {
        let own = self.lidars[0].scans.front().map(|scan| (scan.start, scan.end, false));
        let others =
            self.lidars[1..].iter().filter_map(|lidar| lidar.scans.front()).map(|scan| scan.start).min();
        let bridge = others.map(|start| self.merged_to.map_or(start, |last| last.max(start)));
        let bridge = bridge.map(|start| (start, start.plus(BRIDGE_SECONDS), true));
        bridge.filter(|bridge| own.is_none_or(|own| own.0.since(bridge.0) > 0.9 * BRIDGE_SECONDS)).or(own)
    }
}

impl Lidar {
    /// Adds the returns that were measured during `scan`, and forgets earlier ones. False if it had no scan then.
    fn add_to(&mut self, scan: &mut Scan, min_range: f32, has_dense: bool) -> bool {
        scan.origins.push((
            self.first_from_this.translation.vector.into(),
            if has_dense { scan.dense.len() } else { scan.points.len() },
        ));
        let span = scan.start.since(scan.stamp) as f32..=scan.end.since(scan.stamp) as f32;
        let mut has_scan = false;
        for other in self.scans.iter().filter(|other| other.start <= scan.end && other.end >= scan.start) {
            let later = other.stamp.since(scan.stamp) as f32;
            let placed = |point: &Point| {
                let is_wanted =
                    span.contains(&(point.time + later)) && Vector3::from(point.position).norm() >= min_range;
                let position = || (self.first_from_this * Point3::from(point.position)).into();
                is_wanted.then(|| Point { position: position(), time: point.time + later, ..*point })
            };
            scan.points.extend(other.points.iter().filter_map(placed));
            scan.dense.extend(other.dense.iter().filter_map(placed));
            has_scan = true;
        }
        // A scan with a wild stamp is one that later scans precede.
        let horizon = self.scans.back().map_or(scan.end, |newest| newest.end);
        self.scans.retain(|other| other.end > scan.end && other.start <= horizon);
        has_scan
    }
}
