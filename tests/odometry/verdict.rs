//! Never wrong in silence.

use tilio::{Verdict, WarningCode};

use crate::pipeline::Pushed;
use crate::sim::{Motion, Scene, Sim, pose};
use crate::trial::{Trial, seconds, tilt_degrees, walk};

#[test]
fn a_broken_track_is_lost_and_says_when() {
    let mut trial = Trial::new(walk(), 5.0);
    let elsewhere = Sim::new(Scene::room([9.0, 7.0, 3.0]), Motion::drive(0.0));
    (20..50).for_each(|index| trial.scans[index] = elsewhere.scan(index));
    let odometry = trial.run().odometry;
    let lost = odometry.warnings().into_iter().find(|warning| warning.verdict == Verdict::Lost).unwrap();
    assert_eq!((odometry.verdict(), lost.code), (Verdict::Lost, WarningCode::TrackingLost));
    assert!(lost.spans.iter().all(|span| (1.99..3.0).contains(&seconds(span.0))), "{lost:?}");
}

#[test]
fn a_lift_is_named() {
    let mut sim = Sim::new(Scene::room([2.4, 2.2, 2.4]), Motion::drive(0.0));
    sim.lidar.elevation = (-50.0, 50.0);
    let mut trial = Trial::new(sim, 8.0);
    trial
        .imu
        .iter_mut()
        .filter(|it| (4.0..5.5).contains(&seconds(it.time)))
        .for_each(|it| it.accel[2] += 0.8);
    let odometry = trial.run().odometry;
    assert_eq!(odometry.verdict(), Verdict::Doubtful);
    assert!(odometry.warnings().iter().any(|warning| warning.message.contains("lift")));
}

#[test]
fn along_a_bare_tunnel_the_covariance_matches_the_error_and_the_run_is_doubtful() {
    let normalised_square = |seed: u64| {
        let mut sim = Sim::new(Scene::corridor(), Motion::drive(4.0).after_rest(2.0));
        sim.scene.add_box([-3.0, 1.0, 0.0], [1.0, 2.0, 3.0], 0.0);
        (sim.lidar.max_range, sim.lidar.columns, sim.seed) = (10.0, 180, seed);
        sim.imu.accel_noise = 0.1;
        let trial = Trial::new(sim, 16.0);
        let outcome = trial.run();
        assert_eq!(outcome.odometry.verdict(), Verdict::Doubtful);
        let (first, last) = (&outcome.estimates[0], &outcome.estimates[159]);
        trial.step_error(first, last).powi(2) / last.covariance[0][0]
    };
    let squares = Vec::from_iter((0..8).map(normalised_square));
    // It is 1 if the covariance is exact. Twice too large a deviation is safe; too small a one is not.
    let mean = squares.iter().sum::<f64>() / 8.0;
    assert!((0.1..2.5).contains(&mean), "{squares:?}");
}

#[test]
fn a_start_at_speed_in_a_bare_tunnel_is_not_good_and_one_in_a_yard_is() {
    for (scene, is_good) in [(Scene::corridor(), false), (Scene::yard(1), true)] {
        let mut sim = Sim::new(scene, Motion::new(|t| ([1.4 * t - 3.0, 0.0, 1.3], [0.0; 3])));
        sim.lidar.max_range = if is_good { 50.0 } else { 10.0 };
        let odometry = Trial::new(sim, 4.0).run().odometry;
        assert_eq!(odometry.verdict() == Verdict::Good, is_good);
        let says_so = odometry.warnings().iter().any(|it| it.message.contains("since the start"));
        assert_eq!(says_so, !is_good, "{:?}", odometry.warnings());
    }
}

#[test]
fn without_an_imu_a_track_that_stands_still_in_a_bare_tunnel_is_doubted() {
    let mut sim = Sim::new(Scene::corridor(), Motion::new(|t| ([1.4 * t - 3.0, 0.0, 1.3], [0.0; 3])));
    sim.lidar.max_range = 10.0;
    let odometry = Trial { imu: Vec::new(), ..Trial::new(sim, 7.0) }.run().odometry;
    assert_ne!(odometry.verdict(), Verdict::Good);
    let says_so = odometry.warnings().iter().any(|it| it.message.contains("since the start"));
    assert!(says_so, "{:?}", odometry.warnings());
}

#[test]
fn the_world_is_upright_at_rest_however_the_lidar_is_pitched() {
    for pitch in [0.0, 50.0, -70.0] {
        let mut sim = Sim::new(Scene::yard(1), Motion::hand_held(1.2).after_rest(3.0));
        sim.imu_from_lidar = pose([0.05, 0.0, 0.1], [0.0, pitch, 0.0]);
        let trial = Trial::new(sim, 2.5);
        let first = &Pushed::of(&trial).estimates[0];
        let tilt = tilt_degrees(&trial.sim, first.time, &first.world_from_lidar);
        assert!(tilt < 0.6, "pitched {pitch}°: {tilt}°");
    }
}
