//! Thins a scan's voxels to the points that are matched. How many depends on how much the scene gives.

use nalgebra::Vector3;

use super::carrier::CarrierMask;
use super::voxels::{Voxel, VoxelGrid, VoxelScan};
use crate::geometry::SteadyTime;

/// A sweep is cut into this many equal spans of time. The points of one share a pose correction.
pub(super) const SECTORS: usize = 16;

#[derive(Debug, Clone, Copy)]
pub(super) struct ThinPoint {
    pub position: Vector3<f32>,
    /// 0 at the sweep's start, 1 at its end.
    pub phase: f32,
    /// It has stayed where it is in the LiDAR's frame, so it may be a part of the rig.
    pub is_steady: bool,
}

#[derive(Debug, Clone)]
pub(super) struct ThinScan {
    pub start: SteadyTime,
    pub end: SteadyTime,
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
    pub fn points(self, points_per_scan: usize) -> usize {
        points_per_scan * self as usize / 2
    }
}

#[derive(Debug)]
pub(super) struct Thinner {
    /// The count of voxels falls with about this power of their edge.
    exponent: f32,
    grid: VoxelGrid,
}

impl Thinner {
    pub fn new() -> Self {
        Self { exponent: 1.5, grid: VoxelGrid::default() }
    }

    /// About `budget` points, or all that there are, but for those that `mask` covers.
    pub fn thin(&mut self, scan: &VoxelScan, budget: usize, mask: &CarrierMask) -> ThinScan {
        let voxels = self.merged(scan, budget);
        let mut sectors = [(); SECTORS].map(|()| Vec::with_capacity(2 * voxels.len() / SECTORS));
        let (mut ranges, mut count) = (0.0, 0);
        for mean in
            voxels.iter().map(|voxel| voxel.sum / voxel.count).filter(|mean| !mask.covers(&mean.xyz()))
        {
            let position = scan.correction.apply(mean.xyz());
            let phase = scan.clock.phase(mean.w);
            ranges += position.norm();
            count += 1;
            let sector = usize::from((phase * SECTORS as f32) as u8).min(SECTORS - 1);
            sectors[sector].push(ThinPoint { position, phase, is_steady: false });
        }
        let mean_range = f64::from(ranges) / f64::from(count.max(1));
        ThinScan { start: scan.start, end: scan.end, mean_range, sectors }
    }

    /// The scan's voxels, merged into larger ones if there are too many.
    fn merged<'a>(&'a mut self, scan: &'a VoxelScan, budget: usize) -> &'a [Voxel] {
        let voxels = &scan.content.voxels;
        let excess = voxels.len() as f32 / budget as f32;
        if excess < 1.2 {
            return voxels;
        }
        let growth = excess.powf(1.0 / self.exponent);
        self.grid.clear(2 * voxels.len(), scan.content.edge * growth, scan.clock);
        self.grid.add(voxels.iter().map(|&voxel| (voxel.sum / voxel.count, voxel, true)));
        let achieved = voxels.len() as f32 / self.grid.voxels().len() as f32;
        self.exponent = (achieved.ln() / growth.ln()).clamp(0.7, 3.0);
        self.grid.voxels()
    }
}
