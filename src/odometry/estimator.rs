//! The odometry's step, for scans that have their IMU samples already.

use std::collections::VecDeque;

use nalgebra::{Isometry3, Vector3};

use super::carrier::{Carrier, RECENT_SCANS};
use super::frame::Frame;
use super::initialiser::{Initialiser, Solved};
use super::monitor::Monitor;
use super::noise::out_of_order;
use super::predict::{Motion, predict};
use super::registration::{Context, Registration};
use super::thin::Thinner;
use super::thin_scan::Density;
use super::tracker::Tracker;
use super::{Estimate, OdometryOptions, VoxelScan};
use crate::geometry::{ImuMeasurement, Pose, SteadyTime};
use crate::warning::Warnings;

/// After this many scans in a row that do not fit, the map is given up and a new one is begun.
const MAX_FAILED_SCANS: usize = 4;

/// Where the LiDAR starts.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Start {
    pub world_from_lidar: Pose,
    /// An earlier pass has shown that this pose is level. Otherwise gravity overrides its roll and pitch.
    pub is_level: bool,
}

#[derive(Debug)]
pub(crate) struct Estimator {
    options: OdometryOptions,
    body_from_lidar: Isometry3<f64>,
    start: Start,
    thinner: Thinner,
    carrier: Carrier,
    /// Thinned, and not yet tracked. More than one only at a start.
    queue: VecDeque<(VoxelScan, Frame)>,
    tracker: Option<Tracker>,
    needs_detail: bool,
    /// The share of `points_per_scan` that there is time for.
    pub point_share: f64,
    monitor: Monitor,
}

impl Estimator {
    pub fn new(options: OdometryOptions, start: Start) -> Self {
        Self {
            options,
            body_from_lidar: options.imu_from_lidar.isometry(),
            start,
            thinner: Thinner::new(options.reach()),
            carrier: Carrier::new(),
            queue: VecDeque::new(),
            tracker: None,
            needs_detail: true,
            point_share: 1.0,
            monitor: Monitor::default(),
        }
    }

    /// A start is solved from a window of scans. After that, one is enough.
    pub fn needs_scan(&self) -> bool {
        self.queue.len() < if self.is_starting() { self.options.start_scans } else { 1 }
    }

    /// `imu` is empty if the IMU has a hole there.
    pub fn push(&mut self, scan: VoxelScan, imu: Vec<ImuMeasurement>) {
        let density = match (self.needs_detail, imu.is_empty()) {
            (true, _) => Density::Detailed,
            (false, true) => Density::LidarOnly,
            (false, false) => Density::Usual,
        };
        let budget = density.points((self.options.points_per_scan as f64 * self.point_share) as usize);
        let mut thinned = self.thinner.thin(&scan, budget, &self.carrier.mask);
        self.carrier.remember(&scan);
        self.carrier.mark_steady(&mut thinned, scan.correction.range);
        let frame = Frame {
            wheels: scan.wheels.clone(),
            prior: scan.prior,
            ..Frame::new(thinned, imu, self.options.uses_accelerometer)
        };
        self.queue.push_back((scan, frame));
    }

    /// Registers the oldest scan. A start waits for its window, unless `is_last` says that no more will come.
    pub fn pop(&mut self, is_last: bool) -> Option<Registration> {
        if self.queue.is_empty() || (self.needs_scan() && !is_last) {
            return None;
        }
        let begins_map = self.is_starting();
        if begins_map {
            self.begin_map();
        }
        let (scan, frame) = self.queue.pop_front()?;
        let tracker = self.tracker.as_mut()?;
        let tracked = tracker.track(&frame);
        self.monitor.add(&frame, &tracked, tracker);
        self.needs_detail = tracked.fit.is_none_or(|fit| fit.needs_detail());
        if tracked.trusted {
            self.carrier.learn(&scan, tracked.deskewer.world_from_lidar(0.5));
        }
        let time = scan.end.recorded(scan.clock_steps);
        Some(Registration {
            estimate: Estimate::new(
                time,
                tracker,
                (&tracked, &frame.imu),
                &self.body_from_lidar,
                &self.monitor.budget,
            ),
            scan,
            carrier: self.carrier.mask.clone(),
            keyframe_points: tracked.keyframe_points,
            imu: frame.imu,
            beam_tilts: None,
            up: tracker.state.first_up(),
            context: Context {
                up_here: tracker.state.up(),
                begins_map,
                spread: tracked.spread,
                closeness: tracked.fit.map_or(0.0, |fit| fit.closeness),
                refutes_imu: tracked.refutes_imu,
                imu_is_suspect: self.monitor.imu_is_suspect,
            },
            thinned: frame.scan,
            deskewer: Box::new(tracked.deskewer),
        })
    }

    /// The LiDAR's pose at `time`, carried on from the last registered scan. `pending` are the samples that no
    /// scan has been given yet. `None` before that scan's end.
    pub fn pose_at(&self, time: SteadyTime, pending: Vec<ImuMeasurement>) -> Option<Pose> {
        let tracker = self.tracker.as_ref().filter(|tracker| time >= tracker.state.time)?;
        let queued = self.queue.iter().flat_map(|(_, frame)| frame.imu.iter().copied());
        let mut samples: Vec<ImuMeasurement> = Vec::new();
        for sample in queued.chain(pending) {
            if samples.last().is_none_or(|last| last.time < sample.time) {
                samples.push(sample);
            }
        }
        let has_samples = samples.last().is_some_and(|last| last.time >= tracker.state.time);
        let faults = out_of_order(&samples);
        let has_accel = self.options.uses_accelerometer && !faults.accelerometer && tracker.knows_gravity;
        let motion = match has_samples && !faults.gyro && tracker.trust.gyro.is_trusted() {
            true if has_accel && tracker.trust.accelerometer.is_trusted() => {
                Motion::Inertial(&samples, Default::default())
            }
            true => Motion::GyroOnly(&samples, Default::default()),
            false => Motion::ConstantVelocity(Default::default()),
        };
        let state = predict(&tracker.state, &tracker.covariance, motion, (time, time)).state;
        Some(Pose::from_isometry(&(state.world_from_body * self.body_from_lidar)))
    }

    /// The points of the local map's selected tiles, once the last keyframe is in it.
    pub fn map_points(&mut self) -> Vec<Vector3<f64>> {
        self.tracker.as_mut().map_or(Vec::new(), |tracker| tracker.map().get_map())
    }

    pub fn wait_for_map(&mut self) {
        if let Some(tracker) = &mut self.tracker {
            tracker.map();
        }
    }

    pub fn warnings(&self) -> &Warnings {
        &self.monitor.warnings
    }

    /// The source of wheel samples that the scans have borne out best.
    #[cfg(feature = "bag")]
    pub fn best_wheels(&self) -> Option<usize> {
        self.tracker.as_ref()?.best_wheels()
    }

    fn is_starting(&self) -> bool {
        self.tracker.is_none() || self.monitor.failed_scans >= MAX_FAILED_SCANS
    }

    /// Begins a map from the queued scans: at the start, or where the lost track leads.
    fn begin_map(&mut self) {
        // The first scans had no history when they came.
        for (scan, frame) in self.queue.iter_mut().take(RECENT_SCANS) {
            self.carrier.mark_steady(&mut frame.scan, scan.correction.range);
        }
        let frames: Vec<Frame> = self.queue.iter().map(|(_, frame)| frame.clone()).collect();
        let first = &frames[0].scan;
        let predicted = self.pose_at(first.start, Vec::new()).or_else(|| self.pose_at(first.end, Vec::new()));
        let anchor = predicted.unwrap_or(self.start.world_from_lidar).isometry();
        let mut lidar_up = None;
        if self.tracker.is_some() {
            self.monitor.lose_track(&frames[0]);
        } else if self.start.is_level {
            lidar_up = Some(anchor.inverse_transform_vector(&Vector3::z()));
        }
        let initialiser = Initialiser {
            options: &self.options,
            body_from_lidar: self.body_from_lidar,
            frames: &frames,
            lidar_up,
        };
        let Solved { tracker, spread } = initialiser.solve(&anchor);
        self.monitor.begin_map(spread);
        self.tracker = Some(tracker);
    }
}
