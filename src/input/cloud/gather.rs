//! The loop that turns a message's bytes into points. It is compiled once for each common layout.

use super::layout::{Cloud, Field, Layout, Number};
use crate::geometry::Point;
use crate::input::bytes::Bytes;
use crate::input::error::Fault;

/// Drivers write a missing return as a point at or near the origin, m.
pub(super) const MIN_RANGE: f32 = 0.01;
/// No mobile LiDAR reaches this far, m.
const MAX_RANGE: f32 = 2000.0;

/// False for NaN, infinite, zero and absurd points.
#[inline(always)]
fn is_return([x, y, z]: [f32; 3]) -> bool {
    // Positive floats sort as their bits do, with NaN last, and integers need only one comparison.
    let (least, most) = ((MIN_RANGE * MIN_RANGE).to_bits(), (MAX_RANGE * MAX_RANGE).to_bits());
    (x * x + y * y + z * z).to_bits().wrapping_sub(least) < most - least
}

/// How a time field becomes seconds after the stamp.
#[derive(Debug, Clone, Copy)]
pub(super) struct TimeScale {
    /// The field's value at the stamp, as nearly as an `f64` holds it.
    pub base: f64,
    /// Seconds in a tick.
    pub unit: f64,
    /// Points further than this from the stamp are strays, s.
    pub reach: f64,
}

/// What one pass over a cloud found.
#[derive(Debug, Clone, Copy)]
pub(super) struct Tally {
    /// Seconds after the base, over missing returns too. Infinite if no time was within reach.
    pub earliest: f64,
    pub latest: f64,
    /// Returns that were dropped for their time.
    pub strays: usize,
    seen: usize,
    kept: usize,
}

impl Tally {
    /// Widens the span to `time`, unless that is a stray's.
    #[inline(always)]
    fn admit(&mut self, time: f64, reach: f64) -> bool {
        let admitted = time.abs() <= reach;
        if admitted {
            self.earliest = self.earliest.min(time);
            self.latest = self.latest.max(time);
        }
        admitted
    }
}

/// Replaces `points` by the cloud's returns. Without a `scale`, a point's time is its index in the cloud.
pub(super) fn gather(
    cloud: &Cloud,
    layout: &Layout,
    data: &mut dyn Bytes,
    scale: Option<TimeScale>,
    points: &mut Vec<Point>,
) -> Result<Tally, Fault> {
    // A recycled buffer is nearly long enough already, so this writes little.
    let (stride, count) = (cloud.stride, cloud.len().div_ceil(cloud.stride));
    points.reserve_exact(count.saturating_sub(points.len()));
    points.resize(count, Point::default());
    let mut tally = Tally { earliest: f64::INFINITY, latest: f64::NEG_INFINITY, strays: 0, seen: 0, kept: 0 };
    cloud.pieces(data, |bytes| {
        Piece { bytes, layout, stride, scale, points, tally: &mut tally }.choose_time()
    })?;
    points.truncate(tally.kept);
    Ok(tally)
}

struct Piece<'a> {
    bytes: &'a [u8],
    layout: &'a Layout,
    stride: usize,
    scale: Option<TimeScale>,
    points: &'a mut [Point],
    tally: &'a mut Tally,
}

#[inline(always)]
fn at<const N: usize>(point: &[u8], offset: usize) -> [u8; N] {
    point[offset..].first_chunk().copied().expect("the layout's fields lie within the point")
}

/// Zero for an intensity that is negative, infinite or NaN.
#[inline(always)]
fn sound(intensity: f32) -> f32 {
    let bits = intensity.to_bits();
    f32::from_bits(if bits < f32::INFINITY.to_bits() { bits } else { 0 })
}

/// The type and offset of a little-endian field.
fn plain(field: Option<Field>) -> Option<(Number, usize)> {
    field.filter(|field| !field.big_endian).map(|field| (field.number, field.offset))
}

impl Piece<'_> {
    fn choose_time(self) {
        let layout = *self.layout;
        let Some(TimeScale { base, unit, .. }) = self.scale else {
            return self.choose_intensity(|index, _| (index as i32).into());
        };
        let plain_time = if layout.nanoseconds.is_none() { plain(layout.time) } else { None };
        match plain_time {
            Some((Number::F32, offset)) if base == 0.0 => {
                self.choose_intensity(move |_, it| f64::from(f32::from_le_bytes(at(it, offset))) * unit)
            }
            Some((Number::U32, offset)) if base == 0.0 => {
                self.choose_intensity(move |_, it| f64::from(u32::from_le_bytes(at(it, offset))) * unit)
            }
            Some((Number::F64, offset)) => {
                self.choose_intensity(move |_, it| (f64::from_le_bytes(at(it, offset)) - base) * unit)
            }
            _ => self.any_layout(move |_, point| layout.ticks(base, point) * unit),
        }
    }

    fn choose_intensity(self, time: impl Fn(usize, &[u8]) -> f64) {
        let start = self.layout.position[0].offset;
        let in_a_row = [0, 4, 8].map(|offset| Some((Number::F32, start + offset)));
        if self.layout.position.map(|field| plain(Some(field))) != in_a_row || self.layout.scale != 1.0 {
            return self.any_layout(time);
        }
        let position = move |point: &[u8]| {
            // Spelt out, since `array::map` is not inlined here and costs ten times the rest.
            let xyz = &point[start..][..12];
            [f32::from_le_bytes(at(xyz, 0)), f32::from_le_bytes(at(xyz, 4)), f32::from_le_bytes(at(xyz, 8))]
        };
        match plain(self.layout.intensity) {
            None => self.run(position, time, |_| 0.0),
            Some((Number::F32, offset)) => {
                self.run(position, time, move |it| sound(f32::from_le_bytes(at(it, offset))))
            }
            Some((Number::U16, offset)) => {
                self.run(position, time, move |it| u16::from_le_bytes(at(it, offset)).into())
            }
            Some((Number::U8, offset)) => self.run(position, time, move |it| it[offset].into()),
            Some(_) => self.any_layout(time),
        }
    }

    /// The slow way, for rare types, units and byte orders.
    fn any_layout(self, time: impl Fn(usize, &[u8]) -> f64) {
        let layout = self.layout;
        let position = |point: &[u8]| layout.metres(point);
        self.run(position, time, |point| {
            layout.intensity.map_or(0.0, |field| sound(field.read(point) as f32))
        });
    }

    #[inline(never)]
    fn run(
        self,
        position: impl Fn(&[u8]) -> [f32; 3],
        time: impl Fn(usize, &[u8]) -> f64,
        intensity: impl Fn(&[u8]) -> f32,
    ) {
        let Self { bytes, layout, stride, scale, points, tally } = self;
        let reach = scale.map_or(f64::INFINITY, |scale| scale.reach);
        let (step, mut kept) = (layout.step, tally.kept);
        let mut index = tally.seen.next_multiple_of(stride);
        let mut rest = bytes.get((index - tally.seen) * step..).unwrap_or_default();
        tally.seen += bytes.len() / step;
        // The last point is usually the latest. With it admitted first, the span seldom grows in the loop.
        if let Some(last) = bytes.rchunks_exact(step).next() {
            tally.admit(time(tally.seen - 1, last), reach);
        }
        let (mut earliest, mut latest) = (tally.earliest, tally.latest);
        while let Some(record) = rest.get(..step) {
            let (position, time, intensity) = (position(record), time(index, record), intensity(record));
            index += stride;
            rest = rest.get(stride * step..).unwrap_or_default();
            if !(earliest <= time && time <= latest) {
                std::hint::cold_path();
                if !tally.admit(time, reach) {
                    tally.strays += usize::from(is_return(position));
                    continue;
                }
                earliest = tally.earliest;
                latest = tally.latest;
            }
            // Always written, and kept by counting: missing returns come too randomly for a branch.
            points[kept] = Point { position, time: time as f32, intensity, colour: layout.colour(record) };
            kept += usize::from(is_return(position));
        }
        tally.kept = kept;
    }
}
