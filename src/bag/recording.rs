//! An opened bag: what was found in it, and cursors over its two sensors.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use super::cloud::{CloudType, Lidar};
use super::container::{Cursor, Storage, Topic};
use super::cursors::{ImuCursor, ScanCursor};
use super::error::BagError;
use super::imu::{Imu, is_imu};
use super::open::open;
use super::{choice, frames};
use crate::conditioning::PointTiming;
use crate::geometry::{ImuSample, Pose, Scan};
use crate::settings::{AccelUnit, GyroUnit, Settings};
use crate::source::{Detail, Findings, Reader, Source, Stream};
use crate::warning::{WarningCode, Warnings};

/// Streams whose delays differ by more than this, in seconds, do not share a clock.
pub(super) const SAME_CLOCK: f64 = 30.0;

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
    pub(super) lidar: Lidar,
    /// Those that could be placed.
    pub(super) other_lidars: Vec<Lidar>,
    pub(super) imu: Option<Imu>,
    findings: Findings,
    warnings: Warnings,
}

impl Recording {
    /// Opens a file, the parts of one recording, or a folder of parts or of scans. It reads the indexes and a few messages.
    ///
    /// Of `settings` it uses the topics, the other LiDARs' poses, `scan_stamp` and the units.
    pub fn open(paths: &[PathBuf], settings: &Settings) -> Result<Self, BagError> {
        Self::in_storage(open(paths, settings)?, settings)
    }

    /// The same bag under other settings, without indexing or unpacking its files again.
    pub fn reopen(&self, settings: &Settings) -> Result<Self, BagError> {
        Self::in_storage(self.storage.clone(), settings)
    }

    pub(super) fn in_storage(storage: Arc<Storage>, settings: &Settings) -> Result<Self, BagError> {
        let (lidar, others) = choice::lidars(&storage, settings)?;
        let mut warnings = storage.warnings.clone();
        let (other_lidars, placed) =
            place(&storage, &lidar, others, settings, &mut warnings)?.into_iter().unzip();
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
            point_unit: lidar.unit,
            other_lidars: placed,
        };
        lidar.unit.warn(&mut warnings);
        if findings.timing != PointTiming::Measured {
            warnings.note(WarningCode::NoPointTime, &format!("point times: {}", lidar.describe_timing()));
        }
        imu.iter().for_each(|imu| imu.units.warn(lidar.is_livox(), &mut warnings));
        if let Some(accelerometer) = imu.as_ref().and_then(|imu| imu.accelerometer.as_ref()) {
            let text = format!(
                "the accelerometer is on a topic of its own, {}, and was joined to the gyro",
                accelerometer.topic.name
            );
            warnings.note(WarningCode::ImuFaulty, &text);
        }
        Ok(Self { storage, lidar, other_lidars, imu, findings, warnings })
    }

    /// The topics, units and mounting.
    pub fn findings(&self) -> &Findings {
        &self.findings
    }

    /// The first LiDAR's messages from the start, in the order in which they were recorded.
    pub fn scans(&self) -> ScanCursor {
        self.scans_of(&[])
    }

    fn scans_of(&self, others: &[Lidar]) -> ScanCursor {
        let lidars = [&self.lidar].into_iter().chain(others);
        ScanCursor::new(
            lidars.map(|lidar| (Cursor::new(&self.storage, &lidar.topic), lidar.clone())).collect(),
        )
    }

    /// Fails if the clouds can be read, but no odometry can be had from them.
    pub(crate) fn check_usable(&self, settings: &Settings) -> Result<(), BagError> {
        self.lidar.refusal(&self.storage, settings)?.map_or(Ok(()), |reason| Err(BagError::NoTopic(reason)))
    }

    /// The IMU's samples from the start, in the order in which they were recorded.
    pub fn imu(&self) -> Option<ImuCursor> {
        self.imu.as_ref().map(|imu| ImuCursor::new(&self.storage, imu))
    }

    /// The LiDAR's pose in a TF frame; `None` if no fixed transforms join the two.
    pub fn lidar_in(&self, frame: &str) -> Result<Option<Pose>, BagError> {
        Ok(frames::look_up(&self.storage, frame, &self.lidar)?.map(|found| found.0))
    }

    /// What was chosen, and the settings that override it, as labels and texts.
    pub fn describe(&self) -> Vec<(String, String)> {
        let is_cloud = |topic: &Topic| CloudType::of(topic).is_some();
        let lidar = self.describe_stream(&self.lidar.stream, "scan", is_cloud, "lidar_topic");
        let mut lines = vec![
            ("Bag", self.storage.description.clone()),
            ("LiDAR", lidar),
            ("Layout", self.lidar.describe_layout()),
            ("Point times", self.lidar.describe_timing()),
        ];
        let others =
            self.other_lidars.iter().zip(&self.findings.other_lidars).map(|(lidar, (stream, pose))| {
                format!(
                    "{} in '{}', {} scans, at {:.3?}",
                    stream.topic, lidar.frame, stream.count, pose.translation
                )
            });
        if others.len() > 0 {
            lines.push((
                "Other LiDARs",
                Vec::from_iter(others).join("; ") + " (override: other_lidars_in_first)",
            ));
        }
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
        let is_used =
            |name: &String| name == topic || self.other_lidars.iter().any(|it| it.topic.name == *name);
        let others = self.storage.topics.iter().filter(|it| fits(it) && it.count > 0 && !is_used(&it.name));
        let others: Vec<&str> = others.map(|topic| topic.name.as_str()).collect();
        let others =
            if others.is_empty() { String::new() } else { format!(", rather than {}", others.join(", ")) };
        let amount = match count {
            1 => format!("1 {noun}"),
            _ => format!("{count} {noun}s at {:.1} Hz", period.recip()),
        };
        let or_list = if setting == "lidar_topic" && !others.is_empty() {
            ", which takes a list to add them"
        } else {
            ""
        };
        format!("{topic}, {amount}{others} (override: {setting}{or_list})")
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

    pub(super) fn missing_imu_part(&self) -> Option<&'static str> {
        let imu = self.imu.as_ref()?;
        let has_accel = imu.has_accel || imu.accelerometer.is_some();
        (!imu.has_gyro).then_some("gyro").or((!has_accel).then_some("accelerometer"))
    }

    pub(super) fn has_gravity(&self) -> bool {
        self.imu.as_ref().is_some_and(|imu| imu.units.has_gravity)
    }
}

/// A further LiDAR, with its pose in the first one's frame.
type Placed = (Lidar, (Stream, Pose));

/// Each of the `others` that can be merged with the `first`.
fn place(
    storage: &Arc<Storage>,
    first: &Lidar,
    others: Vec<Lidar>,
    settings: &Settings,
    warnings: &mut Warnings,
) -> Result<Vec<Placed>, BagError> {
    let (mut placed, mut given) = (Vec::new(), settings.other_lidars_in_first.iter().flatten());
    for lidar in others {
        let pose = match given.next() {
            Some(&[x, y, z, rotation @ ..]) => Some(Pose { translation: [x, y, z], rotation }),
            None => frames::look_up(storage, &first.frame, &lidar)?.map(|found| found.0),
        };
        let (name, lag) =
            (format!("{} in '{}'", lidar.topic.name, lidar.frame), lidar.stream.delay - first.stream.delay);
        match pose {
            None => warnings.note(
                WarningCode::Extrinsic,
                &format!("{name} was left out, as no TF relates it to '{}'. Give its pose in other_lidars_in_first", first.frame),
            ),
            Some(_) if lag.abs() > SAME_CLOCK => warnings.note(
                WarningCode::ClockOffset,
                &format!("{name} was left out, as its clock is {lag:.0} s from the first LiDAR's. Give them one clock"),
            ),
            Some(pose) => placed.push((lidar.clone(), (lidar.stream, pose))),
        }
    }
    Ok(placed)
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
        self.scans_of(&self.other_lidars).with_detail(detail)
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
