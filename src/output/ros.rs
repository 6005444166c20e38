//! The ROS 2 messages that tilio writes, as CDR bytes; and the definitions of those that `tilio.mcap` holds.

use nalgebra::{Matrix3, Matrix6, Vector3};

use crate::geometry::{Pose, Timestamp};
use crate::occupancy::{NavigationGrid, Octree};
use crate::odometry::Estimate;
use crate::voxels::Voxel;

pub(crate) const ODOMETRY: &str = "nav_msgs/Odometry";
pub(crate) const TF: &str = "tf2_msgs/TFMessage";
pub(crate) const CLOUD: &str = "sensor_msgs/PointCloud2";

/// Filters take a variance of zero as exact.
const LEAST_VARIANCE: f64 = 1e-10;

/// Each type, with its fields separated by commas.
const DEFINITIONS: [(&str, &str); 15] = [
    (
        ODOMETRY,
        "std_msgs/Header header,string child_frame_id,geometry_msgs/PoseWithCovariance pose,geometry_msgs/TwistWithCovariance twist",
    ),
    (TF, "geometry_msgs/TransformStamped[] transforms"),
    (
        CLOUD,
        "std_msgs/Header header,uint32 height,uint32 width,sensor_msgs/PointField[] fields,bool is_bigendian,\
             uint32 point_step,uint32 row_step,uint8[] data,bool is_dense",
    ),
    (
        "sensor_msgs/PointField",
        "uint8 INT8=1,uint8 UINT8=2,uint8 INT16=3,uint8 UINT16=4,uint8 INT32=5,uint8 UINT32=6,\
             uint8 FLOAT32=7,uint8 FLOAT64=8,string name,uint32 offset,uint8 datatype,uint32 count",
    ),
    ("geometry_msgs/PoseWithCovariance", "geometry_msgs/Pose pose,float64[36] covariance"),
    ("geometry_msgs/TwistWithCovariance", "geometry_msgs/Twist twist,float64[36] covariance"),
    (
        "geometry_msgs/TransformStamped",
        "std_msgs/Header header,string child_frame_id,geometry_msgs/Transform transform",
    ),
    ("std_msgs/Header", "builtin_interfaces/Time stamp,string frame_id"),
    ("builtin_interfaces/Time", "int32 sec,uint32 nanosec"),
    ("geometry_msgs/Pose", "geometry_msgs/Point position,geometry_msgs/Quaternion orientation"),
    ("geometry_msgs/Twist", "geometry_msgs/Vector3 linear,geometry_msgs/Vector3 angular"),
    ("geometry_msgs/Transform", "geometry_msgs/Vector3 translation,geometry_msgs/Quaternion rotation"),
    ("geometry_msgs/Point", "float64 x,float64 y,float64 z"),
    ("geometry_msgs/Vector3", "float64 x,float64 y,float64 z"),
    ("geometry_msgs/Quaternion", "float64 x,float64 y,float64 z,float64 w"),
];

/// The `ros2msg` schema of `kind`: its fields, then those of every type that it uses.
pub(crate) fn schema(kind: &str) -> String {
    let mut text = String::new();
    // Each type comes after all that use it, so one pass finds them.
    for (name, fields) in DEFINITIONS {
        if name == kind {
            text += fields;
        } else if text.split([',', ' ', '[']).any(|word| word == name) {
            text += &format!(",{},MSG: {name},{fields}", "=".repeat(80));
        }
    }
    text.replace(',', "\n") + "\n"
}

/// `estimate` is of the frame `child`. ROS gives the twist along the child's axes.
pub(crate) fn odometry(parent: &str, child: &str, estimate: &Estimate) -> Vec<u8> {
    let pose = estimate.world_from_lidar;
    let child_from_world = pose.isometry().rotation.inverse().to_rotation_matrix();
    let velocity = child_from_world * Vector3::from(estimate.velocity);
    let of_velocity =
        child_from_world * Matrix3::from(estimate.velocity_covariance) * child_from_world.inverse();
    let mut of_twist = Matrix6::from_diagonal_element(estimate.angular_velocity_variance);
    of_twist.fixed_view_mut::<3, 3>(0, 0).copy_from(&of_velocity);
    let [of_pose, of_twist] = [estimate.covariance.into(), of_twist].map(|mut covariance: Matrix6<f64>| {
        covariance.set_diagonal(&covariance.diagonal().map(|variance| variance.max(LEAST_VARIANCE)));
        covariance
    });
    let message =
        Cdr::new().header(estimate.time, parent).string(child).pose(pose).doubles(of_pose.as_slice());
    message.doubles(velocity.as_slice()).doubles(&estimate.angular_velocity).doubles(of_twist.as_slice()).0
}

/// Each edge is a parent, a child, and `parent_from_child`.
pub(crate) fn transforms(time: Timestamp, edges: &[(&str, &str, Pose)]) -> Vec<u8> {
    let add = |message: Cdr, &(parent, child, pose): &(&str, &str, Pose)| {
        message.header(time, parent).string(child).pose(pose)
    };
    edges.iter().fold(Cdr::new().count(edges.len()), add).0
}

pub(crate) fn pose_stamped(time: Timestamp, frame: &str, pose: Pose) -> Vec<u8> {
    Cdr::new().header(time, frame).pose(pose).0
}

pub(crate) fn octomap(time: Timestamp, frame: &str, tree: &Octree) -> Vec<u8> {
    let is_binary = [1];
    let message =
        Cdr::new().header(time, frame).put(is_binary).string("OcTree").doubles(&[tree.resolution()]);
    [&message.count(tree.payload().len()).0, tree.payload()].concat()
}

pub(crate) fn grid(time: Timestamp, frame: &str, grid: &NavigationGrid) -> Vec<u8> {
    let corner = Pose { translation: [grid.origin[0], grid.origin[1], 0.0], ..Pose::IDENTITY };
    let message = Cdr::new().header(time, frame).time(time).put((grid.resolution as f32).to_le_bytes());
    let mut message = message.count(grid.width).count(grid.height()).pose(corner).count(grid.cells.len());
    message.0.extend(grid.cells.iter().map(|&cell| cell as u8));
    message.0
}

/// A `DiagnosticArray` of one status. `level` is 0 for OK, 1 for a warning and 2 for an error.
pub(crate) fn diagnostics(time: Timestamp, level: u8, text: &str, values: &[(String, String)]) -> Vec<u8> {
    let message = Cdr::new().header(time, "").count(1).put([level]).string("tilio").string(text).string("");
    values
        .iter()
        .fold(message.count(values.len()), |message, (key, value)| message.string(key).string(value))
        .0
}

pub(crate) fn voxels(time: Timestamp, frame: &str, voxels: &[Voxel]) -> Vec<u8> {
    if voxels.iter().all(|voxel| voxel.colour.is_none()) {
        return cloud(time, frame, voxels.iter().map(|voxel| (voxel.centre, voxel.intensity)));
    }
    let row = |voxel: &Voxel| {
        let ([x, y, z], [red, green, blue]) =
            (voxel.centre.map(|part| part as f32), voxel.colour.unwrap_or_default());
        [x, y, z, voxel.intensity, f32::from_le_bytes([blue, green, red, 0])]
    };
    cloud_of(time, frame, ["x", "y", "z", "intensity", "rgb"], voxels.iter().map(row))
}

/// From positions and intensities.
pub(crate) fn cloud(
    time: Timestamp,
    frame: &str,
    points: impl ExactSizeIterator<Item = ([f64; 3], f32)>,
) -> Vec<u8> {
    let rows = points.map(|([x, y, z], intensity)| [x as f32, y as f32, z as f32, intensity]);
    cloud_of(time, frame, ["x", "y", "z", "intensity"], rows)
}

fn cloud_of<const N: usize>(
    time: Timestamp,
    frame: &str,
    fields: [&str; N],
    points: impl ExactSizeIterator<Item = [f32; N]>,
) -> Vec<u8> {
    const FLOAT32: u8 = 7;
    let (point_step, bytes) = (4 * N, 4 * N * points.len());
    let mut message = Cdr::new().header(time, frame).count(1).count(points.len()).count(N);
    for (index, name) in fields.into_iter().enumerate() {
        message = message.string(name).count(4 * index).put([FLOAT32]).count(1);
    }
    let (is_bigendian, is_dense) = ([0], [1]);
    message = message.put(is_bigendian).count(point_step).count(bytes).count(bytes);
    for point in points {
        message.0.extend(point.map(f32::to_le_bytes).as_flattened());
    }
    message.put(is_dense).0
}

/// Little-endian CDR. Each number is aligned to its size, counted from after the four bytes that open it.
struct Cdr(Vec<u8>);

impl Cdr {
    const OPENING: [u8; 4] = [0, 1, 0, 0];

    fn new() -> Self {
        Self(Self::OPENING.to_vec())
    }

    fn put<const SIZE: usize>(mut self, number: [u8; SIZE]) -> Self {
        let aligned = (self.0.len() - Self::OPENING.len()).next_multiple_of(SIZE);
        self.0.resize(Self::OPENING.len() + aligned, 0);
        self.0.extend(number);
        self
    }

    fn count(self, count: usize) -> Self {
        self.put((count as u32).to_le_bytes())
    }

    fn doubles(self, numbers: &[f64]) -> Self {
        numbers.iter().fold(self, |message, number| message.put(number.to_le_bytes()))
    }

    fn string(self, text: &str) -> Self {
        text.bytes().chain([0]).fold(self.count(text.len() + 1), |message, byte| message.put([byte]))
    }

    fn pose(self, pose: Pose) -> Self {
        self.doubles(&pose.translation).doubles(&pose.rotation)
    }

    fn header(self, time: Timestamp, frame: &str) -> Self {
        self.time(time).string(frame)
    }

    fn time(self, time: Timestamp) -> Self {
        let (seconds, nanos) =
            (time.nanos().div_euclid(1_000_000_000), time.nanos().rem_euclid(1_000_000_000));
        self.put((seconds as i32).to_le_bytes()).put((nanos as u32).to_le_bytes())
    }
}
