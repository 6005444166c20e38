//! All that is known or inferred about the sensors, as one value.
//!
//! The settings and the source's [`Findings`] give a first [`Hypothesis`] of the messages. The engine tests that against
//! the data, and replaces it by any that fits better. The banner, `info`, the summary and the saved settings all come
//! from here.

mod describe;
mod findings;
mod stream;

pub use findings::Findings;
pub(crate) use findings::Notes;
pub(crate) use stream::Stamps;
pub use stream::Stream;

use crate::conditioning::{GyroUnit, ImuSigns, PointTiming, PointUnit, ScanStamp, sweep_duration};
use crate::geometry::{ImuMeasurement, Pose};
use crate::intake::{ScanOptions, Selection};
use crate::odometry::{OdometryOptions, PointCorrection, VoxelScan};
use crate::settings::Settings;
use crate::warning::Warnings;

/// An offset of more than this, in seconds, is between unrelated clocks.
pub(crate) const UNRELATED: f64 = 60.0;
/// Streams that begin within this many seconds of each other may share a clock.
const SAME_START: f64 = 2.0;

/// Which halves of the IMU are used.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ImuParts {
    Both,
    Gyro,
    None,
}

/// One way to read the messages. It is applied to scans that are already thinned, so two are cheap to compare.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Hypothesis {
    pub timing: PointTiming,
    /// For clouds that have point times but are deskewed: the instant that they show, in seconds after the stamp.
    pub deskewed_to: f64,
    pub point_unit: PointUnit,
    /// On top of that unit.
    pub correction: PointCorrection,
    pub imu_parts: ImuParts,
    pub gyro_unit: GyroUnit,
    pub imu_signs: ImuSigns,
    pub lidar_in_imu: Pose,
    /// Seconds added to the IMU's times.
    pub imu_time_offset: f64,
}

#[derive(Debug, Clone)]
pub(crate) struct Rig {
    /// The settings as the user gave them.
    pub given: Settings,
    /// How the source has decoded the messages.
    pub found: Findings,
    pub hypothesis: Hypothesis,
    /// What tests of the hypothesis have shown.
    pub test_warnings: Warnings,
}

impl Rig {
    pub fn new(given: &Settings, found: Findings) -> Self {
        let has_imu = found.imu.is_some() && given.uses_imu();
        let hypothesis = Hypothesis {
            timing: if given.scan_stamp == ScanStamp::Instant { PointTiming::Instant } else { found.timing },
            deskewed_to: 0.0,
            point_unit: found.point_unit,
            correction: PointCorrection::NONE,
            imu_parts: if has_imu { ImuParts::Both } else { ImuParts::None },
            gyro_unit: found.gyro_unit,
            imu_signs: ImuSigns::default(),
            lidar_in_imu: given.lidar_in_imu.or(found.lidar_in_imu),
            imu_time_offset: given.imu_time_offset.unwrap_or(0.0),
        };
        Self { given: given.clone(), found, hypothesis, test_warnings: Warnings::default() }
    }

    pub fn with(&self, hypothesis: Hypothesis) -> Self {
        Self { hypothesis, ..self.clone() }
    }

    pub fn without_imu(&self) -> Self {
        self.with(Hypothesis { imu_parts: ImuParts::None, ..self.hypothesis })
    }

    pub fn uses_imu(&self) -> bool {
        self.hypothesis.imu_parts != ImuParts::None
    }

    /// A scan from the source, as the hypothesis has it.
    pub fn read_scan(&self, decoded: &VoxelScan) -> VoxelScan {
        let mut scan = decoded.clone();
        match (self.found.timing, self.hypothesis.timing) {
            (_, PointTiming::Instant) => {
                scan.make_instantaneous();
                scan.delay(self.hypothesis.deskewed_to);
            }
            (PointTiming::FromAzimuth { stamp: decoded }, PointTiming::FromAzimuth { stamp }) => {
                let sweeps = decoded.phase().unwrap_or(0.0) - stamp.phase().unwrap_or(0.0);
                scan.delay(sweeps * self.sweep_duration());
            }
            _ => {}
        }
        scan.correction = self.hypothesis.correction;
        scan.correction.range *= self.hypothesis.point_unit.metres() / self.found.point_unit.metres();
        scan
    }

    /// A sample from the source, as the hypothesis has it. Its time stays on the IMU's clock.
    pub fn read_imu(&self, mut sample: ImuMeasurement) -> ImuMeasurement {
        match (self.found.gyro_unit, self.hypothesis.gyro_unit) {
            (GyroUnit::Rad, GyroUnit::Deg) => sample.gyro = sample.gyro.map(f64::to_radians),
            (GyroUnit::Deg, GyroUnit::Rad) => sample.gyro = sample.gyro.map(f64::to_degrees),
            _ => {}
        }
        self.hypothesis.imu_signs.apply(sample)
    }

    /// Guessed point times that no gyro has confirmed should not move a pose off the header's stamp.
    pub fn gives_poses_at_stamps(&self) -> bool {
        !self.uses_imu() && self.hypothesis.timing != PointTiming::Measured
    }

    /// Seconds.
    pub fn sweep_duration(&self) -> f64 {
        sweep_duration(self.found.lidar.period)
    }

    pub fn odometry_options(&self) -> OdometryOptions {
        OdometryOptions {
            imu_from_lidar: if self.uses_imu() { self.hypothesis.lidar_in_imu } else { Pose::IDENTITY },
            uses_accelerometer: self.hypothesis.imu_parts == ImuParts::Both,
            ..self.given.odometry_options()
        }
    }

    pub fn scan_options(&self, selection: Selection) -> ScanOptions {
        ScanOptions {
            other_lidars: self.found.other_lidars.iter().map(|&(_, pose)| pose).collect(),
            min_range: self.given.min_range as f32,
            joins_pieces: true,
            selection,
        }
    }

    /// The offset that the two streams' delays suggest, s. A stream that is merely late gives one too.
    pub fn clock_guess(&self) -> f64 {
        self.found.imu.as_ref().map_or(0.0, |imu| imu.delay - self.found.lidar.delay)
    }

    /// Whether the source leaves so much open that tracking with the IMU is not worth trying.
    pub fn needs_calibration(&self) -> bool {
        let Some(imu) = &self.found.imu else { return false };
        if !self.uses_imu() {
            return false;
        }
        let lag = imu.first_stamp.since(self.found.lidar.first_stamp);
        let lag_now = (lag + self.hypothesis.imu_time_offset).abs();
        let clocks_differ = lag_now > SAME_START && (lag + self.clock_guess()).abs() < lag_now / 2.0;
        let mounting = self.given.lidar_in_imu;
        let is_given = mounting.rotation.is_some() && mounting.translation.is_some();
        clocks_differ || (self.found.mounting_source == "identity" && !is_given) || self.guesses_point_unit()
    }

    pub fn guesses_point_unit(&self) -> bool {
        self.given.point_unit == PointUnit::Auto && self.found.point_unit != PointUnit::M
    }

    /// `settings`, `calibration`, or the source's own.
    #[cfg(feature = "bag")]
    pub fn mounting_source(&self) -> &'static str {
        if self.hypothesis.lidar_in_imu != self.given.lidar_in_imu.or(self.found.lidar_in_imu) {
            "calibration"
        } else if self.given.lidar_in_imu != Default::default() {
            "settings"
        } else {
            self.found.mounting_source
        }
    }

    /// The given settings, with all that was found. With them, the same messages give the same poses.
    pub fn settings(&self) -> Settings {
        let (hypothesis, mut settings) = (&self.hypothesis, self.given.clone());
        settings.lidar_topic.get_or_insert_with(|| self.found.lidar.topic.clone());
        settings.lidar_in_imu.translation = Some(hypothesis.lidar_in_imu.translation);
        settings.lidar_in_imu.rotation = Some(hypothesis.lidar_in_imu.rotation);
        // No setting holds a correction, so that has to be found again.
        if hypothesis.correction.range == 1.0 {
            settings.point_unit = hypothesis.point_unit;
        }
        settings.scan_stamp = self.scan_stamp();
        match &self.found.imu {
            Some(imu) if self.uses_imu() => {
                settings.imu_topic = Some(imu.topic.clone());
                settings.imu_accel_unit = self.found.accel_unit;
                settings.imu_gyro_unit = hypothesis.gyro_unit;
                // An offset between unrelated clocks changes at every boot.
                if hypothesis.imu_time_offset.abs() < UNRELATED {
                    settings.imu_time_offset = Some(hypothesis.imu_time_offset);
                }
            }
            Some(_) => settings.imu_topic = Some("none".into()),
            None => {}
        }
        settings
    }

    /// The settings under which the source would decode as the hypothesis has it; `None` if it does so already.
    #[cfg(feature = "bag")]
    pub fn decoding_settings(&self) -> Option<Settings> {
        let Hypothesis { timing, point_unit, gyro_unit, .. } = self.hypothesis;
        let has_timing = self.found.timing == PointTiming::Measured || self.found.timing == timing;
        if has_timing && point_unit == self.found.point_unit && gyro_unit == self.found.gyro_unit {
            return None;
        }
        let mut settings = self.given.clone();
        settings.scan_stamp = self.scan_stamp();
        settings.point_unit = point_unit;
        settings.imu_gyro_unit = gyro_unit;
        Some(settings)
    }

    fn scan_stamp(&self) -> ScanStamp {
        match self.hypothesis.timing {
            PointTiming::FromAzimuth { stamp } => stamp,
            PointTiming::Instant => ScanStamp::Instant,
            PointTiming::Measured => self.given.scan_stamp,
        }
    }
}
