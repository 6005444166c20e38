//! Merges several LiDARs into one: the others' returns join the first one's scans, each at its own time.

use std::collections::VecDeque;

use nalgebra::{Isometry3, Point3, Vector3};

use super::Sweep;
use crate::geometry::{Point, Pose, Scan, SteadyTime};
use crate::warning::{WarningCode, Warnings};

/// A LiDAR that is this many seconds behind another is taken to have stopped.
const MAX_LAG: f64 = 0.5;
/// Where the first LiDAR has no scan, the others' returns are cut into scans of this many seconds.
const BRIDGE_SECONDS: f64 = 0.1;

#[derive(Debug)]
struct Lidar {
    first_from_this: Isometry3<f32>,
    sweeps: VecDeque<Sweep>,
    latest: Option<SteadyTime>,
}

#[derive(Debug)]
pub(super) struct Merger {
    /// The first is the one whose poses are wanted.
    lidars: Vec<Lidar>,
    min_range: f32,
    /// The end of the last merged scan.
    merged_to: Option<SteadyTime>,
    clock_steps: i64,
    /// The scans carry every return beside the odometry's sample.
    has_dense: bool,
}

/// The time that the next merged scan covers.
struct Span {
    start: SteadyTime,
    end: SteadyTime,
    /// The first LiDAR has no scan there.
    is_bridge: bool,
}

impl Merger {
    /// `mounts` are the other LiDARs' poses in the first one's frame.
    pub fn new(mounts: &[Pose], min_range: f32) -> Self {
        let lidar = |pose: &Pose| Lidar {
            first_from_this: pose.isometry().cast(),
            sweeps: VecDeque::new(),
            latest: None,
        };
        let lidars = [Pose::IDENTITY].iter().chain(mounts).map(lidar).collect();
        Self { lidars, min_range, merged_to: None, clock_steps: 0, has_dense: false }
    }

    /// Each LiDAR's sweeps must come in order.
    pub fn push(&mut self, sweep: Sweep) {
        self.has_dense |= !sweep.scan.dense.is_empty();
        let lidar = &mut self.lidars[sweep.scan.lidar];
        lidar.latest = Some(sweep.end());
        lidar.sweeps.push_back(sweep);
    }

    /// The next scan, once every LiDAR has passed its end or has stopped.
    pub fn pop(&mut self, is_finished: bool, warnings: &mut Warnings) -> Option<Sweep> {
        if self.lidars.len() == 1 {
            return self.lidars[0].sweeps.pop_front();
        }
        let Span { start, end, is_bridge } = self.next_span()?;
        let is_complete = self.lidars.iter().all(|lidar| lidar.latest >= Some(end));
        if !(is_finished || is_complete || self.lidars.iter().any(|lidar| lidar.has_waited_past(end))) {
            return None;
        }
        let mut sweep =
            if is_bridge { self.empty_sweep(start, end) } else { self.lidars[0].sweeps.pop_front()? };
        self.clock_steps = sweep.clock_steps;
        // Sweeps leave a little time between them, which the others' returns fill.
        if let Some(last) = self.merged_to.replace(end)
            && (0.0..BRIDGE_SECONDS / 2.0).contains(&start.since(last))
        {
            sweep.scan.start = last.recorded(sweep.clock_steps);
        }
        for (index, lidar) in self.lidars.iter_mut().enumerate() {
            let is_silent = if index == 0 { is_bridge } else { lidar.latest < Some(start) };
            if is_silent {
                let text = format!("LiDAR {} has no scans, and the others stood in", index + 1);
                warnings.during(WarningCode::LidarGap, start, end, &text);
            }
            if index > 0 {
                lidar.add_to(&mut sweep, self.min_range, self.has_dense);
            }
        }
        Some(sweep)
    }

    fn empty_sweep(&self, start: SteadyTime, end: SteadyTime) -> Sweep {
        let [start, end] = [start, end].map(|time| time.recorded(self.clock_steps));
        Sweep { scan: Scan { stamp: start, start, end, ..Scan::default() }, clock_steps: self.clock_steps }
    }

    /// The first LiDAR's next sweep; or, if the others have returns well before that, a span to bridge.
    fn next_span(&self) -> Option<Span> {
        let own = self.lidars[0].sweeps.front();
        let others = self.lidars[1..].iter().filter_map(|lidar| lidar.sweeps.front());
        if let Some(earliest) = others.map(Sweep::start).min() {
            let start = self.merged_to.map_or(earliest, |last| last.max(earliest));
            if own.is_none_or(|own| own.start().since(start) > 0.9 * BRIDGE_SECONDS) {
                return Some(Span { start, end: start.plus(BRIDGE_SECONDS), is_bridge: true });
            }
        }
        own.map(|own| Span { start: own.start(), end: own.end(), is_bridge: false })
    }
}

impl Lidar {
    fn has_waited_past(&self, time: SteadyTime) -> bool {
        self.sweeps.len() > 2 && self.latest >= Some(time.plus(MAX_LAG))
    }

    /// Adds the returns that were measured during `sweep`, and forgets earlier ones.
    fn add_to(&mut self, sweep: &mut Sweep, min_range: f32, has_dense: bool) {
        let (stamp, start, end) = (sweep.stamp(), sweep.start(), sweep.end());
        let scan = &mut sweep.scan;
        let first_point = if has_dense { scan.dense.len() } else { scan.points.len() };
        scan.origins.push((self.first_from_this.translation.vector.into(), first_point));
        let span = start.since(stamp) as f32..=end.since(stamp) as f32;
        for other in self.sweeps.iter().filter(|other| other.start() <= end && other.end() >= start) {
            let later = other.stamp().since(stamp) as f32;
            let is_wanted = |point: &&Point| {
                span.contains(&(point.time + later)) && Vector3::from(point.position).norm() >= min_range
            };
            let placed = |point: &Point| {
                let position = self.first_from_this * Point3::from(point.position);
                Point { position: position.into(), time: point.time + later, ..*point }
            };
            scan.points.extend(other.scan.points.iter().filter(is_wanted).map(placed));
            scan.dense.extend(other.scan.dense.iter().filter(is_wanted).map(placed));
        }
        self.sweeps.retain(|other| other.end() > end);
    }
}
