//! Reading a bag from the page cache into scans and IMU samples.

use std::f64::consts::TAU;
use std::hint::black_box;
use std::io::{Read, Seek, SeekFrom};

use bag_writer::{Body, Cloud, Compression, Container, Message, Wire};
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use mcap::sans_io::{IndexedReadEvent, IndexedReader, IndexedReaderOptions};
use tilio::bag::Recording;
use tilio::settings::Settings;
use tilio_sim::bag_writer;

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

/// The IMU's cursor, against the `mcap` crate's indexed reader, which hands over whole chunks.
fn imu_from_mcap(criterion: &mut Criterion) {
    let file = tempfile::NamedTempFile::new().unwrap();
    bag_writer::write(file.path(), Container::Mcap(Compression::None, Wire::Cdr), &messages(OUSTER));
    let recording = Recording::open(&[file.path().to_owned()], &Settings::default()).unwrap();
    let summary = mcap::Summary::read(&std::fs::read(file.path()).unwrap()).unwrap().unwrap();
    let with_crate = || {
        let options = IndexedReaderOptions::new().include_topics(["/imu"]);
        let mut reader = IndexedReader::new_with_options(&summary, options).unwrap();
        let (mut file, mut chunk, mut count) = (file.as_file(), Vec::new(), 0);
        while let Some(event) = reader.next_event() {
            if let IndexedReadEvent::ReadChunkRequest { offset, length } = event.unwrap() {
                chunk.resize(length, 0);
                file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(&mut chunk)).unwrap();
                reader.insert_chunk_record_data(offset, &chunk).unwrap();
            } else {
                count += 1;
            }
        }
        count
    };
    let with_cursor = || recording.imu().unwrap().count();
    assert_eq!(with_crate(), with_cursor());
    let mut group = criterion.benchmark_group("imu from mcap");
    group.sample_size(10).bench_function("own cursor", |bencher| bencher.iter(with_cursor));
    group.bench_function("mcap crate", |bencher| bencher.iter(with_crate));
}

criterion_group!(benches, decode, imu_from_mcap);
criterion_main!(benches);
