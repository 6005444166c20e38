//! Turns what drivers send into what the odometry expects: SI units, a time for every point, clocks that never
//! step, and one whole scan at a time.
//!
//! Units and point times are found when a source is opened. The [`Conditioner`] then repairs the streams.

mod clock;
mod join;
mod merge;
mod point_times;
mod units;

use clock::{Clock, Step, Times};
use join::Joiner;
use merge::Merger;
#[cfg(feature = "bag")]
pub(crate) use point_times::Shape;
pub(crate) use point_times::{MIN_POINTS, Order, sweep_duration};
pub use point_times::{PointTiming, ScanStamp};
pub use units::{AccelUnit, GyroUnit, PointUnit};
pub(crate) use units::{ImuSigns, ImuUnits};

use crate::geometry::{ImuSample, Pose, Scan, Timestamp};
use crate::warning::{WarningCode, Warnings};

#[derive(Debug, Clone, Default)]
pub(crate) struct ConditioningOptions {
    /// The other LiDARs' poses in the first one's frame.
    pub other_lidars: Vec<Pose>,
    /// Metres, from each LiDAR's own origin.
    pub min_range: f32,
    pub imu_signs: ImuSigns,
}

/// Messages go in as they arrived, and come out repaired, a few messages later at most.
#[derive(Debug)]
pub(crate) struct Conditioner {
    lidars: Vec<(Clock<Scan>, Joiner)>,
    merger: Merger,
    imu_clock: Clock<ImuSample>,
    imu_signs: ImuSigns,
    /// The latest step of any clock, ns.
    last_step: i64,
    scans_are_finished: bool,
    pub warnings: Warnings,
}

impl Conditioner {
    pub fn new(options: &ConditioningOptions) -> Self {
        Self {
            lidars: (0..=options.other_lidars.len()).map(|_| Default::default()).collect(),
            merger: Merger::new(&options.other_lidars, options.min_range),
            imu_clock: Clock::default(),
            imu_signs: options.imu_signs,
            last_step: 0,
            scans_are_finished: false,
            warnings: Warnings::default(),
        }
    }

    /// `arrival` is on the recorder's clock.
    pub fn push_scan(&mut self, scan: Scan, arrival: Option<Timestamp>) {
        let Some((clock, _)) = self.lidars.get_mut(scan.lidar) else { return };
        let step = clock.push(Times { stamp: scan.stamp, arrival }, scan, self.last_step);
        self.note_step("LiDAR", step);
    }

    pub fn push_imu(&mut self, sample: ImuSample, arrival: Option<Timestamp>) {
        let step = self.imu_clock.push(Times { stamp: sample.time, arrival }, sample, self.last_step);
        self.note_step("IMU", step);
    }

    pub fn finish_scans(&mut self) {
        self.lidars.iter_mut().for_each(|(clock, _)| clock.release());
        self.scans_are_finished = true;
    }

    pub fn finish_imu(&mut self) {
        self.imu_clock.release();
    }

    pub fn pop_scan(&mut self) -> Option<Scan> {
        for (clock, joiner) in &mut self.lidars {
            let mut merge = |scan| self.merger.push(scan, &mut self.warnings);
            while let Some((clock_steps, scan)) = clock.pop() {
                let [stamp, start, end] = [scan.stamp, scan.start, scan.end]
                    .map(|time| time.plus_nanos(clock_steps.saturating_neg()));
                joiner.push(Scan { stamp, start, end, clock_steps, ..scan }, &mut merge);
            }
            self.scans_are_finished.then(|| joiner.finish().map(merge));
        }
        self.merger.pop(self.scans_are_finished, &mut self.warnings)
    }

    pub fn pop_imu(&mut self) -> Option<ImuSample> {
        let (clock_steps, sample) = self.imu_clock.pop()?;
        Some(
            self.imu_signs
                .apply(ImuSample { time: sample.time.plus_nanos(clock_steps.saturating_neg()), ..sample }),
        )
    }

    /// `time`, which is on the first LiDAR's clock as it now runs, on the clock that never steps.
    pub fn unstepped(&self, time: Timestamp) -> Timestamp {
        time.plus_nanos(self.lidars[0].0.stepped().saturating_neg())
    }

    fn note_step(&mut self, sensor: &str, step: Option<Step>) {
        if let Some((nanos, after)) = step {
            self.last_step = nanos;
            let text = format!(
                "the {sensor}'s clock stepped by {:+.3} s. Poses keep their stamps; warnings give times as if it had not",
                nanos as f64 / 1e9
            );
            self.warnings.at(WarningCode::ClockStep, after, &text);
        }
    }
}
