//! Scan-to-map odometry from the local map alone: guess, align, and add a keyframe now and then.
//! The LiDAR here is simulated.

use sim::{Motion, Scene, Sim};
use tilio::settings::Matcher;
use tilio::{LocalMap, LocalMapOptions, Pose};
use tilio_sim as sim;

/// A keyframe is due after this many metres.
const KEYFRAME_DISTANCE: f64 = 0.5;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let robot = Sim::new(Scene::road(30.0, 1), Motion::drive(3.0).after_rest(0.5));
    let mut options = LocalMapOptions::default();
    options.matcher = Matcher::Ndt;
    let mut map = LocalMap::new(options)?;

    let (mut world_from_lidar, mut last_step) = (Pose::IDENTITY, Pose::IDENTITY);
    let mut world_from_keyframe = None;
    for scan in robot.scans(6.0) {
        let cloud: Vec<[f64; 3]> = scan.points().iter().map(|point| point.position.map(f64::from)).collect();
        if world_from_keyframe.is_some() {
            // The guess is that the last step repeats.
            let alignment = map.align(&cloud, &(world_from_lidar * last_step));
            if !alignment.converged {
                return Err(format!("the scan at {} does not fit: {alignment:?}", scan.stamp()).into());
            }
            last_step = world_from_lidar.inverse() * alignment.world_from_cloud;
            world_from_lidar = alignment.world_from_cloud;
        }
        let distance = |world_from_keyframe: Pose| {
            let [x, y, z] = (world_from_keyframe.inverse() * world_from_lidar).translation;
            x.hypot(y).hypot(z)
        };
        if world_from_keyframe.is_none_or(|pose| distance(pose) > KEYFRAME_DISTANCE) {
            map.add_new_keyframe(&world_from_lidar, &cloud);
            world_from_keyframe = Some(world_from_lidar);
        }
        println!("{}: at {:.3?}", scan.stamp(), world_from_lidar.translation);
    }
    println!("the local map has {} points", map.get_map().len());
    Ok(())
}
