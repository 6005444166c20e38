//! Registers one scan after another against the map that they build.

use nalgebra::{Isometry3, Vector3};

use super::align::{Aligner, Fit};
use super::imu::mean_reading;
use super::noise::NoiseModel;
use super::path::{Deskewer, SweepPath};
use super::predict::{Motion, Prediction, predict};
use super::state::{Covariance, GRAVITY, ROTATION, State, gravity_covariance};
use super::thin::ThinScan;
use crate::geometry::ImuSample;
use crate::local_map::{LocalMap, MapWorker};
use crate::settings::Settings;

/// A fit is believed with this many inliers, if they are this share of the matched points.
const LEAST_INLIERS: f64 = 15.0;
const LEAST_INLIER_SHARE: f64 = 0.45;
/// A keyframe is due after moving this share of the scene's mean range, or turning this many radians.
const KEYFRAME_TRAVEL: f64 = 0.03;
const KEYFRAME_TURN: f64 = 0.15;
/// A young map is sparse, so this many scans are keyframes even at rest.
const FIRST_KEYFRAMES: usize = 10;
/// One sweep's mean specific force gives gravity to about this, m/s².
const FIRST_GRAVITY_DEVIATION: f64 = 2.0;

/// A thinned scan with the IMU samples since the last one; none if the IMU has a hole there.
#[derive(Debug, Clone)]
pub(super) struct Frame {
    pub scan: ThinScan,
    pub imu: Vec<ImuSample>,
}

/// What became of a frame.
#[derive(Debug)]
pub(super) struct Tracked {
    pub path: SweepPath,
    pub deskewer: Deskewer,
    /// The thinned points, in the world's frame.
    pub cloud: Vec<Vector3<f64>>,
    /// `None` for the scan that founds the map, and for one that did not fit.
    pub fit: Option<Fit>,
    pub lidar_only: bool,
    pub trusted: bool,
    pub keyframe: bool,
}

#[derive(Debug)]
pub(super) struct Tracker {
    pub state: State,
    pub covariance: Covariance,
    pub noise: NoiseModel,
    /// Gravity is unknown until the first IMU samples come.
    pub knows_gravity: bool,
    body_from_lidar: Isometry3<f64>,
    aligner: Aligner,
    map: MapWorker,
    last_keyframe: Isometry3<f64>,
    keyframes: usize,
}

impl Tracker {
    pub fn new(
        settings: &Settings,
        body_from_lidar: Isometry3<f64>,
        state: State,
        covariance: Covariance,
    ) -> Self {
        Self {
            last_keyframe: state.world_from_body,
            state,
            covariance,
            noise: NoiseModel::default(),
            knows_gravity: true,
            body_from_lidar,
            aligner: Aligner::new(settings.matcher, body_from_lidar),
            map: MapWorker::new(LocalMap::new(settings)),
            keyframes: 0,
        }
    }

    /// The odometry's step: predict, align, deskew, extend the map.
    pub fn track(&mut self, frame: &Frame) -> Tracked {
        let motion = self.motion_in(frame);
        let prediction = self.predict(frame, motion);
        let aligned = self.align(frame, &prediction);
        // If the scan does not fit where the IMU says, the IMU may be the one at fault.
        let rescued = match (&aligned, motion) {
            (None, Motion::Inertial(..)) => self.align(frame, &self.predict(frame, Motion::Coasting)),
            _ => None,
        };
        let lidar_only = frame.imu.is_empty() || rescued.is_some();
        let (outcome, fit) = aligned.or(rescued).map_or((prediction, None), |(it, fit)| (it, Some(fit)));
        if let Some(Fit { surprise: (turn, speed), .. }) = fit.filter(|_| !lidar_only) {
            self.noise.learn(turn, speed, outcome.state.time.since(self.state.time));
        }
        (self.state, self.covariance) = (outcome.state, outcome.covariance);

        let deskewer = outcome.path.deskewer(&self.body_from_lidar);
        let cloud: Vec<_> =
            frame.scan.points().map(|point| deskewer.place(&point.position, point.phase).0).collect();
        let trusted = fit.is_some() || self.keyframes == 0;
        let keyframe = trusted && self.keyframe_is_due(&frame.scan);
        if keyframe {
            self.add_keyframe(deskewer.origin, cloud.clone());
        }
        Tracked { path: outcome.path, deskewer, cloud, fit, lidar_only, trusted, keyframe }
    }

    pub fn map(&mut self) -> &LocalMap {
        self.map.fresh()
    }

    fn motion_in<'a>(&mut self, frame: &'a Frame) -> Motion<'a> {
        if frame.imu.is_empty() {
            return Motion::Coasting;
        }
        if !std::mem::replace(&mut self.knows_gravity, true) {
            let (force, _) = mean_reading(&frame.imu, frame.scan.start, frame.scan.end);
            self.state.find_gravity(&force);
            let doubt = gravity_covariance(&self.state.gravity, FIRST_GRAVITY_DEVIATION);
            self.covariance.fixed_view_mut::<3, 3>(GRAVITY, GRAVITY).copy_from(&doubt);
        }
        Motion::Inertial(&frame.imu, self.noise.assess(&frame.imu, self.state.rate.norm()))
    }

    fn predict(&self, frame: &Frame, motion: Motion) -> Prediction {
        predict(&self.state, &self.covariance, motion, (frame.scan.start, frame.scan.end))
    }

    /// `None` unless the scan fits the map.
    fn align(&mut self, frame: &Frame, prediction: &Prediction) -> Option<(Prediction, Fit)> {
        let believable = |(_, fit): &(Prediction, Fit)| {
            fit.inlier_share >= LEAST_INLIER_SHARE && fit.inlier_share * fit.matched as f64 >= LEAST_INLIERS
        };
        (self.keyframes > 0)
            .then(|| self.aligner.align(&frame.scan, self.map.fresh(), prediction))?
            .filter(believable)
    }

    fn keyframe_is_due(&self, scan: &ThinScan) -> bool {
        let moved = self.last_keyframe.inv_mul(&self.state.world_from_body);
        self.keyframes < FIRST_KEYFRAMES
            || moved.translation.vector.norm() > KEYFRAME_TRAVEL * scan.mean_range
            || moved.rotation.angle() > KEYFRAME_TURN
    }

    fn add_keyframe(&mut self, robot: Vector3<f64>, cloud: Vec<Vector3<f64>>) {
        if self.keyframes == 0 {
            // The first keyframe defines the world, so its pose has no error.
            self.covariance.fixed_rows_mut::<6>(ROTATION).fill(0.0);
            self.covariance.fixed_columns_mut::<6>(ROTATION).fill(0.0);
        }
        self.map.add_new_keyframe(robot, cloud);
        self.last_keyframe = self.state.world_from_body;
        self.keyframes += 1;
    }
}
