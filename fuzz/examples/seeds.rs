//! Writes each target's first inputs into `corpus/`, with the tests' own writers.

#[path = "../../sim/src/bag_writer/mod.rs"]
#[allow(dead_code, reason = "the seeds need only a part")]
mod bag_writer;
#[allow(dead_code, reason = "the tests need the rest")]
#[path = "../../tests/bags/fixture.rs"]
mod fixture;
#[path = "../../tests/bags/packet_writer.rs"]
mod packets;

use std::fs;
use std::path::Path;

use bag_writer::{Body, Message};
use fixture::{Bag, CONTAINERS, EPOCH};
use packets::*;
use tilio::occupancy::{DiskMap, MapOptions, OccupancyMap};
use tilio_fuzz::SEPARATOR;

fn main() {
    let seeds = [
        ("bag", bags()),
        ("capture", captures()),
        ("folder", folders()),
        ("settings", vec![include_bytes!("../../config/default.yaml").to_vec()]),
        ("site", vec![site()]),
        ("tile", vec![tile()]),
        ("trajectory", trajectories()),
    ];
    for (target, inputs) in seeds {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
        fs::create_dir_all(&folder).unwrap();
        for (number, input) in inputs.iter().enumerate() {
            fs::write(folder.join(format!("seed-{number}")), input).unwrap();
        }
    }
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

fn bags() -> Vec<Vec<u8>> {
    let raw = |topic, kind, bytes| Message::new(topic, EPOCH, "lidar", Body::Raw(kind, bytes));
    let profile = OUSTER_PROFILES[3];
    let mut ouster = vec![raw("/metadata", "std_msgs/String", counted(ouster_metadata(profile).as_bytes()))];
    let packet = |topic, bytes: Vec<u8>| raw(topic, "ouster_ros/PacketMsg", counted(&bytes));
    ouster.extend(ouster_packets(profile, 1).into_iter().map(|bytes| packet("/lidar_packets", bytes)));
    ouster.push(packet("/imu_packets", ouster_imu_packet(BOOT)));
    // A header with no frame, the count, and one packet after its stamp.
    let scan = [&[0; 16][..], &1_u32.to_le_bytes(), &[0; 8], &velodyne_packets(0x22, 1)[0].1].concat();
    let velodyne = vec![raw("/packets", "velodyne_msgs/VelodyneScan", scan)];
    let livox = fixture::scans(2, 0, |_| Body::Livox(vec![(1000, [3.0, 1.0, 0.5], 9); 40]));
    let old = fixture::scans(2, 0, |_| Body::OldCloud(vec![[3.0, 1.0, 0.5]; 40]));
    let bags = CONTAINERS.map(|container| Bag::of(container, &fixture::drive(2))).into_iter();
    let bags = bags.chain([ouster, velodyne, livox, old].map(|messages| Bag::new(&messages)));
    bags.map(|bag| fs::read(&bag.paths[0]).unwrap()).collect()
}

fn captures() -> Vec<Vec<u8>> {
    let ouster = OUSTER_PROFILES.map(|profile| {
        let lidar = ouster_packets(profile, 1).into_iter().take(3).map(|packet| (0, 7502, packet));
        let file = capture(lidar.chain([(9, 7503, ouster_imu_packet(BOOT))]));
        [file, ouster_metadata(profile).into()].join(SEPARATOR)
    });
    let velodyne = [0x21, 0x22, 0x28].map(|model| {
        capture(velodyne_packets(model, 2).into_iter().step_by(20).map(|(time, packet)| (time, 2368, packet)))
    });
    ouster.into_iter().chain(velodyne).collect()
}

fn folders() -> Vec<Vec<u8>> {
    let binary = [4.0_f32, 1.0, 0.5, 9.0].map(f32::to_le_bytes).concat().repeat(8);
    let (text, packed) = (b"4 1 0.5 9\n".repeat(8), lzf::compress(&binary).unwrap());
    let packed = [&(packed.len() as u32).to_le_bytes()[..], &128_u32.to_le_bytes(), &packed].concat();
    let pcd =
        "\0FIELDS x y z t\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\nWIDTH 8\nHEIGHT 1\nPOINTS 8\nDATA";
    let properties = ["x", "y", "z", "intensity"].map(|name| format!("property float {name}\n")).concat();
    let ply = |format| format!("\x01ply\nformat {format} 1.0\nelement vertex 8\n{properties}end_header\n");
    let scans = [
        (format!("{pcd} ascii\n"), &text),
        (format!("{pcd} binary\n"), &binary),
        (format!("{pcd} binary_compressed\n"), &packed),
        (ply("ascii"), &text),
        (ply("binary_little_endian"), &binary),
        ("\x02".into(), &binary),
    ];
    let others = [
        &b"2011-09-26 13:02:25.964389445\n"[..],
        b"t,ax,ay,az,gx,gy,gz\n1.0,0,0,9.8,0,0,0.1\n1.01,0,0.1,9.8,0,0,0.2\n",
        b"R: 1 0 0 0 1 0 0 0 1\nT: 0 0 0.1\n",
    ];
    let whole = |(header, body): (String, &Vec<u8>)| {
        [header.as_bytes(), body, SEPARATOR, &others.join(SEPARATOR)].concat()
    };
    scans.map(whole).into()
}

fn site() -> Vec<u8> {
    let pose = [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0_f64].map(f64::to_le_bytes).concat();
    let places = [&pose[..], &[2, 0, 5, 9, 0, 200, 3, 255]].concat();
    [&br#"{"version":1,"cell_size":0.5,"tiles":[[0,0,0]]}"#[..], &places, &[0; 4]].join(SEPARATOR)
}

fn tile() -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let map = DiskMap::open(folder.path(), MapOptions::default()).unwrap();
    map.insert_scan([1.0; 3], &[[2.0, 1.0, 1.0], [1.0, 1.5, 1.5]], &[200.0; 2]).unwrap();
    map.flush().unwrap();
    let names = ["metadata.json", "tile_0_0_0/octree.bt", "tile_0_0_0/iwlo_meta.bin"];
    names.map(|name| fs::read(folder.path().join(name)).unwrap()).join(SEPARATOR)
}

fn trajectories() -> Vec<Vec<u8>> {
    let texts = [
        "1.0 0 0 0 0 0 0 1\n1.1 1 0 0 0 0 0 1\n1.2 1 1 0 0 0 0 1\n",
        "1 0 0 0 0 1 0 0 0 0 1 0\n1 0 0 1 0 1 0 0 0 0 1 0\n1 0 0 1 0 1 0 1 0 0 1 0\n",
        "sec;nsec;x;y;z;qw;qx;qy;qz\n1;0;0,5;0;0;1;0;0;0\n2;0;1,5;0;0;1;0;0;0\n",
    ];
    texts.map(Vec::from).into()
}
