//! An opened bag: what was found in it, and cursors over its two sensors.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use super::aids::Aids;
use super::cloud::Detail;
use super::container::Storage;
use super::cursors::{ImuCursor, ScanCursor};
use super::error::BagError;
use super::open::open;
use super::topics::aids::{self, AidCursors};
use super::topics::cameras::Cameras;
use super::topics::{Sensors, mounting};
use crate::geometry::Pose;
use crate::rig::{Findings, Rig};
use crate::settings::Settings;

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
    pub(super) sensors: Sensors,
    rig: Rig,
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
        let sensors = Sensors::choose(&storage, settings)?;
        Ok(Self { rig: Rig::new(settings, sensors.findings.clone()), storage, sensors })
    }

    /// The topics, units and mounting.
    pub fn findings(&self) -> &Findings {
        &self.rig.found
    }

    /// The first LiDAR's messages from the start, in the order in which they were recorded.
    pub fn scans(&self) -> ScanCursor {
        ScanCursor::new(
            &self.storage,
            &self.sensors.lidars[..1],
            Detail { most_points: usize::MAX, every_point: false },
        )
    }

    /// The IMU's samples from the start, in the order in which they were recorded.
    pub fn imu(&self) -> Option<ImuCursor> {
        self.sensors.imu.as_ref().map(|imu| ImuCursor::new(&self.storage, imu))
    }

    /// The LiDAR's pose in a TF frame; `None` if no fixed transforms join the two.
    pub fn lidar_in(&self, frame: &str) -> Result<Option<Pose>, BagError> {
        Ok(mounting::look_up(&self.storage, frame, &self.sensors.lidars[0])?.map(|found| found.0))
    }

    pub(crate) fn is_kitti_camera(&self, frame: &str) -> Result<bool, BagError> {
        let found = mounting::look_up(&self.storage, frame, &self.sensors.lidars[0])?;
        Ok(frame.starts_with("cam")
            && found.is_some_and(|(_, topic)| topic == super::container::CALIBRATION_TOPIC))
    }

    /// The frames that [`lidar_in`](Self::lidar_in) knows.
    pub fn frames(&self) -> Result<Vec<String>, BagError> {
        mounting::known_frames(&self.storage, &self.sensors.lidars[0])
    }

    /// What was chosen, and the settings that override it, as labels and texts. A run may revise it.
    pub fn describe(&self) -> Vec<(String, String)> {
        self.rig.describe()
    }

    /// The rig as the messages show it, before any scan is tracked.
    pub(crate) fn rig(&self) -> &Rig {
        &self.rig
    }

    /// Every LiDAR's messages.
    pub(crate) fn all_scans(&self, detail: Detail) -> ScanCursor {
        ScanCursor::new(&self.storage, &self.sensors.lidars, detail)
    }

    /// The aids, with all the fixes of every satellite receiver.
    pub(crate) fn gnss(&self) -> Result<Aids, BagError> {
        aids::gnss(&self.storage, &self.sensors.lidars[0], &self.rig.given)
    }

    pub(crate) fn aids(&self) -> Result<AidCursors, BagError> {
        AidCursors::open(&self.storage, &self.sensors.lidars[0], &self.rig.given)
    }

    /// Fails if there is none that can be used.
    pub(crate) fn cameras(&self) -> Result<Cameras, BagError> {
        Cameras::find(&self.storage, &self.sensors.lidars[0])
    }

    /// Fails if the clouds can be read, but no odometry can be had from them.
    pub(crate) fn check_usable(&self) -> Result<(), BagError> {
        self.sensors.check_usable(&self.storage, &self.rig.given)
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recording").field("findings", self.findings()).finish_non_exhaustive()
    }
}
