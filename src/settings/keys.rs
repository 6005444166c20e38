//! The table of keys. Reading, checking and writing settings all go by it.

use super::rule::Rule::{
    Choice, Count, Flag, Inside, Names, Number, Pose, Poses, Quaternion, Text, Translation,
};
use super::rule::{AutoNumber, Field, Key, Rule};
use super::{AUTO_IMU_WAIT, Settings};

/// Seconds: more than any two clocks differ by.
const AGES: f64 = 9e9;

/// Every key, bound to its field in `s`, in the order of a settings file.
#[rustfmt::skip]
pub(super) fn of(s: &mut Settings) -> Vec<Key<'_>> {
    fn key<'a>(name: &'static str, field: impl Field + 'a, rule: Rule, help: &'static str) -> Key<'a> {
        Key { name, field: Box::new(field), rule, unset: None, help }
    }
    let imu_wait = AutoNumber { number: &mut s.imu_wait, is_literal: &mut s.is_imu_wait_literal, default: AUTO_IMU_WAIT };
    let default = crate::local_map::LocalMapOptions::default().local_map_memory;
    let memory = AutoNumber { number: &mut s.local_map_memory, is_literal: &mut s.is_local_map_memory_literal, default };
    vec![
        key("tile_size", &mut s.tile_size, Number(0.5, 1000.0),
            "Edge of a local-map tile, m."),
        key("local_map_radius", &mut s.local_map_radius, Number(1.0, 2000.0),
            "Tiles this near the robot are matched against, m."),
        key("tile_downsample_leaf", &mut s.tile_downsample_leaf, Number(0.0, 10.0),
            "Voxel filter within each tile, m; 0 turns it off."),
        key("tile_assignment", &mut s.tile_assignment, Choice(&["point", "pose"]),
            "A keyframe is filed under the tile of each point (fast), or under the tile of its pose."),
        key("local_map_memory", memory, Count(0, 1_000_000),
            "Tiles left behind are kept for revisits up to this many megabytes; auto is 48, and less with a small radius.").or("auto"),
        key("matcher", &mut s.matcher, Choice(&["icp", "ndt", "icp_knn"]),
            "Planes kept per cell, Gaussians kept per cell, or exact neighbours (slow)."),
        key("points_per_scan", &mut s.points_per_scan, Count(100, 1_000_000),
            "About this many points of each scan are matched."),
        key("min_range", &mut s.min_range, Number(0.0, 1000.0),
            "Nearer returns are dropped, m. Raise it if the LiDAR sees its carrier."),
        key("max_range", &mut s.max_range, Number(1.0, 2000.0),
            "Farther returns are dropped, m."),
        key("lidar_topic", &mut s.lidar_topic, Names,
            "Topic of the clouds, or a list of them. The poses are those of the first LiDAR.").or("auto"),
        key("other_lidars_in_first", &mut s.other_lidars_in_first, Poses,
            "The pose of each further LiDAR in the first one's frame: [[x, y, z, qx, qy, qz, qw], ...].").or("auto"),
        key("imu_topic", &mut s.imu_topic, Text,
            "Topic of the IMU; none runs LiDAR-only.").or("auto"),
        key("gnss_topic", &mut s.gnss_topic, Text,
            "Topic of the satellite receiver; none leaves it out.").or("auto"),
        key("antenna_in_lidar", &mut s.antenna_in_lidar, Translation,
            "Its antenna in the LiDAR's frame: [x, y, z], m; auto takes it from TF, or else from the motion.").or("auto"),
        key("gnss_height", &mut s.gnss_height, Choice(&["auto", "ellipsoid", "sea_level"]),
            "What its heights count from. That labels the outputs, and changes no number."),
        key("wheel_topic", &mut s.wheel_topic, Text,
            "Topic of the wheel odometry; none leaves it out.").or("auto"),
        key("prior_poses", &mut s.prior_poses, Text,
            "Another system's poses, as the guess: a trajectory file of the LiDAR, or an odometry topic.").or("none"),
        key("first_pose_in_site", &mut s.first_pose_in_site, Pose,
            "With --in-map, about where the LiDAR starts: [x, y, z, qx, qy, qz, qw]; auto searches the site.").or("auto"),
        key("level", &mut s.level, Flag,
            "With --refine, level a run that has no gravity by its walls and floors."),
        key("odom_origin", &mut s.odom_origin, Choice(&["root", "sensor"]),
            "The node's world begins at the root of the robot's TF tree, or at the sensor as a run's does."),
        key("start", &mut s.start, Number(0.0, AGES),
            "Seconds to pass over, from the first scan."),
        key("duration", &mut s.duration, Inside(0.0, AGES),
            "Seconds to process; auto goes on to the end.").or("auto"),
        key("scan_stamp", &mut s.scan_stamp, Choice(&["auto", "start", "middle", "end", "instant"]),
            "Where the header of a cloud without point times lies in its sweep."),
        key("scan_rate", &mut s.scan_rate, Number(0.01, 10_000.0),
            "Scans a second, in a folder whose names and files give no times."),
        key("point_unit", &mut s.point_unit, Choice(&["auto", "m", "cm", "mm"]),
            "Unit of the points' coordinates."),
        key("imu_accel_unit", &mut s.imu_accel_unit, Choice(&["auto", "mps2", "g"]),
            "Unit of the accelerometer."),
        key("imu_gyro_unit", &mut s.imu_gyro_unit, Choice(&["auto", "rad", "deg"]),
            "Unit of the gyro, per second."),
        key("imu_time_offset", &mut s.imu_time_offset, Number(-AGES, AGES),
            "Seconds added to IMU stamps to put them on the LiDAR's clock.").or("auto"),
        key("imu_wait", imu_wait, Number(0.0, 3600.0),
            "Seconds of sensor time that a scan waits for the IMU; auto is 15, and 0.15 in the node.").or("auto"),

        key("lidar_in_imu.translation", &mut s.lidar_in_imu.translation, Translation,
            "The LiDAR's origin in the IMU's frame: [x, y, z], m.").or("auto"),
        key("lidar_in_imu.rotation", &mut s.lidar_in_imu.rotation, Quaternion,
            "Turns LiDAR axes into IMU axes: a quaternion [x, y, z, w].").or("auto"),

        key("occupancy.resolution", &mut s.occupancy.resolution, Number(0.005, 10.0),
            "Edge of a voxel of the occupancy map, m."),
        key("occupancy.max_range", &mut s.occupancy.max_range, Number(0.1, 1000.0),
            "Rays end at this range, m."),
        key("occupancy.free_space", &mut s.occupancy.free_space, Choice(&["exact", "compact", "none"]),
            "A free voxel has a full record, is one bit until its first hit, or is not traced at all."),

        key("outofcore.map_path", &mut s.outofcore.map_path, Text,
            "The map's folder; auto is OUT/map. A map that is already there is extended.").or("auto"),
        key("outofcore.tile_size", &mut s.outofcore.tile_size, Number(0.1, 1000.0),
            "Edge of a tile on disk, m."),
        key("outofcore.cache_size", &mut s.outofcore.cache_size, Count(1, 1_000_000),
            "Tiles kept in memory; auto fits the tiles of one scan.").or("auto"),

        key("iwlo.log_odds_occupied", &mut s.iwlo.log_odds_occupied, Inside(0.0, 1000.0),
            "Step of a hit, before weighting."),
        key("iwlo.log_odds_free", &mut s.iwlo.log_odds_free, Inside(-1000.0, 0.0),
            "Step of a miss, before weighting."),
        key("iwlo.sharpness", &mut s.iwlo.sharpness, Number(0.0, 1000.0),
            "How much more a bright hit weighs than a dim one."),
        key("iwlo.decay_rate", &mut s.iwlo.decay_rate, Number(0.0, 1000.0),
            "How fast steps shrink as a voxel's observations add up."),
        key("iwlo.min_alpha", &mut s.iwlo.min_alpha, Number(0.0, 1.0),
            "The least share of a step that is left after that decay."),
        key("iwlo.L_min", &mut s.iwlo.l_min, Inside(-1000.0, 0.0),
            "Lowest log-odds."),
        key("iwlo.L_max", &mut s.iwlo.l_max, Inside(0.0, 1000.0),
            "Highest log-odds."),
        key("iwlo.intensity_threshold", &mut s.iwlo.intensity_threshold, Number(0.0, 1e9),
            "The sensor's intensities are mapped to lie above this."),
        key("iwlo.intensity_max", &mut s.iwlo.intensity_max, Number(0.0, 1e9),
            "The intensity that weighs most."),
        key("iwlo.adaptive_enabled", &mut s.iwlo.adaptive_enabled, Flag,
            "Damp observations that contradict a voxel's state."),
        key("iwlo.adaptive_threshold", &mut s.iwlo.adaptive_threshold, Inside(0.0, 1.0),
            "Hits are damped below this probability, and misses above one minus it."),
        key("iwlo.adaptive_max_ratio", &mut s.iwlo.adaptive_max_ratio, Number(0.0, 1.0),
            "The most of a step that a damped hit keeps, and the least that a damped miss does."),

        key("mapping.occupied_threshold", &mut s.mapping.occupied_threshold, Inside(0.0, 1.0),
            "A voxel counts as occupied above this probability."),

        key("grid.robot_height", &mut s.grid.robot_height, Number(0.05, 100.0),
            "In the report's and the node's grid, what is higher above the ground is not in the way, m."),
        key("grid.step", &mut s.grid.step, Number(0.0, 10.0),
            "What is no higher than this can be driven over, m."),

        key("voxels.octree_depth", &mut s.voxels.octree_depth, Count(1, 16),
            "The voxel octree in tilio.mcap is a cube of 2^depth voxels a side."),
        key("voxels.octree_resolution", &mut s.voxels.octree_resolution, Number(0.001, 100.0),
            "Edge of its voxels, m."),
        key("voxels.chunk_size", &mut s.voxels.chunk_size, Count(1, 10_000_000),
            "The most voxels in one message."),
        key("voxels.refresh", &mut s.voxels.refresh, Flag,
            "Show each scan alone, in the LiDAR's frame; false accumulates them in the world's."),

        key("output.frame", &mut s.output.frame, Text,
            "imu or a TF frame: adds trajectory_frame.tum, and the three files below follow it.").or("lidar"),
        key("output.kitti", &mut s.output.kitti, Flag,
            "Write poses_kitti.txt."),
        key("output.states", &mut s.output.states, Flag,
            "Write states.csv: velocity, biases and covariance."),
        key("output.mcap", &mut s.output.mcap, Flag,
            "Write tilio.mcap for Foxglove or RViz: odometry, TF and the voxel octree."),
        key("output.cloud", &mut s.output.cloud, Choice(&["none", "pcd", "ply", "las", "laz"]),
            "Write the registered scans as one cloud."),
        key("output.cloud_leaf", &mut s.output.cloud_leaf, Number(0.0, 100.0),
            "That cloud keeps one point in each voxel of this edge, m; 0 keeps all."),
        key("output.cloud_times", &mut s.output.cloud_times, Flag,
            "Give each point of a pcd or ply cloud its time, as las and laz always do."),
        key("output.utm_zone", &mut s.output.utm_zone, Text,
            "The zone of a georeferenced las or laz cloud, such as 32N; auto is that of the run's origin.").or("auto"),
        key("output.remove_moving", &mut s.output.remove_moving, Flag,
            "Leave out of that cloud what moved. It needs the occupancy map."),
        key("output.remove_noise", &mut s.output.remove_noise, Flag,
            "Leave out of that cloud lone stray points, and mirror images under wet or polished ground."),
        key("output.colour", &mut s.output.colour, Flag,
            "Give that cloud, and the voxel octree, the colours that the recording's cameras saw."),
        key("output.consistency", &mut s.output.consistency, Flag,
            "Add surface_thickness_m to summary.json: how far the map's points lie from their planes."),
    ]
}

/// The key that `unknown` most likely stands for: misspelt, or under the wrong heading.
pub(super) fn nearest(unknown: &str) -> &'static str {
    // Distances cost the product of the lengths, and no key is this long.
    let unknown: String = unknown.to_lowercase().chars().rev().take(64).collect();
    let unknown: String = unknown.chars().rev().collect();
    let likeness = |name: &str| {
        let name = name.to_lowercase();
        let [our_leaf, their_leaf] = [&name, &unknown].map(|key| key.rsplit('.').next().unwrap_or(key));
        let is_part = their_leaf.len() > 3 && name.contains(their_leaf);
        strsim::normalized_damerau_levenshtein(&name, &unknown)
            + strsim::normalized_damerau_levenshtein(our_leaf, their_leaf)
            + if is_part { 0.5 } else { 0.0 }
    };
    let mut settings = Settings::default();
    let names = of(&mut settings).into_iter().map(|key| key.name);
    names.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}
