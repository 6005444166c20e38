//! What is published, and in which frames (REP 105).

use crossbeam_channel::{Receiver, Sender, bounded};

use super::recorder::Recorder;
use crate::geometry::{Pose, SteadyTime, Timestamp};
use crate::input::Tree;
use crate::occupancy::{NavigationGrid, Octree};
use crate::odometry::Registration;
use crate::output::{moved_to, ros, show};
use crate::settings::Settings;
use crate::voxels::VoxelOctree;

pub(super) const MAP_FRAME: &str = "map";
const ODOM: &str = "odom";
/// In place of `odom` and the robot's root, if another node moves that already.
const OWN_FRAMES: [&str; 2] = ["tilio_odom", "tilio_lidar"];
/// Seconds between two occupancy maps, and between two voxel octrees that accumulate.
const MAP_INTERVAL: f64 = 2.0;
/// Seconds between two grids.
const GRID_INTERVAL: f64 = 5.0;

/// A topic that is published.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Output {
    /// The pose, covariance and twist at each scan's end.
    Odometry,
    /// The pose at each IMU sample.
    Pose,
    /// `odom` to the robot's root, and `map` to `odom` in a site.
    Tf,
    /// Each scan, deskewed and in the odometry's frame.
    Cloud,
    /// The voxel octree.
    Voxels,
    /// The occupancy map around the robot.
    Octomap,
    /// The verdict and the warnings.
    Diagnostics,
    /// As `Odometry`, but of the robot's root frame.
    BaseOdometry,
    /// The grid that a robot plans on. Late subscribers should get the last one.
    Map,
}

impl Output {
    /// Every one.
    pub const ALL: &[Self] = &[
        Self::Odometry,
        Self::Pose,
        Self::Tf,
        Self::Cloud,
        Self::Voxels,
        Self::Octomap,
        Self::Diagnostics,
        Self::BaseOdometry,
        Self::Map,
    ];

    /// The topic's name.
    pub fn topic(self) -> &'static str {
        self.names().0
    }

    /// The topic's message type.
    pub fn kind(self) -> &'static str {
        self.names().1
    }

    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Odometry => ("/tilio/odometry", "nav_msgs/msg/Odometry"),
            Self::BaseOdometry => ("/tilio/base_odometry", "nav_msgs/msg/Odometry"),
            Self::Map => ("/tilio/map", "nav_msgs/msg/OccupancyGrid"),
            Self::Pose => ("/tilio/pose", "geometry_msgs/msg/PoseStamped"),
            Self::Tf => ("/tf", "tf2_msgs/msg/TFMessage"),
            Self::Cloud => ("/tilio/cloud_registered", "sensor_msgs/msg/PointCloud2"),
            Self::Voxels => ("/tilio/voxels", "sensor_msgs/msg/PointCloud2"),
            Self::Octomap => ("/tilio/octomap", "octomap_msgs/msg/Octomap"),
            Self::Diagnostics => ("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray"),
        }
    }
}

/// Where published messages go.
pub trait Outlet {
    /// Whether anybody subscribes. What nobody does is not computed.
    fn is_wanted(&self, output: Output) -> bool;

    /// `bytes` are CDR, with its four opening bytes.
    fn send(&mut self, output: Output, bytes: Vec<u8>);
}

/// How the odometry hangs in the robot's TF tree.
#[derive(Default)]
struct Frames {
    odom: &'static str,
    lidar: String,
    /// The frame that `odom` becomes the parent of, and `lidar_from_root`.
    root: (String, Pose),
    /// The robot's root, even if another node moves it, and `lidar_from_base`.
    base: (String, Pose),
    lidar_from_frame: Pose,
    site_from_world: Option<Pose>,
}

pub(super) struct Publisher {
    /// `output.frame`.
    frame: Option<String>,
    frames: Frames,
    voxels: Option<VoxelOctree>,
    octrees: (Sender<Octree>, Receiver<Octree>),
    grids: (Sender<NavigationGrid>, Receiver<NavigationGrid>),
    /// The last scan that was published, on a clock that never steps; and its stamp.
    last: Option<(SteadyTime, Timestamp)>,
    last_voxels: Option<SteadyTime>,
    last_map: Option<SteadyTime>,
    last_grid: Option<SteadyTime>,
}

impl Publisher {
    pub fn new(settings: &Settings) -> Self {
        let (frames, last, last_voxels, last_map, last_grid) = Default::default();
        let (frame, voxels) = (settings.output.frame.clone(), VoxelOctree::new(settings.voxels).ok());
        Self {
            frame,
            frames,
            voxels,
            octrees: bounded(1),
            grids: bounded(1),
            last,
            last_voxels,
            last_map,
            last_grid,
        }
    }

    /// A frame must have one parent, so `odom` becomes that of the root above the `lidar`, or of none of the robot's.
    pub fn place(&mut self, tree: &Tree, lidar: &str, lidar_from_frame: Pose, site_from_world: Option<Pose>) {
        let base = base_of(tree, lidar);
        let root = tree.free_root(lidar).filter(|(root, _)| ![ODOM, MAP_FRAME, ""].contains(root));
        let (odom, lidar) = if root.is_some() { (ODOM, lidar) } else { OWN_FRAMES.into() };
        let (root, root_from_lidar) = root.unwrap_or((lidar, Pose::IDENTITY));
        let root = (root.to_owned(), root_from_lidar.inverse());
        self.frames = Frames { odom, lidar: lidar.into(), root, base, lidar_from_frame, site_from_world };
    }

    pub fn registration(&mut self, registration: &Registration, outlet: &mut dyn Outlet) {
        let (estimate, end) = (&registration.estimate, registration.scan.end);
        // After a calibration, scans come again. Subscribers have had them.
        if self.last.is_some_and(|(last, _)| end <= last) {
            return;
        }
        self.last = Some((end, estimate.time));
        let Frames { odom, lidar, root: (root, lidar_from_root), lidar_from_frame, site_from_world, .. } =
            &self.frames;
        if outlet.is_wanted(Output::Odometry) {
            let child = self.frame.as_deref().unwrap_or(lidar);
            outlet.send(Output::Odometry, ros::odometry(odom, child, &moved_to(estimate, *lidar_from_frame)));
        }
        if outlet.is_wanted(Output::BaseOdometry) {
            let (base, lidar_from_base) = &self.frames.base;
            outlet
                .send(Output::BaseOdometry, ros::odometry(odom, base, &moved_to(estimate, *lidar_from_base)));
        }
        if outlet.is_wanted(Output::Tf) {
            let mut edges = vec![(*odom, root.as_str(), estimate.world_from_lidar * *lidar_from_root)];
            edges.extend(site_from_world.map(|pose| (MAP_FRAME, *odom, pose)));
            outlet.send(Output::Tf, ros::transforms(estimate.time, &edges));
        }
        let [wants_cloud, wants_voxels] =
            [Output::Cloud, Output::Voxels].map(|it| estimate.trusted && outlet.is_wanted(it));
        let Some(cloud) = (wants_cloud || wants_voxels).then(|| registration.world_cloud()) else { return };
        if wants_cloud {
            let points = cloud.points.iter().copied().zip(cloud.intensities.iter().copied());
            outlet.send(Output::Cloud, ros::cloud(estimate.time, odom, points));
        }
        if wants_voxels && let Some(tree) = &mut self.voxels {
            show(tree, estimate, &cloud, &[]);
            let frame = if tree.settings().refresh { lidar.as_str() } else { odom };
            if tree.settings().refresh || is_due(&mut self.last_voxels, end, MAP_INTERVAL) {
                tree.chunks().for_each(|voxels| {
                    outlet.send(Output::Voxels, ros::voxels(estimate.time, frame, &voxels))
                });
            }
        }
    }

    /// `world_from_lidar` gives the pose at `time`.
    pub fn pose(
        &self,
        time: Timestamp,
        world_from_lidar: impl FnOnce() -> Option<Pose>,
        outlet: &mut dyn Outlet,
    ) {
        if let Some(pose) =
            (self.last.is_some() && outlet.is_wanted(Output::Pose)).then(world_from_lidar).flatten()
        {
            outlet.send(
                Output::Pose,
                ros::pose_stamped(time, self.frames.odom, pose * self.frames.lidar_from_frame),
            );
        }
    }

    /// Other threads make the tree and the grid, and a later call sends them.
    pub fn maps(&mut self, recorder: &mut Recorder, outlet: &mut dyn Outlet) {
        let Some((end, stamp)) = self.last else { return };
        let frame = if recorder.is_in_site() { MAP_FRAME } else { self.frames.odom };
        if outlet.is_wanted(Output::Octomap) && is_due(&mut self.last_map, end, MAP_INTERVAL) {
            recorder.ask_for_octree(self.octrees.0.clone());
        }
        if outlet.is_wanted(Output::Map) && is_due(&mut self.last_grid, end, GRID_INTERVAL) {
            recorder.ask_for_grid(self.grids.0.clone());
        }
        if let Ok(tree) = self.octrees.1.try_recv() {
            outlet.send(Output::Octomap, ros::octomap(stamp, frame, &tree));
        }
        if let Some(grid) = self.grids.1.try_recv().ok().filter(|grid| grid.width > 0) {
            outlet.send(Output::Map, ros::grid(stamp, frame, &grid));
        }
    }
}

/// The highest frame of the robot that is fixed to the `lidar`, and `lidar_from_base`.
pub(super) fn base_of(tree: &Tree, lidar: &str) -> (String, Pose) {
    let fixed = tree.ancestors(lidar).take_while(|(frame, _)| ![ODOM, MAP_FRAME, ""].contains(frame));
    let (base, base_from_lidar) = fixed.last().unwrap_or((lidar, Pose::IDENTITY));
    (base.to_owned(), base_from_lidar.inverse())
}

fn is_due(last: &mut Option<SteadyTime>, now: SteadyTime, interval: f64) -> bool {
    let is_due = last.is_none_or(|last| now.since(last).abs() >= interval);
    if is_due {
        *last = Some(now);
    }
    is_due
}
