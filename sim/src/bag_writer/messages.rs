//! Serialises messages as ROS 1 and ROS 2 do.

use super::Message;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wire {
    Ros1,
    Cdr,
    CdrBigEndian,
    /// The second version of CDR. Sequences of structures are not given their true size in bytes.
    Xcdr2,
}

#[derive(Debug, Clone)]
pub enum Body {
    Cloud(Cloud),
    /// Livox `CustomMsg`: nanoseconds after the stamp, position and reflectivity.
    Livox(Vec<(u32, [f32; 3], u8)>),
    /// The old `sensor_msgs/PointCloud`.
    OldCloud(Vec<[f32; 3]>),
    Imu {
        accel: [f64; 3],
        gyro: [f64; 3],
    },
    Tf(Vec<Edge>),
    /// `NavSatFix`. A `sigma` of 0 is an unknown covariance.
    Fix {
        status: i8,
        place: [f64; 3],
        sigma: f64,
    },
    /// `nav_msgs/Odometry` of `base_link`, which faces along x.
    Odometry {
        position: [f64; 3],
        velocity: [f64; 3],
    },
    /// `Image` in `bgr8`, by rows.
    Image {
        width: u32,
        pixels: Vec<[u8; 3]>,
    },
    /// `CameraInfo` of a square picture, with no distortion.
    CameraInfo {
        width: u32,
        focal_length: f64,
    },
    /// A type's name, and bytes that are written as they are.
    Raw(&'static str, Vec<u8>),
}

#[derive(Debug, Clone)]
pub struct Edge {
    pub parent: String,
    pub child: String,
    pub translation: [f64; 3],
    pub rotation: [f64; 4],
}

/// A `PointCloud2`.
#[derive(Debug, Clone)]
pub struct Cloud {
    /// Name, offset, datatype and count.
    pub fields: Vec<(String, u32, u8, u32)>,
    pub height: u32,
    pub width: u32,
    pub point_step: u32,
    pub row_step: u32,
    pub big_endian: bool,
    pub data: Vec<u8>,
}

impl Cloud {
    /// A flat cloud. `fields` reads like `"x:f4@0 ring:u2@4"`; `value` is given a point's index and a field's name.
    pub fn new(fields: &str, step: usize, count: usize, value: impl Fn(usize, &str) -> f64) -> Self {
        let mut data = vec![0xA5; step * count]; // padding holds junk
        let mut declared = Vec::new();
        for field in fields.split_whitespace() {
            let (name, rest) = field.split_once(':').expect("name:type@offset");
            let (kind, offset) = rest.split_once('@').expect("name:type@offset");
            let offset: usize = offset.parse().expect("an offset");
            for (index, point) in data.chunks_exact_mut(step).enumerate() {
                let mut put = |bytes: &[u8]| point[offset..][..bytes.len()].copy_from_slice(bytes);
                let value = value(index, name);
                match kind {
                    "f4" => put(&(value as f32).to_le_bytes()),
                    "f8" => put(&value.to_le_bytes()),
                    _ => put(&(value.round() as i64).to_le_bytes()[..usize::from(kind.as_bytes()[1] - b'0')]),
                }
            }
            // Older ROS has no 64-bit integer field, so its drivers declare a pair of u32.
            let (kind, repeats) = if kind == "u8" { ("u4", 2) } else { (kind, 1) };
            let kinds = ["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8"];
            let datatype = kinds.iter().position(|&known| known == kind).expect("a known type") + 1;
            declared.push((name.to_owned(), offset as u32, datatype as u8, repeats));
        }
        let (width, point_step) = (count as u32, step as u32);
        let row_step = width * point_step;
        Self { fields: declared, height: 1, width, point_step, row_step, big_endian: false, data }
    }

    /// The same points, in `height` rows.
    pub fn in_rows(self, height: u32) -> Self {
        Self { height, width: self.width / height, row_step: self.row_step / height, ..self }
    }
}

struct Serializer {
    wire: Wire,
    bytes: Vec<u8>,
}

impl Serializer {
    fn number<const N: usize>(&mut self, mut little_endian: [u8; N]) {
        if self.wire != Wire::Ros1 {
            self.bytes.resize(
                4 + (self.bytes.len() - 4).next_multiple_of(if self.wire == Wire::Xcdr2 {
                    N.min(4)
                } else {
                    N
                }),
                0,
            );
        }
        if self.wire == Wire::CdrBigEndian {
            little_endian.reverse();
        }
        self.bytes.extend(little_endian);
    }

    fn u32(&mut self, value: u32) {
        self.number(value.to_le_bytes());
    }

    fn sequence(&mut self, count: usize) {
        if self.wire == Wire::Xcdr2 {
            self.u32(0);
        }
        self.u32(count as u32);
    }

    fn f32s(&mut self, values: &[f32]) {
        values.iter().for_each(|value| self.number(value.to_le_bytes()));
    }

    fn f64s(&mut self, values: &[f64]) {
        values.iter().for_each(|value| self.number(value.to_le_bytes()));
    }

    fn text(&mut self, text: &str) {
        let terminator: &[u8] = if self.wire == Wire::Ros1 { &[] } else { &[0] };
        self.u32((text.len() + terminator.len()) as u32);
        self.bytes.extend(text.bytes().chain(terminator.iter().copied()));
    }

    fn header(&mut self, stamp: i64, frame: &str) {
        if self.wire == Wire::Ros1 {
            self.u32(0);
        }
        self.u32(stamp.div_euclid(1_000_000_000) as u32);
        self.u32(stamp.rem_euclid(1_000_000_000) as u32);
        self.text(frame);
    }

    fn cloud(&mut self, cloud: &Cloud) {
        [cloud.height, cloud.width].into_iter().for_each(|value| self.u32(value));
        self.sequence(cloud.fields.len());
        for (name, offset, datatype, count) in &cloud.fields {
            self.text(name);
            self.u32(*offset);
            self.bytes.push(*datatype);
            self.u32(*count);
        }
        self.bytes.push(cloud.big_endian.into());
        [cloud.point_step, cloud.row_step, cloud.data.len() as u32]
            .into_iter()
            .for_each(|value| self.u32(value));
        self.bytes.extend(&cloud.data);
        self.bytes.push(0);
    }
}

impl Message {
    /// The type's name, as ROS 1 spells it.
    pub fn kind(&self) -> &'static str {
        match self.body {
            Body::Cloud(_) => "sensor_msgs/PointCloud2",
            Body::Livox(_) => "livox_ros_driver2/CustomMsg",
            Body::OldCloud(_) => "sensor_msgs/PointCloud",
            Body::Imu { .. } => "sensor_msgs/Imu",
            Body::Tf(_) => "tf2_msgs/TFMessage",
            Body::Fix { .. } => "sensor_msgs/NavSatFix",
            Body::Odometry { .. } => "nav_msgs/Odometry",
            Body::Image { .. } => "sensor_msgs/Image",
            Body::CameraInfo { .. } => "sensor_msgs/CameraInfo",
            Body::Raw(kind, _) => kind,
        }
    }

    /// The checksum and definition that ROS 1 tools need to read a bag of this type.
    pub fn ros1_definition(&self) -> (&'static str, String) {
        const HEADER: &str = "std_msgs/Header\nuint32 seq\ntime stamp\nstring frame_id";
        const VECTOR: &str = "geometry_msgs/Vector3\nfloat64 x\nfloat64 y\nfloat64 z";
        const QUATERNION: &str = "geometry_msgs/Quaternion\nfloat64 x\nfloat64 y\nfloat64 z\nfloat64 w";
        const CLOUD: &str = "std_msgs/Header header\nuint32 height\nuint32 width\nsensor_msgs/PointField[] fields\n\
            bool is_bigendian\nuint32 point_step\nuint32 row_step\nuint8[] data\nbool is_dense";
        const FIELD: &str = "sensor_msgs/PointField\nuint8 INT8=1\nuint8 UINT8=2\nuint8 INT16=3\nuint8 UINT16=4\n\
            uint8 INT32=5\nuint8 UINT32=6\nuint8 FLOAT32=7\nuint8 FLOAT64=8\n\
            string name\nuint32 offset\nuint8 datatype\nuint32 count";
        const IMU: &str = "std_msgs/Header header\ngeometry_msgs/Quaternion orientation\n\
            float64[9] orientation_covariance\ngeometry_msgs/Vector3 angular_velocity\n\
            float64[9] angular_velocity_covariance\ngeometry_msgs/Vector3 linear_acceleration\n\
            float64[9] linear_acceleration_covariance";
        const TF: &str = "geometry_msgs/TransformStamped[] transforms";
        const STAMPED: &str = "geometry_msgs/TransformStamped\nstd_msgs/Header header\nstring child_frame_id\n\
            geometry_msgs/Transform transform";
        const TRANSFORM: &str =
            "geometry_msgs/Transform\ngeometry_msgs/Vector3 translation\ngeometry_msgs/Quaternion rotation";
        let (checksum, parts): (_, &[&str]) = match self.body {
            Body::Cloud(_) => ("1158d486dd51d683ce2f1be655c3c181", &[CLOUD, HEADER, FIELD]),
            Body::Imu { .. } => ("6a62c6daae103f4ff57a132d6f95cec2", &[IMU, HEADER, QUATERNION, VECTOR]),
            Body::Tf(_) => {
                ("94810edda583a504dfda3829e70d7eec", &[TF, STAMPED, HEADER, TRANSFORM, VECTOR, QUATERNION])
            }
            _ => ("00000000000000000000000000000000", &[]),
        };
        (checksum, parts.join(&format!("\n{}\nMSG: ", "=".repeat(80))) + "\n")
    }

    pub fn serialize(&self, wire: Wire) -> Vec<u8> {
        let bytes = match wire {
            Wire::Ros1 => vec![],
            Wire::Xcdr2 => vec![0, 7, 0, 0],
            _ => vec![0, u8::from(wire == Wire::Cdr), 0, 0],
        };
        let mut out = Serializer { wire, bytes };
        if !matches!(self.body, Body::Tf(_)) {
            out.header(self.stamp, &self.frame);
        }
        match &self.body {
            Body::Cloud(cloud) => out.cloud(cloud),
            Body::Livox(points) => {
                out.number(self.stamp.to_le_bytes());
                out.u32(points.len() as u32);
                out.bytes.extend([0; 4]);
                out.sequence(points.len());
                for (offset_time, position, reflectivity) in points {
                    out.u32(*offset_time);
                    out.f32s(position);
                    out.bytes.extend([*reflectivity, 0, 0]);
                }
            }
            Body::OldCloud(points) => {
                out.sequence(points.len());
                out.f32s(points.as_flattened());
                out.u32(0);
            }
            Body::Imu { accel, gyro } => {
                out.f64s(&[0.0, 0.0, 0.0, 1.0, -1.0]); // no orientation
                out.f64s(&[0.0; 8]);
                for reading in [gyro, accel] {
                    out.f64s(reading);
                    out.f64s(&[0.0; 9]);
                }
            }
            Body::Tf(edges) => {
                out.sequence(edges.len());
                for edge in edges {
                    out.header(self.stamp, &edge.parent);
                    out.text(&edge.child);
                    out.f64s(&edge.translation);
                    out.f64s(&edge.rotation);
                }
            }
            Body::Fix { status, place, sigma } => {
                out.bytes.push(*status as u8);
                out.number(1_u16.to_le_bytes());
                out.f64s(place);
                out.f64s(&std::array::from_fn::<_, 9, _>(|i| if i % 4 == 0 { sigma * sigma } else { 0.0 }));
                out.bytes.push(2 * u8::from(*sigma > 0.0));
            }
            Body::Odometry { position, velocity } => {
                out.text("base_link");
                for part in [&position[..], &[0.0, 0.0, 0.0, 1.0], &[0.0; 36], velocity, &[0.0; 39]] {
                    out.f64s(part);
                }
            }
            Body::Image { width, pixels } => {
                [pixels.len() as u32 / width, *width].into_iter().for_each(|side| out.u32(side));
                out.text("bgr8");
                out.bytes.push(0);
                [3 * width, 3 * pixels.len() as u32].into_iter().for_each(|bytes| out.u32(bytes));
                out.bytes.extend(pixels.as_flattened());
            }
            &Body::CameraInfo { width, focal_length } => {
                [width; 2].into_iter().for_each(|side| out.u32(side));
                out.text("plumb_bob");
                out.u32(0);
                let centre = f64::from(width - 1) / 2.0;
                out.f64s(&[focal_length, 0.0, centre, 0.0, focal_length, centre, 0.0, 0.0, 1.0]);
                out.f64s(&[0.0; 21]);
            }
            Body::Raw(_, bytes) => return bytes.clone(),
        }
        out.bytes
    }
}
