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
//! Read `Tracker::track` first: it is the filter's step for one scan.

mod aids;
mod align;
mod beams;
mod budget;
mod carrier;
mod estimate;
mod estimator;
mod fit;
mod frame;
mod imu;
mod initialiser;
mod matcher;
mod monitor;
mod noise;
mod options;
mod path;
mod predict;
mod prior;
mod range_image;
mod registration;
mod search;
mod seeds;
mod shift;
mod state;
mod thin;
mod thin_scan;
mod tracker;
mod trust;
mod voxels;
mod wheels;

pub(crate) use aids::{AidBuffer, AidSample};
pub(crate) use carrier::CarrierMask;
pub use estimate::Estimate;
pub(crate) use estimator::{Estimator, Start};
pub(crate) use imu::mean_reading;
pub(crate) use initialiser::WINDOW;
pub(crate) use options::OdometryOptions;
pub use registration::Registration;
#[cfg(feature = "bag")]
pub(crate) use voxels::returns_used;
pub(crate) use voxels::{PointCorrection, VoxelFilter, VoxelScan};

use crate::geometry::{ImuSample, Pose, Scan, SteadyTime, Timestamp, WheelSample};
use crate::intake::{SyncOptions, Synchroniser};
use crate::warning::{Verdict, Warning, Warnings};

/// Takes IMU samples and scans, in any interleaving, and gives poses. It takes the rig to be as the settings say.
///
/// Pushing only buffers; [`pop`](Self::pop) does the work. The first few scans are solved together, so
/// their poses come out together, about 1.6 s in at 10 Hz.
#[derive(Debug)]
pub struct Odometry {
    sync: Synchroniser,
    filter: VoxelFilter,
    aids: AidBuffer,
    estimator: Estimator,
    /// How far the LiDAR's clock had stepped by the last scan, ns.
    clock_steps: i64,
    is_finished: bool,
}

impl Odometry {
    pub(crate) fn with_options(options: OdometryOptions, sync: SyncOptions) -> Self {
        Self {
            sync: Synchroniser::with_options(sync),
            filter: VoxelFilter::new(options.points_per_scan, options.range),
            estimator: Estimator::new(options, Start::default()),
            aids: AidBuffer::default(),
            clock_steps: 0,
            is_finished: false,
        }
    }

    /// Adds an IMU sample, stamped on the IMU's clock.
    pub fn push_imu(&mut self, sample: ImuSample) {
        self.sync.push_imu(sample);
    }

    /// Adds a reading of the wheels. A scan uses those that were pushed before it is popped, and does not wait for any.
    pub fn push_wheels(&mut self, sample: WheelSample) {
        self.aids.push(AidSample::Wheels(0, sample));
    }

    /// Adds another system's pose of the LiDAR, in any frame, at `time` on the LiDAR's clock. Only the motion from scan
    /// to scan is used, and only where it fits. A scan uses those that were pushed before it is popped.
    pub fn push_prior(&mut self, time: Timestamp, pose: Pose) {
        self.aids.push(AidSample::Prior(time, pose));
    }

    /// Adds a scan.
    pub fn push_scan(&mut self, scan: Scan) {
        self.sync.push_scan(scan);
    }

    /// Says that the input has ended, so that [`pop`](Self::pop) gives every scan that is left.
    pub fn finish(&mut self) {
        self.sync.finish();
        self.is_finished = true;
    }

    /// Registers the oldest scan. `None` if there is none, or it must wait for more input.
    pub fn pop(&mut self) -> Option<Registration> {
        while self.estimator.needs_scan()
            && let Some((sweep, imu)) = self.sync.pop_sweep()
        {
            self.clock_steps = sweep.clock_steps;
            let mut scan = self.filter.filter(sweep);
            self.aids.attach(&mut scan);
            self.estimator.push(scan, imu);
        }
        self.estimator.pop(self.is_finished)
    }

    /// The LiDAR's pose at `time` on its own clock, carried on from the last registered scan by the IMU
    /// samples pushed since. Call it after each sample for poses at the IMU's rate. `None` before that scan's end.
    pub fn pose_at(&self, time: Timestamp) -> Option<Pose> {
        self.estimator.pose_at(SteadyTime::of(time, self.clock_steps), self.sync.pending_imu())
    }

    /// Blocks until the last keyframe is in the local map. [`pop`](Self::pop) does so anyway; calling this
    /// while idle takes the wait out of its latency.
    pub fn wait_for_map(&mut self) {
        self.estimator.wait_for_map();
    }

    /// The points of the local map's selected tiles, in the world's frame, with every keyframe so far.
    pub fn get_map(&mut self) -> Vec<[f64; 3]> {
        self.estimator.map_points().into_iter().map(Into::into).collect()
    }

    /// What has been wrong so far: one warning for each kind.
    pub fn warnings(&self) -> Vec<Warning> {
        self.collected_warnings().list()
    }

    /// Whether the poses so far can be used. The [`warnings`](Self::warnings) say when and why not.
    pub fn verdict(&self) -> Verdict {
        self.collected_warnings().verdict()
    }

    fn collected_warnings(&self) -> Warnings {
        let mut warnings = self.sync.collected_warnings();
        warnings.merge(&self.filter.warnings);
        warnings.merge(self.estimator.warnings());
        warnings
    }
}
