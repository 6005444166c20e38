//! The same messages must come out of every container.

use std::collections::BTreeMap;

use tilio::Timestamp;

use crate::bag_writer::{Body, Compression, Container, Message};
use crate::fixture::*;

#[test]
fn every_container_gives_the_messages_that_went_in() {
    let messages = drive(8);
    for container in CONTAINERS {
        let bag = Bag::of(container, &messages);
        let (scans, samples) = bag.contents();
        assert_eq!((scans.len(), samples.len()), (8, 81), "{container:?}");
        for (number, scan) in scans.iter().enumerate() {
            let rays = turn(number as f64 * 0.01, -1.0);
            assert_holds(scan, &rays, start(number), 1e-8, &format!("{container:?}"));
        }
        for (number, sample) in samples.iter().enumerate() {
            assert_eq!(sample.time.nanos(), EPOCH + number as i64 * 10_000_000);
            assert_eq!((sample.accel, sample.gyro), swaying(number as f64 / 100.0));
        }
        assert_eq!(bag.open().findings(), Bag::new(&messages).open().findings());
        assert_eq!(bag.inspect().warnings, [], "{container:?}");
    }
}

#[test]
fn the_order_on_disk_does_not_show() {
    let expected = Bag::new(&drive(8)).contents();
    let (mut by_topic, mut shuffled) = (drive(8), drive(8));
    by_topic.sort_by(|a, b| b.topic.cmp(&a.topic));
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    for container in CONTAINERS {
        assert_eq!(Bag::of(container, &by_topic).contents(), expected, "{container:?}");
        assert_eq!(Bag::of(container, &shuffled).contents(), expected, "{container:?}");
    }
}

#[test]
fn parts_are_read_in_numeric_order() {
    // With one record time for all, only the names can give the order.
    let messages = edited(drive(12), |message| message.recorded = EPOCH);
    for container in [ROS1, MCAP, SQLITE] {
        let parts = messages.chunks(messages.len().div_ceil(12)).enumerate();
        let files = parts.map(|(number, part)| (format!("drive_{number}"), container.bytes(part, CHUNK)));
        let mut bag = Bag::from_files(files.chain([("metadata.yaml".into(), b"stale: [".to_vec())]));
        let expected = Bag::new(&messages).contents();
        assert_eq!(bag.contents(), expected, "{container:?}");
        assert_eq!(bag.open().findings().mounting_source, "tf_static");

        bag.paths = std::fs::read_dir(bag.folder.path()).unwrap().map(|it| it.unwrap().path()).collect();
        assert_eq!(bag.contents(), expected, "as a shell's pattern lists them");
    }
}

#[test]
fn each_sensor_may_have_a_file_of_its_own() {
    let (clouds, others): (Vec<_>, Vec<_>) = drive(5).into_iter().partition(|it| it.topic == "/points");
    let bag =
        Bag::from_files([("a.bag", ROS1.bytes(&clouds, CHUNK)), ("b.mcap", MCAP.bytes(&others, CHUNK))]);
    assert_eq!(bag.contents(), Bag::new(&drive(5)).contents());
}

#[test]
fn files_compressed_whole_are_unpacked_elsewhere() {
    for container in [MCAP, SQLITE] {
        let packed = zstd::encode_all(&container.bytes(&drive(5), CHUNK)[..], 1).unwrap();
        let bag = Bag::from_files([("drive_0.zstd", packed)]);
        assert_eq!(bag.contents(), Bag::new(&drive(5)).contents());
        assert_eq!(std::fs::read_dir(bag.folder.path()).unwrap().count(), 1);
    }
}

#[test]
fn copies_of_a_part_are_not_read_twice() {
    let bytes = ROS1.bytes(&drive(3), CHUNK);
    let packed = zstd::encode_all(&bytes[..], 1).unwrap();
    let bag = Bag::from_files([("a.bag", bytes.clone()), ("a.orig.bag", bytes), ("a.bag.zstd", packed)]);
    assert_eq!(bag.scans().len(), 3);
}

#[test]
fn clouds_larger_than_a_read_come_out_whole() {
    let rays = sweep().repeat(60);
    let messages = scans(3, 0, |_| Body::Cloud(cloud(VELODYNE, 22, &rays, |time| time)));
    for container in [ROS1, MCAP, SQLITE] {
        let scans = Bag::of(container, &messages).scans();
        assert_eq!(scans.len(), 3);
        assert_holds(&scans[2], &rays, start(2), 1e-8, &format!("{container:?}"));
    }
}

#[test]
fn a_sample_keeps_every_nth_point_and_the_span_of_the_sweep() {
    let rays: Vec<Ray> = sweep().into_iter().flat_map(|ray| [ray; 60]).collect();
    let bag = Bag::new(&scans(2, 0, |_| Body::Cloud(cloud(VELODYNE, 22, &rays, |time| time))));
    let whole = &bag.scans()[0];
    for (most, stride) in [(24_000, 1), (23_999, 3), (5000, 7), (0, 67)] {
        let sample = bag.open().scans().sampled(most).next().unwrap().unwrap();
        assert!(sample.points().iter().eq(whole.points().iter().step_by(stride)), "{most}");
        assert_eq!((sample.start(), sample.end()), (whole.start(), whole.end()));
    }
}

#[test]
fn a_recycled_buffer_leaves_no_trace() {
    let body = |number| Body::Cloud(cloud(VELODYNE, 22, &sweep()[..400 - number % 3 * 70], |time| time));
    let bag = Bag::new(&scans(7, 0, body));
    let mut cursor = bag.open().scans();
    for expected in bag.scans() {
        let scan = cursor.next().unwrap().unwrap();
        assert_eq!(scan, expected);
        cursor.recycle(scan);
    }
}

#[test]
fn cursors_seek_and_move_between_threads() {
    for container in CONTAINERS {
        let bag = Bag::of(container, &drive(8));
        let (mut scans, mut samples) = (bag.open().scans(), bag.open().imu().unwrap());
        let wanted = Timestamp::from_nanos(start(5));
        scans.seek(wanted.plus(-0.001));
        samples.seek(wanted.plus(-0.001));
        let firsts = std::thread::spawn(move || (scans.next().unwrap(), samples.next().unwrap()));
        let (scan, sample) = firsts.join().unwrap();
        assert_eq!((scan.unwrap().stamp(), sample.unwrap().time), (wanted, wanted));
    }
}

#[test]
fn the_rosbag_crate_finds_the_same_messages() {
    use rosbag::{ChunkRecord, MessageRecord, RosBag};

    let mut messages = drive(8);
    messages.push(Message::new("/other", start(3), "", Body::Raw("std_msgs/Empty", Vec::new())));
    fastrand::Rng::with_seed(2).shuffle(&mut messages);
    for compression in [Compression::None, Compression::Lz4, Compression::Bz2] {
        let bag = Bag::of(Container::Ros1(compression), &messages);
        let (mut names, mut theirs) = (BTreeMap::new(), BTreeMap::<String, Vec<(u64, Vec<u8>)>>::new());
        let oracle = RosBag::new(&bag.paths[0]).unwrap();
        for record in oracle.chunk_records() {
            let ChunkRecord::Chunk(chunk) = record.unwrap() else { continue };
            for record in chunk.messages() {
                match record.unwrap() {
                    MessageRecord::Connection(it) => drop(names.insert(it.id, it.topic.to_owned())),
                    MessageRecord::MessageData(it) => {
                        theirs
                            .entry(names[&it.conn_id].clone())
                            .or_default()
                            .push((it.time, it.data.to_vec()));
                    }
                }
            }
        }
        theirs.values_mut().for_each(|messages| messages.sort());
        let counts: Vec<_> =
            bag.inspect().topics.into_iter().map(|it| (it.name, it.count as usize)).collect();
        assert_eq!(counts, theirs.iter().map(|(name, all)| (name.clone(), all.len())).collect::<Vec<_>>());

        let (scans, samples) = bag.contents();
        assert_eq!((scans.len(), samples.len()), (theirs["/points"].len(), theirs["/imu"].len()));
        for (scan, (_, data)) in scans.iter().zip(&theirs["/points"]) {
            let points = data[data.len() - 1 - 22 * scan.points().len()..].chunks_exact(22);
            assert!(
                points.zip(scan.points()).all(|(bytes, ours)| bytes[..4] == ours.position[0].to_le_bytes())
            );
        }
        for (sample, (_, data)) in samples.iter().zip(&theirs["/imu"]) {
            assert_eq!(data[data.len() - 12 * 8..][..8], sample.accel[0].to_le_bytes());
        }
    }
}

#[test]
fn a_zstd_file_with_a_long_window_is_read() {
    let (messages, mut encoder) = (drive(3), zstd::Encoder::new(Vec::new(), 1).unwrap());
    encoder.window_log(29).unwrap();
    std::io::Write::write_all(&mut encoder, &MCAP.bytes(&messages, CHUNK)).unwrap();
    assert_eq!(Bag::from_bytes(&encoder.finish().unwrap()).contents(), Bag::new(&messages).contents());
}
