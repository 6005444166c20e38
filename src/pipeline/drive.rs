//! One pass of the odometry over a recording. Scans are decoded on another thread.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::thread;
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender, bounded};

use super::RunError;
use crate::bag::{BagError, ImuCursor, Recording};
use crate::geometry::{Pose, Scan, Timestamp};
use crate::odometry::{Odometry, Registration, returns_used};
use crate::settings::Settings;
use crate::warning::Warnings;

/// Decoded scans that may wait for the odometry.
const READ_AHEAD: usize = 3;
/// Seeking goes by record times, so it stops this many seconds short.
const SEEK_MARGIN: f64 = 20.0;
/// Reading stops at this many scans in a row past `duration`: a single one may have a wild stamp.
const PAST_THE_END: usize = 3;

/// What a pass has read.
#[derive(Debug, Default)]
pub(super) struct Pass {
    pub skipped: BTreeMap<String, usize>,
    pub warnings: Warnings,
}

/// Calls `each` with every registered scan and the milliseconds that it took, until that breaks.
pub(super) fn drive(
    recording: &Recording,
    settings: &Settings,
    first_pose: Pose,
    needs_every_point: bool,
    mut each: impl FnMut(&mut Registration, f32) -> Result<ControlFlow<()>, RunError>,
) -> Result<Pass, RunError> {
    let mut odometry = Odometry::new(settings)?;
    odometry.first_pose = first_pose;
    let from = recording.findings().lidar.first_stamp.plus(settings.start);
    let mut imu = recording.imu().filter(|_| settings.imu_topic.as_deref() != Some("none"));
    if let Some(imu) = imu.as_mut().filter(|_| settings.start > SEEK_MARGIN) {
        imu.seek(from.plus(-SEEK_MARGIN - settings.imu_time_offset.unwrap_or(0.0)));
    }
    thread::scope(|scope| {
        let (scan_sender, scans) = bounded(READ_AHEAD);
        let (spare_sender, spares) = bounded(2 * READ_AHEAD);
        let decoder =
            scope.spawn(move || decode(recording, settings, from, needs_every_point, &scan_sender, &spares));
        'scans: for scan in scans.into_iter().map(Some).chain([None]) {
            match scan {
                Some(scan) => odometry.push_scan(scan?),
                None => odometry.finish_scans(),
            }
            while let Some((mut registration, milliseconds)) = register_next(&mut odometry, &mut imu)? {
                if each(&mut registration, milliseconds)?.is_break() {
                    break 'scans;
                }
                // The decoder may have enough spares, or have finished.
                spare_sender.try_send(registration.scan).ok();
            }
        }
        let mut warnings = decoder.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        warnings.merge(&odometry.collected_warnings());
        imu.iter().for_each(|imu| warnings.merge(imu.warnings()));
        Ok(Pass { skipped: odometry.sync.skipped().clone(), warnings })
    })
}

/// The IMU is read only as far as the scans need it, so no delay between the topics matters.
fn register_next(
    odometry: &mut Odometry,
    imu: &mut Option<ImuCursor>,
) -> Result<Option<(Registration, f32)>, BagError> {
    loop {
        let began = Instant::now();
        if let Some(registration) = odometry.pop() {
            return Ok(Some((registration, began.elapsed().as_secs_f32() * 1e3)));
        }
        if !odometry.sync.waits_for_imu() {
            return Ok(None);
        }
        while odometry.sync.waits_for_imu() {
            match imu.as_mut().and_then(Iterator::next) {
                Some(sample) => odometry.push_imu(sample?),
                None => odometry.sync.finish_imu(),
            }
        }
    }
}

/// Sends the scans that `start` and `duration` select, until nobody listens.
fn decode(
    recording: &Recording,
    settings: &Settings,
    from: Timestamp,
    needs_every_point: bool,
    scans: &Sender<Result<Scan, BagError>>,
    spares: &Receiver<Scan>,
) -> Warnings {
    let mut cursor = recording.scans().sampled(returns_used(settings));
    if settings.start > SEEK_MARGIN {
        cursor.seek(from.plus(-SEEK_MARGIN));
    }
    let (mut late, mut dense) = (0, Vec::new());
    while late < PAST_THE_END
        && let Some(scan) = cursor.next_with(needs_every_point.then_some(&mut dense))
    {
        let scan = scan.map(|scan| Scan { dense: std::mem::take(&mut dense), ..scan });
        let age = scan.as_ref().map_or(0.0, |scan| scan.stamp().since(from));
        late = if settings.duration.is_some_and(|duration| age >= duration) { late + 1 } else { 0 };
        let is_early = settings.start > 0.0 && age < 0.0;
        if late == 0 && !is_early && scans.send(scan).is_err() {
            break;
        }
        if let Ok(mut spare) = spares.try_recv() {
            dense = std::mem::take(&mut spare.dense);
            cursor.recycle(spare);
        }
    }
    cursor.warnings().clone()
}
