//! What cannot be read is refused with its cause and a way forward.

use crate::bag_writer::{Body, Cloud, Compression, Container, Message};
use crate::damage::after;
use crate::fixture::*;

#[track_caller]
fn assert_refused(bag: &Bag, words: &[&str]) {
    let message = bag.refusal();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

#[test]
fn files_that_are_no_bags_are_named_for_what_they_are() {
    let cases: [(&[u8], &str); 7] = [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"time,x,y,z\n", "not a bag"),
        (b"#ROSBAG V1.2\n", "rosbag fix"),
        (b"PK\x03\x04", "archive"),
        (b"\xD4\xC3\xB2\xA1", "cut off"),
        (b"#ROSBAG V2.0\n\x01", "damaged"),
    ];
    for (bytes, cause) in cases {
        assert_refused(&Bag::from_bytes(bytes), &["recording", cause]);
    }
}

#[test]
fn a_missing_file_and_an_empty_folder_are_refused() {
    let mut bag = Bag::from_files([("notes.txt", b"hello".to_vec())]);
    assert_refused(&bag, &["holds no .bag"]);
    bag.paths[0].push("absent.bag");
    assert_refused(&bag, &["cannot read", "absent.bag"]);
}

#[test]
fn another_database_is_refused() {
    let bag = Bag::from_bytes(&[]);
    rusqlite::Connection::open(&bag.paths[0]).unwrap().execute_batch("CREATE TABLE songs(name)").unwrap();
    assert_refused(&bag, &["SQLite", "no bag"]);
}

#[test]
fn a_bag_without_clouds_is_refused_but_can_be_inspected() {
    let bag = Bag::new(&samples(50, swaying));
    assert_refused(&bag, &["no point clouds", "/imu"]);
    let inspection = bag.inspect();
    assert_eq!((inspection.topics[0].count, inspection.refusal), (50, Some(bag.refusal())));
}

#[test]
fn other_makers_raw_packets_are_refused_with_the_step_that_makes_clouds() {
    for (kind, step) in
        [("hesai_ros_driver/UdpFrame", "Hesai ROS driver"), ("rslidar_msg/RslidarPacket", "rslidar_sdk")]
    {
        let packets = scans(3, 0, |_| Body::Raw(kind, vec![0; 99]));
        assert_refused(&Bag::of(MCAP, &packets), &["raw packets", step]);
    }
}

#[test]
fn clouds_without_coordinates_or_returns_are_refused() {
    let flat = scans(3, 0, |_| Body::Cloud(cloud("x:f4@0 y:f4@4", 8, &sweep(), |time| time)));
    assert_refused(&Bag::new(&flat), &["/points", "x, y and z"]);
    let blind = scans(3, 0, |_| Body::Cloud(Cloud::new(VELODYNE, 22, 50, |_, _| 0.0)));
    assert_refused(&Bag::new(&blind), &["/points", "no returns"]);
}

#[test]
fn a_chunk_that_claims_gigabytes_is_skipped_unread() {
    let mut bytes = Container::Ros1(Compression::Lz4).bytes(&drive(3), CHUNK);
    let at = after(&bytes, b"size=")[0];
    bytes[at..at + 4].fill(0xFF);
    let warnings = Bag::from_bytes(&bytes).inspect().warnings;
    assert!(warnings.iter().any(|warning| warning.message.contains("more than the limit")), "{warnings:?}");
}

#[test]
fn a_cloud_of_too_many_points_is_refused() {
    let mut huge = Cloud::new("x:u1@0 y:u1@0 z:u1@0", 1, 0, |_, _| 0.0);
    huge.width = (1 << 24) + 1;
    huge.data = vec![1; huge.width as usize];
    assert_refused(
        &Bag::new(&[Message::new("/points", EPOCH, "", Body::Cloud(huge))]),
        &["16777217 points", "limit"],
    );
}

#[test]
fn a_tar_archive_is_named() {
    let header = [&b"drive.bag"[..], &[0; 248], b"ustar", &[0; 250]].concat();
    assert!(Bag::from_bytes(&header).refusal().contains("tar archive"));
}
