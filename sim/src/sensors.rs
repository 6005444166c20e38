//! A LiDAR and an IMU on one rig, and what they measure.

use std::f64::consts::TAU;

use fastrand::Rng;
use nalgebra::{Isometry3, Quaternion, UnitQuaternion, Vector3};
use tilio::eval::{EvalOptions, Evaluation, Trajectory, evaluate};
use tilio::{ImuSample, Point, Pose, Scan, Timestamp};

use crate::motion::Motion;
use crate::scene::Scene;

/// When the first sweep begins.
pub const START: Timestamp = Timestamp::from_nanos(1_700_000_000_000_000_000);
const GRAVITY: f64 = 9.81;
/// Seconds. Rates are central differences of the motion over this step.
const STEP: f64 = 1e-3;

#[derive(Debug, Clone, Copy)]
pub struct Lidar {
    pub beams: usize,
    /// Firings in one turn. All beams of one fire together.
    pub columns: usize,
    /// The lowest and highest beam, degrees.
    pub elevation: (f64, f64),
    /// The degrees that a sweep covers, centred on x.
    pub field_of_view: f64,
    /// Turns a second.
    pub rate: f64,
    /// Metres.
    pub max_range: f64,
    /// Standard deviation, m.
    pub range_noise: f64,
}

#[derive(Debug, Clone, Copy)]
pub struct Imu {
    /// Samples a second.
    pub rate: f64,
    /// Standard deviation of one sample, m/s².
    pub accel_noise: f64,
    /// Standard deviation of one sample, rad/s.
    pub gyro_noise: f64,
    pub accel_bias: [f64; 3],
    pub gyro_bias: [f64; 3],
    /// Seconds that must be added to its stamps to put them on the LiDAR's clock.
    pub time_offset: f64,
}

/// A rig in a scene. Change its fields before asking for data.
pub struct Sim {
    pub scene: Scene,
    /// Of the IMU.
    pub motion: Motion,
    pub lidar: Lidar,
    pub imu: Imu,
    pub imu_from_lidar: Pose,
    /// Of the noise.
    pub seed: u64,
}

impl Sim {
    /// A 16-beam LiDAR at 10 Hz, mounted upright just above a 200 Hz MEMS IMU.
    pub fn new(scene: Scene, motion: Motion) -> Self {
        let lidar = Lidar {
            beams: 16,
            columns: 360,
            elevation: (-22.0, 18.0),
            field_of_view: 360.0,
            rate: 10.0,
            max_range: 80.0,
            range_noise: 0.01,
        };
        let imu = Imu {
            rate: 200.0,
            accel_noise: 0.03,
            gyro_noise: 0.003,
            accel_bias: [0.04, -0.03, 0.05],
            gyro_bias: [0.003, -0.002, 0.001],
            time_offset: 0.0,
        };
        Self { scene, motion, lidar, imu, imu_from_lidar: pose([0.05, -0.02, 0.1], [0.0; 3]), seed: 0 }
    }

    /// The sweep that begins `index` turns after [`START`], and is stamped then.
    pub fn scan(&self, index: usize) -> Scan {
        let Lidar { beams, columns, elevation: (low, high), field_of_view, rate, max_range, range_noise } =
            self.lidar;
        let mut rng = Rng::with_seed(Rng::with_seed(self.seed).u64(..) ^ index as u64);
        let began = index as f64 / rate;
        let elevation =
            |beam: usize| (low + (high - low) * beam as f64 / (beams - 1).max(1) as f64).to_radians();
        let elevations: Vec<(f64, f64)> = (0..beams).map(|beam| elevation(beam).sin_cos()).collect();
        let mut points = Vec::with_capacity(beams * columns);
        for column in 0..columns {
            let turned = column as f64 / columns as f64;
            let world_from_lidar = self.lidar_at(began + turned / rate);
            // Clockwise from behind, as most spinning LiDARs turn.
            let (sin, cos) = (TAU * (field_of_view / 360.0) * (0.5 - turned)).sin_cos();
            let (origin, ahead) = (world_from_lidar.translation.vector, Vector3::new(cos, sin, 0.0));
            let [world_ahead, world_up] = [ahead, Vector3::z()].map(|axis| world_from_lidar * axis);
            let slice = self.scene.slice(began + turned / rate, origin, world_ahead, world_up, max_range);
            for &(up, out) in &elevations {
                if let Some((range, intensity)) = slice.cast(world_ahead * out + world_up * up) {
                    let position =
                        (ahead * out + Vector3::z() * up) * (range + range_noise * gauss(&mut rng));
                    points.push(Point::new(position.cast().into(), (turned / rate) as f32, intensity));
                }
            }
        }
        Scan::new(START.plus(began), points)
    }

    /// The sweeps of the first `seconds`.
    pub fn scans(&self, seconds: f64) -> Vec<Scan> {
        (0..(seconds * self.lidar.rate).round() as usize).map(|index| self.scan(index)).collect()
    }

    /// IMU samples from just before [`START`] until just after `seconds`, so that they cover `scans(seconds)`.
    pub fn imu_samples(&self, seconds: f64) -> Vec<ImuSample> {
        let (imu, mut rng) = (self.imu, Rng::with_seed(!self.seed));
        let mut measure = |truth: Vector3<f64>, bias: [f64; 3], noise: f64| {
            std::array::from_fn(|axis| truth[axis] + bias[axis] + noise * gauss(&mut rng))
        };
        let sample = |index: i64| {
            let t = index as f64 / imu.rate;
            let [before, now, after] = [t - STEP, t, t + STEP].map(|t| self.motion.world_from_body(t));
            let [a, b, c] = [before, now, after].map(|pose| pose.translation.vector);
            let force =
                now.inverse_transform_vector(&((a - 2.0 * b + c) / (STEP * STEP) + GRAVITY * Vector3::z()));
            let turn_rate = before.inv_mul(&after).rotation.scaled_axis() / (2.0 * STEP);
            ImuSample::new(
                START.plus(t).plus(-imu.time_offset),
                measure(force, imu.accel_bias, imu.accel_noise),
                measure(turn_rate, imu.gyro_bias, imu.gyro_noise),
            )
        };
        (-1..=(seconds * imu.rate).ceil() as i64 + 1).map(sample).collect()
    }

    /// The LiDAR's true pose at `time` on its own clock.
    pub fn world_from_lidar(&self, time: Timestamp) -> Pose {
        to_pose(self.lidar_at(time.since(START)))
    }

    /// The true velocity of the LiDAR's origin, along the world's axes.
    pub fn velocity(&self, time: Timestamp) -> [f64; 3] {
        let [before, after] =
            [-STEP, STEP].map(|step| self.lidar_at(time.since(START) + step).translation.vector);
        ((after - before) / (2.0 * STEP)).into()
    }

    /// The errors of estimated LiDAR poses against the truth at their own times.
    pub fn errors(&self, estimated: impl IntoIterator<Item = (Timestamp, Pose)>) -> Evaluation {
        let estimated: Vec<_> = estimated.into_iter().collect();
        let truth = estimated.iter().map(|&(time, _)| (time, self.world_from_lidar(time))).collect();
        evaluate(&Trajectory::new(estimated), &Trajectory::new(truth), &EvalOptions::default())
            .expect("3 poses or more")
    }

    fn lidar_at(&self, t: f64) -> Isometry3<f64> {
        let rotation = UnitQuaternion::from_quaternion(Quaternion::from(self.imu_from_lidar.rotation));
        self.motion.world_from_body(t)
            * Isometry3::from_parts(self.imu_from_lidar.translation.into(), rotation)
    }
}

/// A pose from metres, and from roll, pitch and yaw in degrees.
pub fn pose(translation: [f64; 3], degrees: [f64; 3]) -> Pose {
    let [roll, pitch, yaw] = degrees.map(f64::to_radians);
    to_pose(Isometry3::from_parts(translation.into(), UnitQuaternion::from_euler_angles(roll, pitch, yaw)))
}

fn to_pose(isometry: Isometry3<f64>) -> Pose {
    Pose { translation: isometry.translation.vector.into(), rotation: isometry.rotation.coords.into() }
}

/// A standard normal number, by the Box-Muller transform.
fn gauss(rng: &mut Rng) -> f64 {
    (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (TAU * rng.f64()).cos()
}
