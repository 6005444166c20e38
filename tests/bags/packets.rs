//! Raw packets, in captures and in bags.

#[path = "packet_writer.rs"]
mod writers;

use std::f32::consts::TAU;

use approx::assert_abs_diff_eq;
use tilio::{Scan, WarningCode};
use writers::*;

use crate::bag_writer::{Body, Message};
use crate::fixture::{Bag, EPOCH, G};

fn ouster_capture(profile: &str, packets: Vec<Vec<u8>>) -> Bag {
    let lidar = packets.into_iter().zip(0..).map(|(packet, number)| (number * 12_500, 7502, packet));
    let imu = (0..30).map(|number| (number * 10_000, 7503, ouster_imu_packet(BOOT + number * 10_000_000)));
    let mut datagrams = Vec::from_iter(lidar.chain(imu));
    datagrams.sort_by_key(|datagram| datagram.0);
    Bag::from_files([("drive.pcap", capture(datagrams)), ("drive.json", ouster_metadata(profile).into())])
}

/// The sensors turn clockwise at 10 Hz, and look `start` turns to the left at `first`.
#[track_caller]
fn assert_on_the_sphere(scan: &Scan, first: i64, start: f32, [metres, degrees]: [f32; 2]) {
    for point in scan.points() {
        let ([x, y, z], seconds) = (point.position, (scan.stamp().nanos() - first) as f32 / 1e9 + point.time);
        let error = (y.atan2(x) / TAU - start + 10.0 * seconds + 0.5).rem_euclid(1.0) - 0.5;
        assert!((x.hypot(y).hypot(z) - RANGE).abs() < metres && error.abs() * 360.0 < degrees, "{point:?}");
    }
}

#[test]
fn every_ouster_profile_gives_its_points_its_imu_and_its_mounting() {
    for profile in OUSTER_PROFILES {
        let bag = ouster_capture(profile, ouster_packets(profile, 3));
        let (scans, samples) = bag.contents();
        assert_eq!(
            Vec::from_iter(scans.iter().map(|scan| scan.points().len())),
            [BEAMS * COLUMNS; 3],
            "{profile}"
        );
        scans.iter().for_each(|scan| assert_on_the_sphere(scan, BOOT as i64, 0.5, [1e-4, 0.01]));
        assert_abs_diff_eq!(
            scans[0].points()[31].position[2],
            RANGE * 15_f32.to_radians().sin(),
            epsilon = 1e-4
        );
        assert_eq!((samples.len(), samples[0].accel[2], samples[0].gyro[2]), (30, G, 90_f64.to_radians()));
        assert_eq!(bag.open().findings().lidar_in_imu.translation, [-0.006, 0.012, -0.008]);
        assert_eq!(bag.warnings(), []);
    }
}

#[test]
fn lost_and_reordered_ouster_packets_cost_only_their_own_points() {
    let (profile, whole) = (OUSTER_PROFILES[1], BEAMS * COLUMNS);
    let mut packets = ouster_packets(profile, 3);
    packets.swap(7, 9);
    packets.remove(16);
    let scans = ouster_capture(profile, packets).scans();
    assert_eq!(
        Vec::from_iter(scans.iter().map(|scan| scan.points().len())),
        [whole, whole, whole - 16 * BEAMS]
    );
    assert_eq!(scans[2].stamp().nanos(), BOOT as i64 + 200_000_000);
}

#[test]
fn ouster_packets_in_a_bag_use_its_metadata_topic() {
    let counted = |bytes: &[u8]| [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
    let (profile, message) = (OUSTER_PROFILES[0], |topic, kind, bytes: &[u8]| {
        Message::new(topic, EPOCH, "", Body::Raw(kind, counted(bytes)))
    });
    let packets = ouster_packets(profile, 2);
    let mut messages =
        Vec::from_iter(packets.iter().map(|it| message("/os/lidar_packets", "ouster_ros/PacketMsg", it)));
    assert!(Bag::new(&messages).refusal().contains("metadata is missing"));
    messages.push(message("/os/metadata", "std_msgs/String", ouster_metadata(profile).as_bytes()));
    assert_eq!(Bag::new(&messages).scans(), ouster_capture(profile, packets).scans());
}

/// The beams leave from up to 2 cm above the sensor's origin, and the VLP-32C's up to 4.2° to the side.
#[test]
fn each_velodyne_model_gives_whole_turns_with_their_times() {
    for (product, degrees) in [(0x21, 0.02), (0x22, 0.02), (0x28, 4.22)] {
        let mut packets = velodyne_packets(product, 3);
        packets.remove(40);
        let count = packets.len() * 12 * 32;
        let (a, b) = (packets[20].1.clone(), packets[21].1.clone());
        (packets[20], packets[21]) = ((packets[21].0, b), (packets[21].0, a));
        let scans =
            Bag::from_bytes(&capture(packets.into_iter().map(|(time, packet)| (time, 2368, packet)))).scans();
        assert_eq!(
            (scans.len(), scans.iter().map(|scan| scan.points().len()).sum()),
            (3, count),
            "{product:#x}"
        );
        scans.iter().for_each(|scan| assert_on_the_sphere(scan, EPOCH, 0.0, [0.012, degrees]));
    }
}

#[test]
fn a_velodyne_scan_message_is_one_cloud() {
    let ros_time = |micros: u64| [1_700_000_000, micros as u32 * 1000].map(u32::to_le_bytes).concat();
    let message = |packets: &[(u64, Vec<u8>)]| {
        let header = [
            &[0; 4][..],
            &ros_time(packets[0].0),
            &[1, 0, 0, 0],
            b"v",
            &(packets.len() as u32).to_le_bytes(),
        ]
        .concat();
        let bytes = header
            .into_iter()
            .chain(packets.iter().flat_map(|(time, packet)| [ros_time(*time), packet.clone()].concat()));
        Message::new(
            "/packets",
            EPOCH + 1000 * packets[0].0 as i64,
            "",
            Body::Raw("velodyne_msgs/VelodyneScan", bytes.collect()),
        )
    };
    let scans = Bag::new(&Vec::from_iter(velodyne_packets(0x22, 3).chunks(76).map(message))).scans();
    assert_eq!((scans.len(), scans[1].points().len()), (3, 76 * 12 * 32));
    scans.iter().for_each(|scan| assert_on_the_sphere(scan, EPOCH, 0.0, [0.004, 0.02]));
}

#[test]
fn an_unsupported_model_or_profile_is_refused_by_name_and_a_cut_off_capture_is_read() {
    let of = |product| {
        capture(velodyne_packets(product, 3).into_iter().map(|(time, packet)| (time, 2368, packet)))
    };
    assert!(Bag::from_bytes(&of(0xA1)).refusal().contains("VLS-128"));
    assert!(
        ouster_capture("FUSA_RNG15_RFL8_NIR8_DUAL", ouster_packets("LEGACY", 1))
            .refusal()
            .contains("FUSA_RNG15")
    );
    let cut_off = Bag::from_bytes(&of(0x22)[..250_000]);
    assert_eq!((cut_off.scans().len(), cut_off.warnings()), (3, vec![WarningCode::BagDamaged]));
}

/// `profile`'s metadata with more keys, and another altitude for the first beam.
fn metadata_with(profile: &str, keys: &str, first_altitude: f64) -> Vec<u8> {
    let text = ouster_metadata(profile).replacen("[-16.0", &format!("[{first_altitude:?}"), 1);
    text.replacen(r#""columns_per_frame""#, &format!(r#"{keys}, "columns_per_frame""#), 1).into()
}

fn on_port(port: u16, packets: Vec<Vec<u8>>) -> impl Iterator<Item = (u64, u16, Vec<u8>)> {
    packets.into_iter().zip(0..).map(move |(packet, number)| (number * 12_500, port, packet))
}

#[test]
fn two_ousters_each_get_the_metadata_with_their_serial_number() {
    let profile = OUSTER_PROFILES[1];
    let sensor = |port: u16, serial: u8| {
        let mut packets = ouster_packets(profile, 3);
        packets.iter_mut().for_each(|packet| packet[7] = serial);
        on_port(port, packets)
    };
    let mut datagrams = Vec::from_iter(sensor(7502, 11).chain(sensor(7602, 22)));
    datagrams.sort_by_key(|datagram| datagram.0);
    let metadata = |serial: u8, altitude: f64| {
        let text = String::from_utf8(metadata_with(profile, r#""unused": 0"#, altitude)).unwrap();
        text.replacen('{', &format!(r#"{{"sensor_info": {{"prod_sn": "{serial}"}}, "#), 1).into_bytes()
    };
    for (port, altitude) in [(7502, -20.0_f32), (7602, -40.0)] {
        let files = [
            ("drive.pcap", capture(datagrams.clone())),
            ("drive_0.json", metadata(22, -40.0)),
            ("drive_1.json", metadata(11, -20.0)),
        ];
        let bag = Bag::from_files(files);
        let topics = bag.inspect().topics;
        let topic = &topics.iter().find(|topic| topic.name.contains(&port.to_string())).unwrap().name;
        let height = bag.with(&format!("lidar_topic: '{topic}'")).scans()[0].points()[0].position[2];
        assert_abs_diff_eq!(height, RANGE * altitude.to_radians().sin(), epsilon = 1e-3);
    }
}

#[test]
fn a_fusa_header_has_its_frames_and_an_unknown_one_is_refused_by_name() {
    let bag = |header: &str| {
        let mut packets = ouster_packets(OUSTER_PROFILES[1], 3);
        packets.iter_mut().for_each(|packet| packet.swap(2, 4));
        let metadata = metadata_with(OUSTER_PROFILES[1], &format!(r#""header_type": "{header}""#), -16.0);
        Bag::from_files([("drive.pcap", capture(on_port(7502, packets))), ("drive.json", metadata)])
    };
    assert_eq!(bag("FUSA").scans().len(), 3);
    assert!(bag("FUTURE").refusal().contains("FUTURE"));
}

#[test]
fn an_imu_packet_of_newer_firmware_gives_each_of_its_samples() {
    let sample = |number: u64| {
        let values = [0.0, 0.0, 9.75, 0.0, 0.0, 0.5].map(f32::to_le_bytes);
        [&(BOOT + number * 1_250_000).to_le_bytes()[..], &[0, 0, 1, 0], values.as_flattened()].concat()
    };
    let packet = |first: u64| {
        [vec![0; 132], (8 * first..8 * first + 8).flat_map(sample).collect(), vec![0; 32]].concat()
    };
    let imu = (0..30).map(|number| (number * 10_000, 7503, packet(number)));
    let mut datagrams = Vec::from_iter(on_port(7502, ouster_packets(OUSTER_PROFILES[1], 3)).chain(imu));
    datagrams.sort_by_key(|datagram| datagram.0);
    let keys = r#""udp_profile_imu": "ACCEL32_GYRO32_NMEA", "imu_measurements_per_packet": 8"#;
    let metadata = metadata_with(OUSTER_PROFILES[1], keys, -16.0);
    let samples = Bag::from_files([("drive.pcap", capture(datagrams)), ("drive.json", metadata)]).samples();
    assert_eq!((samples.len(), samples[9].accel[2], samples[9].gyro[2]), (240, 9.75, 0.5));
}
