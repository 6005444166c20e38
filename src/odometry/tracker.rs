//! Registers one scan after another against the map that they build.

use std::sync::Arc;

use nalgebra::{Isometry3, Vector3};

use super::OdometryOptions;
use super::beams::BeamTilts;
use super::fit::Fit;
use super::frame::Frame;
use super::imu::mean_reading;
use super::matcher::{Match, ScanMatcher};
use super::noise::{Noise, NoiseModel};
use super::path::{Deskewer, SweepPath};
use super::predict::{Motion, Prediction, predict};
use super::prior::Prior;
use super::state::*;
use super::thin_scan::ThinScan;
use super::trust::Trust;
use super::wheels::{WheelModel, WheelUse};
use crate::local_map::{MapWorker, TiledMap};

/// A keyframe is due after moving this share of the scene's mean range, or turning this many radians.
const KEYFRAME_TRAVEL: f64 = 0.03;
const KEYFRAME_TURN: f64 = 0.25;
/// Keyframes come this many times as often near degeneracy, where a fresh map is all there is, and without an IMU.
/// There each one also hands its error on, so more would bend the map.
const DEGENERATE_KEYFRAME_RATE: f64 = 3.0;
const LIDAR_ONLY_KEYFRAME_RATE: f64 = 1.5;
/// A keyframe costs more than a match. So keyframes are this many seconds apart, unless the view has turned by twice
/// [`KEYFRAME_TURN`] or there is no IMU to follow a turn.
const KEYFRAME_PAUSE: f64 = 0.25;
const DETAILED_KEYFRAME_PAUSE: f64 = 0.15;
/// Each keyframe inherits the tilt of those before it, so a long map bends. It is turned back by this share of
/// the bend that gravity shows, and by at most this many radians: gravity shows a bend late, so more would overshoot.
const LEVELLING_SHARE: f64 = 0.25;
const MAX_LEVELLING: f64 = 1e-3;
/// A young map is sparse, so this many scans are keyframes even at rest.
const FIRST_KEYFRAMES: usize = 6;
/// A part of the IMU is left out of a scan that has this many times the inliers without it.
const CLEARLY_BETTER: f64 = 1.1;
/// An IMU that predicts the position this well needs no other system's guess, m.
const SURE_POSITION: f64 = 0.06;
/// A prediction with at most this deviation cannot have slid far, m.
const SHORT_STEP_DEVIATION: f64 = 0.15;
/// One sweep's mean specific force gives gravity to about this, m/s².
const FIRST_GRAVITY_DEVIATION: f64 = 2.0;

/// A prediction, and where the scan fits the map from there.
struct Attempt<'a> {
    motion: Motion<'a>,
    prediction: Prediction,
    found: Option<Match>,
    /// The prediction is another system's.
    is_guided: bool,
}

impl Attempt<'_> {
    fn inliers(&self) -> f64 {
        self.found.as_ref().map_or(0.0, |found| found.fit.inliers)
    }

    /// Whether the scan fits, and leaves no direction open.
    fn is_held(&self) -> bool {
        self.found.as_ref().is_some_and(|found| !found.fit.is_open())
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
    /// The scan's corrections are those of the accelerometer's prediction.
    pub used_accelerometer: bool,
    /// The scan fitted better without the IMU, or without a half of it.
    pub refutes_imu: bool,
    pub trusted: bool,
    /// How far away a search found another pose that fits about as well, m.
    pub spread: f64,
    pub wheels: WheelUse,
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
    pub matcher: ScanMatcher,
    pub trust: Trust,
    /// One for each source.
    wheels: Vec<WheelModel>,
    /// Where another system's frame lay at the last scan.
    world_from_prior: Option<Isometry3<f64>>,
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
            matcher: ScanMatcher::new(body_from_lidar),
            trust: Trust::default(),
            wheels: Vec::new(),
            world_from_prior: None,
            map: MapWorker::new(TiledMap::new(options.local_map)),
            keyframes: 0,
        }
    }

    /// The filter's step.
    pub fn track(&mut self, frame: &Frame) -> Tracked {
        let scan = self.beams.corrected(&frame.scan);
        let expected = self.motion_in(frame);
        let first = self.attempt(&scan, expected, frame.prior);
        let is_questioned = self.questions_imu(&first);
        let Attempt { motion, prediction, found, is_guided } =
            if is_questioned { self.best_of(&scan, first) } else { first };
        self.trust.gyro.add(expected.has_gyro() && !motion.has_gyro());
        self.trust.accelerometer.add(expected.has_accelerometer() && !motion.has_accelerometer());

        let fit = found.as_ref().map(|found| found.fit);
        let is_searched = found.as_ref().is_some_and(|found| found.is_searched);
        let spread = found.as_ref().map_or(0.0, |found| found.spread);
        let posterior = found.map_or(prediction, |found| found.posterior);
        let before = self.state.clone();
        self.set_state(&posterior, fit, motion.has_accelerometer() && !is_searched && !is_guided);
        let wheels = self.use_wheels(&frame.wheels, &before, fit);
        let world_from_lidar = posterior.path.middle() * self.body_from_lidar;
        self.world_from_prior = frame.prior.map(|prior| world_from_lidar * prior.pose.inverse());

        let deskewer = posterior.path.deskewer(&self.body_from_lidar);
        let trusted = fit.is_some() || self.keyframes == 0;
        let lidar_only = !motion.has_gyro();
        // Where a scan meets too little of the map, another system's step still tells where to go on with it.
        let is_keyframe = (trusted || is_guided) && self.keyframe_is_due(&scan, fit, lidar_only);
        let keyframe_points = is_keyframe.then(|| self.add_keyframe(&scan, &deskewer, lidar_only));
        // The aligner's residuals are those of its last attempt.
        if is_keyframe && !lidar_only && !is_searched && !is_questioned && self.keyframes > FIRST_KEYFRAMES {
            self.matcher.aligner.calibrate_beams(&mut self.beams, &frame.scan, &deskewer);
        }
        Tracked {
            path: posterior.path,
            deskewer,
            keyframe_points,
            fit,
            lidar_only,
            used_accelerometer: motion.has_accelerometer() && !is_guided,
            refutes_imu: (lidar_only && !frame.imu.is_empty())
                || (frame.has_accel && !motion.has_accelerometer()),
            trusted,
            spread,
            wheels,
        }
    }

    pub fn map(&mut self) -> &TiledMap {
        self.map.fresh()
    }

    /// The source of wheel samples that the scans have borne out best.
    pub fn best_wheels(&self) -> Option<usize> {
        (0..self.wheels.len())
            .rev()
            .max_by(|&a, &b| self.wheels[a].support.total_cmp(&self.wheels[b].support))
    }

    fn motion_in<'a>(&mut self, frame: &'a Frame) -> Motion<'a> {
        if frame.imu.is_empty() || !self.trust.gyro.is_trusted() {
            return Motion::ConstantVelocity(self.noise.constant_velocity());
        }
        let noise = self.noise.inertial(&frame.imu, self.state.rate.norm());
        if !frame.has_accel || !self.trust.accelerometer.is_trusted() {
            return Motion::GyroOnly(
                &frame.imu,
                Noise { angular: noise.angular, ..self.noise.constant_velocity() },
            );
        }
        if !std::mem::replace(&mut self.knows_gravity, true) {
            let (force, _) = mean_reading(&frame.imu, frame.scan.start, frame.scan.end);
            self.state.find_gravity(&force);
            let prior = gravity_covariance(&self.state.gravity, FIRST_GRAVITY_DEVIATION);
            self.covariance.fixed_view_mut::<3, 3>(GRAVITY, GRAVITY).copy_from(&prior);
        }
        Motion::Inertial(&frame.imu, noise)
    }

    /// Predicts, then aligns. Another system's guess is taken instead, unless that clearly fits worse.
    fn attempt<'a>(&mut self, scan: &ThinScan, motion: Motion<'a>, prior: Option<Prior>) -> Attempt<'a> {
        self.matcher.reopen_if_disputed(&mut self.covariance);
        let before_pause = (self.state.clone(), self.covariance);
        if !motion.has_gyro() {
            self.matcher.skip_pause(&mut self.state, &mut self.covariance, scan.start);
        }
        let prediction = predict(&self.state, &self.covariance, motion, (scan.start, scan.end));
        let is_unsure = !motion.has_gyro() || prediction.deviation().position > SURE_POSITION;
        let prior = prior.filter(|_| is_unsure && self.keyframes > 0 && self.trust.prior.is_trusted());
        let guided = prior.zip(self.world_from_prior).map(|(prior, world_from_prior)| {
            let (mut state, mut covariance) = before_pause;
            prior.advance((&mut state, &mut covariance), &world_from_prior, &self.body_from_lidar, scan);
            let prediction = predict(&state, &covariance, motion, (scan.start, scan.end));
            let found = self.matcher.near(scan, self.map.fresh(), &prediction);
            Attempt { motion, prediction, found, is_guided: true }
        });
        let found = if self.keyframes == 0 {
            None
        } else if guided.as_ref().is_some_and(|guided| !self.has_fallen(guided)) {
            self.matcher.near(scan, self.map.fresh(), &prediction)
        } else {
            self.matcher.find(scan, self.map.fresh(), &prediction, &self.state)
        };
        let own = Attempt { motion, prediction, found, is_guided: false };
        let Some(guided) = guided else { return own };
        // After a long step the ground alone fits best for standing still, so such a match refutes nothing.
        let is_held = own.is_held() && !self.has_fallen(&own);
        let is_credible = is_held || own.prediction.deviation().position < SHORT_STEP_DEVIATION;
        let is_refuted = is_credible && own.inliers() > CLEARLY_BETTER * guided.inliers();
        self.trust.prior.add(is_refuted);
        if is_refuted { own } else { guided }
    }

    fn has_fallen(&self, attempt: &Attempt) -> bool {
        attempt.found.as_ref().is_none_or(|found| self.matcher.has_fallen(&found.fit))
    }

    /// If the scan does not fit where the IMU says, the IMU may be the one at fault.
    fn questions_imu(&self, attempt: &Attempt) -> bool {
        let is_on_trial = self.trust.gyro.is_on_trial() || self.trust.accelerometer.is_on_trial();
        self.keyframes > 0 && attempt.motion.has_gyro() && (self.has_fallen(attempt) || is_on_trial)
    }

    /// Tries the scan without the accelerometer, and then without the gyro too.
    fn best_of<'a>(&mut self, scan: &ThinScan, first: Attempt<'a>) -> Attempt<'a> {
        let unaided = self.noise.constant_velocity();
        let mut others = Vec::new();
        if let Motion::Inertial(samples, Noise { angular, .. }) = first.motion {
            others.push((Motion::GyroOnly(samples, Noise { angular, ..unaided }), self.trust.accelerometer));
        }
        others.push((Motion::ConstantVelocity(unaided), self.trust.gyro));
        // A faulty accelerometer has misled the last scan or two as much as this one.
        let mut covariance = self.covariance;
        let misled = (first.prediction.state.velocity - self.state.velocity).norm_squared();
        add_variance(&mut covariance, VELOCITY, misled);
        add_variance(&mut covariance, POSITION, misled * scan.end.since(self.state.time).min(0.1).powi(2));

        let mut best = first;
        for (motion, trust) in others {
            let prediction = predict(&self.state, &covariance, motion, (scan.start, scan.end));
            let found = match best.found {
                None if !motion.has_gyro() => {
                    self.matcher.find(scan, self.map.fresh(), &prediction, &self.state)
                }
                _ => self.matcher.near(scan, self.map.fresh(), &prediction),
            };
            let other = Attempt { motion, prediction, found, is_guided: false };
            let margin = if trust.is_on_trial() { CLEARLY_BETTER.sqrt() } else { CLEARLY_BETTER };
            // Along an open direction a track without the IMU slides to wherever it fits best, so it refutes nothing.
            if other.is_held() && other.inliers() > margin * best.inliers() {
                best = other;
            }
        }
        best
    }

    /// Takes on the new state, and learns from it the process noise, with the IMU and without.
    fn set_state(&mut self, posterior: &Prediction, fit: Option<Fit>, has_innovation: bool) {
        self.matcher.accept(fit);
        if has_innovation && let Some(fit) = fit {
            self.noise.update_from_innovation(&fit, posterior.state.time.since(self.state.time));
        }
        self.noise.update_from_motion(&self.state, &posterior.state);
        self.state = posterior.state.clone();
        self.covariance = posterior.covariance;
    }

    /// Every source is learnt from, and the best one carries a direction that the scene leaves open.
    fn use_wheels(
        &mut self,
        velocities: &[Option<Vector3<f64>>],
        before: &State,
        fit: Option<Fit>,
    ) -> WheelUse {
        let sources = self.wheels.len().max(velocities.len());
        self.wheels.resize_with(sources, || WheelModel::new(&self.body_from_lidar.rotation));
        let Some(best) = self.best_wheels().filter(|_| self.keyframes > 0) else { return WheelUse::Idle };
        let open = match fit {
            Some(fit) => fit.is_open().then_some(fit.weakest),
            None => Some(self.state.velocity.try_normalize(1e-3).unwrap_or(self.matcher.weakest)),
        };
        let mut outcome = WheelUse::Idle;
        for (source, (model, &velocity)) in self.wheels.iter_mut().zip(velocities).enumerate() {
            if source == best {
                outcome = model.add(velocity, before, (&mut self.state, &mut self.covariance), open);
            } else if open.is_none() {
                model.add(velocity, before, (&mut self.state, &mut self.covariance), None);
            }
        }
        outcome
    }

    fn keyframe_is_due(&self, scan: &ThinScan, fit: Option<Fit>, lidar_only: bool) -> bool {
        let rate = if lidar_only {
            LIDAR_ONLY_KEYFRAME_RATE
        } else if fit.is_some_and(|fit| fit.is_scarce()) {
            DEGENERATE_KEYFRAME_RATE
        } else {
            1.0
        };
        let moved = self.last_keyframe.world_from_body.inv_mul(&self.state.world_from_body);
        let has_turned = moved.rotation.angle() * rate > KEYFRAME_TURN;
        let has_moved =
            has_turned || moved.translation.vector.norm() * rate > KEYFRAME_TRAVEL * scan.mean_range;
        let needs_detail = lidar_only || fit.is_some_and(|fit| fit.needs_detail());
        let pause = if needs_detail { DETAILED_KEYFRAME_PAUSE } else { KEYFRAME_PAUSE };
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
