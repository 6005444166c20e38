//! A seeded simulator of a LiDAR and an IMU on one rig, for tilio's tests, benches and examples. It is not published.
//!
//! ```
//! use tilio_sim::{Motion, Scene, Sim};
//!
//! let mut sim = Sim::new(Scene::yard(1), Motion::hand_held(1.2));
//! sim.imu.rate = 10.0;
//! let (scans, samples) = (sim.scans(0.3), sim.imu_samples(0.3));
//! let truth = sim.world_from_lidar(scans[0].end());
//! ```

pub mod attempt;
pub mod bag_writer;
mod hazard;
mod motion;
pub mod registered;
pub mod rig;
mod scene;
mod sensors;
pub mod sim_bag;

pub use motion::Motion;
pub use scene::Scene;
pub use sensors::{Imu, Lidar, START, Sim, pose};
