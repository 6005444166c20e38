//! `output.remove_moving`, in whole runs.

use std::ops::ControlFlow;

use tilio::RunOptions;
use tilio::settings::CloudFormat;

use crate::bag_writer::{self, Compression, Container};
use crate::sim::{Motion, Scene, Sim};

/// The share of the moving points that is removed, and of the still ones.
fn shares_removed(sim: &Sim, seconds: f64) -> [f64; 2] {
    let folder = tempfile::tempdir().unwrap();
    let bag = folder.path().join("in.bag");
    bag_writer::write(&bag, Container::Ros1(Compression::None), &crate::sim_bag::messages(sim, seconds));
    let [before, after] = [false, true].map(|remove_moving| {
        let mut options = RunOptions::new(vec![bag.clone()], folder.path().join(remove_moving.to_string()));
        (options.settings.output.cloud, options.settings.output.remove_moving) =
            (CloudFormat::Ply, remove_moving);
        options.occupancy = remove_moving;
        tilio::run(&options, |_| ControlFlow::Continue(())).unwrap();
        let bytes = std::fs::read(options.out.join("cloud.ply")).unwrap();
        let body = &bytes[bytes.windows(11).position(|it| it == b"end_header\n").unwrap() + 11..];
        let intensities = body.as_chunks().0.iter().skip(3).step_by(4).map(|&it| f32::from_le_bytes(it));
        let moving = intensities.filter(|&it| it == Scene::MOVER_INTENSITY).count();
        [moving, body.len() / 16 - moving]
    });
    assert!(before[0] > 2000, "{before:?}");
    [0, 1].map(|kind| 1.0 - after[kind] as f64 / before[kind] as f64)
}

fn assert_removes_movers(sim: &Sim, seconds: f64) {
    let [moving, still] = shares_removed(sim, seconds);
    println!(
        "removed {:.1}% of the moving points, and {:.2}% of the still ones",
        100.0 * moving,
        100.0 * still
    );
    assert!(moving >= 0.9 && still < 0.01);
}

#[test]
fn people_are_removed_from_a_walk_and_the_yard_stays() {
    let mut sim = Sim::new(Scene::yard(1), Motion::hand_held(2.2).after_rest(0.5));
    sim.scene.add_mover([-11.0, -12.6, 0.0], [0.5, 0.5, 1.75], [1.3, 0.0, 0.0]);
    sim.scene.add_mover([4.0, -9.0, 0.0], [0.5, 0.5, 1.75], [0.0, 1.1, 0.0]);
    sim.lidar.columns = 900;
    assert_removes_movers(&sim, 12.0);
}

#[test]
fn traffic_is_removed_from_a_drive_and_the_street_stays() {
    let mut sim = Sim::new(Scene::road(100.0, 2), Motion::new(|t| ([8.0 * t, 0.0, 1.9], [0.0; 3])));
    sim.scene.add_mover([90.0, 2.8, 0.0], [4.4, 1.8, 1.5], [-11.0, 0.0, 0.0]);
    sim.scene.add_mover([-20.0, -2.8, 0.0], [4.4, 1.8, 1.5], [13.0, 0.0, 0.0]);
    sim.scene.add_mover([40.0, -8.0, 0.0], [0.5, 0.5, 1.75], [1.2, 0.0, 0.0]);
    (sim.lidar.beams, sim.lidar.columns) = (32, 720);
    assert_removes_movers(&sim, 10.0);
}
