//! Thins a scan to a budget of points. The voxel size follows from the budget, so one setting
//! serves a stairwell and a highway.

use std::hint::select_unpredictable;

use multiversion::multiversion;
use nalgebra::{Vector3, Vector4};

use super::OdometryOptions;
use crate::geometry::{Point, Scan, Timestamp};

/// A sweep is cut into this many equal spans of time. The points of one share a pose correction.
pub(super) const SECTORS: usize = 16;

#[derive(Debug, Clone, Copy)]
pub(super) struct ThinPoint {
    pub position: Vector3<f32>,
    /// 0 at the sweep's start, 1 at its end.
    pub phase: f32,
    /// It has stayed where it is in the LiDAR's frame, so it may be a part of the rig.
    pub is_carried: bool,
}

/// The means of a scan's occupied voxels. Averaging removes part of the range noise.
#[derive(Debug, Clone)]
pub(super) struct ThinScan {
    pub start: Timestamp,
    pub end: Timestamp,
    /// Metres: the scale of the scene.
    pub mean_range: f64,
    pub sectors: [Vec<ThinPoint>; SECTORS],
}

impl ThinScan {
    pub fn len(&self) -> usize {
        self.sectors.iter().map(Vec::len).sum()
    }

    pub fn points(&self) -> impl Iterator<Item = &ThinPoint> {
        self.sectors.iter().flatten()
    }
}

#[derive(Debug, Clone, Copy, Default)]
#[repr(align(32))]
struct Voxel {
    /// Of x, y, z and time.
    sum: Vector4<f32>,
    count: f32,
}

/// How many points a scan keeps, in halves of `points_per_scan`.
#[derive(Debug, Clone, Copy)]
pub(super) enum Density {
    Usual = 2,
    /// No gravity holds the map level, and on real drives it bends less with more points.
    LidarOnly = 3,
    /// The scene gives so little that every point counts.
    Detailed = 4,
}

impl Density {
    fn points(self, points_per_scan: usize) -> usize {
        points_per_scan * self as usize / 2
    }
}

#[derive(Debug)]
pub(super) struct Thinner {
    budget: usize,
    /// Least and greatest range, m.
    range: [f32; 2],
    /// For each density, the area that the last scan covered, m²: its count of points times the edge squared.
    area: [f32; 3],
    /// For each hash, the key and the index of the latest voxel to have it.
    table: Vec<(u32, u32)>,
    /// The first takes the points that are out of range.
    voxels: Vec<Voxel>,
}

/// At most this many returns are looked at for each point that is kept.
const SAMPLES_PER_POINT: usize = 13;
/// Smallest and largest voxel edge, m.
const EDGES: (f32, f32) = (0.04, 4.0);
/// A scan is thinned again if it misses its budget by more than this factor.
const BUDGET_TOLERANCE: f32 = 1.8;

/// A voxel is dropped if it has under this share of the returns that a surface across it would give, were they
/// spread over all directions. Real LiDARs have two to ten times that density.
const LEAST_FILL: f32 = 0.1;

/// The odometry looks at no more than this many returns of a scan, so a decoder need not give more.
pub(crate) fn returns_used(points_per_scan: usize) -> usize {
    Density::Detailed.points(points_per_scan) * SAMPLES_PER_POINT
}

impl Thinner {
    pub fn new(options: &OdometryOptions) -> Self {
        Self {
            budget: options.points_per_scan,
            range: options.range,
            area: [1000.0; 3],
            table: Vec::new(),
            voxels: Vec::new(),
        }
    }

    pub fn thin(&mut self, scan: &Scan, density: Density) -> ThinScan {
        let (budget, kind) = (density.points(self.budget), density as usize - Density::Usual as usize);
        let edge_for = |area: f32| (area / budget as f32).sqrt().clamp(EDGES.0, EDGES.1);
        let (clock, mut count) = (SweepClock::of(scan), 0);
        for _ in 0..4 {
            let edge = edge_for(self.area[kind]);
            count = fill_voxels(self, &scan.points, clock, edge, budget);
            // On surfaces, the count falls with about the square of the edge.
            let area = edge * edge * count as f32;
            self.area[kind] = area;
            if (1.0 / BUDGET_TOLERANCE..BUDGET_TOLERANCE).contains(&(edge_for(area) / edge).powi(2)) {
                break;
            }
        }
        let mut sectors = [(); SECTORS].map(|()| Vec::with_capacity(2 * count / SECTORS));
        let mut ranges = 0.0;
        for voxel in &self.voxels[1..=count] {
            let mean = voxel.sum / voxel.count;
            let point = ThinPoint { position: mean.xyz(), phase: clock.phase(mean.w), is_carried: false };
            ranges += point.position.norm();
            sectors[usize::from((point.phase * SECTORS as f32) as u8).min(SECTORS - 1)].push(point);
        }
        ThinScan {
            start: scan.start,
            end: scan.end,
            mean_range: f64::from(ranges) / count.max(1) as f64,
            sectors,
        }
    }
}

/// Turns a point's time into its phase in the sweep.
#[derive(Debug, Clone, Copy)]
pub(super) struct SweepClock {
    end: f32,
    per_second: f32,
}

impl SweepClock {
    pub fn of(scan: &Scan) -> Self {
        let duration = scan.end.since(scan.start) as f32;
        Self {
            end: scan.end.since(scan.stamp) as f32,
            per_second: if duration > 0.0 { 1.0 / duration } else { 0.0 },
        }
    }

    #[inline(always)]
    pub fn phase(self, time: f32) -> f32 {
        (1.0 + (time - self.end) * self.per_second).clamp(0.0, 1.0)
    }
}

/// Sums the points by voxel, and returns the number of voxels. The loop has no branch to mispredict:
/// when two voxels share a hash, one of them is merely begun anew.
#[multiversion(targets("x86_64+avx2+fma"))]
fn fill_voxels(
    thinner: &mut Thinner,
    points: &[Point],
    clock: SweepClock,
    edge: f32,
    budget: usize,
) -> usize {
    let Thinner { range: [near, far], table, voxels, .. } = thinner;
    // A prime stride does not lock on to some of the beams.
    let stride = [1, 3, 7, 11, 17, 37]
        .into_iter()
        .find(|stride| points.len() <= budget * SAMPLES_PER_POINT * stride)
        .unwrap_or(67);
    let most = 3 * budget as u32;
    let bits = (3 * budget).next_power_of_two().trailing_zeros();
    table.clear();
    table.resize(1 << bits, (0, 0));
    voxels.clear();
    voxels.resize(most as usize + 1, Voxel::default());
    let (table, voxels) = (&mut table[..], &mut voxels[..]);
    let (ranges_squared, mut count) = (near.powi(2)..=far.powi(2), 0);
    // The last two bits of a key hold the time, so that the two ends of a sweep stay apart.
    let scale = Vector4::new(1.0 / edge, 1.0 / edge, 1.0 / edge, 2.9 * clock.per_second);
    for &Point { position: [x, y, z], time, .. } in points.iter().step_by(stride) {
        let point = Vector4::new(x, y, z, time);
        // Adding 1.5 · 2²³ leaves a float's nearest integer in its low bits.
        let cell = point.component_mul(&scale).add_scalar(12_582_912.0);
        let low_bits = |x: f32| x.to_bits() & 1023;
        let key = low_bits(cell.x) | low_bits(cell.y) << 10 | low_bits(cell.z) << 20 | cell.w.to_bits() << 30;
        let slot = &mut table[(key.wrapping_mul(0x9E37_79B1) >> (32 - bits)) as usize];
        let is_wanted = ranges_squared.contains(&(x * x + y * y + z * z)) & (count < most);
        let is_new = is_wanted & ((slot.0 != key) | (slot.1 == 0));
        count += u32::from(is_new);
        *slot = select_unpredictable(is_new, (key, count), *slot);
        let voxel = &mut voxels[select_unpredictable(is_wanted, slot.1, 0) as usize];
        voxel.sum += point;
        voxel.count += 1.0;
    }
    // A surface fills its voxel with returns, and the more so the nearer it is. Snow and dust do not.
    let least = LEAST_FILL * edge * edge * (points.len() / stride) as f32 / (4.0 * std::f32::consts::PI);
    let mut kept = 0;
    for index in 1..=count as usize {
        let voxel = voxels[index];
        voxels[kept + 1] = voxel;
        kept += usize::from(voxel.sum.xyz().norm_squared() >= least * voxel.count);
    }
    kept
}
