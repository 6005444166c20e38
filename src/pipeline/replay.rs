//! Feeds a source through a pass, from its start. Scans are decoded on another thread.

use std::ops::ControlFlow;
use std::thread;
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender, bounded};

use super::pass::Pass;
use crate::geometry::{ImuSample, Scan, Timestamp};
use crate::odometry::{Registration, returns_used};
use crate::source::{Detail, Reader, Source};
use crate::warning::Warnings;

/// Decoded scans that may wait for the odometry.
const READ_AHEAD: usize = 3;
/// Seeking goes by record times, so it stops this many seconds short.
const SEEK_MARGIN: f64 = 20.0;
/// Reading stops at this many scans in a row past `duration`: a single one may have a wild stamp.
const PAST_THE_END: usize = 3;

/// A scan that has just been registered.
#[cfg_attr(not(feature = "bag"), expect(dead_code, reason = "some fields serve only `run`"))]
pub(crate) struct Step<'a> {
    pub registration: &'a mut Registration,
    pub milliseconds: f32,
    /// Its pose may yet be taken back.
    pub is_provisional: bool,
}

/// Calls `each` with every registered scan, until that breaks or the pass is refuted.
pub(crate) fn replay<S: Source, E: From<S::Error>>(
    source: &S,
    pass: &mut Pass,
    every_point: bool,
    mut each: impl FnMut(Step) -> Result<ControlFlow<()>, E>,
) -> Result<(), E> {
    let settings = &pass.settings;
    let from = source.findings().lidar.first_stamp.plus(settings.start);
    let window = Window {
        from: (settings.start > 0.0).then_some(from),
        until: settings.duration.map(|it| from.plus(it)),
    };
    let detail = Detail { most_points: returns_used(settings.points_per_scan), every_point };
    let seek = (settings.start > SEEK_MARGIN).then(|| from.plus(-SEEK_MARGIN));
    let mut imu = source.imu_reader().filter(|_| settings.uses_imu());
    if let Some((imu, seek)) = imu.as_mut().zip(seek) {
        imu.seek(seek.plus(-settings.imu_time_offset.unwrap_or(0.0)));
    }
    thread::scope(|scope| {
        let (scan_sender, scans) = bounded(READ_AHEAD);
        let (spare_sender, spares) = bounded(2 * READ_AHEAD);
        let decoder = scope.spawn(move || {
            let mut reader = source.scan_reader(detail);
            seek.into_iter().for_each(|stamp| reader.seek(stamp));
            decode(reader, window, &scan_sender, &spares)
        });
        'scans: for scan in scans.into_iter().map(Some).chain([None]) {
            match scan {
                Some((scan, arrival)) => pass.push_scan(scan?, arrival),
                None => pass.finish_scans(),
            }
            while let Some((mut registration, milliseconds)) = register_next(pass, &mut imu)? {
                let step = Step {
                    registration: &mut registration,
                    milliseconds,
                    is_provisional: pass.is_provisional(),
                };
                if each(step)?.is_break() || pass.is_refuted() {
                    break 'scans;
                }
                // The decoder may have enough spares, or have finished.
                spare_sender.try_send(registration.scan).ok();
            }
        }
        pass.warnings = decoder.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        imu.iter().for_each(|imu| pass.warnings.merge(&imu.warnings()));
        Ok(())
    })
}

/// The IMU is read only as far as the scans need it, so no delay between the topics matters.
fn register_next<E>(
    pass: &mut Pass,
    imu: &mut Option<impl Reader<ImuSample, E>>,
) -> Result<Option<(Registration, f32)>, E> {
    loop {
        let began = Instant::now();
        if let Some(registration) = pass.pop() {
            return Ok(Some((registration, began.elapsed().as_secs_f32() * 1e3)));
        }
        if !pass.waits_for_imu() {
            return Ok(None);
        }
        while pass.waits_for_imu() {
            match imu.as_mut().and_then(Iterator::next) {
                Some(sample) => pass.push_imu(sample?, imu.as_ref().and_then(Reader::arrival)),
                None => pass.finish_imu(),
            }
        }
    }
}

/// The stamps that `start` and `duration` select.
#[derive(Clone, Copy)]
struct Window {
    from: Option<Timestamp>,
    until: Option<Timestamp>,
}

/// Sends the scans within `window`, until nobody listens.
fn decode<E>(
    mut reader: impl Reader<Scan, E>,
    window: Window,
    scans: &Sender<(Result<Scan, E>, Option<Timestamp>)>,
    spares: &Receiver<Scan>,
) -> Warnings {
    let mut late = 0;
    while late < PAST_THE_END
        && let Some(scan) = reader.next()
    {
        let stamp = scan.as_ref().ok().map(Scan::stamp);
        late =
            if stamp.zip(window.until).is_some_and(|(stamp, until)| stamp >= until) { late + 1 } else { 0 };
        let is_early = stamp.zip(window.from).is_some_and(|(stamp, from)| stamp < from);
        if late == 0 && !is_early && scans.send((scan, reader.arrival())).is_err() {
            break;
        }
        spares.try_recv().into_iter().for_each(|spare| reader.recycle(spare));
    }
    reader.warnings()
}
