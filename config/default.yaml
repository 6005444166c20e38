# Edge of a local-map tile, m.
tile_size: 5.0
# Tiles this near the robot are matched against, m.
local_map_radius: 100.0
# Voxel filter within each tile, m; 0 turns it off.
tile_downsample_leaf: 0.1
# A keyframe is filed under the tile of each point (fast), or under the tile of its pose.
tile_assignment: point  # point | pose
# Tiles left behind are kept for revisits up to this many megabytes; auto is 48, and less with a small radius.
local_map_memory: auto
# Planes kept per cell, Gaussians kept per cell, or exact neighbours (slow).
matcher: icp  # icp | ndt | icp_knn
# About this many points of each scan are matched.
points_per_scan: 1200
# Nearer returns are dropped, m. Raise it if the LiDAR sees its carrier.
min_range: 0.5
# Farther returns are dropped, m.
max_range: 150.0
# Topic of the clouds, or a list of them. The poses are those of the first LiDAR.
lidar_topic: auto
# The pose of each further LiDAR in the first one's frame: [[x, y, z, qx, qy, qz, qw], ...].
other_lidars_in_first: auto
# Topic of the IMU; none runs LiDAR-only.
imu_topic: auto
# Topic of the satellite receiver; none leaves it out.
gnss_topic: auto
# Its antenna in the LiDAR's frame: [x, y, z], m; auto takes it from TF, or else from the motion.
antenna_in_lidar: auto
# What its heights count from. That labels the outputs, and changes no number.
gnss_height: auto  # auto | ellipsoid | sea_level
# Topic of the wheel odometry; none leaves it out.
wheel_topic: auto
# Another system's poses, as the guess: a trajectory file of the LiDAR, or an odometry topic.
prior_poses: none
# With --in-map, about where the LiDAR starts: [x, y, z, qx, qy, qz, qw]; auto searches the site.
first_pose_in_site: auto
# With --refine, level a run that has no gravity by its walls and floors.
level: true
# The node's world begins at the root of the robot's TF tree, or at the sensor as a run's does.
odom_origin: root  # root | sensor
# Seconds to pass over, from the first scan.
start: 0.0
# Seconds to process; auto goes on to the end.
duration: auto
# Where the header of a cloud without point times lies in its sweep.
scan_stamp: auto  # auto | start | middle | end | instant
# Scans a second, in a folder whose names and files give no times.
scan_rate: 10.0
# Unit of the points' coordinates.
point_unit: auto  # auto | m | cm | mm
# Unit of the accelerometer.
imu_accel_unit: auto  # auto | mps2 | g
# Unit of the gyro, per second.
imu_gyro_unit: auto  # auto | rad | deg
# Seconds added to IMU stamps to put them on the LiDAR's clock.
imu_time_offset: auto
# Seconds of sensor time that a scan waits for the IMU; auto is 15, and 0.15 in the node.
imu_wait: auto

lidar_in_imu:
  # The LiDAR's origin in the IMU's frame: [x, y, z], m.
  translation: auto
  # Turns LiDAR axes into IMU axes: a quaternion [x, y, z, w].
  rotation: auto

occupancy:
  # Edge of a voxel of the occupancy map, m.
  resolution: 0.1
  # Rays end at this range, m.
  max_range: 30.0
  # A free voxel has a full record, is one bit until its first hit, or is not traced at all.
  free_space: compact  # exact | compact | none

outofcore:
  # The map's folder; auto is OUT/map. A map that is already there is extended.
  map_path: auto
  # Edge of a tile on disk, m.
  tile_size: 10.0
  # Tiles kept in memory; auto fits the tiles of one scan.
  cache_size: auto

iwlo:
  # Step of a hit, before weighting.
  log_odds_occupied: 1.0
  # Step of a miss, before weighting.
  log_odds_free: -0.2
  # How much more a bright hit weighs than a dim one.
  sharpness: 0.1
  # How fast steps shrink as a voxel's observations add up.
  decay_rate: 0.1
  # The least share of a step that is left after that decay.
  min_alpha: 0.7
  # Lowest log-odds.
  L_min: -1.5
  # Highest log-odds.
  L_max: 3.0
  # The sensor's intensities are mapped to lie above this.
  intensity_threshold: 35.0
  # The intensity that weighs most.
  intensity_max: 255.0
  # Damp observations that contradict a voxel's state.
  adaptive_enabled: false
  # Hits are damped below this probability, and misses above one minus it.
  adaptive_threshold: 0.5
  # The most of a step that a damped hit keeps, and the least that a damped miss does.
  adaptive_max_ratio: 0.3

mapping:
  # A voxel counts as occupied above this probability.
  occupied_threshold: 0.7

grid:
  # In the report's and the node's grid, what is higher above the ground is not in the way, m.
  robot_height: 2.0
  # What is no higher than this can be driven over, m.
  step: 0.2

voxels:
  # The voxel octree in tilio.mcap is a cube of 2^depth voxels a side.
  octree_depth: 12
  # Edge of its voxels, m.
  octree_resolution: 0.1
  # The most voxels in one message.
  chunk_size: 20000
  # Show each scan alone, in the LiDAR's frame; false accumulates them in the world's.
  refresh: true

output:
  # imu or a TF frame: adds trajectory_frame.tum, and the three files below follow it.
  frame: lidar
  # Write poses_kitti.txt.
  kitti: false
  # Write states.csv: velocity, biases and covariance.
  states: false
  # Write tilio.mcap for Foxglove or RViz: odometry, TF and the voxel octree.
  mcap: false
  # Write the registered scans as one cloud.
  cloud: none  # none | pcd | ply | las | laz
  # That cloud keeps one point in each voxel of this edge, m; 0 keeps all.
  cloud_leaf: 0.05
  # Give each point of a pcd or ply cloud its time, as las and laz always do.
  cloud_times: false
  # The zone of a georeferenced las or laz cloud, such as 32N; auto is that of the run's origin.
  utm_zone: auto
  # Leave out of that cloud what moved. It needs the occupancy map.
  remove_moving: false
  # Leave out of that cloud lone stray points, and mirror images under wet or polished ground.
  remove_noise: false
  # Give that cloud, and the voxel octree, the colours that the recording's cameras saw.
  colour: false
  # Add surface_thickness_m to summary.json: how far the map's points lie from their planes.
  consistency: false
