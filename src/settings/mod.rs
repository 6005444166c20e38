//! Every setting of a run: the options of all stages, gathered. Fields are named as the YAML keys.
//!
//! ```
//! let mut settings = tilio::settings::Settings::default();
//! settings.tile_size = 2.0;
//! settings.set("occupancy.resolution", "0.2")?;
//! settings.validate()?;
//! # Ok::<(), tilio::settings::SettingsError>(())
//! ```

mod advice;
mod keys;
mod read;
mod rule;
mod stages;
#[cfg(test)]
mod tests;
mod tree;
mod validate;
mod write;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::geometry::Pose;
use crate::occupancy::{FreeSpace, GridOptions, Iwlo};
use crate::voxels::VoxelSettings;

pub use crate::conditioning::{AccelUnit, GyroUnit, PointUnit, ScanStamp};
use crate::local_map::LocalMapOptions;
pub use crate::local_map::{Matcher, TileAssignment};

/// Seconds.
const AUTO_IMU_WAIT: f64 = 15.0;

/// Why settings were refused. `place` is `"FILE, line N: "`, or empty if they came from no file.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages show what the fields mean")]
pub enum SettingsError {
    /// The file cannot be read, or is not a YAML mapping.
    #[error("cannot read settings from {origin}: {problem}")]
    Unreadable { origin: String, problem: String },
    /// No setting has this name.
    #[error("{place}there is no setting `{key}`. The nearest is `{nearest}`; `tilio config` lists them all")]
    UnknownKey { place: String, key: String, nearest: &'static str },
    /// The value is of the wrong kind, is out of range, or contradicts another.
    #[error("{place}`{key}` {problem}")]
    BadValue { place: String, key: &'static str, problem: String },
}

/// All settings. Start from [`Settings::default`] and change fields, or read YAML over it.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The edge of a local-map tile, m.
    pub tile_size: f64,
    /// Tiles this near the robot are matched against, m.
    pub local_map_radius: f64,
    /// The voxel filter within each tile, m; 0 turns it off.
    pub tile_downsample_leaf: f64,
    /// Which tile a keyframe's points are filed under.
    pub tile_assignment: TileAssignment,
    /// Tiles left behind are kept for revisits up to this many megabytes. While it is `auto`, a small radius keeps fewer.
    pub local_map_memory: usize,
    /// `local_map_memory` was set to the number that `auto` has.
    is_local_map_memory_literal: bool,
    /// How scans are matched to the local map.
    pub matcher: Matcher,
    /// About this many points of each scan are matched.
    pub points_per_scan: usize,
    /// Nearer returns are dropped, m.
    pub min_range: f64,
    /// Farther returns are dropped, m.
    pub max_range: f64,
    /// The topic of the clouds, or several with commas between; `None` finds one in the bag.
    pub lidar_topic: Option<String>,
    /// The translation and quaternion of each further LiDAR in the first one's frame; `None` takes them from TF.
    pub other_lidars_in_first: Option<Vec<[f64; 7]>>,
    /// The IMU's topic; `None` finds it in the bag, and `"none"` means LiDAR-only.
    pub imu_topic: Option<String>,
    /// The topic of the satellite receiver; `None` finds one, and `"none"` uses none.
    pub gnss_topic: Option<String>,
    /// Its antenna in the LiDAR's frame, m; `None` takes it from TF, or else from the motion.
    pub antenna_in_lidar: Option<[f64; 3]>,
    /// What the receiver's heights count from.
    pub gnss_height: GnssHeight,
    /// The topic of the wheel odometry; `None` finds one, and `"none"` uses none.
    pub wheel_topic: Option<String>,
    /// Another system's poses of the LiDAR, as the guess for each scan: a trajectory file, or an odometry topic.
    pub prior_poses: Option<String>,
    /// About where the LiDAR starts in a site: translation and quaternion. `None` searches the whole site.
    pub first_pose_in_site: Option<[f64; 7]>,
    /// Refining levels a run that has no gravity by its walls and floors.
    pub level: bool,
    /// Seconds to pass over, from the first scan.
    pub start: f64,
    /// Seconds to process; `None` goes on to the end.
    pub duration: Option<f64>,
    /// Where the header of a cloud without point times lies in its sweep.
    pub scan_stamp: ScanStamp,
    /// Scans a second, in a folder that gives no times.
    pub scan_rate: f64,
    /// The unit of the points' coordinates.
    pub point_unit: PointUnit,
    /// The accelerometer's unit.
    pub imu_accel_unit: AccelUnit,
    /// The gyro's unit.
    pub imu_gyro_unit: GyroUnit,
    /// Seconds added to IMU stamps to put them on the LiDAR's clock; `None` finds them from the data.
    pub imu_time_offset: Option<f64>,
    /// How long a scan waits for the IMU, in seconds of sensor time. While it is `auto`, a live run waits far less.
    pub imu_wait: f64,
    /// `imu_wait` was set to the number that `auto` has.
    is_imu_wait_literal: bool,
    /// The LiDAR's pose in the IMU's frame.
    pub lidar_in_imu: MountingSettings,
    /// The occupancy map's grid and rays.
    pub occupancy: OccupancySettings,
    /// The occupancy map's tiles on disk.
    pub outofcore: OutOfCoreSettings,
    /// The occupancy map's update rule.
    pub iwlo: Iwlo,
    /// How the occupancy map is read.
    pub mapping: MappingSettings,
    /// The robot that the report's and the node's grids are for.
    pub grid: GridSettings,
    /// Where the node's `odom` frame begins.
    pub odom_origin: OdomOrigin,
    /// The voxel octree in the MCAP output.
    pub voxels: VoxelSettings,
    /// The optional output files.
    pub output: OutputSettings,
}

/// The keys under `lidar_in_imu`. A part that is `None` comes from the bag.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct MountingSettings {
    /// Metres.
    pub translation: Option<[f64; 3]>,
    /// A quaternion x, y, z, w of about unit length. It is kept as given, and normalised where it is used.
    pub rotation: Option<[f64; 4]>,
}

/// The keys under `grid`.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct GridSettings {
    /// What is higher above the ground is not in the way, m.
    pub robot_height: f64,
    /// What is no higher than this can be driven over, m.
    pub step: f64,
}

/// What a satellite receiver's heights count from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum GnssHeight {
    /// As the message's type, the table's header or the receiver's make has it.
    Auto,
    /// The ellipsoid of WGS 84.
    Ellipsoid,
    /// Mean sea level.
    SeaLevel,
}

/// Where the world of a live run begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OdomOrigin {
    /// At the root of the robot's TF tree, such as `base_link`.
    Root,
    /// Where that of `tilio run` does.
    Sensor,
}

/// The keys under `occupancy`.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct OccupancySettings {
    /// The edge of a voxel, m.
    pub resolution: f64,
    /// Rays end at this range, m.
    pub max_range: f64,
    /// How the space that rays cross is kept.
    pub free_space: FreeSpace,
}

/// The keys under `outofcore`.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct OutOfCoreSettings {
    /// The map's folder; `None` is `map` in the output folder. A map that is already there is extended.
    pub map_path: Option<PathBuf>,
    /// The edge of a tile, m.
    pub tile_size: f64,
    /// Tiles kept in memory; `None` fits the tiles of one scan.
    pub cache_size: Option<usize>,
}

/// The keys under `mapping`.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct MappingSettings {
    /// A voxel counts as occupied above this probability.
    pub occupied_threshold: f64,
}

/// The keys under `output`.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct OutputSettings {
    /// `"imu"` or a TF frame, whose poses go to `trajectory_frame.tum`. The KITTI poses, the states, the
    /// MCAP and the comparison with a reference are then about that frame. `None` is the LiDAR.
    pub frame: Option<String>,
    /// Write `poses_kitti.txt`.
    pub kitti: bool,
    /// Write `states.csv`: velocity, biases and covariance.
    pub states: bool,
    /// Write `tilio.mcap`: odometry, TF and the voxel octree.
    pub mcap: bool,
    /// Write the registered scans as one cloud.
    pub cloud: CloudFormat,
    /// That cloud keeps one point in each voxel of this edge, m; 0 keeps all.
    pub cloud_leaf: f64,
    /// A PCD or PLY cloud has each point's time, as LAS always does.
    pub cloud_times: bool,
    /// The UTM zone of a georeferenced LAS cloud, such as `32N`; `None` is that of the run's origin.
    pub utm_zone: Option<String>,
    /// Leave out of that cloud what moved. It needs the occupancy map.
    pub remove_moving: bool,
    /// Leave out of that cloud lone stray points, and the mirror images under wet or polished ground.
    pub remove_noise: bool,
    /// Give that cloud, and the voxel octree, the colours that the recording's cameras saw.
    pub colour: bool,
    /// Measure how thick the registered surfaces are, for the summary.
    pub consistency: bool,
}

/// The file that the registered cloud is written to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CloudFormat {
    /// It is not written.
    None,
    /// `cloud.pcd`.
    Pcd,
    /// `cloud.ply`.
    Ply,
    /// `cloud.las`.
    Las,
    /// `cloud.laz`.
    Laz,
}

impl Default for Settings {
    fn default() -> Self {
        let local_map = LocalMapOptions::default();
        Self {
            tile_size: local_map.tile_size,
            local_map_radius: local_map.local_map_radius,
            tile_downsample_leaf: local_map.tile_downsample_leaf,
            tile_assignment: local_map.tile_assignment,
            local_map_memory: local_map.local_map_memory,
            is_local_map_memory_literal: false,
            matcher: local_map.matcher,
            points_per_scan: 1200,
            min_range: 0.5,
            max_range: 150.0,
            lidar_topic: None,
            other_lidars_in_first: None,
            imu_topic: None,
            gnss_topic: None,
            antenna_in_lidar: None,
            gnss_height: GnssHeight::Auto,
            wheel_topic: None,
            prior_poses: None,
            first_pose_in_site: None,
            grid: GridSettings {
                robot_height: GridOptions::default().robot_height,
                step: GridOptions::default().step,
            },
            odom_origin: OdomOrigin::Root,
            level: true,
            start: 0.0,
            duration: None,
            scan_stamp: ScanStamp::Auto,
            scan_rate: 10.0,
            point_unit: PointUnit::Auto,
            imu_accel_unit: AccelUnit::Auto,
            imu_gyro_unit: GyroUnit::Auto,
            imu_time_offset: None,
            imu_wait: AUTO_IMU_WAIT,
            is_imu_wait_literal: false,
            lidar_in_imu: MountingSettings::default(),
            occupancy: OccupancySettings { resolution: 0.1, max_range: 30.0, free_space: FreeSpace::Compact },
            outofcore: OutOfCoreSettings { map_path: None, tile_size: 10.0, cache_size: None },
            iwlo: Iwlo::lidar(),
            mapping: MappingSettings { occupied_threshold: 0.7 },
            voxels: VoxelSettings::default(),
            output: OutputSettings {
                frame: None,
                kitti: false,
                states: false,
                mcap: false,
                cloud: CloudFormat::None,
                cloud_leaf: 0.05,
                cloud_times: false,
                utm_zone: None,
                remove_moving: false,
                remove_noise: false,
                colour: false,
                consistency: false,
            },
        }
    }
}

#[cfg(feature = "bag")]
impl Settings {
    /// The file that `prior_poses` names. Any other name is a topic's.
    pub(crate) fn prior_file(&self) -> Option<&std::path::Path> {
        self.prior_poses.as_deref().map(std::path::Path::new).filter(|path| path.is_file())
    }
}

#[cfg(feature = "bag")]
impl OutputSettings {
    /// A LAS cloud is delivered with a statement of its accuracy.
    pub(crate) fn is_survey(&self) -> bool {
        matches!(self.cloud, CloudFormat::Las | CloudFormat::Laz)
    }

    /// Whether any output has a use for every point of each scan.
    pub(crate) fn needs_clouds(&self) -> bool {
        self.cloud != CloudFormat::None || self.mcap || self.consistency
    }
}

impl MountingSettings {
    /// The mounting, with any part that is not set taken from `fallback`.
    pub(crate) fn or(&self, fallback: Pose) -> Pose {
        Pose {
            translation: self.translation.unwrap_or(fallback.translation),
            rotation: self.rotation.unwrap_or(fallback.rotation),
        }
    }
}

/// The number of a UTM zone, and whether it is south of the equator.
pub(crate) fn utm_zone(name: &str) -> Option<(u8, bool)> {
    let number =
        name.strip_suffix(['N', 'n', 'S', 's'])?.parse().ok().filter(|zone| (1..=60).contains(zone))?;
    Some((number, name.ends_with(['S', 's'])))
}
