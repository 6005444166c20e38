//! Finds the IMU's clock offset and the LiDAR's mounting from the data itself.
//!
//! LiDAR-only odometry gives a track that owes nothing to the IMU. Its turns give the offset and the
//! rotation, and then its accelerations the lever arm.

mod accelerations;
mod axes;
mod check;
mod decide;
mod evidence;
mod gyro;
mod track;
mod turns;

pub(crate) use axes::{find_signs, missing_scale};
pub(crate) use check::{Agreement, Check};
pub(crate) use decide::{Prior, decide};
pub(crate) use track::Track;
use turns::{TurnFit, Turns};

use crate::geometry::{ImuMeasurement, ImuSample, Pose, Scan, SteadyTime};
use crate::intake::{ImuIntake, MAX_SAMPLES, SyncOptions};
use crate::local_map::LocalMapOptions;
use crate::odometry::{Odometry, OdometryOptions};
use crate::settings::{Settings, SettingsError};
use crate::warning::{Warning, Warnings};

/// Offsets are searched this far from each first guess, and if that fails, this far, s.
const NEAR_REACH: f64 = 0.5;
pub(crate) const FAR_REACH: f64 = 20.0;
/// Points a scan for a track that is good enough for the mounting, even among foliage.
pub(crate) const THOROUGH: usize = 1800;
/// A match may leave this share of the turns' variance unexplained.
const UNEXPLAINED: f64 = 0.1;
/// Turns that vary less than this, in radians, may be all noise.
const LEAST_SPREAD: f64 = 0.015;

/// How the IMU relates to the LiDAR.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Calibration {
    /// The LiDAR's pose in the IMU's frame.
    pub lidar_in_imu: Pose,
    /// Seconds to add to IMU stamps.
    pub imu_time_offset: f64,
    /// False if no offset and no mounting make the gyro agree with the LiDAR.
    pub imu_is_usable: bool,
    pub(crate) warnings: Warnings,
}

impl Calibration {
    /// What was changed or contradicted, and what the motion did not reveal.
    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.list()
    }

    /// Puts the values into `settings`, ready for [`Odometry::new`].
    pub fn apply(&self, settings: &mut Settings) {
        settings.lidar_in_imu.translation = Some(self.lidar_in_imu.translation);
        settings.lidar_in_imu.rotation = Some(self.lidar_in_imu.rotation);
        settings.imu_time_offset = Some(self.imu_time_offset);
        if !self.imu_is_usable {
            settings.imu_topic = Some("none".into());
        }
    }
}

/// Calibrates from the first half minute of motion in `scans`. It needs turns about two axes or more.
///
/// A value that `settings` gives is kept, with a warning if the data contradicts it. The clocks may
/// be unrelated, if both streams begin within 20 s of each other.
pub fn calibrate(
    settings: &Settings,
    scans: impl IntoIterator<Item = Scan>,
    imu: impl IntoIterator<Item = ImuSample>,
) -> Result<Calibration, SettingsError> {
    settings.validate()?;
    let options = OdometryOptions { imu_from_lidar: Pose::IDENTITY, ..settings.odometry_options() };
    let lidar_only = SyncOptions { uses_imu: false, ..settings.sync_options() };
    let mut odometry = Odometry::with_options(trial_options(options, THOROUGH), lidar_only);
    let mut track = Track::default();
    let mut scans = scans.into_iter().peekable();
    let first_scan = scans.peek().map(|scan| SteadyTime::of(scan.start(), 0));
    for scan in scans.map(Some).chain([None]) {
        match scan {
            Some(scan) => odometry.push_scan(scan),
            None => odometry.finish(),
        }
        while let Some(registration) = odometry.pop() {
            track.add(&registration);
        }
        if track.len() >= Track::FULL {
            break;
        }
    }
    let mut intake = ImuIntake::default();
    imu.into_iter().take(MAX_SAMPLES).for_each(|sample| intake.push(sample, None));
    intake.finish();
    let imu = Vec::from_iter(intake.samples());
    let clock_guess = first_scan.zip(imu.first()).map_or(0.0, |(scan, sample)| scan.since(sample.time));
    let prior = Prior { lidar_in_imu: None, clock_guess };
    Ok(decide(settings, &prior, &track, &imu, &fit(&track, &imu, &prior.offsets(settings))))
}

/// The `options` for a track that owes nothing to a local map that is too small to do without the IMU.
pub(crate) fn trial_options(options: OdometryOptions, points_per_scan: usize) -> OdometryOptions {
    OdometryOptions { points_per_scan, local_map: LocalMapOptions::default(), ..options }
}

/// What the turns show.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Finding {
    Fitted(TurnFit),
    /// The gyro matches if it is divided by this: it is in another unit.
    Scaled(f64),
    /// The LiDAR turned, and the gyro does not show it.
    Irreconcilable,
    /// The LiDAR hardly turned, or the IMU was not there.
    Nothing,
}

/// Searches near each of `offsets` in turn, and refines the first good match.
pub(crate) fn fit(track: &Track, imu: &[ImuMeasurement], offsets: &[f64]) -> Finding {
    let turns = Turns::of(track);
    let searches = [NEAR_REACH, FAR_REACH]
        .into_iter()
        .flat_map(|reach| offsets.iter().map(move |&centre| (centre, reach)));
    let mut overlaps = false;
    for found in searches.filter_map(|(centre, reach)| turns.search(imu, centre, reach)) {
        overlaps = true;
        if found.unexplained > UNEXPLAINED {
            continue;
        }
        if !(0.8..1.25).contains(&found.scale) {
            return Finding::Scaled(found.scale);
        }
        if let Some(fit) = turns.refine(imu, found.offset, found.imu_from_lidar, 6) {
            return Finding::Fitted(fit);
        }
    }
    if overlaps && turns.spread() > LEAST_SPREAD { Finding::Irreconcilable } else { Finding::Nothing }
}

/// Whether an `error` is too large for turns of this `spread` to be the same turns. Both are in radians.
fn is_gross(error: f64, spread: f64) -> bool {
    error * error > UNEXPLAINED * spread.max(LEAST_SPREAD).powi(2)
}
