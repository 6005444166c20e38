//! A tile's search structure: an octree whose cells keep the Gaussian of their points.
//!
//! Matching a point costs one descent and no neighbour search. Large cells average the most noise
//! and small ones follow detail, so a point takes whichever of its cells describes a surface best.

use nalgebra::Vector3;

use super::gaussian::{Gaussian, Moments};

/// The finest cells are the tile halved until it is nearest to this, m.
const FINEST_EDGE: f64 = 0.3;
/// Cells above this many levels only lead to finer ones.
const FITTED_LEVELS: u32 = 5;
/// A cell is fitted again each time that its points have grown by this factor.
const REFIT_GROWTH: f32 = 1.4;
/// A cell passes points on to finer ones once it has this many, so sparse regions stay coarse.
const SPLIT_FROM: f32 = 3.0;

/// A point this near a smooth plane belongs to it, and finer cells would add nothing, m.
const ON_PLANE: f32 = 0.06;
/// A smooth plane of this many points leaves those that are off it to finer cells. So it stays clean,
/// and they hold only what stands out.
const MATURE: f32 = 20.0;

/// How a tile is cut into cells.
#[derive(Debug, Clone, Copy)]
pub(super) struct Levels {
    /// The tile itself is the top level.
    pub count: u32,
    finest_edge: f32,
}

impl Levels {
    pub fn for_tile(tile_size: f64) -> Self {
        let halvings = (tile_size / FINEST_EDGE).log2().round().max(0.0) as u32;
        Self { count: halvings + 1, finest_edge: tile_size as f32 / (1 << halvings) as f32 }
    }

    /// The index of the finest cell that holds a tile-frame point.
    #[inline(always)]
    pub fn address(self, point: &Vector3<f32>) -> Address {
        let index = |x: f32| ((x / self.finest_edge) as u32).min((1 << (self.count - 1)) - 1);
        Address([index(point.x), index(point.y), index(point.z)])
    }

    /// Level 0 is the finest.
    #[inline(always)]
    fn edge(self, level: u32) -> f32 {
        self.finest_edge * (1 << level) as f32
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Address([u32; 3]);

impl Address {
    #[inline(always)]
    pub fn octant(self, level: u32) -> usize {
        let [x, y, z] = self.0;
        (x >> level & 1 | (y >> level & 1) << 1 | (z >> level & 1) << 2) as usize
    }

    #[inline(always)]
    fn centre(self, levels: Levels, level: u32) -> Vector3<f32> {
        let centre = |axis: usize| ((self.0[axis] >> level) as f32 + 0.5) * levels.edge(level);
        Vector3::new(centre(0), centre(1), centre(2))
    }
}

/// The fields that a descent reads come first, to share a cache line.
#[derive(Debug, Clone)]
#[repr(C, align(64))]
pub(super) struct Cell {
    /// Indices into the tile's cells. 0 is a cell that stays empty, so a descent needs no branch.
    pub children: [u32; 8],
    /// In the tile's frame.
    pub gaussian: Gaussian,
    /// About the cell's centre.
    moments: Moments,
}

impl Cell {
    pub const EMPTY: Self = Self { children: [0; 8], gaussian: Gaussian::UNKNOWN, moments: Moments::ZERO };

    pub fn point_count(&self) -> f32 {
        self.moments.count()
    }
}

/// A cell that is due to be fitted.
#[derive(Debug, Clone, Copy)]
struct Stale {
    cell: u32,
    level: u32,
    address: Address,
}

#[derive(Debug, Clone)]
pub(super) struct Cells {
    /// The empty cell, an entry whose only child is the tile itself, then the rest.
    pub cells: Vec<Cell>,
    stale: Vec<Stale>,
}

pub(super) const ROOT: u32 = 1;

impl Default for Cells {
    fn default() -> Self {
        let mut cells = Vec::with_capacity(8);
        cells.resize(2, Cell::EMPTY);
        Self { cells, stale: Vec::new() }
    }
}

impl Cells {
    #[inline(always)]
    pub fn add(&mut self, levels: Levels, point: Vector3<f32>) {
        let (address, mut index) = (levels.address(&point), ROOT);
        for level in (0..levels.count).rev() {
            index = self.child(index, address.octant(level));
            if level >= FITTED_LEVELS {
                continue;
            }
            let cell = &mut self.cells[index as usize];
            let distance = cell.gaussian.smooth_distance(&point);
            if cell.gaussian.count > MATURE && distance.is_some_and(|distance| distance > ON_PLANE) {
                continue;
            }
            cell.moments.add((point - address.centre(levels, level)).into());
            let count = cell.moments.count();
            if count == (cell.gaussian.count * REFIT_GROWTH).ceil().max(Moments::FEWEST) {
                self.stale.push(Stale { cell: index, level, address });
            }
            if count < SPLIT_FROM || distance.is_some_and(|distance| distance <= ON_PLANE) {
                break;
            }
        }
    }

    #[inline(always)]
    fn child(&mut self, parent: u32, octant: usize) -> u32 {
        if self.cells[parent as usize].children[octant] == 0 {
            self.cells[parent as usize].children[octant] = self.cells.len() as u32;
            self.cells.push(Cell::EMPTY);
        }
        self.cells[parent as usize].children[octant]
    }

    pub fn is_stale(&self) -> bool {
        !self.stale.is_empty()
    }

    /// Refits the cells that have changed.
    #[inline(always)]
    pub fn refit(&mut self, levels: Levels, viewpoint: &Vector3<f32>) {
        for Stale { cell, level, address } in self.stale.drain(..) {
            let cell = &mut self.cells[cell as usize];
            let fitted = cell.moments.fit(address.centre(levels, level), levels.edge(level), viewpoint);
            cell.gaussian = fitted.after(&cell.gaussian);
        }
    }

    pub fn bytes(&self) -> usize {
        self.cells.capacity() * size_of::<Cell>() + self.stale.capacity() * size_of::<Stale>()
    }
}
