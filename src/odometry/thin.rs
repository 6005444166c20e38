//! Thins a scan's voxels to the points that are matched. How many depends on how much the scene gives.

use super::carrier::CarrierMask;
use super::thin_scan::{SECTORS, ThinPoint, ThinScan};
use super::voxels::{Voxel, VoxelGrid, VoxelScan};
use crate::geometry::quantile;

#[derive(Debug)]
pub(super) struct Thinner {
    /// The count of voxels falls with about this power of their edge.
    exponent: f32,
    /// Farther points could meet no tile of the local map, m.
    radius: f32,
    /// The scan's voxels within that radius.
    near: Vec<Voxel>,
    grid: VoxelGrid,
}

impl Thinner {
    pub fn new(radius: f64) -> Self {
        Self { exponent: 1.5, radius: radius as f32, near: Vec::new(), grid: VoxelGrid::default() }
    }

    /// About `budget` points, or all that there are, but for those that `mask` covers.
    pub fn thin(&mut self, scan: &VoxelScan, budget: usize, mask: &CarrierMask) -> ThinScan {
        let wanted_radius = self.crop(scan);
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
        ThinScan { start: scan.start, end: scan.end, mean_range, wanted_radius, sectors }
    }

    /// Keeps the voxels within the radius. If over a fifth are beyond it, gives the radius that holds nine tenths.
    fn crop(&mut self, scan: &VoxelScan) -> Option<f64> {
        let (voxels, radius) = (&scan.content.voxels, self.radius / scan.correction.range);
        self.near.clear();
        self.near.extend(
            voxels.iter().filter(|voxel| voxel.sum.xyz().norm_squared() <= (radius * voxel.count).powi(2)),
        );
        let ranges = voxels
            .iter()
            .map(|voxel| f64::from(voxel.sum.xyz().norm() / voxel.count * scan.correction.range));
        if 5 * self.near.len() < 4 * voxels.len() { quantile(ranges, 0.9) } else { None }
    }

    /// The near voxels, merged into larger ones if there are too many.
    fn merged(&mut self, scan: &VoxelScan, budget: usize) -> &[Voxel] {
        let voxels = &self.near;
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
