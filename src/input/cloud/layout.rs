//! Where a cloud message keeps its points, and which of their fields matter.

use crate::conditioning::Shape;
use crate::geometry::Timestamp;
use crate::input::bytes::Bytes;
use crate::input::container::Topic;
use crate::input::error::{Fault, POINTS};
use crate::input::message::{Form, Message};
use crate::input::ros::{Encoding, Wire};
use crate::input::table::Table;

/// Everything before a cloud's points nearly always fits in this many bytes, and must fit in this many.
const USUAL_PREAMBLE_BYTES: u64 = 2 << 10;
const MOST_PREAMBLE_BYTES: u64 = 1 << 20;
/// Points are read and decoded in pieces that stay in the processor's cache.
const PIECE_BYTES: usize = 192 << 10;

/// Primes that divide no common number of rings.
const STRIDES: [usize; 8] = [1, 3, 7, 11, 17, 23, 37, 67];

/// In each list the best name comes first. Case is ignored.
const INTENSITY_NAMES: [&str; 6] = ["intensity", "signal", "i", "intensities", "reflectance", "remission"];
const TIME_NAMES: [&str; 12] = [
    "time",
    "t",
    "timestamp",
    "offset_time",
    "time_stamp",
    "time_offset",
    "point_time_offset",
    "timestamps",
    "times",
    "stamp",
    "time_sec",
    "timestampsec",
];
const NANOSECOND_NAMES: [&str; 2] = ["time_nsec", "timestampnsec"];

/// The message types that hold clouds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::input) enum CloudType {
    PointCloud2,
    Livox,
    PointCloud,
}

impl CloudType {
    pub fn of(topic: &Topic) -> Option<Self> {
        Self::named(&topic.plain_kind())
    }

    pub fn named(plain_kind: &str) -> Option<Self> {
        match plain_kind {
            "sensor_msgs/PointCloud2" => Some(Self::PointCloud2),
            "sensor_msgs/PointCloud" => Some(Self::PointCloud),
            kind => (kind.contains("livox") && kind.ends_with("/CustomMsg")).then_some(Self::Livox),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Number {
    I8,
    U8,
    I16,
    U16,
    I32,
    U32,
    F32,
    F64,
    /// Signed or not, or declared as two `u32`. No time or coordinate needs the top bit for its size.
    I64,
}

impl Number {
    fn declared(datatype: u8, count: u32) -> Option<Self> {
        use Number::*;
        let number =
            *[I8, U8, I16, U16, I32, U32, F32, F64, I64, I64].get(usize::from(datatype).checked_sub(1)?)?;
        Some(if number == U32 && count == 2 { I64 } else { number })
    }

    fn size(self) -> usize {
        match self {
            Self::I8 | Self::U8 => 1,
            Self::I16 | Self::U16 => 2,
            Self::I32 | Self::U32 | Self::F32 => 4,
            Self::F64 | Self::I64 => 8,
        }
    }
}

/// A field that is known to lie within its point.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Field {
    pub name: &'static str,
    pub offset: usize,
    pub number: Number,
    pub big_endian: bool,
}

impl Field {
    pub fn end(&self) -> usize {
        self.offset + self.number.size()
    }

    /// The value less `base`. 64-bit integers lose no digits on the way.
    pub fn read_from(&self, base: f64, point: &[u8]) -> f64 {
        let (bytes, push) =
            (point[self.offset..self.end()].iter(), |bits, &byte| bits << 8 | u64::from(byte));
        let bits = if self.big_endian { bytes.fold(0, push) } else { bytes.rfold(0, push) };
        let value = match self.number {
            Number::I64 => return (bits as i64).wrapping_sub(base as i64) as f64 - base.fract(),
            Number::I8 => (bits as i8).into(),
            Number::I16 => (bits as i16).into(),
            Number::I32 => (bits as i32).into(),
            Number::U8 | Number::U16 | Number::U32 => bits as f64,
            Number::F32 => f32::from_bits(bits as u32).into(),
            Number::F64 => f64::from_bits(bits),
        };
        value - base
    }

    pub fn read(&self, point: &[u8]) -> f64 {
        self.read_from(0.0, point)
    }
}

/// The fields of one point.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Layout {
    pub step: usize,
    pub position: [Field; 3],
    pub intensity: Option<Field>,
    pub reflectivity: Option<Field>,
    /// A depth camera's colour: three bytes in one field, whatever type that declares.
    pub rgb: Option<Field>,
    pub time: Option<Field>,
    /// Added to `time`, where that holds whole seconds.
    pub nanoseconds: Option<Field>,
    pub has_ring: bool,
    pub is_livox: bool,
    /// Metres in a unit of `position`.
    pub scale: f32,
}

impl Layout {
    /// `declared` is each field's name, offset and type.
    fn new(declared: &[(&[u8], u32, Option<Number>)], step: u32, big_endian: bool) -> Result<Self, Fault> {
        let step = step as usize;
        let named = |name: &'static str| {
            let &(_, offset, number) =
                declared.iter().find(|it| it.0.eq_ignore_ascii_case(name.as_bytes()))?;
            Some(Field { name, offset: offset as usize, number: number?, big_endian })
                .filter(|it| it.end() <= step)
        };
        let any_of = |names: &[&'static str]| names.iter().find_map(|name| named(name));
        let [Some(x), Some(y), Some(z)] = ["x", "y", "z"].map(named) else {
            return Err(Fault::Damaged("a cloud lacks the fields x, y and z"));
        };
        let time = any_of(&TIME_NAMES);
        Ok(Self {
            step,
            position: [x, y, z],
            intensity: any_of(&INTENSITY_NAMES).or(named("reflectivity")),
            reflectivity: named("reflectivity"),
            rgb: any_of(&["rgb", "rgba"])
                .filter(|field| field.number.size() == 4)
                .map(|field| Field { number: Number::U32, ..field }),
            time,
            nanoseconds: if time.is_some_and(|it| it.name.ends_with("sec")) {
                any_of(&NANOSECOND_NAMES)
            } else {
                None
            },
            has_ring: named("ring").is_some(),
            is_livox: named("tag").and(named("line")).is_some(),
            scale: 1.0,
        })
    }

    /// A point's position, m.
    pub fn metres(&self, point: &[u8]) -> [f32; 3] {
        self.position.map(|field| field.read(point) as f32 * self.scale)
    }

    /// A point's red, green and blue. Black stands for no colour, so none is quite black.
    #[inline(always)]
    pub fn colour(&self, point: &[u8]) -> [u8; 3] {
        let Some(field) = &self.rgb else { return [0; 3] };
        let [blue, green, red, _] = (field.read(point) as u32).to_le_bytes();
        [red.max(1), green.max(1), blue.max(1)]
    }

    /// A point's time in its own unit, less `base`.
    pub fn ticks(&self, base: f64, point: &[u8]) -> f64 {
        let fraction = self.nanoseconds.map_or(0.0, |field| field.read(point) / 1e9);
        self.time.map_or(0.0, |field| field.read_from(base, point)) + fraction
    }
}

/// A cloud message, short of its points.
#[derive(Debug, Clone)]
pub(super) struct Cloud {
    pub stamp: Timestamp,
    /// `None` if there are no points, as such a message may not declare its fields.
    pub layout: Option<Layout>,
    pub width: usize,
    pub height: usize,
    /// One point in so many is decoded.
    pub stride: usize,
    row_step: u64,
    /// Where the points start in the message.
    start: u64,
}

impl Cloud {
    pub fn parse(kind: CloudType, message: &mut Message) -> Result<Self, Fault> {
        if let Form::Cloud { stamp, table, .. } = message.form {
            return Self::of_table(stamp, table);
        }
        let mut parse = |count| Self::preamble(kind, &mut message.start(count)?);
        let (cloud, size) = parse(USUAL_PREAMBLE_BYTES).or_else(|_| parse(MOST_PREAMBLE_BYTES))?;
        if let Some(layout) = cloud.layout {
            let row = cloud.width as u128 * layout.step as u128;
            let needed = (cloud.height as u128 - 1) * u128::from(cloud.row_step) + row;
            // CDR pads between Livox's points, but not after the last.
            let present = size.min(message.data.size() - cloud.start + u64::from(kind == CloudType::Livox));
            if needed > present.into() {
                return Err(Fault::Damaged("a cloud holds fewer points than it claims"));
            }
            POINTS.check(cloud.width as u64 * cloud.height as u64)?;
        }
        Ok(cloud)
    }

    fn of_table(stamp: Timestamp, table: &Table) -> Result<Self, Fault> {
        let count = POINTS.check((table.data.len() / table.step.max(1)) as u64)?;
        let height = if table.height > 0 && count.is_multiple_of(table.height) { table.height } else { 1 };
        let fields = table.fields.iter();
        let declared =
            fields.map(|(name, offset, kind)| (name.as_bytes(), *offset as u32, Number::declared(*kind, 1)));
        let layout = match count {
            0 => None,
            _ => Some(Layout::new(&Vec::from_iter(declared), table.step as u32, table.big_endian)?),
        };
        let width = count / height;
        Ok(Self { stamp, layout, width, height, stride: 1, row_step: (width * table.step) as u64, start: 0 })
    }

    /// The cloud, and the size that it claims for its points.
    fn preamble(kind: CloudType, wire: &mut Wire) -> Result<(Self, u64), Fault> {
        let mut stamp = wire.header()?.stamp;
        let xyz =
            |at| [(&b"x"[..], at), (b"y", at + 4), (b"z", at + 8)].map(|it| (it.0, it.1, Some(Number::F32)));
        let (mut declared, mut big_endian, mut row_step) = (Vec::with_capacity(16), wire.big_endian, 0);
        let (height, width, step, size);
        match kind {
            CloudType::PointCloud2 => {
                height = wire.u32()?;
                width = wire.u32()?;
                for _ in 0..wire.sequence()? {
                    declared.push((wire.string()?, wire.u32()?, Number::declared(wire.u8()?, wire.u32()?)));
                }
                (big_endian, step, row_step, size) =
                    (wire.u8()? != 0, wire.u32()?, wire.u32()?, wire.u32()?.into());
            }
            CloudType::Livox => {
                let (timebase, _count, _id_and_reserved) = (wire.nanos()?, wire.u32()?, wire.take(4)?);
                if stamp.nanos() == 0 {
                    stamp = timebase;
                }
                declared.extend(xyz(4));
                declared.push((b"offset_time", 0, Some(Number::U32)));
                let bytes = [(&b"reflectivity"[..], 16), (b"tag", 17), (b"line", 18)];
                declared.extend(bytes.map(|(name, offset)| (name, offset, Some(Number::U8))));
                step = if wire.encoding == Encoding::Cdr { 20 } else { 19 };
                height = 1;
                width = wire.sequence()?;
                size = u64::MAX;
            }
            CloudType::PointCloud => {
                declared.extend(xyz(0));
                height = 1;
                width = wire.sequence()?;
                step = 12;
                size = u64::MAX;
            }
        }
        let layout =
            (width > 0 && height > 0).then(|| Layout::new(&declared, step, big_endian)).transpose()?;
        // Rows may be padded. But many writers leave `row_step` at zero, or give the size of all rows.
        let (row, row_step) = (u64::from(width) * u64::from(step), u64::from(row_step));
        let row_step = if row_step > row && row_step * u64::from(height) <= size { row_step } else { row };
        let (width, height, start) = (width as usize, height as usize, wire.position as u64);
        Ok((Self { stamp, layout, width, height, stride: 1, row_step, start }, size))
    }

    pub fn len(&self) -> usize {
        self.width * self.height
    }

    pub fn shape(&self) -> Shape {
        [self.width, self.height]
    }

    /// Sets the stride so that about `most` points at the most are decoded.
    pub fn sample(&mut self, most: usize) {
        // One that shares a factor with the number of rings would keep to some of them.
        let rings = if self.height > 1 { self.height.min(self.width) } else { 1 };
        let fits =
            |&stride: &usize| self.len().div_ceil(stride) <= most && (stride == 1 || rings % stride != 0);
        self.stride = STRIDES.into_iter().find(fits).unwrap_or(STRIDES[STRIDES.len() - 1]);
    }

    /// Hands `visit` the points in order, a whole number of them at a time.
    pub fn pieces(&self, data: &mut dyn Bytes, mut visit: impl FnMut(&[u8])) -> Result<(), Fault> {
        let Some(Layout { step, .. }) = self.layout else { return Ok(()) };
        let padded = self.row_step > (self.width * step) as u64;
        let (rows, width) = if padded { (self.height, self.width) } else { (1, self.len()) };
        let piece = (PIECE_BYTES / step).max(1);
        for row in 0..rows as u64 {
            for first in (0..width).step_by(piece) {
                let position = self.start + row * self.row_step + (first * step) as u64;
                let size = (piece.min(width - first) * step) as u64;
                let bytes = data.read(position, size.min(data.size() - position))?;
                let (whole, last) = bytes.split_at(bytes.len() / step * step);
                visit(whole);
                if !last.is_empty() {
                    visit(&[last, &[0]].concat());
                }
            }
        }
        Ok(())
    }
}
