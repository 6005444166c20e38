//! LiDAR-inertial odometry: an iterated error-state Kalman filter over the poses within each sweep.
//!
//! **State** (`state`), of the IMU's frame in the world's: attitude `R`, position `p`, velocity `v`, biases
//! `b_g` and `b_a`, and gravity `g`, as in FAST-LIO2 (Xu and others, 2022). Two parts are added: the angular
//! rate `ω`, for when there is no gyro, and how far `g` has drifted with the map. Errors add, except that
//! `R = Exp(δθ) R̂`, with `δθ` along the world's axes.
//!
//! **Prediction** (`predict`), by the midpoint rule, with `P ← F P Fᵀ + Q`:
//!
//! ```text
//! with the IMU:  Ṙ = R [ω_m - b_g]×    v̇ = R (a_m - b_a) + g    ṗ = v
//! without:       Ṙ = [ω]× R            v̇ and ω̇ are white noise
//! ```
//!
//! `Q` is estimated from the readings and the innovations (`noise`), where FAST-LIO2 takes it from a file.
//!
//! **Update** (`align`). FAST-LIO2 deskews once and corrects one pose. Here a scan corrects three *knots*
//! `c`: the poses at the sweep's start, middle and end, so deskewing is part of the solve, as in CT-ICP
//! (Dellenbach and others, 2022). With `S` their prior covariance, and `r` each point's distance from its plane:
//!
//! ```text
//! c = argmin  cᵀ S⁻¹ c + Σ w · r(c)²       w: Geman-McClure's weight over the residual's variance
//! δx = P_xc S⁻¹ c                          the rest of the state follows by regression
//! ```
//!
//! **Map.** Planes are kept in the cells of `local_map`, so there is no neighbour search and no ikd-Tree.
//!
//! **Initialisation** (`initialiser`) solves the first scans together, so a run may begin in motion.
//!
//! Read `Tracker::track` first: it is the step for one scan.

mod align;
mod beams;
mod carried;
mod estimate;
mod guess;
mod imu;
mod initialiser;
mod locator;
mod monitor;
mod noise;
mod options;
mod path;
mod predict;
mod registration;
mod search;
mod shift;
mod state;
mod thin;
mod tracker;

use std::collections::VecDeque;

use carried::{HISTORY, History};
pub use estimate::Estimate;
pub(crate) use imu::mean_reading;
use initialiser::Initialiser;
pub(crate) use initialiser::WINDOW;
use monitor::Monitor;
use nalgebra::{Isometry3, Vector3};
pub(crate) use options::OdometryOptions;
use predict::{Motion, predict};
use registration::Context;
pub use registration::Registration;
pub(crate) use thin::returns_used;
use thin::{Density, Thinner};
use tracker::{Frame, Tracker};

use crate::geometry::{ImuSample, Pose, Scan, Timestamp};
use crate::sync::{SyncOptions, SyncedScan, Synchroniser};
use crate::warning::{Verdict, Warning, Warnings};

/// After this many scans in a row that do not fit, the map is given up and a new one is begun.
const MAX_FAILED_SCANS: usize = 4;

/// Takes IMU samples and scans, in any interleaving, and gives poses.
///
/// Pushing only buffers; [`pop`](Self::pop) does the work. The first few scans are solved together, so
/// their poses come out together, about 1.6 s in at 10 Hz.
#[derive(Debug)]
pub struct Odometry {
    options: OdometryOptions,
    body_from_lidar: Isometry3<f64>,
    /// Where the LiDAR starts. Gravity overrides its roll and pitch, if the IMU is there from the start.
    pub(crate) first_pose: Pose,
    /// `first_pose` is already level, as an earlier pass has shown.
    pub(crate) is_levelled: bool,
    pub(crate) sync: Synchroniser,
    thinner: Thinner,
    /// Thinned, and not yet tracked. More than one only at a start.
    queue: VecDeque<(Scan, Frame)>,
    tracker: Option<Tracker>,
    history: History,
    needs_detail: bool,
    finished: bool,
    monitor: Monitor,
}

impl Odometry {
    pub(crate) fn with_options(options: OdometryOptions, sync: SyncOptions) -> Self {
        Self {
            options,
            body_from_lidar: options.imu_from_lidar.isometry(),
            first_pose: Pose::IDENTITY,
            is_levelled: false,
            sync: Synchroniser::with_options(sync),
            thinner: Thinner::new(&options),
            queue: VecDeque::new(),
            tracker: None,
            history: History::new(),
            needs_detail: true,
            finished: false,
            monitor: Monitor::default(),
        }
    }

    /// Adds an IMU sample, stamped on the IMU's clock.
    pub fn push_imu(&mut self, sample: ImuSample) {
        self.sync.push_imu(sample);
    }

    /// Adds a scan.
    pub fn push_scan(&mut self, scan: Scan) {
        self.sync.push_scan(scan);
    }

    /// Says that the input has ended, so that [`pop`](Self::pop) gives every scan that is left.
    pub fn finish(&mut self) {
        self.sync.finish_imu();
        self.finish_scans();
    }

    pub(crate) fn finish_scans(&mut self) {
        self.sync.finish_scans();
        self.finished = true;
    }

    /// Registers the oldest scan. `None` if there is none, or it must wait for more input.
    pub fn pop(&mut self) -> Option<Registration> {
        let starting = self.tracker.is_none() || self.monitor.failed_scans >= MAX_FAILED_SCANS;
        let wanted = if starting { WINDOW } else { 1 };
        while self.queue.len() < wanted
            && let Some(synced) = self.sync.pop()
        {
            self.enqueue(synced);
        }
        let more_will_come = !self.finished || self.sync.waits_for_imu();
        if self.queue.is_empty() || (self.queue.len() < wanted && more_will_come) {
            return None;
        }
        if starting {
            self.start();
        }
        let (scan, frame) = self.queue.pop_front()?;
        let tracker = self.tracker.as_mut()?;
        let tracked = tracker.track(&frame);
        self.monitor.add(&frame, &tracked, tracker);
        self.needs_detail = tracked.fit.is_none_or(|fit| fit.needs_detail());
        let estimate = Estimate::new(tracker, &tracked, &self.body_from_lidar, &self.monitor.map_drift);
        let (up, up_here) = (tracker.state.first_up(), tracker.state.up());
        let context = Context { up_here, begins_map: starting, is_ambiguous: tracked.is_ambiguous };
        Some(Registration {
            estimate,
            scan,
            keyframe_points: tracked.keyframe_points,
            imu: frame.imu,
            imu_is_suspect: self.monitor.imu_is_suspect,
            up,
            context,
            thinned: frame.scan,
            deskewer: Box::new(tracked.deskewer),
            range: self.options.range,
        })
    }

    /// The LiDAR's pose at `time` on its own clock, carried on from the last registered scan by the IMU
    /// samples pushed since. Call it after each sample for poses at the IMU's rate. `None` before that scan's end.
    pub fn pose_at(&self, time: Timestamp) -> Option<Pose> {
        let tracker = self.tracker.as_ref().filter(|tracker| time >= tracker.state.time)?;
        let queued = self.queue.iter().flat_map(|(_, frame)| frame.imu.iter().copied());
        let mut samples: Vec<ImuSample> = Vec::new();
        for sample in queued.chain(self.sync.buffered_imu()) {
            if samples.last().is_none_or(|last| last.time < sample.time) {
                samples.push(sample);
            }
        }
        let inertial =
            tracker.knows_gravity && samples.last().is_some_and(|last| last.time >= tracker.state.time);
        let motion = if inertial {
            Motion::Inertial(&samples, Default::default())
        } else {
            Motion::ConstantVelocity(Default::default())
        };
        let state = predict(&tracker.state, &tracker.covariance, motion, (time, time)).state;
        Some(Pose::from_isometry(&(state.world_from_body * self.body_from_lidar)))
    }

    /// Blocks until the last keyframe is in the local map. [`pop`](Self::pop) does so anyway; calling this
    /// while idle takes the wait out of its latency.
    pub fn wait_for_map(&mut self) {
        self.tracker.iter_mut().for_each(|tracker| _ = tracker.map());
    }

    /// The points of the local map's selected tiles, in the world's frame, with every keyframe so far.
    pub fn get_map(&mut self) -> Vec<[f64; 3]> {
        let points = self.tracker.as_mut().map(|tracker| tracker.map().get_map());
        points.into_iter().flatten().map(Into::into).collect()
    }

    /// What has been wrong so far: one warning for each kind.
    pub fn warnings(&self) -> Vec<Warning> {
        self.collected_warnings().list()
    }

    /// Whether the poses so far can be used. The [`warnings`](Self::warnings) say when and why not.
    pub fn verdict(&self) -> Verdict {
        self.collected_warnings().verdict()
    }

    pub(crate) fn collected_warnings(&self) -> Warnings {
        let mut warnings = self.sync.collected_warnings();
        warnings.merge(&self.monitor.warnings);
        warnings
    }

    fn enqueue(&mut self, SyncedScan { scan, imu }: SyncedScan) {
        let density = match (self.needs_detail, imu.is_empty()) {
            (true, _) => Density::Detailed,
            (false, true) => Density::LidarOnly,
            (false, false) => Density::Usual,
        };
        let mut frame = Frame { scan: self.thinner.thin(&scan, density), imu };
        self.monitor.screen(&mut frame);
        self.history.add(&scan);
        self.history.mark(&mut frame.scan);
        self.queue.push_back((scan, frame));
    }

    /// Begins a map from the queued scans: at the origin, or where the lost track leads.
    fn start(&mut self) {
        // The first scans had no history when they came.
        self.queue.iter_mut().take(HISTORY).for_each(|(_, frame)| self.history.mark(&mut frame.scan));
        let frames: Vec<Frame> = self.queue.iter().map(|(_, frame)| frame.clone()).collect();
        let anchor = self.pose_at(frames[0].scan.start).or_else(|| self.pose_at(frames[0].scan.end));
        self.tracker.iter().for_each(|_| self.monitor.lose_track(&frames[0]));
        let anchor = anchor.unwrap_or(self.first_pose).isometry();
        let lidar_up = (self.is_levelled && self.tracker.is_none())
            .then(|| anchor.inverse_transform_vector(&Vector3::z()));
        let initialiser = Initialiser {
            options: &self.options,
            body_from_lidar: self.body_from_lidar,
            frames: &frames,
            lidar_up,
        };
        (self.tracker, self.monitor.imu_is_suspect) = (Some(initialiser.solve(&anchor)), false);
    }
}
