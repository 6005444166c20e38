//! Everything that can be said of a bag without running the odometry.

use std::path::PathBuf;
use std::sync::Arc;

use serde::Serialize;

use super::container::Storage;
use super::error::BagError;
use super::recording::Recording;
use crate::geometry::Timestamp;
use crate::settings::Settings;
use crate::source::{Reader, Source, Stream};
use crate::warning::{Warning, WarningCode, Warnings};

/// A hole is at least this many periods long. The IMU's must also last as long as `MIN_IMU_GAP` seconds.
const GAP_PERIODS: f64 = 2.5;
const MIN_IMU_GAP: f64 = 0.05;
const POINTS_TO_CHECK: usize = 30_000;
/// Streams whose delays differ by more than this, in seconds, do not share a clock.
const SAME_CLOCK: f64 = 30.0;

/// One topic of a bag.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TopicInfo {
    /// As the bag spells it.
    pub name: String,
    /// The message type.
    #[serde(rename = "type")]
    pub kind: String,
    /// How many messages it has.
    pub count: u64,
    /// Messages a second, over the whole bag. `None` for a single message.
    pub rate_hz: Option<f64>,
}

/// What a bag holds, what a run would use of it, and what is wrong.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// Seconds from the first record time to the last.
    pub duration_s: f64,
    /// By name.
    pub topics: Vec<TopicInfo>,
    /// As [`Recording::describe`] gives it.
    #[serde(serialize_with = "as_map")]
    pub chosen: Vec<(String, String)>,
    /// The trouble that shows in the messages themselves.
    pub warnings: Vec<Warning>,
    /// Why a run would be refused, if it would.
    pub refusal: Option<String>,
}

fn as_map<S: serde::Serializer>(lines: &[(String, String)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(lines.iter().map(|(label, text)| (label.to_lowercase().replace(' ', "_"), text)))
}

/// Reads through a bag. It fails only if no file of it can be opened, so a bag without clouds is fine.
pub fn inspect(paths: &[PathBuf], settings: &Settings) -> Result<Inspection, BagError> {
    let storage = Arc::new(Storage::open(paths)?);
    let spans = storage.topics.iter().filter_map(|topic| storage.span(topic));
    let span = spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    let duration_s = span.map_or(0.0, |(first, last)| last.since(first));
    let topics = storage.topics.iter().map(|topic| TopicInfo {
        name: topic.name.clone(),
        kind: topic.kind.clone(),
        count: topic.count,
        rate_hz: (topic.count > 1 && duration_s > 0.0).then(|| topic.count as f64 / duration_s),
    });
    let (mut chosen, mut warnings) = (vec![("Bag".to_owned(), storage.describe())], storage.warnings.clone());
    let checked = Recording::in_storage(storage.clone(), settings).and_then(|recording| {
        (chosen, warnings) = (recording.describe(), recording.warnings().clone());
        check(&recording, settings, &mut warnings)
    });
    let refusal = checked.err().map(|error| error.to_string());
    Ok(Inspection { duration_s, topics: topics.collect(), chosen, warnings: warnings.list(), refusal })
}

fn check(recording: &Recording, settings: &Settings, warnings: &mut Warnings) -> Result<(), BagError> {
    let found = recording.findings();
    let (mut scans, mut lidar) = (
        recording.scans().sampled(POINTS_TO_CHECK),
        StampMonitor::new(&found.lidar, WarningCode::LidarGap, 0.0),
    );
    while let Some(scan) = scans.next().transpose()? {
        lidar.add(scan.stamp, warnings);
        if scan.points.is_empty() {
            warnings.at(WarningCode::EmptyScan, scan.stamp, "scans have no returns");
        }
        scans.recycle(scan);
    }
    warnings.merge(&scans.warnings());
    let (Some(mut samples), Some(stream)) = (recording.imu(), &found.imu) else {
        if settings.uses_imu() {
            warnings.note(WarningCode::ImuMissing, "the bag has no IMU topic with readings");
        }
        return Ok(());
    };
    let mut imu = StampMonitor::new(stream, WarningCode::ImuGap, MIN_IMU_GAP);
    while let Some(sample) = samples.next().transpose()? {
        if sample.accel.iter().chain(&sample.gyro).all(|value| value.is_finite()) {
            imu.add(sample.time, warnings);
        }
    }
    warnings.merge(&samples.warnings());
    if !recording.has_gravity() {
        warnings
            .note(WarningCode::ImuNoGravity, "the accelerometer does not feel gravity; record the raw topic");
    }
    let (lidar_span, imu_span) = (lidar.span(), imu.span());
    let apart = lidar_span.0 > imu_span.1 || imu_span.0 > lidar_span.1;
    if apart && (stream.delay - found.lidar.delay).abs() > SAME_CLOCK {
        let behind = stream.delay - found.lidar.delay;
        let way = if behind > 0.0 { "behind" } else { "ahead of" };
        let text = format!("the IMU's clock is {:.1} s {way} the LiDAR's", behind.abs());
        warnings.note(WarningCode::ClockOffset, &text);
    } else {
        for (from, to) in [(lidar_span.0, imu_span.0), (imu_span.1, lidar_span.1)] {
            if to.since(from) > GAP_PERIODS * found.lidar.period.max(stream.period) {
                warnings.during(WarningCode::ImuGap, from, to, "the IMU starts late or ends early");
            }
        }
    }
    Ok(())
}

/// Watches one stream's stamps for holes and disorder. Each is judged once the next is known.
struct StampMonitor<'a> {
    stream: &'a Stream,
    gap_code: WarningCode,
    min_gap: f64,
    /// The latest sound stamp.
    latest: Timestamp,
    /// One that came after a jump, and is sound only if the next one follows it.
    suspect: Option<Timestamp>,
    seen: bool,
}

impl<'a> StampMonitor<'a> {
    fn new(stream: &'a Stream, gap_code: WarningCode, min_gap: f64) -> Self {
        let min_gap = min_gap.max(GAP_PERIODS * stream.period);
        Self { stream, gap_code, min_gap, latest: stream.first_stamp, suspect: None, seen: false }
    }

    fn add(&mut self, stamp: Timestamp, warnings: &mut Warnings) {
        let topic = &self.stream.topic;
        let mut disorder = |at| {
            warnings.at(WarningCode::BadStamp, at, &format!("{topic} has wild, repeated or swapped stamps"));
        };
        match self.suspect.take() {
            Some(suspect) if stamp >= suspect => {
                warnings.during(self.gap_code, self.latest, suspect, &format!("{topic} has a hole"));
                self.latest = suspect;
                return self.add(stamp, warnings);
            }
            Some(_) => disorder(self.latest),
            None => {}
        }
        match stamp.since(self.latest) {
            step if step > self.min_gap => self.suspect = Some(stamp),
            step if step > 0.0 => self.latest = stamp,
            _ if self.seen => disorder(self.latest),
            _ => {}
        }
        self.seen = true;
    }

    fn span(&self) -> (Timestamp, Timestamp) {
        (self.stream.first_stamp, self.latest)
    }
}
