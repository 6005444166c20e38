//! Picks the LiDAR's and the IMU's topic, or says why there is none.

use std::sync::Arc;

use super::imu::{Imu, is_imu};
use super::mounting;
use crate::conditioning::PointTiming;
use crate::input::cloud::{CloudType, Lidar};
use crate::input::container::{Cursor, Storage, Topic};
use crate::input::error::BagError;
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
/// This many clouds show which frames take turns on a topic.
const FRAMES_TO_PROBE: usize = 12;
const TOPICS_IN_MESSAGE: usize = 12;

/// For the packets that tilio does not decode: a part of the type's name, and what turns those packets into clouds.
const PACKETS: [(&str, &str); 5] = [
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
    let Some(name) = name else { return Ok(chosen) };
    if !chosen.is_empty() {
        return Ok(chosen);
    }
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

/// The LiDARs that `lidar_topic` names, or else the best one. Each frame on a topic is a LiDAR.
pub(super) fn lidars(storage: &Arc<Storage>, settings: &Settings) -> Result<(Lidar, Vec<Lidar>), BagError> {
    let mut names = settings.lidar_topic.iter().flat_map(|names| names.split(',')).map(str::trim);
    let mut lidars = best_topic(storage, names.next(), settings)?;
    for name in names {
        if !lidars.iter().any(|lidar| lidar.topic.is_named(name)) {
            lidars.extend(best_topic(storage, Some(name), settings)?);
        }
    }
    Ok((lidars.remove(0), lidars))
}

/// `topic`, or one part of it for each frame if several take turns on it. The earliest is first.
fn by_frame(storage: &Arc<Storage>, topic: &Topic) -> Result<Vec<Topic>, BagError> {
    let (mut cursor, mut frames) = (Cursor::probe(storage, topic), Vec::new());
    while frames.len() < FRAMES_TO_PROBE
        && let Some(frame) = cursor.next(|mut message| message.frame()).transpose()?
    {
        frames.push(frame);
    }
    let mut distinct: Vec<&String> = Vec::new();
    frames.iter().for_each(|frame| distinct.extend((!distinct.contains(&frame)).then_some(frame)));
    // A frame that changes only once was renamed.
    if frames.chunk_by(PartialEq::eq).count() == distinct.len() {
        return Ok(vec![topic.clone()]);
    }
    let part = |frame: &String| {
        let mut part = topic.clone();
        let share = frames.iter().filter(|other| *other == frame).count() as f64 / frames.len() as f64;
        part.frame = Some(frame.clone());
        part.count = (topic.count as f64 * share).round() as u64;
        part
    };
    Ok(distinct.into_iter().map(part).collect())
}

/// One LiDAR or more. Prefers a sensor's own topic, with point times, and then the most points.
fn best_topic(
    storage: &Arc<Storage>,
    name: Option<&str>,
    settings: &Settings,
) -> Result<Vec<Lidar>, BagError> {
    let (mut usable, mut problems) = (Vec::new(), Vec::new());
    for topic in candidates(storage, |topic| CloudType::of(topic).is_some(), ("lidar_topic", name))? {
        let Some(kind) = CloudType::of(topic) else { continue };
        let mut lidars = Vec::new();
        for part in by_frame(storage, topic)? {
            match Lidar::probe(storage, &part, kind, settings)? {
                Ok(lidar) => lidars.push(lidar),
                Err(problem) => problems.push(format!("{}: {problem}", topic.name)),
            }
        }
        if let Some(first) = lidars.first() {
            usable.push((first.refusal(storage, settings)?.is_none(), lidars));
        }
    }
    let most = usable.iter().map(|(_, lidars)| lidars[0].topic.count).max().unwrap_or(0);
    let merit = |(is_accepted, lidars): &(bool, Vec<Lidar>)| {
        let lidar = &lidars[0];
        let (count, timed) = (lidar.topic.count, lidar.point_timing() == PointTiming::Measured);
        // Rounded to a power of two, so that of twin sensors the first by name wins in every bag.
        (
            *is_accepted,
            count >= most / 10,
            is_raw(&lidar.topic),
            timed,
            count.saturating_mul(lidar.size() as u64).checked_ilog2(),
        )
    };
    usable
        .into_iter()
        .rev()
        .max_by_key(merit)
        .map(|best| best.1)
        .ok_or_else(|| BagError::NoTopic(no_clouds(storage, &problems)))
}

fn no_clouds(storage: &Storage, problems: &[String]) -> String {
    if !problems.is_empty() {
        return format!("no cloud in the bag can be used. {}", problems.join("; "));
    }
    if !storage.problems.is_empty() {
        return format!("the raw packets cannot be decoded. {}", storage.problems.join("; "));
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
    if let Some(topic) = topics().find(|topic| topic.kind.ends_with("LaserScan")) {
        return format!(
            "the bag has no point clouds, and {} is from a 2D scanner. tilio needs a 3D LiDAR",
            topic.name
        );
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
    if !settings.uses_imu() {
        return Ok(None);
    }
    let name = settings.imu_topic.as_deref();
    let mut usable = Vec::new();
    let named = candidates(storage, is_imu, ("imu_topic", name))?;
    for topic in candidates(storage, is_imu, ("imu_topic", None))? {
        usable.extend(Imu::probe(storage, topic, settings)?);
    }
    // Some drivers give the gyro and the accelerometer a topic each.
    let accelerometer = usable.iter().find(|imu| imu.has_accel && !imu.has_gyro).cloned();
    for imu in usable.iter_mut().filter(|imu| imu.has_gyro && !imu.has_accel) {
        accelerometer.iter().for_each(|accelerometer| imu.pair_with(accelerometer));
    }
    let namespace =
        |topic: &Topic| topic.name.trim_start_matches('/').rsplit_once('/').map(|it| it.0.to_owned());
    let merit = |imu: &Imu| {
        let is_neighbour = namespace(&imu.topic).is_some_and(|it| Some(it) == namespace(&lidar.topic));
        let is_own = is_neighbour || mounting::built_in(lidar, imu).is_some();
        // Livox numbers each of several units, in the names of both its topics.
        let unit = |topic: &Topic| topic.name.replace(|letter: char| !letter.is_ascii_digit(), "");
        let is_same_unit = is_own && unit(&imu.topic) == unit(&lidar.topic);
        let (count, is_raw) = (imu.topic.count, is_raw(&imu.topic));
        (
            imu.has_gyro,
            count >= lidar.topic.count / 2 || lidar.stream.period < 0.05,
            imu.units.has_gravity,
            is_own,
            is_neighbour,
            is_same_unit,
            is_raw,
            count.checked_ilog2(),
        )
    };
    usable.retain(|imu| named.iter().any(|topic| topic.name == imu.topic.name));
    Ok(usable.into_iter().rev().max_by_key(merit))
}
