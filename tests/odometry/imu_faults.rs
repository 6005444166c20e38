//! IMUs as they really are.

use nalgebra::Vector3;
use tilio::WarningCode::{self, BadStamp, ImuGap, ImuNoGravity, ImuUnits};

use crate::sim::START;
use crate::trial::{Trial, rotation, seconds, walk};

fn assert_follows(trial: &Trial, limit: f64, warnings: &[WarningCode]) {
    let outcome = trial.run();
    assert!(outcome.ate < limit, "{}", outcome.ate);
    assert_eq!((outcome.estimates.len(), &outcome.warnings[..]), (trial.scans.len(), warnings));
}

#[test]
fn any_rate_from_10_hz_to_1_khz_works() {
    for rate in [10.0, 50.0, 1000.0] {
        let mut sim = walk();
        sim.imu.rate = rate;
        assert_follows(&Trial::new(sim, 3.0), 0.015, &[]);
    }
}

#[test]
fn a_hole_is_lidar_only_and_the_imu_resumes_without_a_jump() {
    for hole in [-1.0..1.5, 1.5..3.0, 3.0..9.0] {
        let mut trial = Trial::new(walk(), 4.5);
        trial.imu.retain(|sample| !hole.contains(&seconds(sample.time)));
        let outcome = trial.run();
        assert_eq!(outcome.warnings, [ImuGap]);
        let lidar_only = outcome.estimates.iter().filter(|estimate| estimate.lidar_only).count();
        assert!((14..=17).contains(&lidar_only), "{lidar_only}");
        for pair in outcome.estimates.windows(2) {
            assert!(trial.step_error(&pair[0], &pair[1]) < 0.04, "{hole:?} at {}", seconds(pair[1].time));
        }
    }
}

#[test]
fn gravity_that_was_removed_is_noticed() {
    let mut trial = Trial::new(walk(), 3.0);
    for sample in &mut trial.imu {
        let gravity = rotation(&trial.sim.world_from_lidar(sample.time)).inverse() * Vector3::z() * 9.81;
        sample.accel = (Vector3::from(sample.accel) - gravity).into();
    }
    assert_follows(&trial, 0.01, &[ImuNoGravity]);
}

#[test]
fn a_saturated_gyro_hands_over_to_the_lidar() {
    let mut trial = Trial::new(walk(), 4.0);
    for sample in trial.imu.iter_mut().filter(|sample| seconds(sample.time) > 1.0) {
        sample.gyro = sample.gyro.map(|rate| rate.clamp(-0.6, 0.6));
    }
    assert_follows(&trial, 0.02, &[ImuUnits]);
}

#[test]
fn a_frozen_imu_hands_over_to_the_lidar() {
    let mut trial = Trial::new(walk(), 4.5);
    let last = trial.imu[400];
    trial.imu[400..700].iter_mut().for_each(|sample| (sample.accel, sample.gyro) = (last.accel, last.gyro));
    assert_follows(&trial, 0.02, &[ImuUnits]);
}

#[test]
fn vibration_and_large_biases_are_learnt() {
    let mut sim = walk();
    (sim.imu.accel_noise, sim.imu.gyro_noise) = (1.0, 0.05);
    (sim.imu.accel_bias, sim.imu.gyro_bias) = ([0.3, -0.2, 0.4], [0.03, -0.02, 0.02]);
    assert_follows(&Trial::new(sim, 3.0), 0.02, &[]);
}

#[test]
fn nan_repeated_and_wild_samples_cost_only_themselves() {
    let mut trial = Trial::new(walk(), 3.0);
    trial.imu[100].accel[1] = f64::NAN;
    trial.imu[200].time = START.plus(3600.0);
    trial.imu[300].time = START.plus(-100.0);
    trial.imu = trial.imu.iter().flat_map(|&sample| [sample; 2]).collect();
    assert_follows(&trial, 0.005, &[ImuUnits, BadStamp]);
}

#[test]
fn samples_stamped_in_clumps_on_arrival_are_spread_again() {
    let mut trial = Trial::new(walk(), 3.0);
    for clump in trial.imu.chunks_mut(5) {
        let arrival = clump[clump.len() - 1].time;
        clump
            .iter_mut()
            .zip(0..)
            .for_each(|(sample, place)| sample.time = arrival.plus(f64::from(place) * 1e-5));
    }
    assert_follows(&trial, 0.005, &[BadStamp]);
}
