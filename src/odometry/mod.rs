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
mod estimate;
mod guess;
mod imu;
mod initialiser;
mod noise;
mod options;
mod path;
mod predict;
mod registration;
mod shift;
mod state;
mod thin;
mod tracker;

use std::collections::VecDeque;

pub use estimate::Estimate;
pub(crate) use imu::mean_reading;
use initialiser::Initialiser;
pub(crate) use initialiser::WINDOW;
use nalgebra::Isometry3;
pub(crate) use options::OdometryOptions;
use predict::{Motion, predict};
pub use registration::Registration;
use thin::Thinner;
pub(crate) use thin::returns_used;
use tracker::{Frame, Tracked, Tracker};

use crate::geometry::{ImuSample, Pose, Scan, Timestamp};
use crate::sync::{SyncOptions, SyncedScan, Synchroniser};
use crate::warning::{Warning, WarningCode, Warnings};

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
    pub(crate) sync: Synchroniser,
    thinner: Thinner,
    /// Thinned, and not yet tracked. More than one only at a start.
    queue: VecDeque<(Scan, Frame)>,
    tracker: Option<Tracker>,
    /// Scans in a row that did not fit.
    failed_scans: usize,
    needs_extra_points: bool,
    /// The first scans fitted far better without the IMU.
    imu_is_suspect: bool,
    finished: bool,
    warnings: Warnings,
}

impl Odometry {
    pub(crate) fn with_options(options: OdometryOptions, sync: SyncOptions) -> Self {
        Self {
            options,
            body_from_lidar: options.imu_from_lidar.isometry(),
            first_pose: Pose::IDENTITY,
            sync: Synchroniser::with_options(sync),
            thinner: Thinner::new(&options),
            queue: VecDeque::new(),
            tracker: None,
            failed_scans: 0,
            needs_extra_points: true,
            imu_is_suspect: false,
            finished: false,
            warnings: Warnings::default(),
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
        let starting = self.tracker.is_none() || self.failed_scans >= MAX_FAILED_SCANS;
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
        let estimate = Estimate::new(tracker, &tracked, &self.body_from_lidar);
        let up = tracker.state.up();
        self.note_warnings(&frame, &tracked);
        Some(Registration {
            estimate,
            scan,
            keyframe_points: tracked.keyframe_points,
            imu: frame.imu,
            imu_is_suspect: self.imu_is_suspect,
            up,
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

    pub(crate) fn collected_warnings(&self) -> Warnings {
        let mut warnings = self.sync.collected_warnings();
        warnings.merge(&self.warnings);
        warnings
    }

    fn enqueue(&mut self, SyncedScan { scan, imu }: SyncedScan) {
        let thinned = self.thinner.thin(&scan, self.needs_extra_points);
        self.queue.push_back((scan, Frame { scan: thinned, imu }));
    }

    /// Begins a map from the queued scans: at the origin, or where the lost track leads.
    fn start(&mut self) {
        let frames: Vec<Frame> = self.queue.iter().map(|(_, frame)| frame.clone()).collect();
        let anchor = self.pose_at(frames[0].scan.start).or_else(|| self.pose_at(frames[0].scan.end));
        let anchor = anchor.unwrap_or(self.first_pose).isometry();
        let initialiser =
            Initialiser { options: &self.options, body_from_lidar: self.body_from_lidar, frames: &frames };
        let (tracker, imu_is_suspect) = initialiser.solve(&anchor);
        if imu_is_suspect {
            let text = "the first scans fit far better without the IMU. Check its mounting, clock and units";
            self.warnings.note(WarningCode::Extrinsic, text);
        }
        (self.tracker, self.imu_is_suspect) = (Some(tracker), imu_is_suspect);
    }

    /// Notes what the scan says about the sensors and the scene.
    fn note_warnings(&mut self, frame: &Frame, tracked: &Tracked) {
        self.failed_scans = if tracked.trusted { 0 } else { self.failed_scans + 1 };
        self.needs_extra_points = tracked.fit.is_none_or(|fit| fit.needs_detail());
        let has_imu = !frame.imu.is_empty();
        let troubles = [
            (
                !tracked.trusted,
                WarningCode::TrackingLost,
                "scans did not fit the map. Their poses are predictions, and the path may be offset after them",
            ),
            (
                tracked.lidar_only && has_imu,
                WarningCode::ImuGap,
                "scans did not fit where the IMU put them, and were registered LiDAR-only",
            ),
            (
                tracked.fit.is_some_and(|fit| fit.is_degenerate()),
                WarningCode::WeakGeometry,
                "few surfaces face one direction, so the position may drift along it",
            ),
            (
                noise::saturation(&frame.imu).contains(&true),
                WarningCode::ImuUnits,
                "the IMU reached the end of its range or froze, so the LiDAR took over",
            ),
        ];
        for (_, code, text) in troubles.into_iter().filter(|trouble| trouble.0) {
            self.warnings.during(code, frame.scan.start, frame.scan.end, text);
        }
        if has_imu && self.tracker.as_ref().is_some_and(|tracker| tracker.state.up().is_none()) {
            let text = "the accelerometer reads no gravity, so the world's z is the LiDAR's first. Record the raw topic";
            self.warnings.note(WarningCode::ImuNoGravity, text);
        }
    }
}
