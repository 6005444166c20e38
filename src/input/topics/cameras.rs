//! Finds a recording's cameras, and reads their pictures.

use std::sync::Arc;

use super::{SAME_CLOCK, mounting};
use crate::camera::{Camera, Picture};
use crate::geometry::{Pose, Timestamp};
use crate::input::cloud::Lidar;
use crate::input::container::{Cursor, Storage, Topic};
use crate::input::error::BagError;
use crate::input::ros::{self, camera};
use crate::warning::{WarningCode, Warnings};

#[derive(Clone)]
struct Source {
    topic: Topic,
    /// The name of its `CameraInfo` topic.
    info: String,
    camera: Arc<Camera>,
    is_grey: bool,
}

impl Source {
    /// The error says why `topic` cannot be used.
    fn of(storage: &Arc<Storage>, lidar: &Lidar, topic: &Topic) -> Result<Self, String> {
        let is_compressed = topic.plain_kind() == ros::COMPRESSED_IMAGE;
        let first = Cursor::probe(storage, topic)
            .next(|mut message| camera::parse_image(&mut message, is_compressed));
        let (_, image) = first.and_then(Result::ok).ok_or("none of its messages can be read")?;
        let is_grey = image.decode()?.is_grey();

        let is_beside = |info: &&Topic| {
            let namespace = info.name.trim_start_matches('/').trim_end_matches(|letter| letter != '/');
            info.plain_kind() == ros::CAMERA_INFO && topic.name.trim_start_matches('/').starts_with(namespace)
        };
        let info_topic = storage.topics.iter().filter(is_beside).max_by_key(|info| info.name.rfind('/'));
        let info_topic = info_topic.ok_or("there is no CameraInfo topic in its namespace")?;
        let info = Cursor::probe(storage, info_topic).next(camera::parse_info).and_then(Result::ok);
        let info = info.ok_or(format!("no CameraInfo on {} can be read", info_topic.name))?;
        let is_rectified = topic.name.split(['/', '_']).any(|word| ["rect", "rectified"].contains(&word));
        let (lens, centre) =
            info.lens(is_rectified).map_err(|problem| format!("{} {problem}", info_topic.name))?;

        let mount = mounting::look_up(storage, &info.frame, lidar).ok().flatten();
        let (frame_from_lidar, _) = mount
            .ok_or(format!("no fixed transform joins its frame '{}' to '{}'", info.frame, lidar.frame))?;
        let lidar_from_optical =
            frame_from_lidar.inverse() * Pose { translation: centre.into(), ..Pose::IDENTITY };
        let camera = Arc::new(Camera { topic: topic.name.clone(), lens, lidar_from_optical });
        Ok(Self { topic: topic.clone(), info: info_topic.name.clone(), camera, is_grey })
    }
}

/// The cameras that can colour a recording's cloud.
#[derive(Clone)]
pub(crate) struct Cameras {
    storage: Arc<Storage>,
    sources: Vec<Source>,
    /// The LiDAR's record time less stamp, s.
    lidar_delay: f64,
    pub warnings: Warnings,
}

impl Cameras {
    /// Fails if there is none, unless the clouds have colours of their own.
    pub(in crate::input) fn find(storage: &Arc<Storage>, lidar: &Lidar) -> Result<Self, BagError> {
        let has_pictures = |topic: &&Topic| {
            let is_image = [ros::IMAGE, ros::COMPRESSED_IMAGE].contains(&topic.plain_kind().as_str());
            is_image && topic.is_readable() && !topic.name.to_lowercase().ends_with("compresseddepth")
        };
        let (mut sources, mut problems) = (Vec::<Source>::new(), Vec::new());
        for topic in storage.topics.iter().filter(has_pictures) {
            match Source::of(storage, lidar, topic) {
                Ok(source) => sources.push(source),
                Err(problem) => problems.push(format!("{} was left out: {problem}", topic.name)),
            }
        }
        if sources.iter().any(|source| !source.is_grey) {
            sources.retain(|source| !source.is_grey);
        }
        // Raw, rectified and compressed topics show the same.
        sources.dedup_by(|a, b| a.info == b.info);
        if sources.is_empty() && !lidar.has_colours() {
            let reason = if problems.is_empty() {
                "the input has no pictures, and its clouds no `rgb`".into()
            } else {
                problems.join("; ")
            };
            return Err(BagError::NoTopic(format!("`output.colour` needs a camera, but {reason}")));
        }
        let mut warnings = Warnings::default();
        problems.iter().for_each(|problem| warnings.note(WarningCode::CameraUnused, problem));
        Ok(Self { storage: storage.clone(), sources, lidar_delay: lidar.stream.delay, warnings })
    }

    pub fn topics(&self) -> Vec<&str> {
        self.sources.iter().map(|source| source.topic.name.as_str()).collect()
    }

    /// A cursor for each camera, from the start.
    pub fn pictures(&self) -> Vec<PictureCursor> {
        let open = |source: &Source| PictureCursor {
            cursor: Cursor::new(&self.storage, &source.topic),
            camera: source.camera.clone(),
            is_compressed: source.topic.plain_kind() == ros::COMPRESSED_IMAGE,
            lidar_delay: self.lidar_delay,
            next: None,
        };
        self.sources.iter().map(open).collect()
    }
}

pub(crate) struct PictureCursor {
    cursor: Cursor,
    camera: Arc<Camera>,
    is_compressed: bool,
    lidar_delay: f64,
    next: Option<Picture>,
}

impl PictureCursor {
    /// The next picture, if it was taken by `time`.
    pub fn next_until(&mut self, time: Timestamp) -> Option<Picture> {
        if self.next.is_none() {
            let read = self.cursor.next(|mut message| {
                let (stamp, image) = camera::parse_image(&mut message, self.is_compressed)?;
                let by_arrival = message.recorded.plus(-self.lidar_delay);
                let time = if stamp.since(by_arrival).abs() < SAME_CLOCK { stamp } else { by_arrival };
                Ok(Picture { camera: self.camera.clone(), time, image })
            });
            self.next = read.and_then(Result::ok);
        }
        self.next.take_if(|picture| picture.time <= time)
    }
}
