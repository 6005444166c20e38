//! Reads a cloud where it lies, by pointer and stride.

use std::ffi::c_void;

use tilio::{Point, Timestamp};

use crate::status::{Result, bad_argument, required};

/// No point has more bytes than this. A larger stride is a count or a size in the wrong place.
const MOST_STRIDE: usize = 4096;
const MOST_POINTS: usize = 1 << 27;

/// How a point's time is stored.
#[repr(C)]
#[derive(Debug, Clone, Copy)]
pub enum TilioTimeType {
    /// A float: seconds after the scan's stamp, as Velodyne's driver writes.
    Seconds = 0,
    /// A uint32_t: nanoseconds after the scan's stamp, as Ouster's writes.
    Nanoseconds = 1,
    /// A double: seconds on the clock of the stamp, as Hesai's and RoboSense's write.
    Absolute = 2,
}

/// A cloud in the caller's memory. Each pointer is to a field of the first point, and need not be aligned.
#[repr(C)]
#[derive(Debug, Clone, Copy)]
pub struct TilioPoints {
    /// How many points there are.
    pub count: usize,
    /// The bytes from one point to the next.
    pub stride: usize,
    /// Three floats in a row: x, y and z.
    pub xyz: *const c_void,
    /// A float, or null if there is none.
    pub intensity: *const c_void,
    /// Null if the points have no times.
    pub time: *const c_void,
    /// A `TilioTimeType`.
    pub time_type: u32,
}

impl TilioPoints {
    /// Copies the points. The caller promises that each field that is not null can be read for all of them.
    pub(crate) unsafe fn read(&self, stamp: Timestamp) -> Result<Vec<Point>> {
        if !(size_of::<[f32; 3]>()..=MOST_STRIDE).contains(&self.stride) {
            return Err(bad_argument(format!(
                "`stride` is {}, but must be from 12 to {MOST_STRIDE} bytes",
                self.stride
            )));
        }
        if self.count > MOST_POINTS {
            return Err(bad_argument(format!(
                "`count` is {}, but must be at most {MOST_POINTS}",
                self.count
            )));
        }
        required("xyz", (self.count == 0 || !self.xyz.is_null()).then_some(()))?;
        let types = [TilioTimeType::Seconds, TilioTimeType::Nanoseconds, TilioTimeType::Absolute];
        let time_type = types.into_iter().find(|&known| known as u32 == self.time_type);
        let time_type = time_type.ok_or_else(|| bad_argument("`time_type` is no TilioTimeType"))?;
        // SAFETY: the index is below `count`, and each type is the one that its field is documented to have.
        let point = |index: usize| unsafe {
            let time = match time_type {
                TilioTimeType::Seconds => self.field::<f32>(self.time, index),
                TilioTimeType::Nanoseconds => {
                    self.field::<u32>(self.time, index).map(|it| (f64::from(it) * 1e-9) as f32)
                }
                TilioTimeType::Absolute => {
                    self.field::<f64>(self.time, index).map(|it| (it - stamp.seconds()) as f32)
                }
            };
            let position = self.field(self.xyz, index).unwrap_or_default();
            Point::new(position, time.unwrap_or(0.0), self.field(self.intensity, index).unwrap_or(0.0))
        };
        Ok((0..self.count).map(point).collect())
    }

    /// As [`read`](Self::read), but the positions alone.
    pub(crate) unsafe fn positions(&self) -> Result<Vec<[f64; 3]>> {
        // SAFETY: the caller's promise is passed on.
        let points = unsafe { self.read(Timestamp::default()) }?;
        Ok(points.iter().map(|point| point.position.map(f64::from)).collect())
    }

    /// `None` if `first` is null.
    unsafe fn field<T>(&self, first: *const c_void, index: usize) -> Option<T> {
        // SAFETY: the caller promises `count` points that lie `stride` apart, and `index` is one of them.
        (!first.is_null())
            .then(|| unsafe { first.byte_add(index * self.stride).cast::<T>().read_unaligned() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packed_points_are_read_where_they_lie_and_a_bad_layout_is_refused() {
        let point = |x: f32, nanoseconds: u32| {
            [&[9][..], &x.to_ne_bytes(), &[0; 8], &nanoseconds.to_ne_bytes()].concat()
        };
        let bytes = [point(1.0, 0), point(2.0, 50_000_000)].concat();
        let (xyz, time) = (bytes[1..].as_ptr().cast(), bytes[13..].as_ptr().cast());
        let cloud =
            TilioPoints { count: 2, stride: 17, xyz, intensity: std::ptr::null(), time, time_type: 1 };
        // SAFETY: each layout lies within `bytes`, or is refused before anything is read.
        let read = |cloud: TilioPoints| unsafe { cloud.read(Timestamp::default()) }.ok();
        assert_eq!(read(cloud).unwrap()[1], Point::new([2.0, 0.0, 0.0], 0.05, 0.0));
        assert_eq!(read(TilioPoints { stride: 8, ..cloud }), None);
        assert_eq!(read(TilioPoints { xyz: std::ptr::null(), ..cloud }), None);
        assert_eq!(read(TilioPoints { time_type: 3, ..cloud }), None);
        assert_eq!(read(TilioPoints { count: usize::MAX, ..cloud }), None);
    }
}
