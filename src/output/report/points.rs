//! The points of the page: 16 bits for each coordinate, and then what else each has.

use std::io::{self, Write};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use super::sketch::Sketch;
use crate::geometry::quantile;

/// Points are encoded this many at a time, so that the buffers stay in the cache.
const POINTS_PER_WRITE: usize = 8192;

/// What a point of the written cloud has beside its position.
#[derive(Debug, Clone, Copy)]
pub(super) struct Shade {
    pub intensity: f32,
    pub colour: [u8; 3],
}

/// How the positions are rounded: their lowest corner, and the step on each axis that spans them in 16 bits.
pub(super) struct Quantisation {
    low: [f32; 3],
    step: [f32; 3],
}

impl Quantisation {
    pub fn of<T>(sketch: &Sketch<T>) -> Self {
        let (mut low, mut high) = ([0.0f32; 3], [1.0f32; 3]);
        for (point, _) in &sketch.points {
            for axis in 0..3 {
                // Unlike `f32::min`, a bare comparison is one instruction.
                low[axis] = if point[axis] < low[axis] { point[axis] } else { low[axis] };
                high[axis] = if point[axis] > high[axis] { point[axis] } else { high[axis] };
            }
        }
        Self { low, step: [0, 1, 2].map(|axis| (high[axis] - low[axis]) / f32::from(u16::MAX)) }
    }

    /// What the page needs to read the positions of `sketch`.
    pub fn describe<T>(&self, sketch: &Sketch<T>) -> Value {
        let stretches = Vec::from_iter(sketch.stretches.iter().map(|it| (it.end, it.seconds, it.visit)));
        json!({ "low": self.low, "step": self.step, "stretches": stretches })
    }

    /// Writes the sketch's positions as Base64.
    pub fn write_positions<T>(&self, sketch: &Sketch<T>, file: &mut impl Write) -> io::Result<()> {
        // Adding 2^23 leaves the nearest integer in the low bits.
        let pack = |x: f32, axis: usize| {
            (((x - self.low[axis]) * (1.0 / self.step[axis]) + 8_388_608.0).to_bits() as u16).to_le_bytes()
        };
        let (mut packed, mut text) = (Vec::new(), String::new());
        for chunk in sketch.points.chunks(POINTS_PER_WRITE) {
            packed.clear();
            packed.extend(chunk.iter().map(|(point, _)| [0, 1, 2].map(|axis| pack(point[axis], axis))));
            text.clear();
            BASE64_STANDARD.encode_string(packed.as_flattened().as_flattened(), &mut text);
            file.write_all(text.as_bytes())?;
        }
        Ok(())
    }
}

/// Four bytes a point, as Base64: red, green, blue, and the intensity on a scale that all but the brightest fit.
pub(super) fn shades(sketch: &Sketch<Shade>) -> String {
    let bright =
        quantile(sketch.points.iter().map(|(_, shade)| shade.intensity.into()), 0.99).unwrap_or(1.0) as f32;
    let bytes = |&(_, Shade { intensity, colour: [red, green, blue] }): &(_, Shade)| {
        [red, green, blue, (255.0 * intensity / bright) as u8]
    };
    BASE64_STANDARD.encode(Vec::from_iter(sketch.points.iter().flat_map(bytes)))
}
