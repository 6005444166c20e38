//! What an ordinary run finds out about its rig, and corrects from the first scan on.

use tilio::settings::{GyroUnit, ScanStamp, Settings};
use tilio::{Pose, Timestamp, WarningCode};

use crate::bag_run::{Run, SECONDS};
use crate::bag_writer::{self, Body, Cloud, Compression, Container, Message};
use crate::pipeline::Pushed;
use crate::sim::{Motion, START, Scene, Sim, pose};
use crate::sim_bag::{IMU_TOPIC, LIDAR_TOPIC, messages};
use crate::trial::{Trial, distance, rotation, tilt_degrees, walk};

/// The walk's messages, with clouds that have no point times. `sweep` gives each one's stamp and points.
fn without_point_times(
    sim: &Sim,
    sweep: impl Fn(&tilio::Scan) -> (Timestamp, Vec<[f32; 3]>),
) -> Vec<Message> {
    let (mut messages, mut scans) = (messages(sim, SECONDS), sim.scans(SECONDS).into_iter());
    for message in messages.iter_mut().filter(|message| message.topic == LIDAR_TOPIC) {
        let (stamp, points) = sweep(&scans.next().unwrap());
        let value =
            |index: usize, field: &str| "xyz".find(field).map_or(0.0, |axis| points[index][axis].into());
        let fields = "x:f4@0 y:f4@4 z:f4@8 intensity:f4@16 ring:u2@20";
        (message.stamp, message.body) =
            (stamp.nanos(), Body::Cloud(Cloud::new(fields, 32, points.len(), value)));
    }
    messages
}

#[test]
fn a_sound_rig_is_not_calibrated() {
    let run = Run::of(&messages(&walk(), SECONDS), &Settings::default());
    assert_eq!((run.calibrations, run.warnings(), run.summary.imu_time_offset_s), (0, vec![], 0.0));
}

#[test]
fn a_wrong_tf_and_a_wrong_clock_are_corrected_and_the_saved_settings_repeat_the_run() {
    for offset in [0.005, -0.15, 3.0, 37.0, 1.7e9 - 1622.0] {
        let mut sim = walk();
        let tf = messages(&sim, 0.0).into_iter().filter(|message| message.topic == "/tf_static");
        (sim.imu_from_lidar, sim.imu.time_offset) = (pose([0.2, 0.1, -0.1], [180.0, 0.0, 90.0]), offset);
        let messages: Vec<_> =
            tf.chain(messages(&sim, SECONDS).into_iter().filter(|it| it.topic != "/tf_static")).collect();
        let run = Run::of(&messages, &Settings::default());
        run.assert_true_to(&sim, 0.01);
        assert_eq!(run.warnings(), [WarningCode::ClockOffset, WarningCode::Extrinsic]);
        assert!((run.summary.imu_time_offset_s - offset).abs() < 0.002);
        let found = Pose { translation: [0.0; 3], rotation: run.summary.lidar_in_imu.rotation };
        assert!(rotation(&found).angle_to(&rotation(&sim.imu_from_lidar)).to_degrees() < 0.5);
        assert_eq!(run.saved.imu_time_offset.is_none(), offset > 1e3);
        assert!(Run::of(&messages, &run.saved).trajectory == run.trajectory, "{offset}");
    }
}

#[test]
fn a_mounting_that_is_one_degree_off_is_noticed() {
    let mut sim = walk();
    let tf = messages(&sim, 0.0).into_iter().filter(|message| message.topic == "/tf_static");
    sim.imu_from_lidar = pose(sim.imu_from_lidar.translation, [0.0, 0.0, 1.0]);
    let messages: Vec<_> =
        tf.chain(messages(&sim, SECONDS).into_iter().filter(|it| it.topic != "/tf_static")).collect();
    assert_eq!(Run::of(&messages, &Settings::default()).warnings(), [WarningCode::Extrinsic]);
}

#[test]
fn the_gyro_decides_where_the_header_lies_in_the_sweep() {
    let sim = walk();
    for (place, phase) in [(ScanStamp::Start, 0.0), (ScanStamp::Middle, 0.05), (ScanStamp::End, 0.1)] {
        let sweep = |scan: &tilio::Scan| {
            (scan.stamp().plus(phase), scan.points().iter().map(|it| it.position).collect())
        };
        let run = Run::of(&without_point_times(&sim, sweep), &Settings::default());
        run.assert_true_to(&sim, 0.01);
        assert_eq!((run.saved.scan_stamp, run.warnings()), (place, vec![WarningCode::NoPointTime]));
    }
}

#[test]
fn instantaneous_scans_are_not_deskewed() {
    let sim = walk();
    let frozen = |scan: &tilio::Scan| {
        let place = sim.motion.world_from_body(scan.stamp().since(START));
        let still = Motion::new(move |_| (place.translation.into(), place.rotation.euler_angles().into()));
        (
            scan.stamp(),
            Sim::new(Scene::yard(1), still).scan(0).points().iter().map(|it| it.position).collect(),
        )
    };
    let run = Run::of(&without_point_times(&sim, frozen), &Settings::default());
    run.assert_true_to(&sim, 0.01);
    assert_eq!(run.saved.scan_stamp, ScanStamp::Instant);
}

#[test]
fn degrees_are_found_even_if_the_turns_are_gentle() {
    let weave = |t: f64| ([3.0 * t, 0.0, 1.5], [0.0, 0.0, 0.08 * (1.3 * t).sin()]);
    let sim = Sim::new(Scene::road(30.0, 1), Motion::new(weave));
    let (mut messages, mut samples) = (messages(&sim, SECONDS), sim.imu_samples(SECONDS).into_iter());
    for message in messages.iter_mut().filter(|message| message.topic == IMU_TOPIC) {
        let sample = samples.next().unwrap();
        *message = Message::imu(
            IMU_TOPIC,
            message.stamp,
            "imu_link",
            sample.accel,
            sample.gyro.map(f64::to_degrees),
        );
    }
    let run = Run::of(&messages, &Settings::default());
    run.assert_true_to(&sim, 0.02);
    assert_eq!((run.saved.imu_gyro_unit, run.warnings()), (GyroUnit::Deg, vec![WarningCode::ImuUnits]));
}

#[test]
fn the_world_is_upright_even_if_the_imu_starts_late() {
    let sim = walk();
    let mut messages = messages(&sim, SECONDS);
    messages.retain(|message| message.topic != IMU_TOPIC || message.stamp > START.plus(1.5).nanos());
    let run = Run::of(&messages, &Settings::default());
    run.assert_true_to(&sim, 0.02);
    assert!(tilt_degrees(&sim, run.poses[0].0, &run.poses[0].1) < 1.0);
}

#[test]
fn pushing_a_bags_messages_gives_the_poses_of_its_run() {
    for offset in [0.0, 0.03] {
        let mut sim = walk();
        sim.imu.time_offset = offset;
        let (messages, file) = (messages(&sim, SECONDS), tempfile::NamedTempFile::new().unwrap());
        bag_writer::write(file.path(), Container::Ros1(Compression::None), &messages);
        let mut trial = Trial::new(sim, 0.0);
        let recording = tilio::bag::Recording::open(&[file.path().into()], &trial.settings).unwrap();
        trial.scans = recording.scans().map(Result::unwrap).collect();
        trial.imu = recording.imu().unwrap().map(Result::unwrap).collect();
        let pushed =
            Vec::from_iter(Pushed::of(&trial).estimates.iter().map(|it| (it.time, it.world_from_lidar)));
        assert!(pushed.len() == 70 && pushed == Run::of(&messages, &trial.settings).poses, "{offset}");
    }
}

#[test]
fn a_wrong_lever_arm_alone_is_noticed() {
    let mut sim = walk();
    let tf = messages(&sim, 0.0).into_iter().filter(|message| message.topic == "/tf_static");
    sim.imu_from_lidar.translation = [0.7, -0.4, 0.5];
    let messages: Vec<_> =
        tf.chain(messages(&sim, SECONDS).into_iter().filter(|it| it.topic != "/tf_static")).collect();
    let run = Run::of(&messages, &Settings::default());
    assert_eq!(run.warnings(), [WarningCode::Extrinsic]);
    assert!(distance(run.summary.lidar_in_imu.translation, sim.imu_from_lidar.translation) < 0.1);
}

#[test]
fn scans_that_are_already_deskewed_are_not_deskewed_again_without_an_imu() {
    let sim = walk();
    let deskewed = |scan: &tilio::Scan| {
        let lidar_from_world = sim.world_from_lidar(scan.stamp()).inverse();
        let place = |point: &tilio::Point| {
            let world_from_lidar = sim.world_from_lidar(scan.stamp().plus(point.time.into()));
            (lidar_from_world * world_from_lidar).transform(point.position.map(f64::from)).map(|x| x as f32)
        };
        (scan.stamp(), scan.points().iter().map(place).collect())
    };
    let mut messages = without_point_times(&sim, deskewed);
    messages.retain(|message| message.topic != IMU_TOPIC);
    let run = Run::of(&messages, &Settings::default());
    run.assert_true_to(&sim, 0.01);
    assert_eq!(run.saved.scan_stamp, ScanStamp::Instant);
}
