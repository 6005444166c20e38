//! The tiled local map that scans are matched against.

mod cells;
mod gaussian;
mod neighbours;
mod options;
mod search;
mod selection;
mod tile;
mod tiles;
mod worker;

pub(crate) use gaussian::{Gaussian, Moments};
use nalgebra::Vector3;
pub(crate) use neighbours::Neighbours;
pub use options::{LocalMapOptions, Matcher, TileAssignment};
use selection::{Selection, tile_of};
pub(crate) use tiles::Tiles;
pub(crate) use worker::MapWorker;

/// The sparse points of a thinned scan form planes only in cells of about this edge, m.
const PLANE_SIZE: f64 = 5.0;

/// Smaller tiles are stored in cubic blocks that share their cells, so that what is matched hardly depends on `tile_size`.
fn block_size(tile_size: f64) -> f64 {
    tile_size * (PLANE_SIZE / tile_size).round().max(1.0)
}

#[derive(Debug)]
pub(crate) struct TiledMap {
    options: LocalMapOptions,
    /// Where the last keyframe was taken.
    robot: Vector3<f64>,
    tiles: Tiles,
    /// Cells fitted anew at each rebuild, when points are not filed under their own tiles.
    rebuilt_cells: Option<Tiles>,
    /// Empty unless the matcher is `icp_knn`.
    neighbours: Neighbours,
}

impl TiledMap {
    pub fn new(options: LocalMapOptions) -> Self {
        let cells_in_tiles =
            options.tile_assignment == TileAssignment::Point && options.matcher != Matcher::IcpKnn;
        let stored_size = match options.tile_assignment {
            TileAssignment::Point => block_size(options.tile_size),
            TileAssignment::Pose => options.tile_size,
        };
        Self {
            options,
            robot: Vector3::zeros(),
            tiles: Tiles::new(stored_size, options.tile_downsample_leaf, cells_in_tiles),
            rebuilt_cells: None,
            neighbours: Neighbours::default(),
        }
    }

    /// Adds a world-frame cloud taken at `robot`, and rebuilds the map around it.
    pub fn add_new_keyframe(&mut self, robot: Vector3<f64>, cloud: &[Vector3<f64>]) {
        let by_pose = self.options.tile_assignment == TileAssignment::Pose;
        self.robot = robot;
        self.tiles.add(&robot, cloud, self.options.tile_assignment);
        let budget = (self.options.local_map_memory as f64 * 1e6) as usize;
        self.tiles.select(robot, self.options.local_map_radius, budget);
        if self.options.matcher == Matcher::IcpKnn {
            self.neighbours = Neighbours::new(robot, &self.get_map());
        } else if by_pose {
            let mut rebuilt = Tiles::new(block_size(self.options.tile_size), 0.0, true);
            rebuilt.add(&robot, &self.get_map(), TileAssignment::Point);
            self.rebuilt_cells = Some(rebuilt);
        }
    }

    /// The selected tiles' points, as one cloud.
    pub fn get_map(&self) -> Vec<Vector3<f64>> {
        let LocalMapOptions { tile_size, local_map_radius, tile_assignment, .. } = self.options;
        let is_blocked = tile_assignment == TileAssignment::Point && block_size(tile_size) != tile_size;
        let selection = Selection::around(self.robot, tile_size, local_map_radius);
        let points = self.tiles.selected_points();
        points.filter(|point| !is_blocked || selection.contains(tile_of(point, tile_size))).collect()
    }

    pub fn matcher(&self) -> Matcher {
        self.options.matcher
    }

    pub fn cells(&self) -> &Tiles {
        self.rebuilt_cells.as_ref().unwrap_or(&self.tiles)
    }

    pub fn neighbours(&self) -> &Neighbours {
        &self.neighbours
    }
}

#[cfg(test)]
mod tests;
