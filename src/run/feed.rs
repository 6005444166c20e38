//! Feeds the engine from a recording's start. Scans are decoded and thinned on another thread.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::thread;
use std::time::Instant;

use crossbeam_channel::{Sender, bounded};

use super::error::RunError;
use crate::engine::{Engine, Preprocessor, Update};
use crate::geometry::{Pose, Timestamp};
use crate::input::{AidCursors, BagError, Detail, ImuCursor, Recording};
use crate::intake::Selection;
use crate::odometry::{AidSample, VoxelScan};
use crate::rig::Rig;
use crate::warning::Warnings;

/// Scans that may wait for the engine: with all their points, and without.
const WHOLE_SCANS_AHEAD: usize = 2;
const THINNED_SCANS_AHEAD: usize = 16;
/// Seeking goes by record times, so it stops this many seconds short.
const SEEK_MARGIN: f64 = 20.0;

/// What became of the messages before they reached the engine.
pub(super) struct Intake {
    pub warnings: Warnings,
    /// How many scans were dropped, for each reason.
    pub skipped: BTreeMap<String, usize>,
    /// The wheels that fitted the track best, in words.
    pub wheels: Option<String>,
}

/// Calls `each` with every update and the milliseconds that it took, until that breaks or the recording ends.
pub(super) fn feed(
    (recording, priors): (&Recording, &[(Timestamp, Pose)]),
    engine: &mut Engine,
    every_point: bool,
    mut each: impl FnMut(&Engine, Update, f32) -> Result<ControlFlow<()>, RunError>,
) -> Result<Intake, RunError> {
    let rig = engine.rig().clone();
    let mut imu = if rig.uses_imu() { recording.imu() } else { None };
    if let Some(imu) = &mut imu
        && rig.given.start > SEEK_MARGIN
    {
        let lidar = &rig.found.lidar;
        // By record time, as the scans are: the two clocks may be unrelated.
        let stamp = lidar.first_stamp.plus(rig.given.start - SEEK_MARGIN);
        imu.seek(stamp.plus(-rig.clock_guess().max(rig.hypothesis.imu_time_offset)));
    }
    let (mut aids, mut priors) = (recording.aids()?, priors);
    thread::scope(|scope| {
        let (sender, scans) = bounded(if every_point { WHOLE_SCANS_AHEAD } else { THINNED_SCANS_AHEAD });
        let reader = scope.spawn(move || read_scans(recording, &rig, every_point, &sender));
        'scans: for scan in scans.into_iter().map(Some).chain([None]) {
            match scan {
                Some(scan) => push_scan(engine, scan?, &mut aids, &mut priors),
                None => engine.finish_scans(),
            }
            while let Some((update, milliseconds)) = next_update(engine, &mut imu)? {
                if each(engine, update, milliseconds)?.is_break() {
                    break 'scans;
                }
            }
        }
        let mut intake = reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        if let Some(imu) = &imu {
            intake.warnings.merge(imu.warnings());
        }
        intake.wheels = engine.best_wheels().and_then(|source| aids.aids.describe_wheels(source));
        Ok(intake)
    })
}

/// First gives the aids up to the scan, and takes those off the front of `priors`.
fn push_scan(engine: &mut Engine, scan: VoxelScan, aids: &mut AidCursors, priors: &mut &[(Timestamp, Pose)]) {
    let end = scan.end.recorded(scan.clock_steps);
    aids.until(end).into_iter().for_each(|sample| engine.aids.push(sample));
    let count = priors.partition_point(|prior| prior.0 <= end) + 1;
    for &(time, pose) in priors.split_off(..count.min(priors.len())).unwrap_or_default() {
        engine.aids.push(AidSample::Prior(time, pose));
    }
    engine.push_scan(scan);
}

/// The IMU is read only as far as the engine wants it, so no delay between the topics matters.
fn next_update(engine: &mut Engine, imu: &mut Option<ImuCursor>) -> Result<Option<(Update, f32)>, BagError> {
    loop {
        while engine.wants_imu() {
            match imu.as_mut().and_then(|cursor| Some((cursor.next()?, cursor.arrival()))) {
                Some((sample, arrival)) => engine.push_imu(sample?, arrival),
                None => engine.finish_imu(),
            }
        }
        let began = Instant::now();
        match engine.pop() {
            Some(update) => return Ok(Some((update, began.elapsed().as_secs_f32() * 1e3))),
            None if engine.wants_imu() => {}
            None => return Ok(None),
        }
    }
}

/// Sends the scans that `start` and `duration` select, until nobody listens.
fn read_scans(
    recording: &Recording,
    rig: &Rig,
    every_point: bool,
    sender: &Sender<Result<VoxelScan, BagError>>,
) -> Intake {
    let detail = Detail { most_points: Preprocessor::returns_used(&rig.given), every_point };
    let mut cursor = recording.all_scans(detail);
    let mut selection = Selection { start: rig.given.start, duration: rig.given.duration };
    let mut first = None;
    if selection.start > SEEK_MARGIN {
        let lidar = &rig.found.lidar;
        cursor.seek(lidar.first_stamp.plus(selection.start - SEEK_MARGIN));
        first = cursor.next();
        if let (Some(Ok(scan)), Some(arrival)) = (&first, cursor.arrival()) {
            let by_stamp = scan.stamp().since(lidar.first_stamp);
            let by_arrival = arrival.since(lidar.first_stamp) - lidar.delay;
            // They differ if the clock stepped in what was passed over.
            selection.start -=
                if (by_stamp - by_arrival).abs() < SEEK_MARGIN { by_stamp } else { by_arrival };
        }
    }
    let mut preprocessor = Preprocessor::new(rig, selection);
    let mut has_more = true;
    while has_more && !preprocessor.intake.is_past_selection() {
        match first.take().or_else(|| cursor.next()) {
            Some(Ok(scan)) => preprocessor.push(scan, cursor.arrival()),
            Some(Err(error)) => has_more = sender.send(Err(error)).is_ok(),
            None => {
                preprocessor.intake.finish();
                has_more = false;
            }
        }
        while let Some(mut scan) = preprocessor.pop() {
            if !every_point && let Some(spare) = scan.drop_points() {
                cursor.recycle(spare);
            }
            has_more &= sender.send(Ok(scan)).is_ok();
        }
    }
    let mut warnings = cursor.warnings();
    warnings.merge(&preprocessor.warnings());
    Intake { warnings, skipped: preprocessor.skipped(), wheels: None }
}
