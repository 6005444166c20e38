//! Chooses the GNSS and the wheels among a recording's topics, and reads them.

use std::sync::Arc;

use super::mounting;
use crate::earth::{Fix, Georeferencer};
use crate::geometry::{Pose, Timestamp, WheelSample, quantile};
use crate::input::aids::{Aid, WheelDecoder, decode_fix};
use crate::input::cloud::Lidar;
use crate::input::container::{Cursor, Storage, Topic};
use crate::input::error::BagError;
use crate::settings::Settings;

/// A topic is judged by so many messages.
const PROBED: usize = 300;

/// Fixes that an input holds apart from its topics.
#[derive(Debug, Clone)]
pub(in crate::input) struct FixTable {
    pub name: String,
    pub frame: &'static str,
    pub fixes: Vec<Fix>,
}

/// The topics that may be `aid`. One that the settings name must be there.
fn candidates<'a>(storage: &'a Storage, aid: Aid, settings: &Settings) -> Result<Vec<&'a Topic>, BagError> {
    let fits =
        |topic: &&Topic| topic.is_readable() && Aid::of(&topic.name, &topic.kind, settings) == Some(aid);
    let topics = Vec::from_iter(storage.topics.iter().filter(fits));
    let (key, kind, named) = match aid {
        Aid::Gnss => ("gnss_topic", "NavSatFix", &settings.gnss_topic),
        Aid::Wheels => ("wheel_topic", "Odometry", &settings.wheel_topic),
    };
    match named.as_deref().filter(|&name| name != "none" && topics.is_empty()) {
        Some(name) => {
            Err(BagError::NoTopic(format!("`{key}` is {name}, but no such topic has {kind} messages")))
        }
        None => Ok(topics),
    }
}

/// The receiver's name, and all its fixes. Of several, it is the one that has the most precise fixes for longest.
pub(in crate::input) fn gnss(
    storage: &Arc<Storage>,
    lidar: &Lidar,
    settings: &Settings,
) -> Result<Option<(String, Georeferencer)>, BagError> {
    let table = storage.fixes.clone().filter(|_| settings.gnss_topic.is_none());
    let mut receivers = Vec::from_iter(table.map(|it| (it.name, it.frame.to_owned(), it.fixes)));
    for topic in candidates(storage, Aid::Gnss, settings)? {
        let (mut cursor, mut frame, mut fixes) = (Cursor::new(storage, topic), String::new(), Vec::new());
        while let Some(Ok((own_frame, fix))) =
            cursor.next(|mut message| decode_fix(&mut message, lidar.stream.delay))
        {
            // Two receivers may share a topic.
            if fixes.is_empty() || own_frame == frame {
                frame = own_frame;
                fixes.push(fix);
            }
        }
        receivers.push((topic.name.clone(), frame, fixes));
    }
    let worth = |fixes: &[Fix]| {
        let deviations = fixes.iter().filter(|fix| fix.is_sound()).map(|fix| fix.deviation[0]);
        deviations.clone().count() as f64
            / fixes.len().max(1) as f64
            / quantile(deviations, 0.5).unwrap_or(1.0)
    };
    let best = receivers.into_iter().rev().max_by(|a, b| worth(&a.2).total_cmp(&worth(&b.2)));
    let Some((name, frame, fixes)) = best else { return Ok(None) };
    let by_tf = if frame == lidar.frame { None } else { mounting::look_up(storage, &frame, lidar)? };
    let mut georeferencer =
        Georeferencer::new(settings.antenna_in_lidar.or(by_tf.map(|(pose, _)| pose.inverse().translation)));
    fixes.into_iter().for_each(|fix| georeferencer.push_fix(fix));
    Ok(Some((name, georeferencer)))
}

/// A recording's wheel samples, along the LiDAR's axes.
pub(crate) struct WheelCursor {
    pub topic: String,
    cursor: Cursor,
    decoder: WheelDecoder,
    lidar_from_base: Option<Pose>,
    /// The time of the last sample that was given.
    reached: Option<Timestamp>,
}

impl WheelCursor {
    /// One whose name says "wheel" comes first.
    pub(in crate::input) fn open(
        storage: &Arc<Storage>,
        lidar: &Lidar,
        settings: &Settings,
    ) -> Result<Option<Self>, BagError> {
        let mut topics = candidates(storage, Aid::Wheels, settings)?;
        topics.sort_by_key(|topic| (!topic.name.contains("wheel"), topic.name.len()));
        for topic in topics {
            let decoder = WheelDecoder::new(settings, lidar.stream.delay);
            let (mut probe, mut probed) = (Cursor::probe(storage, topic), decoder.clone());
            std::iter::from_fn(|| probe.next(|mut message| probed.decode(&mut message)))
                .take(PROBED)
                .for_each(drop);
            if settings.wheel_topic.is_some() || !probed.is_estimator {
                let lidar_from_base =
                    mounting::look_up(storage, &probed.base, lidar)?.map(|(pose, _)| pose.inverse());
                let cursor = Cursor::new(storage, topic);
                return Ok(Some(Self {
                    topic: topic.name.clone(),
                    cursor,
                    decoder,
                    lidar_from_base,
                    reached: None,
                }));
            }
        }
        Ok(None)
    }

    /// The next sample, unless one after `time` has been given. One wild stamp does not hold the others back.
    pub fn next_until(&mut self, time: Timestamp) -> Option<WheelSample> {
        while self.reached.is_none_or(|reached| !(0.0..super::SAME_CLOCK).contains(&reached.since(time))) {
            if let Some(sample) = self.cursor.next(|mut message| self.decoder.decode(&mut message))?.ok()? {
                let is_step_back =
                    self.reached.is_some_and(|reached| reached > time && sample.time >= reached);
                self.reached = Some(sample.time);
                return Some(sample.along_lidar(self.lidar_from_base)).filter(|_| !is_step_back);
            }
        }
        None
    }
}
