//! Writes bags, in every container that tilio reads.

mod containers;
mod messages;

use std::path::Path;

pub use containers::{Compression, Container};
pub use messages::{Body, Cloud, Edge, Wire};

/// One message as a recorder sees it. Every time is in nanoseconds.
#[derive(Debug, Clone)]
pub struct Message {
    pub topic: String,
    /// When the recorder received it.
    pub recorded: i64,
    /// The header's stamp.
    pub stamp: i64,
    /// The header's frame.
    pub frame: String,
    pub body: Body,
}

impl Message {
    /// A message that is recorded at the instant of its stamp.
    pub fn new(topic: &str, stamp: i64, frame: &str, body: Body) -> Self {
        Self { topic: topic.to_owned(), recorded: stamp, stamp, frame: frame.to_owned(), body }
    }

    /// A cloud in the Velodyne driver's layout. Each point is x, y, z, intensity, and seconds after `stamp`.
    pub fn velodyne(topic: &str, stamp: i64, frame: &str, points: &[[f32; 5]]) -> Self {
        let fields = "x:f4@0 y:f4@4 z:f4@8 intensity:f4@12 ring:u2@16 time:f4@18";
        let cloud = Cloud::new(fields, 22, points.len(), |index, name| {
            let column = ["x", "y", "z", "intensity", "time"].iter().position(|&known| known == name);
            column.map_or(0.0, |column| points[index][column].into())
        });
        Self::new(topic, stamp, frame, Body::Cloud(cloud))
    }

    pub fn imu(topic: &str, stamp: i64, frame: &str, accel: [f64; 3], gyro: [f64; 3]) -> Self {
        Self::new(topic, stamp, frame, Body::Imu { accel, gyro })
    }

    /// `child`'s pose in `parent`, on `/tf_static`. The rotation is x, y, z, w.
    pub fn tf_static(
        time: i64,
        parent: &str,
        child: &str,
        translation: [f64; 3],
        rotation: [f64; 4],
    ) -> Self {
        let edge = Edge { parent: parent.to_owned(), child: child.to_owned(), translation, rotation };
        Self::new("/tf_static", time, "", Body::Tf(vec![edge]))
    }

    pub fn recorded_at(self, recorded: i64) -> Self {
        Self { recorded, ..self }
    }
}

/// Writes `messages`, in the order given, as one file.
pub fn write(path: &Path, container: Container, messages: &[Message]) {
    write_chunked(path, container, messages, 768 << 10);
}

/// As [`write`], closing each chunk once it holds `chunk_size` bytes.
pub fn write_chunked(path: &Path, container: Container, messages: &[Message], chunk_size: usize) {
    std::fs::write(path, container.bytes(messages, chunk_size)).expect("the bag can be written");
}
