//! Whole recordings: named ones for the manual's tables, and random ones over places, platforms, sensors and hazards.

use std::path::Path;

use fastrand::Rng;

use crate::bag_writer::{self, Compression, Container};
use crate::hazard::Hazard;
use crate::motion::Motion;
use crate::scene::{Scene, between};
use crate::sensors::{Imu, Lidar, START, Sim, pose};
use crate::sim_bag::IMU_TOPIC;

/// Each is a place with the platform that moves through it.
pub const SCENES: [&str; 8] = ["yard", "hall", "street", "motorway", "wood", "passage", "moor", "kennel"];
const LIDARS: [&str; 5] = ["16 beams", "32 wide beams", "64 beams", "dome", "narrow view"];
const IMUS: [&str; 5] = ["good IMU", "cheap IMU", "shaken IMU", "slow IMU", "no IMU"];
const RANDOM_SECONDS: f64 = 10.0;
const NAMED_SECONDS: f64 = 30.0;

pub struct Rig {
    pub description: String,
    pub sim: Sim,
    pub seconds: f64,
    pub has_imu: bool,
    hazard: Hazard,
    /// As `KEY=VALUE`.
    pub settings: Vec<String>,
}

impl Rig {
    /// One of [`SCENES`], with a spinning LiDAR of 32 beams and a good IMU.
    pub fn named(scene: &str) -> Self {
        let mut sim = place(scene, NAMED_SECONDS, &mut Rng::with_seed(1));
        sim.lidar = Lidar { columns: 1024, ..lidar("32 wide beams", sim.lidar) };
        let (description, seconds) = (scene.into(), NAMED_SECONDS);
        Self { description, sim, seconds, has_imu: true, hazard: Hazard::None, settings: Vec::new() }
    }

    pub fn random(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let (scene, lidar_name, imu_name) =
            (pick(&mut rng, &SCENES), pick(&mut rng, &LIDARS), pick(&mut rng, &IMUS));
        let mut sim = place(scene, RANDOM_SECONDS, &mut rng);
        let start = pick(&mut rng, &["from rest", "in motion"]);
        // No vehicle reaches its speed as fast as `after_rest` does.
        let start = if ["street", "motorway"].contains(&scene) { "in motion" } else { start };
        sim.motion = sim.motion.joined_at(between(&mut rng, (0.0, 4.0)));
        if start == "from rest" {
            sim.motion = sim.motion.after_rest(1.0);
        }
        sim.seed = seed;
        sim.lidar = lidar(lidar_name, sim.lidar);
        sim.imu = imu(imu_name, sim.imu, &mut rng);

        let hazard = pick(&mut rng, &Hazard::ALL);
        if hazard == Hazard::Escort {
            let [from, to] = [0.0, RANDOM_SECONDS].map(|t| sim.world_from_lidar(START.plus(t)).translation);
            let size = if sim.velocity(START)[0] > 6.0 { [9.0, 2.4, 3.2] } else { [0.5, 0.5, 1.8] };
            let velocity = [(to[0] - from[0]) / RANDOM_SECONDS, 0.0, 0.0];
            sim.scene.add_mover([from[0] - size[0] - 1.5, from[1] + 0.8 * size[1], 0.0], size, velocity);
        }
        let local_maps = [
            "",
            "",
            "",
            "local_map_radius=50 tile_size=2",
            "local_map_radius=40 tile_size=10",
            "matcher=ndt",
        ];
        let local_map = pick(&mut rng, &local_maps);
        Self {
            description: format!("{scene} {start}, {lidar_name}, {imu_name}, {hazard:?} {local_map}"),
            sim,
            seconds: RANDOM_SECONDS,
            has_imu: imu_name != "no IMU",
            hazard,
            settings: local_map.split_whitespace().map(String::from).collect(),
        }
    }

    pub fn write_bag(&self, path: &Path) {
        let mut messages = self.hazard.messages(&self.sim, self.seconds);
        messages.retain(|message| self.has_imu || message.topic != IMU_TOPIC);
        bag_writer::write(path, Container::Ros1(Compression::None), &messages);
    }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// The scene of this name, long enough for `seconds`, and the motion through it.
fn place(name: &str, seconds: f64, rng: &mut Rng) -> Sim {
    let (seed, pace) = (rng.u64(..), between(rng, (0.7, 1.3)));
    let length = |speed: f64| 1.3 * speed * (seconds + 5.0);
    let (scene, motion) = match name {
        "yard" => (Scene::yard(seed), Motion::hand_held(1.5 * pace)),
        "hall" => (Scene::hall(seed), Motion::hand_held(1.2 * pace)),
        "street" => (Scene::road(length(10.0), seed), Motion::weaving(10.0 * pace, 1.9, 1.2, 0.008, 1.1)),
        "motorway" => (Scene::road(length(24.0), seed), Motion::weaving(24.0 * pace, 1.9, 1.0, 0.004, 1.3)),
        "wood" => (Scene::wood(length(2.0), seed), Motion::weaving(2.0 * pace, 0.9, 0.8, 0.04, 0.9)),
        "passage" => {
            (Scene::passage(length(1.2), 6.0, seed), Motion::weaving(1.2 * pace, 0.6, 0.4, 0.003, 2.0))
        }
        "moor" => (Scene::moor(length(7.0), seed), Motion::weaving(7.0 * pace, 22.0, 5.0, 0.08, 0.3)),
        "kennel" => {
            (Scene::passage(length(0.9), 2.0, seed), Motion::weaving(0.9 * pace, 0.5, 0.5, 0.05, 2.2))
        }
        _ => panic!("there is no scene {name}"),
    };
    let mut sim = Sim::new(scene, motion);
    // A survey drone's LiDAR is pitched down.
    let pitch = if name == "moor" { 60.0 } else { 0.0 };
    sim.imu_from_lidar = pose(
        [0.05, -0.02, 0.1],
        [0.0, pitch, if name == "moor" { 0.0 } else { pick(rng, &[0.0, 0.0, 20.0]) }],
    );
    sim
}

fn lidar(name: &str, usual: Lidar) -> Lidar {
    match name {
        "16 beams" => {
            Lidar { columns: 900, elevation: (-15.0, 15.0), max_range: 100.0, range_noise: 0.02, ..usual }
        }
        "32 wide beams" => {
            Lidar { beams: 32, columns: 512, elevation: (-45.0, 45.0), max_range: 50.0, ..usual }
        }
        "64 beams" => Lidar { beams: 64, columns: 512, elevation: (-22.0, 22.0), max_range: 120.0, ..usual },
        "dome" => Lidar {
            beams: 40,
            columns: 500,
            elevation: (-7.0, 52.0),
            max_range: 50.0,
            range_noise: 0.02,
            ..usual
        },
        _ => Lidar {
            beams: 80,
            columns: 250,
            elevation: (-35.0, 35.0),
            field_of_view: 70.0,
            max_range: 150.0,
            ..usual
        },
    }
}

fn imu(name: &str, usual: Imu, rng: &mut Rng) -> Imu {
    let mut bias = |most: f64| [(); 3].map(|()| between(rng, (-most, most)));
    match name {
        "cheap IMU" => Imu {
            accel_noise: 0.1,
            gyro_noise: 0.008,
            accel_bias: bias(0.25),
            gyro_bias: bias(0.02),
            ..usual
        },
        "shaken IMU" => Imu { rate: 400.0, accel_noise: 1.5, gyro_noise: 0.04, ..usual },
        "slow IMU" => Imu { rate: 50.0, ..usual },
        _ => usual,
    }
}
