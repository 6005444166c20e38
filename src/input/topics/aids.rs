//! Reads a recording's GNSS, wheels and prior poses.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::mounting;
use crate::geometry::{Pose, Timestamp};
use crate::input::aids::{Aid, Aids};
use crate::input::cloud::Lidar;
use crate::input::container::{Cursor, Storage, Topic};
use crate::input::error::BagError;
use crate::odometry::AidSample;
use crate::settings::Settings;

/// The topics that may be `aid`. One that the settings name must be there.
fn candidates<'a>(storage: &'a Storage, aid: Aid, settings: &Settings) -> Result<Vec<&'a Topic>, BagError> {
    let fits =
        |topic: &&Topic| topic.is_readable() && Aid::of(&topic.name, &topic.kind, settings) == Some(aid);
    let topics = Vec::from_iter(storage.topics.iter().filter(fits));
    let (key, kind, named) = match aid {
        Aid::Gnss => ("gnss_topic", "NavSatFix", &settings.gnss_topic),
        Aid::Wheels => ("wheel_topic", "Odometry", &settings.wheel_topic),
        Aid::Prior => ("prior_poses", "Odometry", &settings.prior_poses),
    };
    match named.as_deref().filter(|&name| name != "none" && topics.is_empty()) {
        Some(name) => {
            let or_file = if aid == Aid::Prior { ", and there is no such file" } else { "" };
            Err(BagError::NoTopic(format!(
                "`{key}` is {name}, but no such topic has {kind} messages{or_file}"
            )))
        }
        None => Ok(topics),
    }
}

/// Where each TF frame lies in the LiDAR's. Each is looked up once, since that reads the recording.
struct Mounts {
    storage: Arc<Storage>,
    lidar: Lidar,
    known: RefCell<BTreeMap<String, Option<Pose>>>,
}

impl Mounts {
    fn new(storage: &Arc<Storage>, lidar: &Lidar) -> Self {
        Self { storage: storage.clone(), lidar: lidar.clone(), known: RefCell::default() }
    }

    fn lidar_from(&self, frame: &str) -> Option<Pose> {
        let look_up = || Some(mounting::look_up(&self.storage, frame, &self.lidar).ok()??.0.inverse());
        *self.known.borrow_mut().entry(frame.into()).or_insert_with(look_up)
    }
}

/// The recording's aids, with all the fixes of every receiver.
pub(in crate::input) fn gnss(
    storage: &Arc<Storage>,
    lidar: &Lidar,
    settings: &Settings,
) -> Result<Aids, BagError> {
    let (mut aids, mounts) = (Aids::new(settings, lidar.stream.delay), Mounts::new(storage, lidar));
    let frames = |frame: &str| mounts.lidar_from(frame);
    if let Some(table) = storage.fixes.clone().filter(|_| settings.gnss_topic.is_none()) {
        aids.add_receiver(table, &frames);
    }
    for topic in candidates(storage, Aid::Gnss, settings)? {
        let mut cursor = Cursor::new(storage, topic);
        while let Some(Ok(_)) =
            cursor.next(|mut message| aids.push(Aid::Gnss, &topic.name, &mut message, &frames))
        {}
    }
    Ok(aids)
}

struct AidCursor {
    aid: Aid,
    topic: String,
    cursor: Cursor,
    /// The earlier of the last message's stamp and arrival, so that no wild stamp holds the others back.
    reached: Option<Timestamp>,
}

/// The samples of every topic that may be wheels, and of the one with another system's poses.
pub(crate) struct AidCursors {
    cursors: Vec<AidCursor>,
    mounts: Mounts,
    pub aids: Aids,
}

impl AidCursors {
    pub(in crate::input) fn open(
        storage: &Arc<Storage>,
        lidar: &Lidar,
        settings: &Settings,
    ) -> Result<Self, BagError> {
        let mut topics = candidates(storage, Aid::Wheels, settings)?;
        // Of those that fit equally well, the first is used.
        topics.sort_by_key(|topic| !topic.name.contains("wheel"));
        let mut topics = Vec::from_iter(topics.into_iter().map(|topic| (Aid::Wheels, topic)));
        if settings.prior_file().is_none() {
            topics.extend(
                candidates(storage, Aid::Prior, settings)?.into_iter().map(|topic| (Aid::Prior, topic)),
            );
        }
        let open = |(aid, topic): (Aid, &Topic)| AidCursor {
            aid,
            topic: topic.name.clone(),
            cursor: Cursor::new(storage, topic),
            reached: None,
        };
        Ok(Self {
            cursors: topics.into_iter().map(open).collect(),
            mounts: Mounts::new(storage, lidar),
            aids: Aids::new(settings, lidar.stream.delay),
        })
    }

    pub fn wheel_topics(&self) -> Vec<&str> {
        self.cursors
            .iter()
            .filter(|cursor| cursor.aid == Aid::Wheels)
            .map(|cursor| cursor.topic.as_str())
            .collect()
    }

    /// The samples that have not been given yet, up to the first of each topic after `time`.
    pub fn until(&mut self, time: Timestamp) -> Vec<AidSample> {
        let (mut all, frames) = (Vec::new(), |frame: &str| self.mounts.lidar_from(frame));
        for AidCursor { aid, topic, cursor, reached } in &mut self.cursors {
            while reached.is_none_or(|reached| reached <= time)
                && let Some(Ok((samples, at))) =
                    cursor.next(|mut message| self.aids.push(*aid, topic, &mut message, &frames))
            {
                all.extend(samples);
                *reached = Some(at);
            }
        }
        all
    }
}
