//! The LiDAR's mounting, from TF or from the maker's figures.

use std::f64::consts::FRAC_1_SQRT_2;

use approx::assert_relative_eq;
use tilio::Pose;

use crate::bag_writer::{Body, Message};
use crate::fixture::*;

const STILL: [f64; 4] = [0.0, 0.0, 0.0, 1.0];
const QUARTER_TURN: [f64; 4] = [0.0, 0.0, FRAC_1_SQRT_2, FRAC_1_SQRT_2];

fn edge(parent: &str, child: &str, translation: [f64; 3], rotation: [f64; 4]) -> Message {
    Message::tf_static(EPOCH, parent, child, translation, rotation)
}

fn with_tf(tf: Vec<Message>) -> Bag {
    Bag::new(&merged([tf, velodyne_scans(3), samples(31, swaying)]))
}

fn mounting(bag: &Bag) -> (Pose, &'static str) {
    let found = bag.open().findings().clone();
    (found.lidar_in_imu, found.mounting_source)
}

#[test]
fn the_tree_is_walked_through_a_common_parent() {
    let bag = with_tf(vec![
        edge("/base", "/imu", [1.0, 0.0, 0.0], QUARTER_TURN),
        edge("base", "mast", [0.0, 0.0, 2.0], STILL),
        edge("mast", "lidar", [9.0; 3], STILL),
        edge("mast", "lidar", [3.0, 0.0, 0.0], STILL), // replaces the one before
    ]);
    let (imu_from_lidar, source) = mounting(&bag);
    assert_eq!(source, "tf_static");
    assert_relative_eq!(imu_from_lidar.transform([1.0, 0.0, 0.0])[..], [0.0, -3.0, 2.0][..], epsilon = 1e-12);
    assert_eq!(bag.open().lidar_in("/base").unwrap().unwrap().translation, [3.0, 0.0, 2.0]);
    assert_eq!(bag.open().lidar_in("map").unwrap(), None);
}

#[test]
fn only_fixed_transforms_are_taken_from_tf() {
    for (speed, source) in [(0.0, "tf"), (0.01, "identity")] {
        let step = |number| {
            let edge = edge("imu", "lidar", [1.0 + speed * number as f64, 0.0, 0.0], STILL);
            Message { topic: "/tf".into(), ..edge.recorded_at(start(number)) }
        };
        assert_eq!(mounting(&with_tf((0..3).map(step).collect())).1, source);
    }
}

#[test]
fn loops_and_invalid_transforms_give_no_mounting() {
    let looped = vec![edge("a", "lidar", [1.0; 3], STILL), edge("lidar", "a", [1.0; 3], STILL)];
    for tf in [
        looped,
        vec![edge("imu", "lidar", [1.0; 3], [0.0; 4])],
        vec![edge("imu", "lidar", [f64::NAN; 3], STILL)],
    ] {
        assert_eq!(mounting(&with_tf(tf)), (Pose::IDENTITY, "identity"));
    }
}

fn in_frames(clouds: Vec<Message>, lidar: &str, imu: &str) -> Bag {
    let framed = |messages, frame: &str| edited(messages, |message| message.frame = frame.into());
    Bag::new(&merged([framed(clouds, lidar), framed(samples(31, swaying), imu)]))
}

#[test]
fn an_ouster_without_tf_is_known_by_its_frames() {
    let (turned, source) = mounting(&in_frames(velodyne_scans(3), "os_lidar", "os_imu"));
    assert_eq!((turned.rotation, source), ([0.0, 0.0, 1.0, 0.0], "ouster"));
    assert_relative_eq!(turned.translation[..], [-0.006253, 0.011775, 0.028535][..], epsilon = 1e-9);
    assert_eq!(
        mounting(&in_frames(velodyne_scans(3), "/robot/os1_sensor", "/robot/os1_imu")).0.rotation,
        STILL
    );
    assert_eq!(mounting(&in_frames(velodyne_scans(3), "os_lidar", "xsens")).1, "identity");
}

#[test]
fn a_livox_model_is_known_by_its_field_of_view() {
    for (across, up, x) in [(3.1, 0.9, -0.011), (0.6, 0.6, 0.04165), (0.7, 0.2, 0.05512)] {
        let point = |index: u32| {
            let (azimuth, elevation) = (across * (index as f32).sin(), up * (0.7 * index as f32).cos());
            (index * 250_000, [azimuth.cos(), azimuth.sin(), f32::tan(elevation)], 1)
        };
        let clouds = || scans(3, 0, |_| Body::Livox((0..400).map(point).collect()));
        let (pose, source) = mounting(&in_frames(clouds(), "livox_frame", "livox_frame"));
        assert_eq!((pose.translation[0], source), (x, "livox"));
        assert_eq!(mounting(&in_frames(clouds(), "livox_frame", "xsens")).1, "identity");
    }
}

#[test]
fn another_robots_tree_with_the_same_frame_names_is_not_mixed_in() {
    for (ours, theirs) in [("/a", "/b"), ("/b", "/a")] {
        let mut messages = edited(drive(3), |message| message.topic = format!("{ours}{}", message.topic));
        let other = Message::tf_static(EPOCH, "imu", "lidar", [9.0; 3], [0.0, 0.0, 0.0, 1.0]);
        messages.insert(0, Message { topic: format!("{theirs}/tf_static"), ..other });
        assert_eq!(Bag::new(&messages).open().findings().lidar_in_imu.translation, [0.1, 0.2, 0.3]);
    }
}
