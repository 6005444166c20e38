//! Following the motion: starts, scenes, and losing and finding the track.

use nalgebra::{Matrix6, Vector3};
use tilio::settings::{Matcher, Settings, TileAssignment};
use tilio::{Odometry, Point, Scan, Verdict, WarningCode};

use crate::sim::{Motion, START, Scene, Sim, pose};
use crate::trial::{Outcome, Trial, distance, rotation, seconds, tilt_degrees, walk};

#[test]
fn every_matcher_follows_a_walk_with_either_tile_assignment() {
    let mut trial = Trial::new(walk(), 2.5);
    for matcher in [Matcher::Icp, Matcher::Ndt, Matcher::IcpKnn] {
        for assignment in [TileAssignment::Point, TileAssignment::Pose] {
            (trial.settings.matcher, trial.settings.tile_assignment) = (matcher, assignment);
            let outcome = trial.run();
            assert!(outcome.ate < 0.015, "{matcher:?}, {assignment:?}: {}", outcome.ate);
            assert_eq!((outcome.estimates.len(), outcome.warnings), (25, vec![]));
        }
    }
}

#[test]
fn a_banked_start_with_an_upside_down_lidar_gives_an_upright_world() {
    let mut sim = walk();
    sim.imu_from_lidar = pose([0.1, 0.0, -0.2], [180.0, 10.0, 90.0]);
    let trial = Trial::new(sim, 3.0);
    let outcome = trial.run();
    let first = &outcome.estimates[0];
    assert!(outcome.ate < 0.01, "{}", outcome.ate);
    assert!(tilt_degrees(&trial.sim, first.time, &first.world_from_lidar) < 1.5);
}

#[test]
fn the_first_pose_knows_its_speed_at_rest_and_at_motorway_speeds() {
    for speed in [0.0, 8.0, 27.0, -35.0] {
        let outcome = Trial::new(Sim::new(Scene::road(80.0, 2), Motion::drive(speed)), 1.5).run();
        assert!(
            distance(outcome.estimates[0].velocity, [speed, 0.0, 0.0]) < 0.4,
            "{:?}",
            outcome.estimates[0]
        );
        assert!(outcome.ate < 0.03, "{speed} m/s: {}", outcome.ate);
    }
}

#[test]
fn without_an_imu_a_hand_held_sweep_is_still_deskewed() {
    let mut trial = Trial::new(walk(), 5.0);
    trial.imu.clear();
    let outcome = trial.run();
    assert!(outcome.ate < 0.02, "{}", outcome.ate);
    assert!(outcome.estimates.iter().all(|estimate| estimate.lidar_only));
    assert_eq!(outcome.warnings, [WarningCode::ImuMissing]);
}

#[test]
fn in_a_smooth_corridor_the_imu_carries_the_position() {
    let mut sim = Sim::new(Scene::corridor(), Motion::drive(4.0).after_rest(2.0));
    sim.scene.add_box([-3.0, 1.0, 0.0], [1.0, 2.0, 3.0], 0.0);
    sim.lidar.max_range = 10.0;
    let trial = Trial::new(sim, 8.0);
    let outcome = trial.run();
    let (first, last) = (&outcome.estimates[0], &outcome.estimates[79]);
    // The last 16 m have nothing along them. Walls that held the pose back would lose all of that.
    assert!(trial.step_error(first, last) < 0.3, "{}", trial.step_error(first, last));
    assert!(last.covariance[0][0] > 100.0 * last.covariance[1][1], "{:?}", last.covariance);
    assert_eq!(outcome.warnings, [WarningCode::WeakGeometry]);
}

#[test]
fn lorries_that_keep_pace_do_not_drag_the_pose() {
    let mut scene = Scene::road(60.0, 3);
    scene.add_mover([10.0, 0.0, 0.0], [8.0, 2.5, 3.5], [10.0, 0.0, 0.0]);
    scene.add_mover([-3.0, 3.0, 0.0], [12.0, 2.5, 3.5], [10.5, 0.0, 0.0]);
    let outcome = Trial::new(Sim::new(scene, Motion::drive(10.0)), 4.0).run();
    assert!(outcome.ate < 0.05, "{}", outcome.ate);
}

/// Rails, this many poles off the road, and two lorries at 25 m/s.
fn motorway(poles: usize) -> Scene {
    let mut scene = Scene::default();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..poles {
        let side = if rng.bool() { 1.0 } else { -1.0 };
        scene.add_pole([200.0 * rng.f64() - 60.0, side * (14.0 + 25.0 * rng.f64())], 0.4, 8.0);
    }
    for side in [-6.0, 6.0] {
        scene.add_box([0.0, side, 0.0], [600.0, 0.2, 0.8], 0.0);
    }
    scene.add_mover([14.0, 0.0, 0.0], [8.0, 2.5, 3.5], [25.0, 0.0, 0.0]);
    scene.add_mover([-14.0, 3.0, 0.0], [12.0, 2.5, 3.5], [25.0, 0.0, 0.0]);
    scene
}

#[test]
fn without_an_imu_lorries_that_keep_pace_do_not_stop_a_start_at_speed() {
    let mut trial = Trial::new(Sim::new(motorway(60), Motion::drive(25.0)), 2.0);
    trial.imu.clear();
    let outcome = trial.run();
    // Standing still would be 14 m off.
    assert!(outcome.ate < 1.0, "{}", outcome.ate);
}

#[test]
fn lorries_that_outvote_the_scenery_do_not_stop_a_start_and_it_is_doubted() {
    for poles in [4, 10] {
        let Outcome { ate, odometry, .. } =
            Trial::new(Sim::new(motorway(poles), Motion::drive(25.0)), 2.0).run();
        // Standing still would be 14 m off.
        assert!(ate < 4.0, "{poles}: {ate}");
        assert_ne!(odometry.verdict(), Verdict::Good);
        assert!(odometry.warnings().iter().any(|warning| warning.message.contains("two speeds")));
    }
}

#[test]
fn trunks_that_are_passed_do_not_hold_the_rig_back() {
    let (mut scene, mut rng) = (Scene::default(), fastrand::Rng::with_seed(1));
    for _ in 0..400 {
        let side = if rng.bool() { 1.0 } else { -1.0 };
        scene.add_pole(
            [180.0 * rng.f64() - 50.0, side * (2.5 + 25.0 * rng.f64())],
            0.1 + 0.2 * rng.f64(),
            8.0,
        );
    }
    let trial = Trial::new(Sim::new(scene, Motion::drive(8.0)), 10.0);
    let estimates = trial.run().estimates;
    let error = trial.step_error(&estimates[0], &estimates[99]);
    assert!(error < 0.1, "{error}");
}

#[test]
fn beams_that_point_slightly_wrong_do_not_curl_the_road() {
    let mut trial = Trial::new(Sim::new(Scene::road(250.0, 4), Motion::drive(15.0)), 15.0);
    for scan in &mut trial.scans {
        let tilted = |point: &Point| {
            let [x, y, z] = point.position;
            let beam = ((z.atan2(x.hypot(y)).to_degrees() + 22.0) / 40.0 * 15.0).round();
            Point::new([x, y, z + 1.5e-3 * (2.4 * beam).sin() * x.hypot(y)], point.time, 0.0)
        };
        *scan = Scan::new(scan.stamp(), scan.points().iter().map(tilted).collect());
    }
    let outcome = trial.run();
    assert!(outcome.ate < 0.05, "{}", outcome.ate);
}

#[test]
fn gravity_keeps_a_long_road_level_when_every_scan_is_bent() {
    let mut sim = Sim::new(Scene::road(650.0, 4), Motion::drive(20.0));
    sim.lidar.columns = 180;
    let mut trial = Trial::new(sim, 30.0);
    for scan in &mut trial.scans {
        let bent = |point: &Point| {
            let [x, y, z] = point.position;
            Point::new([x, y, z + 4e-5 * x * x], point.time, 0.0)
        };
        *scan = Scan::new(scan.stamp(), scan.points().iter().map(bent).collect());
    }
    let estimates = trial.run().estimates;
    let turned =
        rotation(&estimates[0].world_from_lidar).angle_to(&rotation(&estimates[299].world_from_lidar));
    assert!(turned.to_degrees() < 1.1, "{}", turned.to_degrees());
}

#[test]
fn the_world_is_upright_after_a_start_at_rest_or_pulling_away() {
    // Taken for gravity, 2 m/s² would tilt it by 11.5°.
    for (acceleration, degrees) in [(0.0, 0.4), (2.0, 3.0)] {
        let motion = Motion::new(move |t| ([acceleration * t * t / 2.0, 0.0, 1.5], [0.1, -0.2, 0.0]));
        let trial = Trial::new(Sim::new(Scene::road(60.0, 2), motion), 2.0);
        let first = &trial.run().estimates[0];
        let tilt = tilt_degrees(&trial.sim, first.time, &first.world_from_lidar);
        assert!(tilt < degrees, "{acceleration} m/s²: {tilt}°");
    }
}

#[test]
fn another_scene_is_reported_kept_out_of_the_map_and_then_followed() {
    let mut trial = Trial::new(walk(), 5.0);
    let elsewhere = Sim::new(
        Scene::hall(7),
        Motion::new(|t| {
            let pose = Motion::hand_held(1.2).world_from_body(t);
            let (roll, pitch, yaw) = pose.rotation.euler_angles();
            let turn = nalgebra::Rotation3::from_euler_angles(0.0, 0.0, 0.7);
            ((turn * pose.translation.vector + Vector3::z()).into(), [roll, pitch, yaw + 0.7])
        }),
    );
    (20..50).for_each(|index| trial.scans[index] = elsewhere.scan(index));
    let outcome = trial.run();
    assert!(outcome.warnings.contains(&WarningCode::TrackingLost), "{:?}", outcome.warnings);
    assert!(!outcome.estimates[20].trusted && !outcome.estimates[20].keyframe);
    assert!(outcome.estimates[30..].iter().all(|estimate| estimate.trusted));
    assert!(trial.ate(&outcome.estimates[30..]) < 0.015);
    assert!(outcome.ate < 0.1, "the IMU bridges the loss: {}", outcome.ate);
}

#[test]
fn a_gap_in_the_scans_and_empty_scans_are_bridged_and_reported() {
    let mut trial = Trial::new(walk(), 5.0);
    trial.scans[40] = Scan::new(trial.scans[40].stamp(), Vec::new());
    trial.scans.drain(15..30);
    let outcome = trial.run();
    assert!(outcome.ate < 0.01, "{}", outcome.ate);
    assert_eq!(outcome.warnings, [WarningCode::LidarGap, WarningCode::EmptyScan]);
}

#[test]
fn velocity_rate_bias_and_covariance_are_those_of_the_motion() {
    let trial = Trial::new(walk(), 5.0);
    let last = trial.run().estimates.pop().unwrap();
    let truth = |shift: f64| rotation(&trial.sim.world_from_lidar(last.time.plus(shift)));
    let velocity = truth(0.0) / rotation(&last.world_from_lidar) * Vector3::from(last.velocity);
    assert!(distance(velocity.into(), trial.sim.velocity(last.time)) < 0.03);
    let rate = (truth(-0.001).inverse() * truth(0.001)).scaled_axis() / 0.002;
    assert!(distance(last.angular_velocity, rate.into()) < 0.03);
    assert!(distance(last.gyro_bias, trial.sim.imu.gyro_bias) < 1e-3, "{:?}", last.gyro_bias);
    let variances = Matrix6::from(last.covariance).symmetric_eigenvalues();
    assert!(variances.min() > 0.0 && variances.max() < 1e-4, "{variances}");
}

#[test]
fn poses_between_scans_follow_the_imu() {
    let trial = Trial::new(walk(), 2.0);
    let mut odometry = Odometry::new(&trial.settings).unwrap();
    assert_eq!(odometry.pose_at(START), None);
    trial.scans[..17].iter().for_each(|scan| odometry.push_scan(scan.clone()));
    trial.imu.iter().for_each(|sample| odometry.push_imu(*sample));
    let last = std::iter::from_fn(|| odometry.pop()).last().unwrap().estimate;
    for sample in trial.imu.iter().filter(|sample| (1.7..1.9).contains(&seconds(sample.time))) {
        let step = last.world_from_lidar.inverse() * odometry.pose_at(sample.time).unwrap();
        let truth = trial.sim.world_from_lidar(last.time).inverse() * trial.sim.world_from_lidar(sample.time);
        assert!(distance(step.translation, truth.translation) < 0.01);
        assert!(rotation(&step).angle_to(&rotation(&truth)) < 2e-3);
    }
}

#[test]
fn the_world_cloud_lies_on_the_true_ground() {
    let trial = Trial::new(walk(), 2.0);
    let mut odometry = Odometry::new(&trial.settings).unwrap();
    trial.scans.iter().for_each(|scan| odometry.push_scan(scan.clone()));
    trial.imu.iter().for_each(|sample| odometry.push_imu(*sample));
    let last = std::iter::from_fn(|| odometry.pop()).last().unwrap();
    let true_from_world =
        trial.sim.world_from_lidar(last.estimate.time) * last.estimate.world_from_lidar.inverse();
    let heights: Vec<f64> =
        last.world_cloud().points.iter().map(|point| true_from_world.transform(*point)[2]).collect();
    assert!(heights.iter().all(|&height| height > -0.04));
    assert!(heights.iter().filter(|height| height.abs() < 0.02).count() > heights.len() / 4);
}

#[test]
fn runs_that_fill_the_thread_pool_finish_with_the_same_poses() {
    use rayon::prelude::*;
    let ates: Vec<f64> = (0..2 * rayon::current_num_threads())
        .into_par_iter()
        .map(|_| Trial::new(walk(), 1.0).run().ate)
        .collect();
    assert!(ates.iter().all(|&ate| ate == ates[0] && ate < 0.01), "{ates:?}");
}

#[test]
fn nonsense_gives_finite_poses_and_no_panic() {
    for seed in 0..12 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut odometry = Odometry::new(&Settings::default()).unwrap();
        let [scale, step] = [[0.0, 1.0, 50.0, 1e30][rng.usize(..4)], [1e-9, 0.1, 4.0][rng.usize(..3)]];
        for index in 0..20 {
            let mut any = || (rng.f64() - 0.5) * scale;
            let time = START.plus(f64::from(index) * step);
            odometry.push_imu(tilio::ImuSample::new(time, [any(), any(), any()], [any(), any(), any()]));
            let points = (0..500)
                .map(|_| Point::new([any() as f32, any() as f32, any() as f32], any() as f32 / 500.0, 0.0));
            odometry.push_scan(Scan::new(time, points.collect()));
        }
        odometry.finish();
        while let Some(registration) = odometry.pop() {
            let pose = registration.estimate.world_from_lidar;
            assert!(pose.translation.iter().chain(&pose.rotation).all(|x| x.is_finite()), "seed {seed}");
        }
    }
}
