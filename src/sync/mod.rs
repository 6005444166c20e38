//! Pairs each scan with the IMU samples that cover it, however the two streams are interleaved.

mod gate;
mod imu_stream;

use std::collections::{BTreeMap, VecDeque};

use gate::{Decision, Gate};
pub(crate) use imu_stream::{ImuStream, longest_step};

use crate::geometry::{ImuSample, Scan, Timestamp};
use crate::warning::{Verdict, Warning, WarningCode, Warnings};

/// Scans stop waiting for the IMU when they fill this many bytes.
const MAX_WAITING_BYTES: usize = 512 << 20;
/// A run that skips more than this many scans for each that it keeps is doubtful. Fewer may be mere repeats.
const MOST_SKIPPED_PER_SCAN: usize = 3;
/// A scan with fewer points cannot be matched.
const MIN_POINTS: usize = 30;
/// A step of more than this many periods is a gap in the scans.
const GAP_PERIODS: f64 = 2.5;
/// A jump in the stamps is believed once this many scans lie beyond it.
const CONFIRMATIONS: usize = 3;

#[derive(Debug, Clone, Copy)]
pub(crate) struct SyncOptions {
    pub uses_imu: bool,
    /// Seconds added to IMU stamps.
    pub imu_time_offset: f64,
    /// How long a scan waits for the IMU, in seconds of sensor time.
    pub imu_wait: f64,
}

/// A scan with its IMU samples.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SyncedScan {
    /// Later than every scan before it.
    pub scan: Scan,
    /// On the LiDAR's clock. They bracket the time from the previous scan's end to this one's.
    /// Empty if the IMU has a hole there.
    pub imu: Vec<ImuSample>,
}

/// Buffers both streams, and gives out scans in order, each as soon as the IMU has passed its end.
///
/// It waits in sensor time only, up to `imu_wait`. Wild, repeated and swapped stamps are dealt with.
/// [`Odometry`](crate::Odometry) has one built in.
#[derive(Debug)]
pub struct Synchroniser {
    imu: ImuStream,
    imu_time_offset: f64,
    wait: f64,
    gate: Gate<Scan>,
    waiting: VecDeque<Scan>,
    previous_end: Option<Timestamp>,
    skipped: BTreeMap<String, usize>,
    /// Why the latest of them was.
    last_skip: Option<WarningCode>,
    admitted: usize,
    /// Scans without the IMU, and whether any scan had it.
    holes: Warnings,
    has_had_imu: bool,
    wants_imu: bool,
    warnings: Warnings,
}

impl Synchroniser {
    pub(crate) fn with_options(options: SyncOptions) -> Self {
        let mut synchroniser = Self {
            imu: ImuStream::new(),
            imu_time_offset: options.imu_time_offset,
            wait: options.imu_wait,
            gate: Gate::new(CONFIRMATIONS),
            waiting: VecDeque::new(),
            previous_end: None,
            skipped: BTreeMap::new(),
            last_skip: None,
            admitted: 0,
            holes: Warnings::default(),
            has_had_imu: false,
            wants_imu: options.uses_imu,
            warnings: Warnings::default(),
        };
        if !synchroniser.wants_imu {
            synchroniser.finish_imu();
        }
        synchroniser
    }

    /// Adds an IMU sample, stamped on the IMU's clock.
    pub fn push_imu(&mut self, mut sample: ImuSample) {
        if self.wants_imu {
            sample.time = sample.time.plus(self.imu_time_offset);
            self.imu.push(sample, &mut self.warnings);
        }
    }

    /// Adds a scan.
    pub fn push_scan(&mut self, scan: Scan) {
        let stamp = scan.stamp;
        self.gate.push(stamp, scan);
        if std::mem::take(&mut self.gate.has_reordered) {
            self.warnings.at(
                WarningCode::BadStamp,
                stamp,
                "scans came out of order, and were put back in it",
            );
        }
        self.collect();
    }

    /// Says that the input has ended, so that nothing waits any longer.
    pub fn finish(&mut self) {
        self.finish_imu();
        self.finish_scans();
    }

    /// The oldest scan, unless it has to wait for the IMU.
    pub fn pop(&mut self) -> Option<SyncedScan> {
        let (oldest, newest) = (self.waiting.front()?, self.waiting.back()?);
        let bytes: usize = self.waiting.iter().map(|scan| size_of_val(scan.points())).sum();
        if self.waits_for_imu() && newest.end.since(oldest.end) <= self.wait && bytes <= MAX_WAITING_BYTES {
            return None;
        }
        let scan = self.waiting.pop_front()?;
        let from = self.previous_end.replace(scan.end).map_or(scan.start, |end| end.min(scan.start));
        let imu = self.imu.take(from, scan.end);
        if imu.is_empty() {
            let text = "the IMU has a hole, so scans were registered LiDAR-only";
            self.holes.during(WarningCode::ImuGap, scan.start, scan.end, text);
        }
        self.has_had_imu |= !imu.is_empty();
        Some(SyncedScan { scan, imu })
    }

    /// What has been wrong with the streams so far.
    pub fn warnings(&self) -> Vec<Warning> {
        self.collected_warnings().list()
    }

    /// How many scans were dropped, for each reason.
    pub fn skipped(&self) -> &BTreeMap<String, usize> {
        &self.skipped
    }

    pub(crate) fn collected_warnings(&self) -> Warnings {
        let mut warnings = self.warnings.clone();
        let is_mostly_skipped = self.skipped.values().sum::<usize>() > MOST_SKIPPED_PER_SCAN * self.admitted;
        if let Some(code) = self.last_skip.filter(|_| is_mostly_skipped) {
            warnings.judge(Verdict::Doubtful, code, None, "most scans were skipped, and have no pose");
        }
        if self.has_had_imu {
            warnings.merge(&self.holes);
        } else if self.wants_imu && self.previous_end.is_some() {
            let cause = if self.imu.is_empty() {
                "there are no IMU samples"
            } else {
                "no IMU samples cover any scan"
            };
            warnings.note(WarningCode::ImuMissing, &format!("{cause}, so the odometry is LiDAR-only"));
        }
        warnings
    }

    pub(crate) fn finish_imu(&mut self) {
        self.imu.close(&mut self.warnings);
    }

    pub(crate) fn finish_scans(&mut self) {
        self.gate.close();
        self.collect();
    }

    /// Whether the IMU has yet to reach the end of the oldest scan.
    pub(crate) fn waits_for_imu(&self) -> bool {
        self.waiting.front().is_some_and(|scan| !self.imu.has_passed(scan.end))
    }

    /// The samples that the next scan may need, and all later ones.
    pub(crate) fn buffered_imu(&self) -> impl Iterator<Item = ImuSample> {
        self.imu.samples()
    }

    fn collect(&mut self) {
        while let Some(decision) = self.gate.pop() {
            match decision {
                Decision::Passed { message: scan, step, period } => {
                    if step > GAP_PERIODS * period {
                        let from = scan.stamp.plus(-step);
                        self.warnings.during(WarningCode::LidarGap, from, scan.stamp, "scans are missing");
                    }
                    self.admit(scan);
                }
                Decision::Rejected(stamp) => self.skip_for_stamp(stamp),
            }
        }
    }

    fn admit(&mut self, scan: Scan) {
        let latest_end = self.waiting.back().map(|scan| scan.end).or(self.previous_end);
        if scan.points.len() < MIN_POINTS {
            self.skip(WarningCode::EmptyScan, scan.stamp, "skipped scans with too few points");
        } else if scan.is_covered() {
            self.skip(
                WarningCode::LidarBlocked,
                scan.stamp,
                "skipped scans that show nothing beyond 1 m: the LiDAR was covered",
            );
        } else if Some(scan.end) <= latest_end {
            self.skip_for_stamp(scan.stamp);
        } else {
            self.admitted += 1;
            self.waiting.push_back(scan);
        }
    }

    fn skip_for_stamp(&mut self, stamp: Timestamp) {
        self.skip(WarningCode::BadStamp, stamp, "skipped scans with a repeated, wild or late stamp");
    }

    fn skip(&mut self, code: WarningCode, stamp: Timestamp, text: &str) {
        self.warnings.at(code, stamp, text);
        self.last_skip = Some(code);
        *self.skipped.entry(code.as_str().into()).or_default() += 1;
    }
}
