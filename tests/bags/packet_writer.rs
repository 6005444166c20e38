//! Packets of an Ouster and a Velodyne that stand in a sphere, and captures of them.
#![allow(dead_code, reason = "each user needs a different part")]

/// The sphere's radius, m.
pub const RANGE: f32 = 8.0;
pub const OUSTER_PROFILES: [&str; 4] =
    ["LEGACY", "RNG19_RFL8_SIG16_NIR16", "RNG19_RFL8_SIG16_NIR16_DUAL", "RNG15_RFL8_NIR8"];
pub const BEAMS: usize = 32;
pub const COLUMNS: usize = 128;
/// When the first frame begins, on the sensor's clock, ns.
pub const BOOT: u64 = 1_622_000_000_000;

/// Beam `i` points `i - 16` degrees up. The LiDAR's frame is turned half round from the sensor's.
pub fn ouster_metadata(profile: &str) -> String {
    let altitudes = Vec::from_iter((0..BEAMS).map(|beam| beam as f64 - 16.0));
    format!(
        r#"{{"beam_intrinsics": {{"beam_altitude_angles": {altitudes:?}, "beam_azimuth_angles": {:?}}},
            "lidar_data_format": {{"columns_per_frame": {COLUMNS}, "udp_profile_lidar": "{profile}"}},
            "lidar_to_sensor_transform": [-1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1],
            "imu_to_sensor_transform": [1, 0, 0, 6, 0, 1, 0, -12, 0, 0, 1, 8, 0, 0, 0, 1]}}"#,
        [0.0; BEAMS]
    )
}

/// The packets of `frames` turns at 10 Hz.
pub fn ouster_packets(profile: &str, frames: usize) -> Vec<Vec<u8>> {
    let (is_legacy, millimetres) = (profile == "LEGACY", (RANGE * 1e3) as u32);
    let pixel = match profile {
        "RNG15_RFL8_NIR8" => (millimetres / 8).to_le_bytes().to_vec(),
        _ => [&millimetres.to_le_bytes()[..], &vec![0; if profile.ends_with("DUAL") { 12 } else { 8 }]]
            .concat(),
    };
    let column = |number: usize| {
        let (time, [frame, id]) =
            (BOOT + (number * 100_000_000 / COLUMNS) as u64, [number / COLUMNS, number % COLUMNS]);
        let (rest, footer) = if is_legacy {
            (vec![frame as u8, 0, 0, 0, 0, 0], &[0xFF; 4][..])
        } else {
            (vec![1, 0], &[][..])
        };
        [&time.to_le_bytes()[..], &(id as u16).to_le_bytes(), &rest, &pixel.repeat(BEAMS), footer].concat()
    };
    let packet = |first: usize| {
        let header =
            if is_legacy { vec![] } else { [&[1, 0, (first / COLUMNS) as u8][..], &[0; 29]].concat() };
        [header.clone(), (first..first + 16).flat_map(column).collect(), header].concat()
    };
    (0..frames * COLUMNS).step_by(16).map(packet).collect()
}

/// At rest, and turning about z at 90° a second.
pub fn ouster_imu_packet(nanos: u64) -> Vec<u8> {
    [
        [nanos.to_le_bytes(); 3].as_flattened(),
        [0.0, 0.0, 1.0, 0.0, 0.0, 90.0].map(f32::to_le_bytes).as_flattened(),
    ]
    .concat()
}

/// Each with its time in µs, for a little over `turns` turns at 10 Hz. The hour ends during the first.
pub fn velodyne_packets(product: u8, turns: usize) -> Vec<(u64, Vec<u8>)> {
    let (block_time, unit) = match product {
        0x21 => (46.08, 0.002),
        0x22 => (110.592, 0.002),
        _ => (55.296, 0.004),
    };
    let returns = [&((RANGE / unit).round() as u16).to_le_bytes()[..], &[77]].concat().repeat(32);
    let packet = |first: usize| {
        let azimuth = |block: usize| ((block as f64 * block_time * 0.36).round() as u32 % 36_000) as u16;
        let blocks = (first..first + 12)
            .flat_map(|block| [&[0xFF, 0xEE], &azimuth(block).to_le_bytes(), &returns[..]].concat());
        let time = (first as f64 * block_time).round() as u64;
        (
            time,
            blocks
                .chain((((time + 3_599_950_000) % 3_600_000_000) as u32).to_le_bytes())
                .chain([0x37, product])
                .collect(),
        )
    };
    (0..(turns as f64 * 1e5 / block_time) as usize).step_by(12).map(packet).collect()
}

/// A pcap file of UDP datagrams, each with its time in µs and its port, in fragments as Ethernet carries them.
pub fn capture(datagrams: impl IntoIterator<Item = (u64, u16, Vec<u8>)>) -> Vec<u8> {
    let mut file = [0xA1B2_C3D4, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
    for (id, (time, port, payload)) in datagrams.into_iter().enumerate() {
        let udp =
            [[port, port, payload.len() as u16 + 8, 0].map(u16::to_be_bytes).concat(), payload].concat();
        for (index, fragment) in udp.chunks(1480).enumerate() {
            let more = if (index + 1) * 1480 < udp.len() { 0x2000 } else { 0 };
            let ip = [
                0x4500,
                20 + fragment.len(),
                id,
                more | (index * 185),
                0x4011,
                0,
                0xC000,
                0x0201,
                0xC000,
                0x0202,
            ];
            let frame =
                [&[0; 12][..], &[8, 0], ip.map(|word| (word as u16).to_be_bytes()).as_flattened(), fragment]
                    .concat();
            let header =
                [1_700_000_000 + time / 1_000_000, time % 1_000_000, frame.len() as u64, frame.len() as u64];
            file.extend(header.iter().flat_map(|&word| (word as u32).to_le_bytes()).chain(frame));
        }
    }
    file
}
