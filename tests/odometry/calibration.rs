//! Finding the clock offset and the mounting.

use tilio::settings::Settings;
use tilio::{Calibration, Pose, WarningCode, calibrate};

use crate::sim::{Motion, Scene, Sim, pose};
use crate::trial::{distance, rotation, walk};

fn calibrated(sim: &Sim, settings: &Settings) -> Calibration {
    calibrate(settings, sim.scans(8.0), sim.imu_samples(8.0)).unwrap()
}

fn message(calibration: &Calibration, code: WarningCode) -> String {
    calibration.warnings().into_iter().find(|warning| warning.code == code).unwrap().message
}

fn degrees_between(a: &Pose, b: &Pose) -> f64 {
    rotation(a).angle_to(&rotation(b)).to_degrees()
}

#[test]
fn random_mountings_and_offsets_are_found_together() {
    let mut rng = fastrand::Rng::with_seed(5);
    for offset in [0.006, -0.043, 0.31, -2.5, 37.0, 1.7e9 - 1622.0] {
        let mut sim = walk();
        let mut any = |size: f64| (2.0 * rng.f64() - 1.0) * size;
        sim.imu_from_lidar = pose(
            [any(0.3), any(0.3), any(0.3)],
            [180.0 * any(1.0).round() + any(25.0), any(25.0), any(180.0)],
        );
        sim.imu.time_offset = offset;
        let found = calibrated(&sim, &Settings::default());
        assert!((found.imu_time_offset - offset).abs() < 0.002, "{offset}: {found:?}");
        assert!(degrees_between(&found.lidar_in_imu, &sim.imu_from_lidar) < 0.5, "{offset}: {found:?}");
        assert!(
            distance(found.lidar_in_imu.translation, sim.imu_from_lidar.translation) < 0.04,
            "{offset}: {found:?}"
        );
    }
}

#[test]
fn a_straight_drive_invents_nothing_and_says_what_would_help() {
    let mut sim = Sim::new(Scene::road(100.0, 1), Motion::drive(10.0));
    (sim.imu_from_lidar, sim.imu.time_offset) = (pose([0.5, 0.0, 0.3], [0.0, 0.0, 40.0]), 0.03);
    let found = calibrated(&sim, &Settings::default());
    assert_eq!((found.lidar_in_imu, found.imu_time_offset, found.imu_is_usable), (Pose::IDENTITY, 0.0, true));
    assert!(message(&found, WarningCode::Extrinsic).contains("about two axes"));
}

#[test]
fn turning_about_one_axis_leaves_that_axis_at_the_prior() {
    let weave = |t: f64| ([3.0 * t, 0.0, 1.5], [0.0, 0.0, 0.5 * (1.3 * t).sin()]);
    let mut sim = Sim::new(Scene::road(30.0, 1), Motion::new(weave));
    sim.imu_from_lidar = pose([0.0, 0.0, 0.4], [10.0, 0.0, 30.0]);
    let found = calibrated(&sim, &Settings::default());
    assert!(degrees_between(&found.lidar_in_imu, &pose([0.0; 3], [10.0, 0.0, 0.0])) < 0.5, "{found:?}");
    assert!(found.lidar_in_imu.translation[2].abs() < 0.01, "{found:?}");
    assert!(message(&found, WarningCode::Extrinsic).contains("on the IMU's z,"));
}

#[test]
fn circling_on_a_level_floor_gives_the_true_lever_arm() {
    let circle = |t: f64| {
        let yaw = 0.8 * t - (0.8 * t).sin();
        ([1.5 * yaw.sin(), 1.5 * (1.0 - yaw.cos()), 1.5], [0.0, 0.0, yaw])
    };
    for seed in 1..4 {
        let mut sim = Sim::new(Scene::yard(1), Motion::new(circle));
        (sim.imu_from_lidar, sim.seed) = (pose([0.2, -0.1, 0.0], [0.0; 3]), seed);
        let found = calibrated(&sim, &Settings::default());
        assert!(distance(found.lidar_in_imu.translation, sim.imu_from_lidar.translation) < 0.05, "{found:?}");
    }
}

#[test]
fn settings_are_kept_and_what_fits_is_shown() {
    let (mut sim, mut settings) = (walk(), Settings::default());
    sim.imu.time_offset = 0.08;
    let wrong = pose([0.05, -0.02, 0.1], [0.0, 0.0, 90.0]);
    (settings.lidar_in_imu.translation, settings.lidar_in_imu.rotation) =
        (Some(wrong.translation), Some(wrong.rotation));
    settings.imu_time_offset = Some(0.01);
    let found = calibrated(&sim, &settings);
    assert_eq!((found.lidar_in_imu, found.imu_time_offset), (wrong, 0.01));
    assert!(message(&found, WarningCode::ClockOffset).contains("the data fits 0.0"));
    assert!(message(&found, WarningCode::Extrinsic).contains("was kept, but the data fits"));
}

#[test]
fn an_imu_that_fits_no_mounting_is_left_out() {
    let sim = walk();
    let mut mirrored = sim.imu_samples(8.0);
    mirrored.iter_mut().for_each(|sample| sample.gyro.swap(0, 1));
    let found = calibrate(&Settings::default(), sim.scans(8.0), mirrored).unwrap();
    let mut settings = Settings::default();
    found.apply(&mut settings);
    assert_eq!(settings.imu_topic.as_deref(), Some("none"));
    assert!(message(&found, WarningCode::ImuMissing).contains("left-handed"));
}
