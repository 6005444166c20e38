//! An opened bag: what was found in it, and cursors over its two sensors.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use super::cloud::{CloudType, Lidar};
use super::container::{Cursor, Storage, Topic};
use super::cursors::{ImuCursor, ScanCursor};
use super::error::BagError;
use super::imu::{Imu, is_imu};
use super::{choice, frames};
use crate::conditioning::PointTiming;
use crate::geometry::{ImuSample, Pose, Scan};
use crate::settings::{AccelUnit, GyroUnit, Settings};
use crate::source::{Detail, Findings, Reader, Source, Stream};
use crate::warning::{WarningCode, Warnings};

/// A bag that is ready to be read.
///
/// ```no_run
/// let recording = tilio::bag::Recording::open(&["drive.bag".into()], &Default::default())?;
/// for scan in recording.scans() {
///     println!("{} points", scan?.points().len());
/// }
/// # Ok::<(), tilio::bag::BagError>(())
/// ```
#[derive(Clone)]
pub struct Recording {
    storage: Arc<Storage>,
    lidar: Lidar,
    imu: Option<Imu>,
    findings: Findings,
    warnings: Warnings,
}

impl Recording {
    /// Opens a file, the parts of one recording, or a folder of parts. It reads the indexes and a few messages.
    ///
    /// Of `settings` it uses the two topics, `scan_stamp` and the IMU's units.
    pub fn open(paths: &[PathBuf], settings: &Settings) -> Result<Self, BagError> {
        Self::in_storage(Arc::new(Storage::open(paths)?), settings)
    }

    /// The same bag under other settings, without indexing or unpacking its files again.
    pub fn reopen(&self, settings: &Settings) -> Result<Self, BagError> {
        Self::in_storage(self.storage.clone(), settings)
    }

    pub(super) fn in_storage(storage: Arc<Storage>, settings: &Settings) -> Result<Self, BagError> {
        let lidar = choice::lidar(&storage, settings)?;
        let imu = choice::imu(&storage, &lidar, settings)?;
        let mounting = imu.as_ref().map(|imu| frames::mounting(&storage, &lidar, imu)).transpose()?;
        let (lidar_in_imu, mounting_source) = mounting.unwrap_or((Pose::IDENTITY, "identity"));
        let findings = Findings {
            lidar: lidar.stream.clone(),
            imu: imu.as_ref().map(|imu| imu.stream.clone()),
            timing: lidar.point_timing(),
            lidar_in_imu,
            mounting_source,
            accel_unit: imu.as_ref().map_or(AccelUnit::Auto, |imu| imu.units.accel),
            gyro_unit: imu.as_ref().map_or(GyroUnit::Auto, |imu| imu.units.gyro),
        };
        let mut warnings = storage.warnings.clone();
        if findings.timing != PointTiming::Measured {
            warnings.note(WarningCode::NoPointTime, &format!("point times: {}", lidar.describe_timing()));
        }
        imu.iter().for_each(|imu| imu.units.warn(lidar.is_livox(), &mut warnings));
        Ok(Self { storage, lidar, imu, findings, warnings })
    }

    /// The topics, units and mounting.
    pub fn findings(&self) -> &Findings {
        &self.findings
    }

    /// The scans from the start, in the order in which they were recorded.
    pub fn scans(&self) -> ScanCursor {
        ScanCursor::new(Cursor::new(&self.storage, &self.lidar.topic), self.lidar.clone())
    }

    /// The IMU's samples from the start, in the order in which they were recorded.
    pub fn imu(&self) -> Option<ImuCursor> {
        self.imu.clone().map(|imu| ImuCursor::new(Cursor::new(&self.storage, &imu.topic), imu))
    }

    /// The LiDAR's pose in a TF frame; `None` if no fixed transforms join the two.
    pub fn lidar_in(&self, frame: &str) -> Result<Option<Pose>, BagError> {
        Ok(frames::look_up(&self.storage, frame, &self.lidar.frame)?.map(|found| found.0))
    }

    /// What was chosen, and the settings that override it, as labels and texts.
    pub fn describe(&self) -> Vec<(String, String)> {
        let is_cloud = |topic: &Topic| CloudType::of(topic).is_some();
        let lidar = self.describe_stream(&self.lidar.stream, "scan", is_cloud, "lidar_topic");
        let mut lines = vec![
            ("Bag", self.storage.describe()),
            ("LiDAR", lidar),
            ("Layout", self.lidar.describe_layout()),
            ("Point times", self.lidar.describe_timing()),
        ];
        match &self.imu {
            Some(imu) => lines.extend([
                ("IMU", self.describe_stream(&imu.stream, "sample", is_imu, "imu_topic")),
                ("IMU units", imu.units.describe()),
                ("LiDAR in IMU", self.describe_mounting(imu)),
            ]),
            None => lines.push(("IMU", "none, so the odometry is LiDAR-only (override: imu_topic)".into())),
        }
        lines.into_iter().map(|(label, text)| (label.to_owned(), text)).collect()
    }

    fn describe_stream(
        &self,
        stream: &Stream,
        noun: &str,
        fits: fn(&Topic) -> bool,
        setting: &str,
    ) -> String {
        let Stream { topic, count, period, .. } = stream;
        let others = self.storage.topics.iter().filter(|it| fits(it) && it.count > 0 && &it.name != topic);
        let others: Vec<&str> = others.map(|topic| topic.name.as_str()).collect();
        let others =
            if others.is_empty() { String::new() } else { format!(", rather than {}", others.join(", ")) };
        let amount = match count {
            1 => format!("1 {noun}"),
            _ => format!("{count} {noun}s at {:.1} Hz", period.recip()),
        };
        format!("{topic}, {amount}{others} (override: {setting})")
    }

    fn describe_mounting(&self, imu: &Imu) -> String {
        let Findings { lidar_in_imu: pose, mounting_source: source, .. } = &self.findings;
        let frames = format!("'{}' and '{}'", self.lidar.frame, imu.frame);
        let source = match *source {
            "identity" => return format!("unknown, as no TF relates {frames} (override: lidar_in_imu)"),
            "tf" | "tf_static" => format!("/{source}"),
            maker => format!("the figures of the maker, {maker}"),
        };
        let rounded = |value: f64| (value * 1e4).round() / 1e4 + 0.0; // the sum turns -0 into 0
        let (translation, rotation) = (pose.translation.map(rounded), pose.rotation.map(rounded));
        format!("translation {translation:?}, rotation {rotation:?}, from {source} (override: lidar_in_imu)")
    }

    pub(super) fn has_gravity(&self) -> bool {
        self.imu.as_ref().is_some_and(|imu| imu.units.has_gravity)
    }
}

impl Source for Recording {
    type Error = BagError;

    fn findings(&self) -> &Findings {
        &self.findings
    }

    fn warnings(&self) -> &Warnings {
        &self.warnings
    }

    fn reopen(&self, settings: &Settings) -> Result<Self, BagError> {
        self.reopen(settings)
    }

    fn scan_reader(&self, detail: Detail) -> impl Reader<Scan, BagError> {
        self.scans().with_detail(detail)
    }

    fn imu_reader(&self) -> Option<impl Reader<ImuSample, BagError>> {
        self.imu()
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recording").field("findings", &self.findings).finish_non_exhaustive()
    }
}
