//! `tilio.mcap`: the run as a ROS 2 bag, for Foxglove or RViz.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter};
use std::path::PathBuf;

use mcap::records::MessageHeader;

use super::colour::Painter;
use super::error::{AtPath, OutputError};
use super::ros;
use crate::geometry::{Pose, Timestamp, WorldCloud};
use crate::odometry::Estimate;
use crate::settings::Settings;
use crate::voxels::{VoxelOctree, VoxelPoint};

const WORLD_FRAME: &str = "odom";
/// Not the bag's own name for it: that already has a parent, if the two bags are played together.
const LIDAR_FRAME: &str = "tilio_lidar";

pub(super) struct Playback {
    path: PathBuf,
    writer: mcap::Writer<BufWriter<File>>,
    /// `output.frame`, if it is set.
    frame: Option<String>,
    odometry_channel: u16,
    tf_channel: u16,
    voxel_channel: u16,
    tree: VoxelOctree,
    clouds: usize,
    /// The time of the latest cloud, if the tree has not been sent since.
    unsent: Option<Timestamp>,
}

impl Playback {
    pub fn create(path: PathBuf, settings: &Settings) -> Result<Self, OutputError> {
        let open = || -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
            let options =
                mcap::WriteOptions::new().profile("ros2").compression(Some(mcap::Compression::Zstd));
            let options = options.compression_level(1).compression_threads(0);
            let mut writer = options.create(BufWriter::new(File::create(&path)?))?;
            let mut channel = |topic: &str, kind: &str| {
                let schema = writer.add_schema(
                    &kind.replace('/', "/msg/"),
                    "ros2msg",
                    ros::schema(kind).as_bytes(),
                )?;
                writer.add_channel(
                    schema,
                    topic,
                    "cdr",
                    &BTreeMap::from([("offered_qos_profiles".into(), String::new())]),
                )
            };
            Ok(Self {
                odometry_channel: channel("/tilio/odometry", ros::ODOMETRY)?,
                tf_channel: channel("/tf", ros::TF)?,
                voxel_channel: channel("/tilio/voxels", ros::CLOUD)?,
                path: path.clone(),
                writer,
                frame: settings.output.frame.clone(),
                tree: VoxelOctree::new(settings.voxels)?,
                clouds: 0,
                unsent: None,
            })
        };
        open().map_err(io::Error::other).at(&path)
    }

    /// `in_frame` is `estimate`, moved to `output.frame`.
    pub fn push(
        &mut self,
        estimate: &Estimate,
        in_frame: &Estimate,
        cloud: Option<&WorldCloud>,
        painter: Option<&Painter>,
    ) -> Result<(), OutputError> {
        let mut edges = vec![(WORLD_FRAME, LIDAR_FRAME, estimate.world_from_lidar)];
        edges.extend(self.frame.as_deref().map(|frame| (WORLD_FRAME, frame, in_frame.world_from_lidar)));
        let odometry = ros::odometry(WORLD_FRAME, self.frame.as_deref().unwrap_or(LIDAR_FRAME), in_frame);
        for (channel, message) in
            [(self.tf_channel, ros::transforms(estimate.time, &edges)), (self.odometry_channel, odometry)]
        {
            send(&mut self.writer, channel, estimate.time, &message).at(&self.path)?;
        }

        let Some(cloud) = cloud else { return Ok(()) };
        let colours = painter.map_or(Vec::new(), |painter| painter.latest_colours(cloud));
        show(&mut self.tree, estimate, cloud, &colours);
        self.clouds += 1;
        self.unsent = Some(estimate.time);
        // A growing tree is sent ever more rarely, or the file would grow with the square of the run.
        if self.tree.settings().refresh || self.clouds.is_power_of_two() { self.send_tree() } else { Ok(()) }
    }

    pub fn finish(mut self) -> Result<(), OutputError> {
        self.send_tree()?;
        self.writer.finish().map_err(io::Error::other).at(&self.path)?;
        io::Write::flush(&mut self.writer.into_inner()).at(&self.path)
    }

    fn send_tree(&mut self) -> Result<(), OutputError> {
        let Some(time) = self.unsent.take() else { return Ok(()) };
        let frame = if self.tree.settings().refresh { LIDAR_FRAME } else { WORLD_FRAME };
        let mut messages = self.tree.chunks().map(|voxels| ros::voxels(time, frame, &voxels));
        messages
            .try_for_each(|message| send(&mut self.writer, self.voxel_channel, time, &message))
            .at(&self.path)
    }
}

/// Gives the voxel octree a scan: in the LiDAR's frame if it shows each alone, and otherwise in the world's.
/// There may be fewer `colours` than points.
pub(crate) fn show(
    tree: &mut VoxelOctree,
    estimate: &Estimate,
    cloud: &WorldCloud,
    colours: &[Option<[u8; 3]>],
) {
    let tree_from_world =
        if tree.settings().refresh { estimate.world_from_lidar.inverse() } else { Pose::IDENTITY }.isometry();
    tree.add_frame(cloud.points.iter().zip(&cloud.intensities).enumerate().map(
        |(index, (&point, &intensity))| {
            let position = tree_from_world.transform_point(&point.into()).into();
            VoxelPoint { position, intensity, colour: colours.get(index).copied().flatten() }
        },
    ));
}

fn send(
    writer: &mut mcap::Writer<BufWriter<File>>,
    channel_id: u16,
    time: Timestamp,
    message: &[u8],
) -> io::Result<()> {
    let log_time = time.nanos().max(0) as u64;
    let header = MessageHeader { channel_id, sequence: 0, log_time, publish_time: log_time };
    writer.write_to_known_channel(&header, message).map_err(io::Error::other)
}
