//! Reading a bag from the page cache into scans and IMU samples.

#[path = "../tests/support/bag_writer/mod.rs"]
mod bag_writer;

use std::f64::consts::TAU;
use std::hint::black_box;

use bag_writer::{Body, Cloud, Compression, Container, Message, Wire};
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use tilio::bag::Recording;
use tilio::settings::Settings;

const SCANS: i64 = 20;
const RINGS: usize = 64;
const COLUMNS: usize = 1024;
const EPOCH: i64 = 1_700_000_000_000_000_000;

const OUSTER: (&str, usize) = ("intensity:f4@16 t:u4@20 reflectivity:u2@24 ring:u2@26", 48);
const VELODYNE: (&str, usize) = ("intensity:f4@12 ring:u2@16 time:f4@18", 22);
const UNTIMED: (&str, usize) = ("intensity:f4@12", 16);

/// Two seconds of a 64-ring LiDAR that misses one return in ten, and a 200 Hz IMU.
fn messages((fields, step): (&str, usize)) -> Vec<Message> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut range = || if random.u8(..10) == 0 { 0.0 } else { 5.0 + 20.0 * random.f64() };
    let ranges: Vec<f64> = (0..RINGS * COLUMNS).map(|_| range()).collect();
    let cloud = Cloud::new(&format!("x:f4@0 y:f4@4 z:f4@8 {fields}"), step, ranges.len(), |index, name| {
        let (share, ring) = ((index / RINGS) as f64 / COLUMNS as f64, (index % RINGS) as f64);
        match name {
            "x" => ranges[index] * (-TAU * share).cos(),
            "y" => ranges[index] * (-TAU * share).sin(),
            "z" => ranges[index] * (ring / 100.0 - 0.3),
            "t" => share * 1e8,
            "time" => share * 0.1,
            _ => ring,
        }
    });
    let mut messages = Vec::new();
    for tick in 0..20 * SCANS {
        let stamp = EPOCH + tick * 5_000_000;
        messages.push(Message::imu("/imu", stamp, "imu", [0.0, 0.0, 9.8], [0.1; 3]));
        messages.extend(
            (tick % 20 == 0).then(|| Message::new("/points", stamp, "lidar", Body::Cloud(cloud.clone()))),
        );
    }
    messages
}

fn decode(criterion: &mut Criterion) {
    let cases = [
        ("ros1/ouster", Container::Ros1(Compression::None), OUSTER),
        ("ros1/velodyne", Container::Ros1(Compression::None), VELODYNE),
        ("ros1/untimed", Container::Ros1(Compression::None), UNTIMED),
        ("ros1-lz4/velodyne", Container::Ros1(Compression::Lz4), VELODYNE),
        ("mcap/velodyne", Container::Mcap(Compression::None, Wire::Cdr), VELODYNE),
        ("mcap-zstd/velodyne", Container::Mcap(Compression::Zstd, Wire::Cdr), VELODYNE),
        ("sqlite/velodyne", Container::Sqlite(Compression::None), VELODYNE),
    ];
    for (name, container, layout) in cases {
        let file = tempfile::NamedTempFile::new().unwrap();
        bag_writer::write(file.path(), container, &messages(layout));
        // Opened anew each time, or the unpacked chunks would stay cached.
        let open = || Recording::open(&[file.path().to_owned()], &Settings::default()).unwrap();
        let mut group = criterion.benchmark_group(name);
        group.sample_size(10).bench_function("open", |bencher| bencher.iter(open));
        group.throughput(Throughput::Elements(SCANS as u64));
        for (name, most_points) in [("open and read all", usize::MAX), ("open and read a sample", 30_000)] {
            group.bench_function(name, |bencher| {
                bencher.iter(|| {
                    let recording = open();
                    let (mut scans, mut samples) =
                        (recording.scans().sampled(most_points), recording.imu().unwrap());
                    while let Some(scan) = scans.next() {
                        scans.recycle(black_box(scan.unwrap()));
                        black_box(samples.by_ref().take(20).count());
                    }
                });
            });
        }
    }
}

criterion_group!(benches, decode);
criterion_main!(benches);
