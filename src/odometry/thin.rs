//! Thins a scan to a budget of points. The voxel size follows from the budget, so one setting
//! serves a stairwell and a highway.

use multiversion::multiversion;
use nalgebra::Vector3;

use crate::geometry::{Point, Scan, Timestamp};
use crate::settings::Settings;

/// A sweep is cut into this many equal spans of time. The points of one share a pose correction.
pub(super) const SECTORS: usize = 16;

#[derive(Debug, Clone, Copy)]
pub(super) struct ThinPoint {
    pub position: Vector3<f32>,
    /// 0 at the sweep's start, 1 at its end.
    pub phase: f32,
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
struct Voxel {
    key: u32,
    count: f32,
    /// Of x, y, z and time.
    sum: [f32; 4],
}

#[derive(Debug)]
pub(super) struct Thinner {
    budget: usize,
    range: [f32; 2],
    /// Edge of a voxel, m. It carries over from scan to scan.
    edge: f32,
    /// An open-addressed hash table of indices into `voxels`, plus one; 0 is empty.
    table: Vec<u32>,
    voxels: Vec<Voxel>,
}

/// At most this many returns are looked at for each point of the budget.
const SAMPLES_PER_POINT: usize = 10;
/// Smallest and largest voxel edge, m.
const EDGES: (f32, f32) = (0.04, 4.0);

impl Thinner {
    pub fn new(settings: &Settings) -> Self {
        Self {
            budget: settings.points_per_scan,
            range: [settings.min_range as f32, settings.max_range as f32],
            edge: 0.5,
            table: Vec::new(),
            voxels: Vec::new(),
        }
    }

    pub fn thin(&mut self, scan: &Scan, budget: usize) -> ThinScan {
        self.edge *= (self.budget as f32 / budget as f32).sqrt();
        self.budget = budget;
        let clock = Clock::of(scan);
        for _ in 0..4 {
            fill_voxels(self, &scan.points, clock);
            let (excess, edge) = (self.voxels.len() as f32 / self.budget as f32, self.edge);
            // On surfaces, the count falls with about the square of the edge.
            self.edge = (edge * excess.sqrt().clamp(0.4, 2.5)).clamp(EDGES.0, EDGES.1);
            if (0.8..1.25).contains(&(self.edge / edge)) {
                break;
            }
        }
        let mut sectors = [(); SECTORS].map(|()| Vec::with_capacity(2 * self.voxels.len() / SECTORS));
        for voxel in &self.voxels {
            let [x, y, z, time] = voxel.sum.map(|sum| sum / voxel.count);
            let point = ThinPoint { position: Vector3::new(x, y, z), phase: clock.phase(time) };
            sectors[((point.phase * SECTORS as f32) as usize).min(SECTORS - 1)].push(point);
        }
        let ranges: f32 = sectors.iter().flatten().map(|point| point.position.norm()).sum();
        let mean_range = f64::from(ranges) / self.voxels.len().max(1) as f64;
        ThinScan { start: scan.start, end: scan.end, mean_range, sectors }
    }
}

/// Turns a point's time into its phase in the sweep.
#[derive(Debug, Clone, Copy)]
pub(super) struct Clock {
    end: f32,
    per_second: f32,
}

impl Clock {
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

#[multiversion(targets("x86_64+avx2+fma"))]
fn fill_voxels(thinner: &mut Thinner, points: &[Point], clock: Clock) {
    let Thinner { budget, range, edge, table, voxels } = thinner;
    // A dense scan is sampled. A prime stride does not lock on to some of the beams.
    let most = *budget * SAMPLES_PER_POINT;
    let stride = [1, 3, 7, 11, 17, 37].into_iter().find(|stride| points.len() <= most * stride).unwrap_or(67);
    let capacity = 3 * *budget;
    let size = (capacity * 2).next_power_of_two();
    table.clear();
    table.resize(size, 0);
    voxels.clear();
    let per_metre = 1.0 / *edge;
    for point in points.iter().step_by(stride) {
        let [x, y, z] = point.position;
        if !(range[0] * range[0]..=range[1] * range[1]).contains(&(x * x + y * y + z * z)) {
            continue;
        }
        let cell = |x: f32| (x * per_metre + 12_582_912.0).to_bits();
        let quarter = (clock.phase(point.time) * 3.99) as u32;
        let key = (cell(x) & 1023) | (cell(y) & 1023) << 10 | (cell(z) & 1023) << 20 | quarter << 30;
        let mut slot = (key.wrapping_mul(0x9E37_79B1) >> (32 - size.trailing_zeros())) as usize;
        while table[slot] != 0 && voxels[table[slot] as usize - 1].key != key {
            slot = (slot + 1) & (size - 1);
        }
        if table[slot] == 0 {
            if voxels.len() == capacity {
                continue;
            }
            voxels.push(Voxel { key, ..Voxel::default() });
            table[slot] = voxels.len() as u32;
        }
        let voxel = &mut voxels[table[slot] as usize - 1];
        voxel.count += 1.0;
        voxel.sum.iter_mut().zip([x, y, z, point.time]).for_each(|(sum, term)| *sum += term);
    }
}
