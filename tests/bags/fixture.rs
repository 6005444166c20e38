//! A small spinning LiDAR and an IMU, and ways to write them down and read them back.

use std::f64::consts::TAU;
use std::path::PathBuf;

use tempfile::TempDir;
use tilio::bag::{Inspection, Recording, inspect};
use tilio::settings::Settings;
use tilio::{ImuSample, Scan, WarningCode};

use crate::bag_writer::{self, Body, Cloud, Compression, Container, Message, Wire};

pub const EPOCH: i64 = 1_700_000_000_000_000_000;
pub const PERIOD: i64 = 100_000_000;
pub const RINGS: usize = 4;
pub const COLUMNS: usize = 100;
pub const G: f64 = 9.80665;

pub const ROS1: Container = Container::Ros1(Compression::None);
pub const MCAP: Container = Container::Mcap(Compression::None, Wire::Cdr);
pub const SQLITE: Container = Container::Sqlite(Compression::None);
pub const CONTAINERS: [Container; 11] = [
    ROS1,
    Container::Ros1(Compression::Lz4),
    Container::Ros1(Compression::Bz2),
    MCAP,
    Container::Mcap(Compression::Lz4, Wire::CdrBigEndian),
    Container::Mcap(Compression::Zstd, Wire::Cdr),
    Container::Mcap(Compression::Zstd, Wire::Ros1),
    Container::Mcap(Compression::None, Wire::Xcdr2),
    Container::BareMcap,
    SQLITE,
    Container::Sqlite(Compression::Zstd),
];
/// Small, so that even these bags have many chunks.
pub const CHUNK: usize = 12_000;

pub const VELODYNE: &str = "x:f4@0 y:f4@4 z:f4@8 intensity:f4@12 ring:u2@16 time:f4@18";
pub const OUSTER: &str = "x:f4@0 y:f4@4 z:f4@8 intensity:f4@16 t:u4@20 reflectivity:u2@24 ring:u2@26";
pub const HESAI: &str = "x:f4@0 y:f4@4 z:f4@8 intensity:f4@12 ring:u2@16 timestamp:f8@18";

#[derive(Debug, Clone, Copy)]
pub struct Ray {
    pub position: [f32; 3],
    /// Seconds into the sweep.
    pub time: f64,
    pub ring: usize,
    pub intensity: f64,
}

/// One turn in firing order. `start` is in turns from +x, and `direction` is -1 for clockwise.
pub fn turn(start: f64, direction: f64) -> Vec<Ray> {
    let ray = |index: usize| {
        let (share, ring) = ((index / RINGS) as f64 / COLUMNS as f64, index % RINGS);
        let (y, x) = (TAU * (start + direction * share)).sin_cos();
        let range = 5.0 + (index % 7) as f64;
        let position = [x, y, 0.1 * ring as f64 - 0.2].map(|part| (part * range) as f32);
        Ray { position, time: 0.1 * share, ring, intensity: (1 + index % 200) as f64 }
    };
    (0..RINGS * COLUMNS).map(ray).collect()
}

pub fn sweep() -> Vec<Ray> {
    turn(0.0, -1.0)
}

pub fn ring_by_ring(mut rays: Vec<Ray>) -> Vec<Ray> {
    rays.sort_by_key(|ray| ray.ring);
    rays
}

/// `ticks` gives the time field from the seconds into the sweep.
pub fn cloud(fields: &str, step: usize, rays: &[Ray], ticks: impl Fn(f64) -> f64) -> Cloud {
    Cloud::new(fields, step, rays.len(), |index, name| match (name, rays[index]) {
        ("x", ray) => ray.position[0].into(),
        ("y", ray) => ray.position[1].into(),
        ("z", ray) => ray.position[2].into(),
        ("intensity" | "i" | "signal" | "reflectivity", ray) => ray.intensity,
        ("ring" | "line", ray) => ray.ring as f64,
        ("time_sec", ray) => ticks(ray.time).floor(),
        ("time_nsec", ray) => ticks(ray.time).fract() * 1e9,
        ("time" | "t" | "timestamp", ray) => ticks(ray.time),
        _ => 0.0,
    })
}

/// When sweep `number` starts.
pub fn start(number: usize) -> i64 {
    EPOCH + number as i64 * PERIOD
}

/// `count` sweeps on `/points`, each stamped `stamp_after` nanoseconds after its start.
pub fn scans(count: usize, stamp_after: i64, body: impl Fn(usize) -> Body) -> Vec<Message> {
    let scan = |number| Message::new("/points", start(number) + stamp_after, "lidar", body(number));
    (0..count).map(|number| scan(number).recorded_at(start(number) + PERIOD + 5_000_000)).collect()
}

pub fn velodyne_scans(count: usize) -> Vec<Message> {
    scans(count, 0, |number| Body::Cloud(cloud(VELODYNE, 22, &turn(number as f64 * 0.01, -1.0), |time| time)))
}

/// `count` samples at 100 Hz on `/imu`. `reading` gives accel and gyro from the time in seconds.
pub fn samples(count: usize, reading: impl Fn(f64) -> ([f64; 3], [f64; 3])) -> Vec<Message> {
    let sample = |number: usize| {
        let (stamp, (accel, gyro)) = (EPOCH + number as i64 * 10_000_000, reading(number as f64 / 100.0));
        Message::imu("/imu", stamp, "imu", accel, gyro).recorded_at(stamp + 1_000_000)
    };
    (0..count).map(sample).collect()
}

pub fn swaying(time: f64) -> ([f64; 3], [f64; 3]) {
    ([(7.0 * time).sin(), 0.3, G + (11.0 * time).cos()], [0.1, (5.0 * time).sin(), 0.5 * (3.0 * time).cos()])
}

pub fn merged(streams: impl IntoIterator<Item = Vec<Message>>) -> Vec<Message> {
    let mut messages: Vec<_> = streams.into_iter().flatten().collect();
    messages.sort_by_key(|message| message.recorded);
    messages
}

/// A clean recording of `count` scans, with an IMU and TF.
pub fn drive(count: usize) -> Vec<Message> {
    let tf = Message::tf_static(EPOCH, "imu", "lidar", [0.1, 0.2, 0.3], [0.0, 0.0, 0.0, 1.0]);
    merged([vec![tf], velodyne_scans(count), samples(10 * count + 1, swaying)])
}

pub fn edited(mut messages: Vec<Message>, edit: impl Fn(&mut Message)) -> Vec<Message> {
    messages.iter_mut().for_each(edit);
    messages
}

/// A bag in a folder of its own.
pub struct Bag {
    pub folder: TempDir,
    pub paths: Vec<PathBuf>,
    pub settings: Settings,
}

impl Bag {
    pub fn new(messages: &[Message]) -> Self {
        Self::of(ROS1, messages)
    }

    pub fn of(container: Container, messages: &[Message]) -> Self {
        let bag = Self::from_bytes(&[]);
        bag_writer::write_chunked(&bag.paths[0], container, messages, CHUNK);
        bag
    }

    /// Its name gives no hint of its format.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let mut bag = Self::from_files([("recording", bytes.to_vec())]);
        bag.paths[0].push("recording");
        bag
    }

    /// The folder is the bag.
    pub fn from_files(files: impl IntoIterator<Item = (impl AsRef<str>, Vec<u8>)>) -> Self {
        let folder = TempDir::with_prefix("odd ?#% ").unwrap();
        for (name, bytes) in files {
            std::fs::write(folder.path().join(name.as_ref()), bytes).unwrap();
        }
        Self { paths: vec![folder.path().to_owned()], folder, settings: Settings::default() }
    }

    pub fn with(self, yaml: &str) -> Self {
        Self { settings: Settings::from_yaml(yaml).unwrap(), ..self }
    }

    pub fn open(&self) -> Recording {
        Recording::open(&self.paths, &self.settings).unwrap()
    }

    pub fn refusal(&self) -> String {
        let read = |recording: Recording| recording.scans().try_for_each(|scan| scan.map(drop));
        Recording::open(&self.paths, &self.settings).and_then(read).unwrap_err().to_string()
    }

    pub fn scans(&self) -> Vec<Scan> {
        self.open().scans().map(Result::unwrap).collect()
    }

    pub fn samples(&self) -> Vec<ImuSample> {
        self.open().imu().unwrap().map(Result::unwrap).collect()
    }

    pub fn contents(&self) -> (Vec<Scan>, Vec<ImuSample>) {
        (self.scans(), self.samples())
    }

    pub fn inspect(&self) -> Inspection {
        inspect(&self.paths, &self.settings).unwrap()
    }

    /// But for `imu_missing`, since most of these bags are made without an IMU.
    pub fn warnings(&self) -> Vec<WarningCode> {
        let codes = self.inspect().warnings.into_iter().map(|warning| warning.code);
        codes.filter(|&code| code != WarningCode::ImuMissing).collect()
    }
}

/// Checks that `scan` holds `rays`, in order, for a sweep that began at `start`. `tolerance` is in seconds.
#[track_caller]
pub fn assert_holds(scan: &Scan, rays: &[Ray], start: i64, tolerance: f64, case: &str) {
    assert_eq!(scan.points().len(), rays.len(), "{case}");
    let stamp = (scan.stamp().nanos() - start) as f64 / 1e9;
    for (point, ray) in scan.points().iter().zip(rays) {
        assert_eq!(point.position, ray.position, "{case}");
        let time = stamp + f64::from(point.time);
        assert!((time - ray.time).abs() <= tolerance, "{case}: {time} s into the sweep, not {}", ray.time);
    }
}
