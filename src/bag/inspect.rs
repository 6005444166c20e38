//! Everything that can be said of a bag without running the odometry.

use std::path::PathBuf;

use serde::Serialize;

use super::cursors::ImuCursor;
use super::error::BagError;
use super::open::open;
use super::recording::{Recording, SAME_CLOCK};
use crate::conditioning::Conditioner;
use crate::geometry::Timestamp;
use crate::settings::Settings;
use crate::source::{Detail, Reader, Source};
use crate::sync::{ImuStream, SyncOptions, SyncedScan, Synchroniser};
use crate::warning::{Warning, WarningCode, Warnings};

/// The IMU may start or end this many periods from the LiDAR without leaving a scan uncovered.
const GAP_PERIODS: f64 = 2.5;
const POINTS_TO_CHECK: usize = 30_000;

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
    let storage = open(paths, settings)?;
    let spans =
        storage.topics.iter().filter(|topic| !topic.is_derived).filter_map(|topic| storage.span(topic));
    let span = spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    let duration_s = span.map_or(0.0, |(first, last)| last.since(first));
    let topics = storage.topics.iter().filter(|topic| !topic.is_derived).map(|topic| TopicInfo {
        name: topic.name.clone(),
        kind: topic.kind.clone(),
        count: topic.count,
        rate_hz: (topic.count > 1 && duration_s > 0.0).then(|| topic.count as f64 / duration_s),
    });
    let (mut chosen, mut warnings) =
        (vec![("Bag".to_owned(), storage.description.clone())], storage.warnings.clone());
    let checked = Recording::in_storage(storage.clone(), settings).and_then(|recording| {
        (chosen, warnings) = (recording.describe(), recording.warnings().clone());
        recording.check_usable(settings)?;
        check(&recording, settings, &mut warnings)
    });
    let refusal = checked.err().map(|error| error.to_string());
    Ok(Inspection { duration_s, topics: topics.collect(), chosen, warnings: warnings.list(), refusal })
}

/// Runs the messages through the stages that come before the odometry.
fn check(recording: &Recording, settings: &Settings, warnings: &mut Warnings) -> Result<(), BagError> {
    let found = recording.findings();
    let mut conditioner = Conditioner::new(&found.conditioning(settings));
    let mut sync = Synchroniser::with_options(SyncOptions { uses_imu: false, ..settings.sync_options() });
    let mut lidar_span = None;
    let mut scans = recording.scan_reader(Detail { most_points: POINTS_TO_CHECK, every_point: false });
    let mut has_more = true;
    while has_more {
        match scans.next().transpose()? {
            Some(scan) => conditioner.push_scan(scan, scans.arrival()),
            None => {
                conditioner.finish_scans();
                has_more = false;
            }
        }
        std::iter::from_fn(|| conditioner.pop_scan()).for_each(|scan| sync.push_scan(scan));
        (!has_more).then(|| sync.finish());
        while let Some(SyncedScan { scan, .. }) = sync.pop() {
            lidar_span.get_or_insert((scan.stamp, scan.stamp)).1 = scan.stamp;
            scans.recycle(scan);
        }
    }
    warnings.merge(&scans.warnings());
    warnings.merge(&sync.collected_warnings());
    let imu_span =
        recording.imu().map(|samples| check_imu(samples, &mut conditioner, warnings)).transpose()?;
    warnings.merge(&conditioner.warnings);
    let (Some(stream), Some(Some(imu_span)), Some(lidar_span)) = (&found.imu, imu_span, lidar_span) else {
        if settings.uses_imu() && found.imu.is_none() {
            warnings.note(WarningCode::ImuMissing, "the bag has no IMU topic with readings");
        }
        return Ok(());
    };
    if let Some(part) = recording.missing_imu_part() {
        warnings.note(WarningCode::ImuFaulty, &format!("the {part} reads nothing, or is marked absent"));
    } else if !recording.has_gravity() {
        warnings
            .note(WarningCode::ImuNoGravity, "the accelerometer does not feel gravity; record the raw topic");
    }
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

/// Notes the IMU's holes and bad stamps, and returns its first and last time.
fn check_imu(
    mut samples: ImuCursor,
    conditioner: &mut Conditioner,
    warnings: &mut Warnings,
) -> Result<Option<(Timestamp, Timestamp)>, BagError> {
    let (mut stream, mut span, mut has_more) = (ImuStream::new(), None, true);
    while has_more {
        match samples.next().transpose()? {
            Some(sample) => conditioner.push_imu(sample, samples.arrival()),
            None => {
                conditioner.finish_imu();
                has_more = false;
            }
        }
        std::iter::from_fn(|| conditioner.pop_imu()).for_each(|sample| stream.push(sample, warnings));
        (!has_more).then(|| stream.close(warnings));
        for (time, longest_step) in stream.drain_times() {
            let last = std::mem::replace(&mut span.get_or_insert((time, time)).1, time);
            if time.since(last) > longest_step {
                warnings.during(WarningCode::ImuGap, last, time, "the IMU has a hole");
            }
        }
    }
    warnings.merge(&samples.warnings());
    Ok(span)
}
