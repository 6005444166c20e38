//! Choosing among several clouds and IMUs.

use crate::bag_writer::{Body, Message};
use crate::fixture::*;

fn on(topic: &str, messages: Vec<Message>) -> Vec<Message> {
    edited(messages, |message| message.topic = topic.into())
}

fn crowded() -> Bag {
    let dense =
        |fields, step| scans(4, 0, |_| Body::Cloud(cloud(fields, step, &sweep().repeat(4), |time| time)));
    Bag::new(&merged([
        on("/camera/depth/points", dense("x:f4@0 y:f4@4 z:f4@8", 12)),
        on("/cloud_registered", dense(VELODYNE, 22)),
        on("/top/points", velodyne_scans(4)),
        on("/camera/imu", samples(90, swaying)),
        on("/top/imu", samples(41, swaying)),
        on("/top/imu_linear", samples(90, |_| ([0.01; 3], [0.1; 3]))),
    ]))
}

fn chosen(bag: &Bag) -> (String, Option<String>) {
    let found = bag.open().findings().clone();
    (found.lidar.topic, found.imu.map(|imu| imu.topic))
}

#[test]
fn the_raw_lidar_and_its_own_imu_are_chosen_and_the_others_named() {
    let bag = crowded();
    assert_eq!(chosen(&bag), ("/top/points".into(), Some("/top/imu".into())));
    let description = format!("{:?}", bag.open().describe());
    for word in ["/cloud_registered", "lidar_topic", "/camera/imu", "imu_topic"] {
        assert!(description.contains(word), "{description}");
    }
}

#[test]
fn settings_choose_with_or_without_the_leading_slash() {
    let bag = crowded().with("lidar_topic: cloud_registered\nimu_topic: /camera/imu");
    assert_eq!(chosen(&bag), ("/cloud_registered".into(), Some("/camera/imu".into())));
    assert_eq!(chosen(&bag.with("imu_topic: none")).1, None);
}

#[test]
fn a_wrong_topic_is_refused_with_those_that_fit() {
    let message = crowded().with("lidar_topic: /point").refusal();
    assert!(message.contains("is not in the bag") && message.contains("/top/points"), "{message}");
    let message = crowded().with("imu_topic: /top/points").refusal();
    assert!(message.contains("holds sensor_msgs/PointCloud2") && message.contains("/top/imu"), "{message}");
}

#[test]
fn a_topics_name_cannot_steer_the_terminal() {
    assert_eq!(Bag::new(&on("/a\x1b[2J", velodyne_scans(2))).inspect().topics[0].name, "/a\u{fffd}[2J");
}
