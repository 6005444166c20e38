//! Cameras, which give the cloud its colours. The odometry knows nothing of them.

mod image;
mod info;
mod lens;

use std::sync::Arc;

pub(crate) use image::{EncodedImage, Image};
pub(crate) use info::CameraInfo;
use lens::Lens;

use crate::geometry::{Pose, Timestamp};

#[derive(Debug)]
pub(crate) struct Camera {
    pub topic: String,
    pub lens: Lens,
    /// The optical frame has x to the right, y down and z ahead.
    pub lidar_from_optical: Pose,
}

/// A picture is decoded only if it is used.
#[derive(Debug)]
pub(crate) struct Picture {
    pub camera: Arc<Camera>,
    /// On the LiDAR's clock.
    pub time: Timestamp,
    pub image: EncodedImage,
}
