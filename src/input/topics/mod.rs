//! Chooses the sensors among an input's topics, and finds out what their first messages show.

pub(super) mod aids;
pub(super) mod cameras;
mod choice;
mod imu;
pub(super) mod mounting;

use std::sync::Arc;

pub(super) use imu::Imu;

use super::cloud::{CloudType, Lidar};
use super::container::{Storage, Topic};
use super::error::BagError;
use crate::geometry::Pose;
use crate::rig::{Findings, Notes, Stream};
use crate::settings::{AccelUnit, GyroUnit, Settings};
use crate::warning::{WarningCode, Warnings};

/// Streams whose delays differ by more than this, in seconds, do not share a clock.
pub(super) const SAME_CLOCK: f64 = 30.0;

/// The topics that were chosen, each with its decoder.
#[derive(Clone)]
pub(crate) struct Sensors {
    /// The first, and then the others that could be placed.
    pub(super) lidars: Vec<Lidar>,
    pub(super) imu: Option<Imu>,
    pub findings: Findings,
}

impl Sensors {
    pub(super) fn choose(storage: &Arc<Storage>, settings: &Settings) -> Result<Self, BagError> {
        let (first, others) = choice::lidars(storage, settings)?;
        let mut warnings = storage.warnings.clone();
        let placed = place(storage, &first, others, settings, &mut warnings)?;
        let imu = choice::imu(storage, &first, settings)?;
        let (lidar_in_imu, mounting_source) = match &imu {
            Some(imu) => mounting::find(storage, &first, imu)?,
            None => (Pose::IDENTITY, "identity"),
        };
        let findings = Findings {
            lidar: first.stream.clone(),
            imu: imu.as_ref().map(|imu| imu.stream.clone()),
            timing: first.point_timing(),
            lidar_in_imu,
            mounting_source,
            accel_unit: imu.as_ref().map_or(AccelUnit::Auto, |imu| imu.units.accel),
            gyro_unit: imu.as_ref().map_or(GyroUnit::Auto, |imu| imu.units.gyro),
            point_unit: first.unit,
            other_lidars: placed.iter().map(|(lidar, pose)| (lidar.stream.clone(), *pose)).collect(),
            notes: Notes { warnings, ..Notes::default() },
        };
        let lidars = [first].into_iter().chain(placed.into_iter().map(|(lidar, _)| lidar)).collect();
        let mut sensors = Self { lidars, imu, findings };
        sensors.note_lidars(storage);
        sensors.note_imu(storage);
        Ok(sensors)
    }

    /// Fails if the clouds can be read, but no odometry can be had from them.
    pub(super) fn check_usable(&self, storage: &Arc<Storage>, settings: &Settings) -> Result<(), BagError> {
        match self.lidars[0].refusal(storage, settings)? {
            Some(reason) => Err(BagError::NoTopic(reason)),
            None => Ok(()),
        }
    }

    fn note_lidars(&mut self, storage: &Storage) {
        let first = &self.lidars[0];
        let unused = self.unused(storage, |topic| CloudType::of(topic).is_some());
        let or_list = if unused.is_empty() { "" } else { ", which takes a list to add them" };
        let topic = format!("{}{unused} (override: lidar_topic{or_list})", describe(&first.stream, "scan"));
        let mut input =
            vec![("Bag", storage.description.clone()), ("LiDAR", topic), ("Layout", first.describe_layout())];
        let describe_other = |(lidar, (stream, pose)): (&Lidar, &(Stream, Pose))| {
            format!(
                "{} in '{}', {} scans, at {:.3?}",
                stream.topic, lidar.frame, stream.count, pose.translation
            )
        };
        let others =
            Vec::from_iter(self.lidars[1..].iter().zip(&self.findings.other_lidars).map(describe_other));
        if !others.is_empty() {
            input.push(("Other LiDARs", others.join("; ") + " (override: other_lidars_in_first)"));
        }
        let notes = &mut self.findings.notes;
        notes.input = input;
        notes.time_field = first.describe_time_field();
        notes.time_order = first.describe_order();
        notes.states_stamp_place = first.topic.stamp_place.is_some();
        notes.sends_g = first.is_livox();
        if self.lidars.iter().any(Lidar::repeats_sweeps) {
            let text = "each cloud also holds earlier sweeps, which were left out. The driver does not empty its buffer";
            notes.warnings.note(WarningCode::FalsePoints, text);
        }
    }

    fn note_imu(&mut self, storage: &Storage) {
        let Some(imu) = &self.imu else { return };
        let unused = self.unused(storage, imu::is_imu);
        let notes = &mut self.findings.notes;
        notes.imu_topic = format!("{}{unused} (override: imu_topic)", describe(&imu.stream, "sample"));
        notes.frames = [self.lidars[0].frame.clone(), imu.frame.clone()];
        notes.lacks_gravity = !imu.units.has_gravity;
        if let Some(accelerometer) = &imu.accelerometer {
            let topic = &accelerometer.topic.name;
            let text =
                format!("the accelerometer is on a topic of its own, {topic}, and was joined to the gyro");
            notes.warnings.note(WarningCode::ImuFaulty, &text);
        }
    }

    /// The topics that fit but were not chosen, as a clause.
    fn unused(&self, storage: &Storage, fits: fn(&Topic) -> bool) -> String {
        let used =
            || self.lidars.iter().map(|lidar| &lidar.topic).chain(self.imu.iter().map(|imu| &imu.topic));
        let is_unused =
            |topic: &&Topic| fits(topic) && topic.count > 0 && used().all(|it| it.name != topic.name);
        let names = Vec::from_iter(storage.topics.iter().filter(is_unused).map(|topic| topic.name.as_str()));
        if names.is_empty() { String::new() } else { format!(", rather than {}", names.join(", ")) }
    }
}

fn describe(Stream { topic, count, period, .. }: &Stream, noun: &str) -> String {
    match count {
        1 => format!("{topic}, 1 {noun}"),
        _ => format!("{topic}, {count} {noun}s at {:.1} Hz", period.recip()),
    }
}

/// Each of the `others` that can be merged with the `first`, and its pose in that one's frame.
fn place(
    storage: &Arc<Storage>,
    first: &Lidar,
    others: Vec<Lidar>,
    settings: &Settings,
    warnings: &mut Warnings,
) -> Result<Vec<(Lidar, Pose)>, BagError> {
    let mut placed = Vec::new();
    let mut given = settings.other_lidars_in_first.iter().flatten();
    for lidar in others {
        let pose = match given.next() {
            Some(&[x, y, z, rotation @ ..]) => Some(Pose { translation: [x, y, z], rotation }),
            None => mounting::look_up(storage, &first.frame, &lidar)?.map(|found| found.0),
        };
        let name = format!("{} in '{}'", lidar.topic.name, lidar.frame);
        let lag = lidar.stream.delay - first.stream.delay;
        match pose {
            None => warnings.note(
                WarningCode::Extrinsic,
                &format!("{name} was left out, as no TF relates it to '{}'. Give its pose in other_lidars_in_first", first.frame),
            ),
            Some(_) if lag.abs() > SAME_CLOCK => warnings.note(
                WarningCode::ClockOffset,
                &format!("{name} was left out, as its clock is {lag:.0} s from the first LiDAR's. Give them one clock"),
            ),
            Some(pose) => placed.push((lidar, pose)),
        }
    }
    Ok(placed)
}
