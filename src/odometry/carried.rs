//! Finds the points that travel with the sensor: a cabin, a mast, the person who carries it.
//!
//! They stay in the same place in the LiDAR's frame from scan to scan. So does everything while the rig stands
//! still, and so do the walls of a corridor. Such points are therefore not dropped, but given little weight:
//! enough to hold a pose that nothing else moves, and too little to hold it back.

use multiversion::multiversion;
use nalgebra::Vector3;

use super::thin::{ThinPoint, ThinScan};
use crate::geometry::{Point, Scan};

/// Within the first of these ranges a point is most likely the carrier's, even if it sways. Nothing that a rig
/// carries is beyond the second. Metres.
const NEAR: f32 = 1.0;
const REACH: f32 = 4.0;
/// A cell spans about this angle, rad, and this depth, which is a few times the range noise, m.
const CELL_ANGLE: f32 = 1.0 / 12.0;
const CELL_DEPTH: f32 = 0.1;
/// Cells are hashed into a table of 2^this entries.
const TABLE_BITS: u32 = 16;
/// About this many of a scan's returns are looked at.
const SAMPLES: usize = 8000;
const PASS: usize = 256;
/// Scans that are remembered.
pub(super) const HISTORY: usize = u8::BITS as usize;
/// A point is carried if its cell was hit in this many of those.
const LEAST_HITS: u32 = 6;

/// For each cell near the LiDAR, a bit for each of the last scans that hit it.
#[derive(Debug)]
pub(super) struct History(Vec<u8>);

impl History {
    pub fn new() -> Self {
        Self(vec![0; 1 << TABLE_BITS])
    }

    pub fn add(&mut self, scan: &Scan) {
        add_hits(&mut self.0, &scan.points);
    }

    pub fn mark(&self, scan: &mut ThinScan) {
        for ThinPoint { position, is_carried, .. } in scan.sectors.iter_mut().flatten() {
            let range = position.norm();
            // A voxel's mean may lie just across a cell's face from its returns.
            let hits = || self.0[slot(position, range, -0.5)] | self.0[slot(position, range, 0.5)];
            *is_carried = range < NEAR || (range < REACH && hits().count_ones() >= LEAST_HITS);
        }
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn add_hits(history: &mut [u8], points: &[Point]) {
    history.iter_mut().for_each(|hits| *hits <<= 1);
    // An odd stride does not lock on to some of the beams.
    let stride = (points.len() / SAMPLES) | 1;
    // In short passes, so that the divisions are done with SIMD.
    for pass in points.chunks(PASS * stride) {
        let (mut near, mut count) = ([[0.0; PASS]; 3], 0);
        for &Point { position: [x, y, z], .. } in pass.iter().step_by(stride) {
            (near[0][count], near[1][count], near[2][count]) = (x, y, z);
            count += usize::from(x * x + y * y + z * z < REACH * REACH);
        }
        let mut slots = [0; PASS];
        for (i, entry) in slots[..count].iter_mut().enumerate() {
            let point = Vector3::new(near[0][i], near[1][i], near[2][i]);
            *entry =
                slot(&point, (point.x * point.x + point.y * point.y + point.z * point.z).sqrt(), 0.0) as u32;
        }
        slots[..count].iter().for_each(|&entry| history[entry as usize] |= 1);
    }
}

/// The entry of the cell that lies `deeper` cells beyond `point`.
#[inline(always)]
fn slot(point: &Vector3<f32>, range: f32, deeper: f32) -> usize {
    // Adding 1.5 · 2²³ leaves a float's nearest integer in its low bits.
    let index = |x: f32| (x + 12_582_912.0).to_bits() & 63;
    let ray = point / (range * CELL_ANGLE);
    let key =
        index(ray.x) | index(ray.y) << 6 | index(ray.z) << 12 | index(range / CELL_DEPTH + deeper) << 18;
    (key.wrapping_mul(0x9E37_79B1) >> (32 - TABLE_BITS)) as usize
}
