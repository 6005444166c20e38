"""ROS 2's message types, declared for Cyclone DDS. They check tilio's encoders from the outside."""

from cyclonedds.idl import make_idl_struct
from cyclonedds.idl.types import array, float32, float64, int8, int32, sequence, uint8, uint32

TYPES = {
    **{"bool": bool, "string": str, "f64": float64, "i32": int32, "u32": uint32, "u8": uint8, "i8": int8},
    **{"f32": float32, "u8x16": array[uint8, 16]},
    **{f"f64x{count}": array[float64, count] for count in (3, 4, 6, 9, 36)},
}

# Nested types of plain numbers are the same on the wire as arrays. A `*` marks a sequence.
DEFINITIONS = """
std_msgs Header sec:i32 nanosec:u32 frame:string
geometry_msgs PoseStamped header:Header position:f64x3 orientation:f64x4
geometry_msgs TransformStamped header:Header child:string translation:f64x3 rotation:f64x4
tf2_msgs TFMessage transforms:TransformStamped*
nav_msgs Odometry header:Header child:string position:f64x3 orientation:f64x4 covariance:f64x36 \
    twist:f64x6 twist_covariance:f64x36
geometry_msgs PoseWithCovarianceStamped header:Header position:f64x3 orientation:f64x4 covariance:f64x36
nav_msgs OccupancyGrid header:Header loaded_sec:i32 loaded_nanosec:u32 resolution:f32 width:u32 height:u32 \
    position:f64x3 orientation:f64x4 data:i8*
rmw_dds_common Gid data:u8x16
rmw_dds_common NodeEntitiesInfo namespace:string name:string readers:Gid* writers:Gid*
rmw_dds_common ParticipantEntitiesInfo gid:Gid nodes:NodeEntitiesInfo*
sensor_msgs Imu header:Header orientation:f64x4 orientation_covariance:f64x9 gyro:f64x3 \
    gyro_covariance:f64x9 accel:f64x3 accel_covariance:f64x9
sensor_msgs PointField name:string offset:u32 datatype:u8 count:u32
sensor_msgs PointCloud2 header:Header height:u32 width:u32 fields:PointField* is_bigendian:bool \
    point_step:u32 row_step:u32 data:u8* is_dense:bool
octomap_msgs Octomap header:Header binary:bool id:string resolution:f64 data:i8*
diagnostic_msgs KeyValue key:string value:string
diagnostic_msgs DiagnosticStatus level:u8 name:string message:string hardware_id:string values:KeyValue*
diagnostic_msgs DiagnosticArray header:Header status:DiagnosticStatus*
"""

for package, name, *fields in map(str.split, DEFINITIONS.strip().splitlines()):
    kinds = dict(field.split(":") for field in fields)
    members = {
        field: sequence[TYPES[kind[:-1]]] if kind.endswith("*") else TYPES[kind]
        for field, kind in kinds.items()
    }
    TYPES[name] = make_idl_struct(name, f"{package}::msg::dds_::{name}_", members)


def make(name, *fields):
    return TYPES[name](*fields)


def header(seconds, frame):
    return make("Header", *divmod(round(seconds * 1e9), 10**9), frame)


def seconds_of(message):
    return message.header.sec + message.header.nanosec / 1e9
