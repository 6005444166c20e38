//! The hash map of tiles: filing points, selecting tiles, and forgetting old ones.

use std::hint::{black_box, select_unpredictable};

use multiversion::multiversion;
use nalgebra::Vector3;
use rustc_hash::FxHashMap;

use super::cells::{Address, Cell, Cells, Levels, ROOT};
use super::gaussian::Gaussian;
use super::selection::{Selection, corner_of, tile_of};
use super::tile::Tile;
use crate::geometry::grid_key;
use crate::settings::TileAssignment;

/// Points that search together.
const BATCH: usize = 64;

#[derive(Debug)]
pub(crate) struct Tiles {
    tile_size: f64,
    leaf: f32,
    levels: Levels,
    with_cells: bool,
    tiles: FxHashMap<u64, Tile>,
    /// Counts the calls to `select`.
    selection: u64,
}

impl Tiles {
    pub(super) fn new(tile_size: f64, leaf: f64, with_cells: bool) -> Self {
        let levels = Levels::for_tile(tile_size);
        Self { tile_size, leaf: leaf as f32, levels, with_cells, tiles: FxHashMap::default(), selection: 0 }
    }

    /// Files points that were seen from `robot`.
    pub(super) fn add(&mut self, robot: &Vector3<f64>, points: &[Vector3<f64>], assignment: TileAssignment) {
        file_points(self, robot, points, assignment);
    }

    /// Selects the tiles near `robot`. Of the others, drops the longest unused until they fit `budget` bytes.
    pub(super) fn select(&mut self, robot: Vector3<f64>, radius: f64, budget: usize) {
        let selection = Selection::around(robot, self.tile_size, radius);
        self.selection += 1;
        let mut left_behind = 0;
        for tile in self.tiles.values_mut() {
            if selection.contains(tile.index) {
                tile.last_selected = self.selection;
            } else {
                left_behind += tile.bytes();
            }
        }
        if left_behind <= budget {
            return;
        }
        let mut by_age: Vec<_> = self.tiles.iter().map(|(&key, tile)| (tile.last_selected, key)).collect();
        by_age.sort_unstable();
        // Go a little below the budget, so that this sort is rare.
        for (_, key) in by_age {
            if left_behind <= budget - budget / 16 {
                break;
            }
            left_behind -= self.tiles.remove(&key).map_or(0, |tile| tile.bytes());
        }
    }

    /// The points of the selected tiles, in the world's frame.
    pub(super) fn selected_points(&self) -> impl Iterator<Item = Vector3<f64>> {
        self.tiles.values().filter(|tile| tile.last_selected == self.selection).flat_map(|tile| {
            let corner = corner_of(tile.index, self.tile_size);
            tile.points.iter().map(move |point| corner + point.cast())
        })
    }

    /// Calls `found` for each point that lies in a fitted cell of a selected tile, with the point's index,
    /// the best such cell's Gaussian, and the point's offset from its mean.
    #[inline(always)]
    pub fn search(&self, points: &[Vector3<f64>], mut found: impl FnMut(usize, &Gaussian, Vector3<f32>)) {
        let mut descents = Vec::with_capacity(BATCH);
        for (batch, points) in points.chunks(BATCH).enumerate() {
            self.descend(points, &mut descents, |_| {});
            for Descent { index, point, best, .. } in descents.drain(..) {
                if best.gaussian.count > 0.0 {
                    found(batch * BATCH + index, &best.gaussian, point - best.gaussian.mean);
                }
            }
        }
    }

    /// The points descend together, level by level, so that their cache misses overlap.
    #[inline(always)]
    fn descend<'a>(
        &'a self,
        points: &[Vector3<f64>],
        descents: &mut Vec<Descent<'a>>,
        visit: impl Fn(&Cell),
    ) {
        descents.reserve(points.len());
        for (index, point) in points.iter().enumerate() {
            let tile = tile_of(point, self.tile_size);
            let selected = |tile: &&Tile| tile.last_selected == self.selection;
            if let Some(Tile { cells: Cells { cells, .. }, .. }) =
                self.tiles.get(&grid_key(tile)).filter(selected)
            {
                let (point, root) = (within(tile, point, self.tile_size), &cells[ROOT as usize]);
                descents.push(Descent {
                    index,
                    point,
                    address: self.levels.address(&point),
                    cells,
                    at: root,
                    best: root,
                    misfit: f32::INFINITY,
                });
            }
        }
        for level in (0..self.levels.count).rev() {
            for Descent { address, cells, at, .. } in descents.iter_mut() {
                *at = &cells[at.children[address.octant(level)] as usize];
            }
            for Descent { point, at, best, misfit, .. } in descents.iter_mut() {
                visit(at);
                let here = at.gaussian.misfit(point);
                (*best, *misfit) = select_unpredictable(here < *misfit, (*at, here), (*best, *misfit));
            }
        }
    }
}

/// One point on its way down a tile's cells.
struct Descent<'a> {
    index: usize,
    point: Vector3<f32>,
    address: Address,
    cells: &'a [Cell],
    at: &'a Cell,
    best: &'a Cell,
    misfit: f32,
}

/// `point` in the frame of `tile`.
#[inline(always)]
fn within(tile: [i32; 3], point: &Vector3<f64>, tile_size: f64) -> Vector3<f32> {
    let from_corner = point - corner_of(tile, tile_size);
    Vector3::new(from_corner.x as f32, from_corner.y as f32, from_corner.z as f32)
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn file_points(tiles: &mut Tiles, robot: &Vector3<f64>, points: &[Vector3<f64>], assignment: TileAssignment) {
    for batch in points.chunks(BATCH) {
        // A search brings the cells into the cache all at once, where adding would wait for each in turn.
        if tiles.with_cells {
            tiles.descend(batch, &mut Vec::new(), |cell| _ = black_box(cell.point_count()));
        }
        for point in batch {
            let index =
                tile_of(if assignment == TileAssignment::Pose { robot } else { point }, tiles.tile_size);
            let tile = tiles.tiles.entry(grid_key(index)).or_insert_with(|| Tile::new(index));
            let in_tile = within(index, point, tiles.tile_size);
            if tile.insert(in_tile, tiles.leaf) && tiles.with_cells {
                tile.cells.add(tiles.levels, in_tile);
            }
        }
    }
    for tile in tiles.tiles.values_mut() {
        tile.cells.refit(tiles.levels, &within(tile.index, robot, tiles.tile_size));
    }
}
