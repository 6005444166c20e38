//! Registers one scan after another against the map that they build.

use std::sync::Arc;

use nalgebra::{Isometry3, Vector3};

use super::OdometryOptions;
use super::align::Fit;
use super::beams::BeamTilts;
use super::imu::mean_reading;
use super::locator::{Location, Locator};
use super::noise::{Noise, NoiseModel, out_of_order};
use super::path::{Deskewer, SweepPath};
use super::predict::{Motion, Prediction, predict};
use super::state::{Covariance, GRAVITY, ROTATION, State, gravity_covariance};
use super::thin::ThinScan;
use crate::geometry::ImuSample;
use crate::local_map::{MapWorker, TiledMap};

/// A keyframe is due after moving this share of the scene's mean range, or turning this many radians.
const KEYFRAME_TRAVEL: f64 = 0.03;
const KEYFRAME_TURN: f64 = 0.25;
/// Keyframes come this many times as often without an IMU, or near degeneracy: a fresh map is all there is.
const DENSE_KEYFRAME_RATE: f64 = 3.0;
/// A keyframe costs more than a match. So they are this many seconds apart, or the second where detail is
/// needed, unless the view has turned by twice [`KEYFRAME_TURN`] or there is no IMU to follow a turn.
const KEYFRAME_PAUSES: [f64; 2] = [0.25, 0.15];
/// Each keyframe inherits the tilt of those before it, so a long map bends. It is turned back by this share of
/// the bend that gravity shows, and by at most this many radians, so that it still meets its neighbours.
const LEVELLING_SHARE: f64 = 0.25;
const MAX_LEVELLING: f64 = 0.002;
/// A young map is sparse, so this many scans are keyframes even at rest.
const FIRST_KEYFRAMES: usize = 6;
/// One sweep's mean specific force gives gravity to about this, m/s².
const FIRST_GRAVITY_DEVIATION: f64 = 2.0;

/// A thinned scan with the IMU samples since the last one; none if the IMU has a hole there.
#[derive(Debug, Clone)]
pub(super) struct Frame {
    pub scan: ThinScan,
    pub imu: Vec<ImuSample>,
}

impl Frame {
    pub fn has_accel(&self) -> bool {
        !self.imu.is_empty() && !out_of_order(&self.imu)[0]
    }
}

/// What became of a frame.
#[derive(Debug)]
pub(super) struct Tracked {
    pub path: SweepPath,
    pub deskewer: Deskewer,
    /// What was added to the map, if anything.
    pub keyframe_points: Option<Arc<Vec<Vector3<f64>>>>,
    /// `None` for the scan that founds the map, and for one that did not fit.
    pub fit: Option<Fit>,
    pub lidar_only: bool,
    pub trusted: bool,
    /// A search found another pose that fits about as well, or none that fits as scans usually do.
    pub is_ambiguous: bool,
}

#[derive(Debug)]
pub(super) struct Tracker {
    pub state: State,
    pub covariance: Covariance,
    pub noise: NoiseModel,
    /// Gravity is unknown until the first IMU samples come.
    pub knows_gravity: bool,
    body_from_lidar: Isometry3<f64>,
    beams: BeamTilts,
    pub locator: Locator,
    map: MapWorker,
    last_keyframe: State,
    keyframes: usize,
}

impl Tracker {
    pub fn new(options: &OdometryOptions, state: State, covariance: Covariance) -> Self {
        let body_from_lidar = options.imu_from_lidar.isometry();
        Self {
            last_keyframe: state.clone(),
            state,
            covariance,
            noise: NoiseModel::default(),
            knows_gravity: true,
            body_from_lidar,
            beams: BeamTilts::new(),
            locator: Locator::new(body_from_lidar),
            map: MapWorker::new(TiledMap::new(options.local_map)),
            keyframes: 0,
        }
    }

    /// The odometry's step.
    pub fn track(&mut self, frame: &Frame) -> Tracked {
        let scan = self.beams.corrected(&frame.scan);
        let motion = self.motion_in(frame);
        let (prediction, location, motion) = self.register(&scan, motion);
        let lidar_only = matches!(motion, Motion::ConstantVelocity(_));
        let (fit, is_searched) =
            (location.as_ref().map(|it| it.fit), location.as_ref().is_some_and(|it| it.is_searched));
        let is_ambiguous = location.as_ref().is_some_and(|it| it.is_ambiguous);
        let posterior = location.map_or(prediction, |it| it.posterior);
        self.set_state(&posterior, fit, matches!(motion, Motion::Inertial(..)) && !is_searched);
        let deskewer = posterior.path.deskewer(&self.body_from_lidar);
        let trusted = fit.is_some() || self.keyframes == 0;
        let is_keyframe = trusted && self.keyframe_is_due(&scan, fit, lidar_only);
        let keyframe_points = is_keyframe.then(|| self.add_keyframe(&scan, &deskewer, lidar_only));
        if is_keyframe && !lidar_only && !is_searched && self.keyframes > FIRST_KEYFRAMES {
            self.locator.aligner.calibrate_beams(&mut self.beams, &frame.scan, &deskewer);
        }
        Tracked { path: posterior.path, deskewer, keyframe_points, fit, lidar_only, trusted, is_ambiguous }
    }

    pub fn map(&mut self) -> &TiledMap {
        self.map.fresh()
    }

    fn motion_in<'a>(&mut self, frame: &'a Frame) -> Motion<'a> {
        if frame.imu.is_empty() {
            return Motion::ConstantVelocity(self.noise.constant_velocity());
        }
        if !frame.has_accel() {
            let angular = self.noise.inertial(&frame.imu, self.state.rate.norm()).angular;
            return Motion::GyroOnly(&frame.imu, Noise { angular, ..self.noise.constant_velocity() });
        }
        if !std::mem::replace(&mut self.knows_gravity, true) {
            let (force, _) = mean_reading(&frame.imu, frame.scan.start, frame.scan.end);
            self.state.find_gravity(&force);
            let prior = gravity_covariance(&self.state.gravity, FIRST_GRAVITY_DEVIATION);
            self.covariance.fixed_view_mut::<3, 3>(GRAVITY, GRAVITY).copy_from(&prior);
        }
        Motion::Inertial(&frame.imu, self.noise.inertial(&frame.imu, self.state.rate.norm()))
    }

    /// Predicts, then aligns, and gives the motion model that did it. If the scan does not fit where the IMU
    /// says, the IMU may be the one at fault.
    fn register<'a>(
        &mut self,
        scan: &ThinScan,
        motion: Motion<'a>,
    ) -> (Prediction, Option<Location>, Motion<'a>) {
        let has_imu = !matches!(motion, Motion::ConstantVelocity(_));
        self.locator.reopen_if_disputed(&mut self.covariance);
        if !has_imu {
            self.locator.skip_pause(&mut self.state, &mut self.covariance, scan.start);
        }
        let fallback = Motion::ConstantVelocity(self.noise.constant_velocity());
        let mut attempt = |motion| {
            let prediction = predict(&self.state, &self.covariance, motion, (scan.start, scan.end));
            let location = (self.keyframes > 0)
                .then(|| self.locator.locate(scan, self.map.fresh(), &prediction, &self.state));
            (prediction, location.flatten(), motion)
        };
        let first = attempt(motion);
        (first.1.is_none() && has_imu)
            .then(|| attempt(fallback))
            .filter(|second| second.1.is_some())
            .unwrap_or(first)
    }

    /// Takes on the new state, and learns from it the process noise, with the IMU and without.
    fn set_state(&mut self, posterior: &Prediction, fit: Option<Fit>, has_innovation: bool) {
        self.locator.accept(fit);
        if let Some(fit) = fit.filter(|_| has_innovation) {
            self.noise.update_from_innovation(fit.innovation, posterior.state.time.since(self.state.time));
        }
        self.noise.update_from_motion(&self.state, &posterior.state);
        (self.state, self.covariance) = (posterior.state.clone(), posterior.covariance);
    }

    fn keyframe_is_due(&self, scan: &ThinScan, fit: Option<Fit>, lidar_only: bool) -> bool {
        let rate = if lidar_only || fit.is_some_and(|fit| fit.is_nearly_degenerate()) {
            DENSE_KEYFRAME_RATE
        } else {
            1.0
        };
        let moved = self.last_keyframe.world_from_body.inv_mul(&self.state.world_from_body);
        let has_turned = moved.rotation.angle() * rate > KEYFRAME_TURN;
        let has_moved =
            has_turned || moved.translation.vector.norm() * rate > KEYFRAME_TRAVEL * scan.mean_range;
        let pause = KEYFRAME_PAUSES[usize::from(lidar_only || fit.is_some_and(|fit| fit.needs_detail()))];
        let has_paused = self.state.time.since(self.last_keyframe.time) > pause;
        let is_urgent = (lidar_only && has_turned) || moved.rotation.angle() > 2.0 * KEYFRAME_TURN;
        self.keyframes < FIRST_KEYFRAMES || is_urgent || (has_moved && has_paused)
    }

    fn add_keyframe(
        &mut self,
        scan: &ThinScan,
        deskewer: &Deskewer,
        lidar_only: bool,
    ) -> Arc<Vec<Vector3<f64>>> {
        if self.keyframes == 0 {
            // The first keyframe defines the world, so its pose has no error.
            self.covariance.fixed_rows_mut::<6>(ROTATION).fill(0.0);
            self.covariance.fixed_columns_mut::<6>(ROTATION).fill(0.0);
        }
        let mut cloud = Vec::with_capacity(scan.len());
        deskewer.place_scene(scan, |_, place| cloud.push(place));
        // Without the IMU nothing would show when the map is level again.
        if !lidar_only {
            let turn = (self.state.levelling() * LEVELLING_SHARE).cap_magnitude(MAX_LEVELLING);
            cloud.iter_mut().for_each(|point| *point += turn.cross(&(*point - deskewer.origin)));
        }
        let cloud = Arc::new(cloud);
        self.map.add_new_keyframe(deskewer.origin, cloud.clone());
        self.last_keyframe = self.state.clone();
        self.keyframes += 1;
        cloud
    }
}
