//! Reduces a sweep to the means of its voxels: a few thousand points, whatever the sensor.
//!
//! That depends on no pose and on no IMU. So it is done once, and any hypothesis about the scan can be tried on the result.

use std::hint::select_unpredictable;
use std::ops::RangeInclusive;
use std::sync::Arc;

use multiversion::multiversion;
use nalgebra::{Vector3, Vector4};

use super::prior::Prior;
use super::range_image::RangeImage;
use super::thin_scan::Density;
use crate::geometry::{Point, Scan, SteadyTime};
use crate::intake::Sweep;
use crate::warning::{WarningCode, Warnings};

/// At most this many returns are looked at for each point that is kept.
const SAMPLES_PER_POINT: usize = 13;
/// The edges that a voxel may have, m.
const EDGES: RangeInclusive<f32> = 0.04..=4.0;
/// A scan is filtered again if it misses its budget by more than this factor.
const BUDGET_TOLERANCE: f32 = 1.8;
/// A voxel is dropped if it has under this share of the returns that a surface across it would give, were they
/// spread over all directions. Real LiDARs have two to ten times that density.
const LEAST_FILL: f32 = 0.1;

/// The odometry looks at no more than this many returns of a scan, so a decoder need not give more.
#[cfg(feature = "bag")]
pub(crate) fn returns_used(points_per_scan: usize) -> usize {
    Density::Detailed.points(points_per_scan) * SAMPLES_PER_POINT
}

/// The returns in one voxel. Averaging removes part of the range noise.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Voxel {
    /// The sum of the returns' x, y, z and time.
    pub sum: Vector4<f32>,
    pub count: f32,
}

/// What every hypothesis about a scan shares.
#[derive(Debug)]
pub(super) struct Voxels {
    pub voxels: Vec<Voxel>,
    /// Metres.
    pub edge: f32,
    pub ranges: Arc<RangeImage>,
}

/// A scan's voxels, and how its points and their times are read. It is cheap to clone.
#[derive(Debug, Clone)]
pub(crate) struct VoxelScan {
    /// The scan as it was recorded.
    pub scan: Arc<Scan>,
    /// How far the LiDAR's clock had stepped by then, ns.
    pub clock_steps: i64,
    pub start: SteadyTime,
    pub end: SteadyTime,
    pub correction: PointCorrection,
    /// Each source's mean velocity during the sweep, along the LiDAR's axes, m/s.
    pub(super) wheels: Vec<Option<Vector3<f64>>>,
    pub(super) prior: Option<Prior>,
    pub(super) clock: SweepClock,
    /// Least and greatest range of the points as recorded, m.
    pub(super) range: [f32; 2],
    pub(super) content: Arc<Voxels>,
}

impl VoxelScan {
    pub fn stamp(&self) -> SteadyTime {
        SteadyTime::of(self.scan.stamp, self.clock_steps)
    }

    /// Reads every point as measured at the stamp.
    pub fn make_instantaneous(&mut self) {
        self.start = self.stamp();
        self.end = self.stamp();
        self.clock.per_second = 0.0;
    }

    /// Reads the sweep as this many `seconds` later.
    pub fn delay(&mut self, seconds: f64) {
        self.start = self.start.plus(seconds);
        self.end = self.end.plus(seconds);
    }

    /// Lets go of the recorded points, and gives them back unless they are shared. The voxels' means then stand in.
    pub fn drop_points(&mut self) -> Option<Scan> {
        let Scan { stamp, start, end, .. } = *self.scan;
        let header = Arc::new(Scan { stamp, start, end, ..Scan::default() });
        Arc::into_inner(std::mem::replace(&mut self.scan, header))
    }

    pub(super) fn means(&self) -> Vec<Point> {
        let means = self.content.voxels.iter().map(|voxel| voxel.sum / voxel.count);
        means.map(|mean| Point::new(mean.xyz().into(), mean.w, 0.0)).collect()
    }
}

/// Factors that undo a driver's wrong idea of its sensor.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct PointCorrection {
    pub range: f32,
    pub elevation: f32,
}

impl PointCorrection {
    pub const NONE: Self = Self { range: 1.0, elevation: 1.0 };

    #[inline(always)]
    pub(super) fn apply(self, point: Vector3<f32>) -> Vector3<f32> {
        if self.elevation == 1.0 {
            return point * self.range;
        }
        let out = point.xy().norm().max(f32::MIN_POSITIVE);
        let (sin, cos) = (point.z.atan2(out) * self.elevation).sin_cos();
        (point.xy() * (cos / out)).push(sin) * (point.norm() * self.range)
    }
}

/// Turns a point's time into its phase in the sweep.
#[derive(Debug, Clone, Copy)]
pub(super) struct SweepClock {
    end: f32,
    pub per_second: f32,
}

impl SweepClock {
    fn of(scan: &Scan) -> Self {
        let duration = scan.duration() as f32;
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

/// The voxel size follows from a budget of points, so one setting serves a stairwell and a highway.
#[derive(Debug)]
pub(crate) struct VoxelFilter {
    budget: usize,
    /// Least and greatest range, m.
    range: [f32; 2],
    /// The area that the last scan covered, m²: its count of voxels times the edge squared.
    area: f32,
    grid: VoxelGrid,
    pub warnings: Warnings,
}

impl VoxelFilter {
    pub fn new(points_per_scan: usize, range: [f32; 2]) -> Self {
        Self {
            budget: Density::Detailed.points(points_per_scan),
            range,
            area: 1000.0,
            grid: VoxelGrid::default(),
            warnings: Warnings::default(),
        }
    }

    pub fn filter(&mut self, sweep: Sweep) -> VoxelScan {
        let (ranges, limit) = RangeImage::of(&sweep.scan.points);
        let [near, mut far] = self.range;
        if let Some(limit) = limit.filter(|&limit| limit < far) {
            far = limit;
            let text = "many points lie exactly at the greatest range. They are rays that hit nothing, and were left out";
            self.warnings.during(WarningCode::FalsePoints, sweep.start(), sweep.end(), text);
        }
        let clock = SweepClock::of(&sweep.scan);
        let (voxels, edge) = self.fill(&sweep.scan.points, clock, [near, far]);
        VoxelScan {
            start: sweep.start(),
            end: sweep.end(),
            clock_steps: sweep.clock_steps,
            scan: Arc::new(sweep.scan),
            correction: PointCorrection::NONE,
            wheels: Vec::new(),
            prior: None,
            clock,
            range: [near, far],
            content: Arc::new(Voxels { voxels, edge, ranges: Arc::new(ranges) }),
        }
    }

    /// The voxels, and their edge.
    fn fill(&mut self, points: &[Point], clock: SweepClock, range: [f32; 2]) -> (Vec<Voxel>, f32) {
        let budget = self.budget;
        let edge_for = |area: f32| (area / budget as f32).sqrt().clamp(*EDGES.start(), *EDGES.end());
        // A prime stride does not lock on to some of the beams.
        let is_enough = |stride: &usize| points.len() <= budget * SAMPLES_PER_POINT * stride;
        let stride = [1, 3, 7, 11, 17, 37].into_iter().find(is_enough).unwrap_or(67);
        let mut tries = 1..4;
        loop {
            let edge = edge_for(self.area);
            self.grid.clear(3 * budget, edge, clock);
            add_points(&mut self.grid, points, stride, range);
            // A surface fills its voxel with returns, and the more so the nearer it is. Snow and dust do not.
            let least =
                LEAST_FILL * edge * edge * (points.len() / stride) as f32 / (4.0 * std::f32::consts::PI);
            let mut voxels = self.grid.voxels().to_vec();
            voxels.retain(|voxel| voxel.sum.xyz().norm_squared() >= least * voxel.count);
            // On surfaces, the count falls with about the square of the edge.
            self.area = edge * edge * voxels.len() as f32;
            let miss = (edge_for(self.area) / edge).powi(2);
            if (1.0 / BUDGET_TOLERANCE..BUDGET_TOLERANCE).contains(&miss) || tries.next().is_none() {
                return (voxels, edge);
            }
        }
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn add_points(grid: &mut VoxelGrid, points: &[Point], stride: usize, [near, far]: [f32; 2]) {
    let ranges_squared = near * near..=far * far;
    let wanted = |&Point { position: [x, y, z], time, .. }: &Point| {
        let point = Vector4::new(x, y, z, time);
        (point, Voxel { sum: point, count: 1.0 }, ranges_squared.contains(&(x * x + y * y + z * z)))
    };
    grid.add(points.iter().step_by(stride).map(wanted));
}

/// Sums by voxel, with no branch to mispredict: when two voxels share a hash, one of them is merely begun anew.
#[derive(Debug, Default)]
pub(super) struct VoxelGrid {
    /// For each hash, the key and the index of the latest voxel to have it.
    table: Vec<(u32, u32)>,
    /// The first takes what is not wanted.
    voxels: Vec<Voxel>,
    count: u32,
    /// Cells to the metre, and to the second.
    scale: Vector4<f32>,
}

impl VoxelGrid {
    /// Makes room for up to `most` voxels of this `edge`.
    pub fn clear(&mut self, most: usize, edge: f32, clock: SweepClock) {
        self.table.clear();
        self.table.resize(most.next_power_of_two(), (0, 0));
        self.voxels.clear();
        self.voxels.resize(most + 1, Voxel::default());
        self.count = 0;
        // The last two bits of a key hold the time, so that the two ends of a sweep stay apart.
        self.scale = Vector4::new(1.0 / edge, 1.0 / edge, 1.0 / edge, 2.9 * clock.per_second);
    }

    /// Each item is a place and a time, what to add there, and whether it is wanted.
    #[inline(always)]
    pub fn add(&mut self, items: impl Iterator<Item = (Vector4<f32>, Voxel, bool)>) {
        let (table, voxels) = (&mut self.table[..], &mut self.voxels[..]);
        let most = voxels.len() as u32 - 1;
        let bits = table.len().trailing_zeros();
        let mut count = self.count;
        for (place, part, is_wanted) in items {
            // Adding 1.5 · 2²³ leaves a float's nearest integer in its low bits.
            let cell = place.component_mul(&self.scale).add_scalar(12_582_912.0);
            let low_bits = |x: f32| x.to_bits() & 1023;
            let key =
                low_bits(cell.x) | low_bits(cell.y) << 10 | low_bits(cell.z) << 20 | cell.w.to_bits() << 30;
            let slot = &mut table[(key.wrapping_mul(0x9E37_79B1) >> (32 - bits)) as usize];
            let is_wanted = is_wanted & (count < most);
            let is_new = is_wanted & ((slot.0 != key) | (slot.1 == 0));
            count += u32::from(is_new);
            *slot = select_unpredictable(is_new, (key, count), *slot);
            let voxel = &mut voxels[select_unpredictable(is_wanted, slot.1, 0) as usize];
            voxel.sum += part.sum;
            voxel.count += part.count;
        }
        self.count = count;
    }

    pub fn voxels(&self) -> &[Voxel] {
        &self.voxels[1..=self.count as usize]
    }
}
