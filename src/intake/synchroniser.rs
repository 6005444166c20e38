//! Pairs each scan with the IMU samples that cover it, however the two streams are interleaved.

use std::collections::{BTreeMap, VecDeque};

use super::{ImuIntake, Pairing, ScanIntake, ScanOptions, Sweep};
use crate::geometry::{ImuMeasurement, ImuSample, Scan};
use crate::warning::{Warning, Warnings};

/// Scans stop waiting for the IMU when they fill this many bytes.
pub(crate) const MAX_WAITING_BYTES: usize = 512 << 20;

#[derive(Debug, Clone, Copy)]
pub(crate) struct SyncOptions {
    pub uses_imu: bool,
    /// Seconds added to IMU stamps.
    pub imu_time_offset: f64,
    /// How long a scan waits for the IMU, in seconds of sensor time.
    pub imu_wait: f64,
}

/// A scan with its IMU samples. If a clock has stepped, the times go on counting as they did before.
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
    options: SyncOptions,
    scans: ScanIntake,
    imu: ImuIntake,
    pairing: Pairing,
    waiting: VecDeque<Sweep>,
    skipped: BTreeMap<String, usize>,
}

impl Synchroniser {
    pub(crate) fn with_options(options: SyncOptions) -> Self {
        let mut imu = ImuIntake::default();
        if !options.uses_imu {
            imu.finish();
        }
        Self {
            options,
            scans: ScanIntake::new(&ScanOptions::default()),
            imu,
            pairing: Pairing::new(options.imu_time_offset),
            waiting: VecDeque::new(),
            skipped: BTreeMap::new(),
        }
    }

    /// Adds an IMU sample, stamped on the IMU's clock.
    pub fn push_imu(&mut self, sample: ImuSample) {
        if self.options.uses_imu {
            self.imu.push(sample, None);
        }
    }

    /// Adds a scan.
    pub fn push_scan(&mut self, scan: Scan) {
        self.scans.push(scan, None);
        self.collect();
    }

    /// Says that the input has ended, so that nothing waits any longer.
    pub fn finish(&mut self) {
        self.imu.finish();
        self.scans.finish();
        self.collect();
    }

    /// The oldest scan, unless it has to wait for the IMU.
    pub fn pop(&mut self) -> Option<SyncedScan> {
        let (sweep, imu) = self.pop_sweep()?;
        let [stamp, start, end] = [sweep.stamp(), sweep.start(), sweep.end()].map(|time| time.recorded(0));
        let imu = imu.iter().map(|it| ImuSample::new(it.time.recorded(0), it.accel, it.gyro)).collect();
        Some(SyncedScan { scan: Scan { stamp, start, end, ..sweep.scan }, imu })
    }

    /// What has been wrong with the streams so far.
    pub fn warnings(&self) -> Vec<Warning> {
        self.collected_warnings().list()
    }

    /// How many scans were dropped, for each reason.
    pub fn skipped(&self) -> &BTreeMap<String, usize> {
        &self.skipped
    }

    pub(crate) fn pop_sweep(&mut self) -> Option<(Sweep, Vec<ImuMeasurement>)> {
        let oldest = self.waiting.front()?.end();
        if self.pairing.must_wait(&self.imu, oldest) {
            let waited = self.waiting.back()?.end().since(oldest);
            let bytes: usize = self.waiting.iter().map(|sweep| sweep.scan.bytes()).sum();
            if waited <= self.options.imu_wait && bytes <= MAX_WAITING_BYTES {
                return None;
            }
        }
        let sweep = self.waiting.pop_front()?;
        let samples = self.pairing.pair(&self.imu, sweep.start(), sweep.end());
        self.imu.forget_before(self.pairing.on_imu_clock(sweep.start()));
        Some((sweep, samples))
    }

    /// The samples that the next scan may need, and all later ones.
    pub(crate) fn pending_imu(&self) -> Vec<ImuMeasurement> {
        self.pairing.pending(&self.imu)
    }

    pub(crate) fn collected_warnings(&self) -> Warnings {
        let mut warnings = self.scans.warnings();
        if self.options.uses_imu {
            warnings.merge(&self.imu.warnings());
            warnings.merge(&self.pairing.warnings(&self.imu));
        }
        warnings
    }

    fn collect(&mut self) {
        while let Some(sweep) = self.scans.pop() {
            self.imu.follow_lidar(sweep.clock_steps);
            self.waiting.push_back(sweep);
        }
        self.skipped = self.scans.skipped();
    }
}
