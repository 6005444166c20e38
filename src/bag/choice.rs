//! Picks the LiDAR's and the IMU's topic, or says why there is none.

use std::sync::Arc;

use super::cloud::{CloudType, Lidar};
use super::container::{Storage, Topic};
use super::error::BagError;
use super::frames;
use super::imu::{Imu, is_imu};
use crate::conditioning::PointTiming;
use crate::settings::Settings;

/// Words in the names of topics that are a camera's, or another program's output.
const NOT_RAW: [&str; 14] = [
    "camera",
    "color",
    "costmap",
    "deskewed",
    "depth",
    "downsampled",
    "filtered",
    "ground",
    "map",
    "obstacles",
    "radar",
    "registered",
    "rgb",
    "zed",
];
const TOPICS_IN_MESSAGE: usize = 12;

/// A part of a packet type's name, and what turns those packets into clouds.
const PACKETS: [(&str, &str); 7] = [
    ("VelodyneScan", "velodyne_pointcloud's transform node"),
    ("PacketMsg", "ouster-ros's replay launch file, with the sensor's metadata"),
    ("UdpFrame", "the Hesai ROS driver, with packets as its source"),
    ("PandarScan", "the Hesai ROS driver, with packets as its source"),
    ("rslidar", "rslidar_sdk, with packets as its source"),
    ("Rslidar", "rslidar_sdk, with packets as its source"),
    ("Packet", "the LiDAR's ROS driver"),
];

fn is_raw(topic: &Topic) -> bool {
    !topic
        .name
        .to_lowercase()
        .split(|letter: char| !letter.is_alphabetic())
        .any(|word| NOT_RAW.contains(&word))
}

fn listed<'a>(topics: impl Iterator<Item = &'a Topic>) -> String {
    let mut names: Vec<_> =
        topics.map(|it| format!("{} ({}, {} messages)", it.name, it.kind, it.count)).collect();
    if names.len() > TOPICS_IN_MESSAGE {
        names.truncate(TOPICS_IN_MESSAGE);
        names.push("more, which `tilio info` lists".into());
    }
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

/// The topics of one sensor type that have messages, or the one that `setting` names.
fn candidates<'a>(
    storage: &'a Storage,
    fits: fn(&Topic) -> bool,
    (setting, name): (&str, Option<&str>),
) -> Result<Vec<&'a Topic>, BagError> {
    let all = || storage.topics.iter().filter(|topic| fits(topic) && topic.is_readable());
    let chosen: Vec<_> = all().filter(|topic| name.is_none_or(|name| topic.is_named(name))).collect();
    let Some(name) = name.filter(|_| chosen.is_empty()) else { return Ok(chosen) };
    let problem = match storage.topics.iter().find(|topic| topic.is_named(name)) {
        Some(topic) if topic.count == 0 => "has no messages".into(),
        Some(topic) => format!("holds {}, which cannot serve", topic.kind),
        None => "is not in the bag".into(),
    };
    Err(BagError::NoTopic(format!(
        "`{setting}` is {name}, which {problem}. Topics that fit: {}",
        listed(all())
    )))
}

/// Prefers a sensor's own topic, with point times, and then the most points.
pub(super) fn lidar(storage: &Arc<Storage>, settings: &Settings) -> Result<Lidar, BagError> {
    let wish = ("lidar_topic", settings.lidar_topic.as_deref());
    let (mut usable, mut problems) = (Vec::new(), Vec::new());
    for topic in candidates(storage, |topic| CloudType::of(topic).is_some(), wish)? {
        let Some(kind) = CloudType::of(topic) else { continue };
        match Lidar::probe(storage, topic, kind, settings.scan_stamp)? {
            Ok(lidar) => usable.push(lidar),
            Err(problem) => problems.push(format!("{}: {problem}", topic.name)),
        }
    }
    let most = usable.iter().map(|lidar| lidar.topic.count).max().unwrap_or(0);
    let merit = |lidar: &Lidar| {
        let (count, timed) = (lidar.topic.count, lidar.point_timing() == PointTiming::Measured);
        // Rounded to a power of two, so that of twin sensors the first by name wins in every bag.
        (
            count >= most / 10,
            is_raw(&lidar.topic),
            timed,
            count.saturating_mul(lidar.size() as u64).checked_ilog2(),
        )
    };
    usable.into_iter().rev().max_by_key(merit).ok_or_else(|| BagError::NoTopic(no_clouds(storage, &problems)))
}

fn no_clouds(storage: &Storage, problems: &[String]) -> String {
    if !problems.is_empty() {
        return format!("no cloud in the bag can be used. {}", problems.join("; "));
    }
    let topics = || storage.topics.iter().filter(|topic| topic.count > 0);
    for (part, converter) in PACKETS {
        if let Some(topic) = topics().find(|topic| topic.kind.contains(part)) {
            return format!(
                "the bag holds raw packets but no clouds: {} is {}. Play it through {converter}, \
                 and record the PointCloud2 topic along with the IMU",
                topic.name, topic.kind
            );
        }
    }
    format!(
        "the bag has no point clouds; record the LiDAR's sensor_msgs/PointCloud2 or Livox CustomMsg topic. \
         Its topics: {}",
        listed(storage.topics.iter())
    )
}

/// Prefers an IMU that feels gravity, then the LiDAR's own, then the fastest.
pub(super) fn imu(
    storage: &Arc<Storage>,
    lidar: &Lidar,
    settings: &Settings,
) -> Result<Option<Imu>, BagError> {
    let name = settings.imu_topic.as_deref();
    if name == Some("none") {
        return Ok(None);
    }
    let mut usable = Vec::new();
    for topic in candidates(storage, is_imu, ("imu_topic", name))? {
        usable.extend(Imu::probe(storage, topic, settings)?);
    }
    let namespace =
        |topic: &Topic| topic.name.trim_start_matches('/').rsplit_once('/').map(|it| it.0.to_owned());
    let merit = |imu: &Imu| {
        let is_neighbour = namespace(&imu.topic).is_some_and(|it| Some(it) == namespace(&lidar.topic));
        let is_own = is_neighbour || frames::built_in(lidar, imu).is_some();
        // Livox numbers each of several units, in the names of both its topics.
        let unit = |topic: &Topic| topic.name.replace(|letter: char| !letter.is_ascii_digit(), "");
        let is_same_unit = is_own && unit(&imu.topic) == unit(&lidar.topic);
        let (count, is_raw) = (imu.topic.count, is_raw(&imu.topic));
        (
            count >= lidar.topic.count / 2,
            imu.units.has_gravity,
            is_own,
            is_same_unit,
            is_raw,
            count.checked_ilog2(),
        )
    };
    Ok(usable.into_iter().rev().max_by_key(merit))
}
