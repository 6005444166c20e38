//! Everything that can be said of a bag without running the odometry.

use std::path::PathBuf;

use serde::Serialize;

use super::cloud::Detail;
use super::cursors::ImuCursor;
use super::error::BagError;
use super::open::open;
use super::recording::Recording;
use super::topics::SAME_CLOCK;
use crate::geometry::SteadyTime;
use crate::intake::{ImuIntake, ScanIntake, Selection};
use crate::settings::Settings;
use crate::warning::{Warning, WarningCode, Warnings};

/// The IMU may start or end this many periods from the LiDAR without leaving a scan uncovered.
const GAP_PERIODS: f64 = 2.5;
const POINTS_TO_CHECK: usize = 30_000;

/// One topic of a bag.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TopicInfo {
    /// The topic's name, as the bag spells it.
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
    /// The topics, sorted by name.
    pub topics: Vec<TopicInfo>,
    /// The rig, as [`Recording::describe`] gives it.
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
    let mut chosen = vec![("Bag".to_owned(), storage.description.clone())];
    let mut warnings = storage.warnings.clone();
    let checked = Recording::in_storage(storage.clone(), settings).and_then(|recording| {
        chosen = recording.describe();
        warnings = recording.rig().warnings();
        recording.check_usable()?;
        check(&recording, &mut warnings)
    });
    let refusal = checked.err().map(|error| error.to_string());
    Ok(Inspection { duration_s, topics: topics.collect(), chosen, warnings: warnings.list(), refusal })
}

/// The first and the last time of a stream.
type Span = Option<(SteadyTime, SteadyTime)>;

/// Runs the messages through the intake.
fn check(recording: &Recording, warnings: &mut Warnings) -> Result<(), BagError> {
    let lidar_span = check_scans(recording, warnings)?;
    let (Some(samples), Some(imu)) = (recording.imu(), &recording.sensors.imu) else { return Ok(()) };
    let (Some(lidar_span), Some(imu_span)) = (lidar_span, check_imu(samples, warnings)?) else {
        return Ok(());
    };
    if !imu.has_gyro {
        warnings.note(WarningCode::ImuFaulty, "the gyro reads nothing, or is marked absent");
    } else if !imu.has_accel && imu.accelerometer.is_none() {
        warnings.note(WarningCode::ImuFaulty, "the accelerometer reads nothing, or is marked absent");
    } else if !imu.units.has_gravity {
        warnings
            .note(WarningCode::ImuNoGravity, "the accelerometer does not feel gravity; record the raw topic");
    }
    let (found, stream) = (recording.findings(), &imu.stream);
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

fn check_scans(recording: &Recording, warnings: &mut Warnings) -> Result<Span, BagError> {
    let mut intake = ScanIntake::new(&recording.rig().scan_options(Selection::default()));
    let mut scans = recording.all_scans(Detail { most_points: POINTS_TO_CHECK, every_point: false });
    let mut span = None;
    let mut has_more = true;
    while has_more {
        match scans.next().transpose()? {
            Some(scan) => intake.push(scan, scans.arrival()),
            None => {
                intake.finish();
                has_more = false;
            }
        }
        while let Some(sweep) = intake.pop() {
            span.get_or_insert((sweep.stamp(), sweep.stamp())).1 = sweep.stamp();
            scans.recycle(sweep.scan);
        }
    }
    warnings.merge(&scans.warnings());
    warnings.merge(&intake.warnings());
    Ok(span)
}

fn check_imu(mut samples: ImuCursor, warnings: &mut Warnings) -> Result<Span, BagError> {
    let mut intake = ImuIntake::default();
    let mut span = None;
    let mut has_more = true;
    while has_more {
        match samples.next().transpose()? {
            Some(sample) => intake.push(sample, samples.arrival()),
            None => {
                intake.finish();
                has_more = false;
            }
        }
        for (time, longest_step) in intake.drain_times() {
            let last = std::mem::replace(&mut span.get_or_insert((time, time)).1, time);
            if time.since(last) > longest_step {
                warnings.during(WarningCode::ImuGap, last, time, "the IMU has a hole");
            }
        }
    }
    warnings.merge(samples.warnings());
    warnings.merge(&intake.warnings());
    Ok(span)
}
