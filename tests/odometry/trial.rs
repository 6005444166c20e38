//! Runs the odometry on simulated data that a test may first spoil.

use nalgebra::{Quaternion, UnitQuaternion, Vector3};
use tilio::settings::Settings;
use tilio::{Estimate, ImuSample, Odometry, Point, Pose, Scan, Timestamp, WarningCode};

use crate::sim::{Motion, START, Scene, Sim};

pub fn walk() -> Sim {
    Sim::new(Scene::yard(1), Motion::hand_held(1.2))
}

pub fn seconds(time: Timestamp) -> f64 {
    time.since(START)
}

pub fn rotation(pose: &Pose) -> UnitQuaternion<f64> {
    UnitQuaternion::from_quaternion(Quaternion::from(pose.rotation))
}

pub fn distance(a: [f64; 3], b: [f64; 3]) -> f64 {
    (Vector3::from(a) - Vector3::from(b)).norm()
}

pub struct Trial {
    pub sim: Sim,
    pub settings: Settings,
    pub scans: Vec<Scan>,
    pub imu: Vec<ImuSample>,
}

pub struct Outcome {
    pub odometry: Odometry,
    pub estimates: Vec<Estimate>,
    pub warnings: Vec<WarningCode>,
    pub ate: f64,
}

impl Trial {
    pub fn new(sim: Sim, seconds: f64) -> Self {
        let mut settings = Settings::default();
        settings.lidar_in_imu.translation = Some(sim.imu_from_lidar.translation);
        settings.lidar_in_imu.rotation = Some(sim.imu_from_lidar.rotation);
        Self { scans: sim.scans(seconds), imu: sim.imu_samples(seconds), settings, sim }
    }

    pub fn run(&self) -> Outcome {
        let mut odometry = Odometry::new(&self.settings).unwrap();
        self.imu.iter().for_each(|sample| odometry.push_imu(*sample));
        self.scans.iter().for_each(|scan| odometry.push_scan(scan.clone()));
        odometry.finish();
        let estimates: Vec<_> = std::iter::from_fn(|| odometry.pop()).map(|it| it.estimate).collect();
        let warnings = odometry.warnings().iter().map(|warning| warning.code).collect();
        Outcome { ate: self.ate(&estimates), odometry, estimates, warnings }
    }

    pub fn ate(&self, estimates: &[Estimate]) -> f64 {
        self.sim.errors(estimates.iter().map(|it| (it.time, it.world_from_lidar))).ate.rmse
    }

    /// How far the motion between two estimates is from the true one, m.
    pub fn step_error(&self, from: &Estimate, to: &Estimate) -> f64 {
        let truth = self.sim.world_from_lidar(from.time).inverse() * self.sim.world_from_lidar(to.time);
        distance((from.world_from_lidar.inverse() * to.world_from_lidar).translation, truth.translation)
    }
}

/// The angle between the world's z as `pose` has it at `time`, and the true up.
pub fn tilt_degrees(sim: &Sim, time: Timestamp, pose: &Pose) -> f64 {
    let true_from_estimated = rotation(&sim.world_from_lidar(time)) / rotation(pose);
    (true_from_estimated * Vector3::z()).angle(&Vector3::z()).to_degrees()
}

/// `scan`, with each point put where `place` says.
pub fn moved(scan: &Scan, place: impl Fn([f32; 3]) -> [f32; 3]) -> Scan {
    let points = scan.points().iter().map(|it| Point::new(place(it.position), it.time, it.intensity));
    Scan::new(scan.stamp(), points.collect())
}

/// What the LiDAR sees under a cover of this `radius`.
pub fn covered(scan: &Scan, radius: f32) -> Scan {
    moved(scan, |point| (Vector3::from(point).normalize() * radius).into())
}
