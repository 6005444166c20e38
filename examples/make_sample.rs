//! Makes the simulated sample in `datasets/`: `cargo run --example make_sample [FOLDER]`.

use std::path::PathBuf;

use bag_writer::{Compression, Container};
use sim::{Motion, Scene, Sim};
use tilio_sim as sim;
use tilio_sim::bag_writer;
use tilio_sim::sim_bag;

const SECONDS: f64 = 18.0;

fn main() -> std::io::Result<()> {
    let folder = PathBuf::from(std::env::args_os().nth(1).unwrap_or("datasets".into()));
    let mut sim = Sim::new(Scene::yard(1), Motion::hand_held(2.2).after_rest(0.5));
    sim.scene.add_mover([-11.0, -12.6, 0.0], [0.5, 0.5, 1.75], [1.3, 0.0, 0.0]);
    sim.imu_from_lidar = sim::pose([0.05, -0.02, 0.1], [0.0, 0.0, 90.0]);
    sim.lidar.columns = 232;
    sim.imu.rate = 100.0;

    std::fs::create_dir_all(&folder)?;
    let messages = sim_bag::messages(&sim, SECONDS);
    bag_writer::write(&folder.join("sample.bag"), Container::Ros1(Compression::Bz2), &messages);
    std::fs::write(folder.join("sample.tum"), sim_bag::truth(&sim, SECONDS))
}
