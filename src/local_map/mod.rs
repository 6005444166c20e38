//! The tiled local map that scans are matched against.

mod cells;
mod gaussian;
mod neighbours;
mod search;
mod selection;
mod tile;
mod tiles;
mod worker;

pub(crate) use gaussian::{Gaussian, Moments};
use nalgebra::Vector3;
pub(crate) use neighbours::Neighbours;
pub(crate) use tiles::Tiles;
pub(crate) use worker::MapWorker;

use crate::settings::{Matcher, Settings, TileAssignment};

#[derive(Debug)]
pub(crate) struct LocalMap {
    settings: Settings,
    tiles: Tiles,
    /// Cells fitted anew at each rebuild, when points are not filed under their own tiles.
    rebuilt_cells: Option<Tiles>,
    /// Empty unless the matcher is `icp_knn`.
    neighbours: Neighbours,
}

impl LocalMap {
    pub fn new(settings: &Settings) -> Self {
        let cells_in_tiles =
            settings.tile_assignment == TileAssignment::Point && settings.matcher != Matcher::IcpKnn;
        Self {
            settings: settings.clone(),
            tiles: Tiles::new(settings.tile_size, settings.tile_downsample_leaf, cells_in_tiles),
            rebuilt_cells: None,
            neighbours: Neighbours::default(),
        }
    }

    /// Adds a world-frame cloud taken at `robot`, and rebuilds the map around it.
    pub fn add_new_keyframe(&mut self, robot: Vector3<f64>, cloud: &[Vector3<f64>]) {
        let by_pose = self.settings.tile_assignment == TileAssignment::Pose;
        self.tiles.add(&robot, cloud, self.settings.tile_assignment);
        let budget = (self.settings.local_map_memory as f64 * 1e6) as usize;
        self.tiles.select(robot, self.settings.local_map_radius, budget);
        if self.settings.matcher == Matcher::IcpKnn {
            self.neighbours = Neighbours::new(robot, &self.get_map());
        } else if by_pose {
            let mut rebuilt = Tiles::new(self.settings.tile_size, 0.0, true);
            rebuilt.add(&robot, &self.get_map(), TileAssignment::Point);
            self.rebuilt_cells = Some(rebuilt);
        }
    }

    /// The selected tiles' points, as one cloud.
    pub fn get_map(&self) -> Vec<Vector3<f64>> {
        self.tiles.selected_points().collect()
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
