//! Finds the cells that best describe a batch of points.

use std::hint::select_unpredictable;

use nalgebra::Vector3;

use super::cells::{Address, Cell, Cells, Levels, ROOT};
use super::gaussian::Gaussian;

/// Points that search together.
pub(super) const BATCH: usize = 64;

/// One point on its way down a tile's cells.
pub(super) struct Descent<'a> {
    /// The caller's name for the point.
    pub index: usize,
    /// In the tile's frame.
    pub point: Vector3<f32>,
    /// The best of the cells so far.
    pub best: &'a Gaussian,
    misfit: f32,
    address: Address,
    cells: &'a [Cell],
    at: &'a Cell,
}

impl<'a> Descent<'a> {
    #[inline(always)]
    pub fn new(index: usize, point: Vector3<f32>, Cells { cells, .. }: &'a Cells, levels: Levels) -> Self {
        let at = &cells[ROOT as usize];
        Self {
            index,
            point,
            best: &at.gaussian,
            misfit: f32::INFINITY,
            address: levels.address(&point),
            cells,
            at,
        }
    }
}

/// The points descend together, level by level and without a branch, so that their cache misses overlap.
#[inline(always)]
pub(super) fn descend(descents: &mut [Descent], levels: Levels, visit: impl Fn(&Cell)) {
    for level in (0..levels.count).rev() {
        for Descent { address, cells, at, .. } in descents.iter_mut() {
            *at = &cells[at.children[address.octant(level)] as usize];
        }
        for Descent { point, at, best, misfit, .. } in descents.iter_mut() {
            visit(at);
            let here = at.gaussian.misfit(point);
            (*best, *misfit) = select_unpredictable(here < *misfit, (&at.gaussian, here), (*best, *misfit));
        }
    }
}
