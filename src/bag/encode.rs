//! The few messages that feeds make, as ROS 1 serialises them.

use crate::geometry::{ImuSample, Point, Pose, Timestamp};

pub(super) const CLOUD: &str = "sensor_msgs/PointCloud2";
pub(super) const IMU: &str = "sensor_msgs/Imu";
pub(super) const TF: &str = "tf2_msgs/TFMessage";

/// `PointField`'s codes for `f32` and `f64`.
pub(super) const FLOAT32: u8 = 7;
pub(super) const FLOAT64: u8 = 8;

/// Points, and where their fields lie.
#[derive(Debug, Default)]
pub(super) struct Table {
    /// Each one's name, offset and `PointField` datatype.
    pub fields: Vec<(String, usize, u8)>,
    pub step: usize,
    /// Rows of an organised cloud; otherwise 1.
    pub height: usize,
    pub big_endian: bool,
    pub data: Vec<u8>,
}

impl Table {
    /// With no points yet. All fields are of one `datatype`, which takes `size` bytes.
    pub fn uniform<'a>(names: impl IntoIterator<Item = &'a str>, datatype: u8, size: usize) -> Self {
        let fields = Vec::from_iter(
            names.into_iter().enumerate().map(|(at, name)| (name.into(), size * at, datatype)),
        );
        Self { step: size * fields.len(), fields, height: 1, ..Self::default() }
    }

    pub fn of(points: &[Point]) -> Self {
        let row = |&Point { position: [x, y, z], time, intensity }: &Point| {
            [x, y, z, intensity, time].map(f32::to_le_bytes)
        };
        let data = Vec::from_iter(points.iter().map(row)).into_flattened().into_flattened();
        Self { data, ..Self::uniform(["x", "y", "z", "intensity", "time"], FLOAT32, 4) }
    }
}

#[derive(Default)]
struct Writer(Vec<u8>);

impl Writer {
    fn count(&mut self, count: usize) -> &mut Self {
        self.0.extend((count as u32).to_le_bytes());
        self
    }

    fn byte(&mut self, byte: u8) -> &mut Self {
        self.0.push(byte);
        self
    }

    fn counted(&mut self, bytes: &[u8]) -> &mut Self {
        self.count(bytes.len()).0.extend_from_slice(bytes);
        self
    }

    fn f64s(&mut self, values: &[f64]) -> &mut Self {
        self.0.extend(values.iter().flat_map(|value| value.to_le_bytes()));
        self
    }

    fn header(&mut self, stamp: Timestamp, frame: &str) -> &mut Self {
        let nanos = stamp.nanos().max(0);
        let (seconds, nanos) = ((nanos / 1_000_000_000) as usize, (nanos % 1_000_000_000) as usize);
        self.count(0).count(seconds).count(nanos).counted(frame.as_bytes())
    }

    fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.0)
    }
}

pub(super) fn cloud(stamp: Timestamp, frame: &str, table: &Table) -> Vec<u8> {
    let count = table.data.len() / table.step.max(1);
    let height = if table.height > 0 && count.is_multiple_of(table.height) { table.height } else { 1 };
    let mut out = Writer(Vec::with_capacity(table.data.len() + 512));
    out.header(stamp, frame).count(height).count(count / height).count(table.fields.len());
    for (name, offset, datatype) in &table.fields {
        out.counted(name.as_bytes()).count(*offset).byte(*datatype).count(1);
    }
    out.byte(table.big_endian.into()).count(table.step).count(0).counted(&table.data).byte(0).finish()
}

pub(super) fn imu(sample: &ImuSample, frame: &str) -> Vec<u8> {
    let mut out = Writer::default();
    out.header(sample.time, frame).f64s(&[0.0; 4 + 9]);
    out.f64s(&sample.gyro).f64s(&[0.0; 9]).f64s(&sample.accel).f64s(&[0.0; 9]).finish()
}

pub(super) fn transform(parent: &str, child: &str, parent_from_child: &Pose) -> Vec<u8> {
    let mut out = Writer::default();
    out.count(1).header(Timestamp::default(), parent).counted(child.as_bytes());
    out.f64s(&parent_from_child.translation).f64s(&parent_from_child.rotation).finish()
}
