//! Recorders get killed and copies get cut. Whatever is left must be read.

use tilio::WarningCode::BagDamaged;

use crate::bag_writer::{Body, Compression, Container, Wire};
use crate::fixture::*;

/// Where the value that follows each `name` starts.
pub fn after(bytes: &[u8], name: &[u8]) -> Vec<usize> {
    (0..bytes.len()).filter(|&at| bytes[at..].starts_with(name)).map(|at| at + name.len()).collect()
}

/// As a killed recorder leaves it: no index, and zeros for it in the header.
fn unindexed(mut bytes: Vec<u8>) -> Vec<u8> {
    let at = after(&bytes, b"index_pos=")[0];
    bytes.truncate(u64::from_le_bytes(*bytes[at..].first_chunk().unwrap()) as usize);
    for (name, size) in [("index_pos=", 8), ("conn_count=", 4), ("chunk_count=", 4)] {
        let at = after(&bytes, name.as_bytes())[0];
        bytes[at..at + size].fill(0);
    }
    bytes
}

#[test]
fn an_unindexed_bag_loses_nothing() {
    for compression in [Compression::None, Compression::Lz4, Compression::Bz2] {
        let bag = Bag::from_bytes(&unindexed(Container::Ros1(compression).bytes(&drive(8), CHUNK)));
        assert_eq!(bag.contents(), Bag::new(&drive(8)).contents());
        assert_eq!(bag.warnings(), [BagDamaged]);
    }
}

#[test]
fn a_last_chunk_that_was_never_closed_is_read() {
    for compression in [Compression::None, Compression::Lz4] {
        let mut bytes = unindexed(Container::Ros1(compression).bytes(&drive(8), usize::MAX));
        let at = after(&bytes, b"size=")[0];
        bytes[at..at + 8].fill(0); // its unpacked size, and the length of its data
        assert_eq!(Bag::from_bytes(&bytes).contents(), Bag::new(&drive(8)).contents());
    }
}

#[test]
fn a_cut_off_file_is_read_as_far_as_it_goes() {
    let (all_scans, all_samples) = Bag::new(&drive(40)).contents();
    for container in CONTAINERS {
        let bytes = container.bytes(&drive(40), CHUNK);
        let bag = Bag::from_bytes(&bytes[..bytes.len() * 7 / 10]);
        let (scans, samples) = bag.contents();
        assert!((24..40).contains(&scans.len()), "{container:?}: {}", scans.len());
        assert_eq!((&scans[..24], &samples[..240]), (&all_scans[..24], &all_samples[..240]));
        assert!(scans.iter().all(|scan| all_scans.contains(scan)), "{container:?}");
        assert!(samples.iter().all(|sample| all_samples.contains(sample)), "{container:?}");
        assert!(samples.is_sorted_by(|a, b| a.time < b.time), "{container:?}");
        assert!(bag.warnings().contains(&BagDamaged), "{container:?}");
    }
}

#[test]
fn a_cut_off_compressed_file_is_read_as_far_as_it_goes() {
    let packed = zstd::encode_all(&MCAP.bytes(&drive(60), CHUNK)[..], 1).unwrap();
    let bag = Bag::from_bytes(&packed[..packed.len() - 20]);
    assert!((45..60).contains(&bag.scans().len()));
    assert!(bag.warnings().contains(&BagDamaged));
}

#[test]
fn zeros_after_a_power_cut_end_the_file() {
    for container in [ROS1, MCAP] {
        let mut bytes = container.bytes(&drive(20), CHUNK);
        let half = bytes.len() / 2;
        bytes[half..].fill(0);
        let bag = Bag::from_bytes(&bytes);
        assert!((8..=11).contains(&bag.scans().len()), "{container:?}");
        assert!(bag.warnings().contains(&BagDamaged));
    }
}

#[test]
fn a_corrupt_chunk_costs_only_itself() {
    let lz4_magic = [0x04, 0x22, 0x4D, 0x18];
    for container in [Container::Ros1(Compression::Lz4), Container::Mcap(Compression::Lz4, Wire::Cdr)] {
        let mut bytes = container.bytes(&drive(20), CHUNK);
        let at = after(&bytes, &lz4_magic)[10];
        bytes[at + 20..at + 200].fill(0xFF);
        let name = after(&bytes, b"lz4")[14];
        bytes[name - 1] = b'?';
        let bag = Bag::from_bytes(&bytes);
        let scans = bag.scans();
        assert!((16..19).contains(&scans.len()), "{container:?}");
        assert_eq!(scans.last().unwrap().stamp().nanos(), start(19));
        assert!(bag.warnings().contains(&BagDamaged));
    }
}

#[test]
fn a_database_cut_off_before_the_top_of_its_tree_is_read() {
    // Past about 500 leaves, the page that leads to the first of them is written after them all.
    let bytes = SQLITE.bytes(&merged([velodyne_scans(40), samples(8000, swaying)]), CHUNK);
    let (scans, samples) = Bag::from_bytes(&bytes[..bytes.len() / 3]).contents();
    assert_eq!(scans, Bag::new(&velodyne_scans(40)).scans());
    assert!(samples.len() > 1500);
    assert!(samples.iter().enumerate().all(|(number, it)| it.gyro == swaying(number as f64 / 100.0).1));
}

#[test]
fn a_corrupt_database_page_costs_only_the_rows_near_it() {
    let mut bytes = SQLITE.bytes(&drive(40), CHUNK);
    let mut leaves: Vec<_> = bytes.chunks_mut(4096).filter(|page| page[0] == 0x0D).collect();
    leaves[20].fill(0);
    let bag = Bag::from_bytes(&bytes);
    let scans = bag.scans();
    assert!(scans.len() >= 38 && scans.last().unwrap().stamp().nanos() == start(39));
    assert!(bag.warnings().contains(&BagDamaged));
}

#[test]
fn a_malformed_message_costs_only_itself() {
    let mut messages = velodyne_scans(20);
    messages[1].body = Body::Raw("sensor_msgs/PointCloud2", vec![0, 1, 0, 0, 9, 9]);
    let Body::Cloud(cloud) = &mut messages[15].body else { unreachable!() };
    cloud.width = u32::MAX;
    for container in [ROS1, MCAP, SQLITE] {
        let bag = Bag::of(container, &messages);
        assert_eq!((bag.scans().len(), bag.warnings()), (18, vec![BagDamaged]), "{container:?}");
    }
}

#[test]
fn an_empty_last_part_is_passed_over() {
    let bytes = ROS1.bytes(&drive(3), CHUNK);
    let bag = Bag::from_files([
        ("a_0.bag", bytes.clone()),
        ("a_1.bag", bytes[..99].to_vec()),
        ("a_2.bag.active", vec![]),
    ]);
    assert_eq!((bag.scans().len(), bag.warnings()), (3, vec![BagDamaged]));
}

#[test]
fn rows_left_in_a_write_ahead_log_are_read_and_the_log_is_left_alone() {
    let live = Bag::of(SQLITE, &drive(4));
    let recorder = rusqlite::Connection::open(&live.paths[0]).unwrap();
    let repeat_all = "PRAGMA journal_mode = WAL; INSERT INTO messages SELECT NULL, topic_id, timestamp, data FROM messages";
    recorder.execute_batch(repeat_all).unwrap();
    let files = ["recording", "recording-wal"]
        .map(|name| (name, std::fs::read(live.folder.path().join(name)).unwrap()));

    let crashed = Bag::from_files(files.clone());
    assert_eq!(crashed.scans().len(), 8);
    assert_eq!(std::fs::read_dir(crashed.folder.path()).unwrap().count(), 2);
    assert!(
        files.iter().all(|(name, bytes)| &std::fs::read(crashed.folder.path().join(name)).unwrap() == bytes)
    );
}

#[test]
fn an_mcap_chunk_that_fails_its_checksum_or_claims_a_wild_size_costs_only_itself() {
    let (messages, whole) = (drive(20), Bag::of(MCAP, &drive(20)).scans());
    for compression in [Compression::None, Compression::Zstd] {
        let bytes = Container::Mcap(compression, Wire::Cdr).bytes(&messages, CHUNK);
        let chunk =
            mcap::Summary::read(&bytes).unwrap().unwrap().chunk_indexes[5].chunk_start_offset as usize;
        // The top of the unpacked size, the checksum, and the records.
        for offset in [9 + 16 + 6, 9 + 24, 400] {
            let mut bytes = bytes.clone();
            bytes[chunk + offset] ^= 0x40;
            let bag = Bag::from_bytes(&bytes);
            let scans = bag.scans();
            assert!(
                scans.len() >= 18 && scans.iter().all(|scan| whole.contains(scan)),
                "{compression:?} {offset}"
            );
            let is_harmless = compression == Compression::None && offset == 9 + 16 + 6;
            assert_eq!(bag.warnings().contains(&BagDamaged), !is_harmless, "{compression:?} {offset}");
        }
    }
}
