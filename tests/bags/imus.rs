//! IMU samples come out in SI units, whatever went in.

use approx::assert_relative_eq;
use tilio::WarningCode::{ImuMissing, ImuNoGravity, ImuUnits};
use tilio::settings::{AccelUnit, GyroUnit, Settings};

use crate::bag_writer::{Body, Message, Wire};
use crate::fixture::*;

fn bag(reading: impl Fn(f64) -> ([f64; 3], [f64; 3])) -> Bag {
    Bag::new(&merged([velodyne_scans(3), samples(1000, reading)]))
}

fn scaled((accel, gyro): ([f64; 3], [f64; 3]), by: (f64, f64)) -> ([f64; 3], [f64; 3]) {
    (accel.map(|value| value * by.0), gyro.map(|value| value * by.1))
}

#[test]
fn g_and_degrees_are_converted_even_after_a_long_rest() {
    let motion = |time| if time < 6.0 { ([0.0, 0.0, G], [0.001; 3]) } else { swaying(time) };
    for by in [(1.0 / G, 1.0), (-1.0 / G, 1.0), (1.0, 1f64.to_degrees()), (1.0 / G, 1f64.to_degrees())] {
        let bag = bag(|time| scaled(motion(time), by));
        let (sample, (accel, gyro)) = (bag.samples()[700], scaled(motion(7.0), (by.0.signum(), 1.0)));
        assert_relative_eq!(sample.accel[..], accel[..], epsilon = 1e-12);
        assert_relative_eq!(sample.gyro[..], gyro[..], epsilon = 1e-12);
        assert_eq!(bag.warnings(), [ImuUnits]);
    }
}

#[test]
fn fast_swings_and_spikes_are_not_taken_for_degrees() {
    let wild = |time: f64| scaled(swaying(time), (1.0, if time % 1.0 < 0.02 { 100.0 } else { 6.0 }));
    assert_eq!(bag(wild).open().findings().gyro_unit, GyroUnit::Rad);
}

#[test]
fn removed_gravity_is_not_taken_for_g() {
    for size in [0.02, 1.0] {
        let bag = bag(|time| ([(7.0 * time).sin(), 0.1, (11.0 * time).cos()].map(|it| it * size), [0.1; 3]));
        assert_eq!((bag.open().findings().accel_unit, bag.warnings()), (AccelUnit::Mps2, vec![ImuNoGravity]));
    }
}

#[test]
fn settings_overrule_the_guess() {
    let sample = bag(swaying).with("imu_accel_unit: g\nimu_gyro_unit: deg").samples()[0];
    assert_eq!((sample.accel[1], sample.gyro[0]), (0.3 * G, 0.1f64.to_radians()));
    let in_g = bag(|time| scaled(swaying(time), (1.0 / G, 1.0)));
    let reopened = in_g.open().reopen(&Settings::from_yaml("imu_accel_unit: mps2").unwrap()).unwrap();
    assert_eq!(reopened.findings().accel_unit, AccelUnit::Mps2);
}

#[test]
fn g_is_normal_for_livox() {
    let clouds = scans(3, 0, |_| {
        Body::Livox(sweep().iter().map(|it| ((it.time * 1e9) as u32, it.position, 1)).collect())
    });
    let bag = Bag::new(&merged([clouds, samples(40, |time| scaled(swaying(time), (1.0 / G, 1.0)))]));
    assert_eq!((bag.open().findings().accel_unit, bag.warnings()), (AccelUnit::G, vec![]));
}

#[test]
fn nan_samples_are_passed_on_and_do_not_spoil_the_guess() {
    let bag =
        bag(
            |time| {
                if time < 3.0 {
                    ([f64::NAN; 3], [f64::NAN; 3])
                } else {
                    scaled(swaying(time), (1.0 / G, 1.0))
                }
            },
        );
    assert_eq!((bag.open().findings().accel_unit, bag.samples().len()), (AccelUnit::G, 1000));
}

#[test]
fn an_imu_of_zeros_is_no_imu() {
    let bag = bag(|_| ([0.0; 3], [0.0; 3]));
    assert!(bag.open().imu().is_none());
    assert_eq!(bag.inspect().warnings[0].code, ImuMissing);
}

#[test]
fn the_rate_is_seen_through_clumped_stamps() {
    let clump = |stamp: i64| stamp / 40_000_000 * 40_000_000 + stamp % 40_000_000 / 1000;
    let clumped = edited(samples(200, swaying), |message| message.stamp = clump(message.stamp));
    let found = Bag::new(&merged([velodyne_scans(3), clumped])).open().findings().clone();
    assert_relative_eq!(found.imu.unwrap().period, 0.01, max_relative = 0.01);
}

#[test]
fn a_part_that_is_marked_absent_is_left_out_whatever_it_holds() {
    let marked = |message: &mut Message| {
        let mut bytes = message.serialize(Wire::Ros1);
        let covariance = bytes.len() - 9 * 8;
        bytes[covariance..][..8].copy_from_slice(&(-1.0_f64).to_le_bytes());
        message.body = Body::Raw("sensor_msgs/Imu", bytes);
    };
    let bag = Bag::new(&merged([velodyne_scans(3), edited(samples(31, swaying), marked)]));
    assert!(bag.samples().iter().all(|sample| sample.accel == [0.0; 3] && sample.gyro[0] == 0.1));
    assert_eq!(bag.warnings(), [tilio::WarningCode::ImuFaulty]);
}
