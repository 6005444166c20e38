//! The hash map of tiles: filing points, selecting tiles, and forgetting old ones.

use std::hint::black_box;

use multiversion::multiversion;
use nalgebra::Vector3;
use rustc_hash::FxHashMap;

use super::cells::Levels;
use super::gaussian::Gaussian;
use super::options::TileAssignment;
use super::search::{BATCH, Descent, descend};
use super::selection::{Selection, corner_of, tile_of};
use super::tile::Tile;
use crate::geometry::grid_key;

/// From this many points on, filing gains more from another core than it costs to start a thread.
const PARALLEL_FROM: usize = 1800;

/// A tile that has been idle for this many rebuilds is packed.
const IDLE_REBUILDS: u32 = 60;

type Shard = FxHashMap<u64, Tile>;

/// How the tiles are laid out.
#[derive(Debug, Clone, Copy)]
struct Grid {
    /// The edge of what is stored as one: a tile, or a block of small ones, m.
    tile_size: f64,
    leaf: f32,
    levels: Levels,
    with_cells: bool,
}

impl Grid {
    /// Makes `tile` ready for use.
    #[inline(always)]
    fn wake(self, tile: &mut Tile) {
        tile.idle_rebuilds = 0;
        if tile.is_packed() {
            tile.unpack(self.leaf, self.with_cells.then_some(self.levels));
        }
    }
}

#[derive(Debug)]
pub(crate) struct Tiles {
    grid: Grid,
    /// The black and the white tiles of a chessboard, so that two threads can file at once.
    shards: [Shard; 2],
    /// Counts the calls to `select`.
    selection: u64,
}

/// A point with its tile.
struct Filed {
    tile: [i32; 3],
    in_tile: Vector3<f32>,
}

#[inline(always)]
fn shard_of([x, y, z]: [i32; 3]) -> usize {
    ((x ^ y ^ z) & 1) as usize
}

impl Tiles {
    pub(super) fn new(tile_size: f64, leaf: f64, with_cells: bool) -> Self {
        let grid = Grid { tile_size, leaf: leaf as f32, levels: Levels::for_tile(tile_size), with_cells };
        Self { grid, shards: Default::default(), selection: 0 }
    }

    /// Files points that were seen from `robot`.
    pub(super) fn add(&mut self, robot: &Vector3<f64>, points: &[Vector3<f64>], assignment: TileAssignment) {
        let (grid, [black, white]) = (self.grid, &mut self.shards);
        let [for_black, for_white] = sort_points(grid, robot, points, assignment);
        let mut file_white = || file_points(white, grid, robot, &for_white);
        // Not a job for rayon: the caller may be holding the pool's last thread, and waiting for this.
        std::thread::scope(|scope| {
            if points.len() >= PARALLEL_FROM && crate::threads::count() > 1 {
                scope.spawn(file_white);
            } else {
                file_white();
            }
            file_points(black, grid, robot, &for_black);
        });
    }

    /// Selects the tiles near `robot`. Of the others, drops the longest unused until they fit `budget` bytes.
    pub(super) fn select(&mut self, robot: Vector3<f64>, radius: f64, budget: usize) {
        let selection = Selection::around(robot, self.grid.tile_size, radius);
        self.selection += 1;
        let mut left_behind = 0;
        for tile in self.shards.iter_mut().flat_map(Shard::values_mut) {
            if selection.contains(tile.index) {
                tile.last_selected = self.selection;
                self.grid.wake(tile);
                continue;
            }
            left_behind += tile.bytes();
            tile.idle_rebuilds = tile.idle_rebuilds.saturating_add(1);
            if tile.idle_rebuilds == IDLE_REBUILDS {
                tile.pack();
            }
        }
        if left_behind <= budget {
            return;
        }
        let mut by_age: Vec<_> = self.tiles().map(|tile| (tile.last_selected, tile.index)).collect();
        by_age.sort_unstable();
        // Go a little below the budget, so that this sort is rare.
        for (_, index) in by_age {
            if left_behind <= budget - budget / 16 {
                break;
            }
            left_behind -=
                self.shards[shard_of(index)].remove(&grid_key(index)).map_or(0, |tile| tile.bytes());
        }
    }

    /// The points of the selected tiles, in the world's frame.
    pub(super) fn selected_points(&self) -> impl Iterator<Item = Vector3<f64>> {
        self.tiles().filter(|tile| tile.last_selected == self.selection).flat_map(|tile| {
            let corner = corner_of(tile.index, self.grid.tile_size);
            tile.points.iter().map(move |point| corner + point.cast())
        })
    }

    /// Calls `found` for each point that lies in a fitted cell of a selected tile, with the point's index,
    /// the best such cell's Gaussian, and the point's offset from its mean.
    #[inline(always)]
    pub fn search(&self, points: &[Vector3<f64>], mut found: impl FnMut(usize, &Gaussian, Vector3<f32>)) {
        let (Grid { tile_size, levels, .. }, mut descents) = (self.grid, Vec::with_capacity(BATCH));
        for (batch, points) in points.chunks(BATCH).enumerate() {
            for (offset, point) in points.iter().enumerate() {
                let index = tile_of(point, tile_size);
                if let Some(tile) = self.shards[shard_of(index)].get(&grid_key(index))
                    && tile.last_selected == self.selection
                {
                    descents.push(Descent::new(
                        batch * BATCH + offset,
                        within(index, point, tile_size),
                        &tile.cells,
                        levels,
                    ));
                }
            }
            descend(&mut descents, levels, |_| {});
            for Descent { index, point, best, .. } in descents.drain(..) {
                if best.count > 0.0 {
                    found(index, best, point - best.mean);
                }
            }
        }
    }

    fn tiles(&self) -> impl Iterator<Item = &Tile> {
        self.shards.iter().flat_map(Shard::values)
    }
}

/// `point` in the frame of `tile`.
#[inline(always)]
fn within(tile: [i32; 3], point: &Vector3<f64>, tile_size: f64) -> Vector3<f32> {
    let from_corner = point - corner_of(tile, tile_size);
    Vector3::new(from_corner.x as f32, from_corner.y as f32, from_corner.z as f32)
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn sort_points(
    grid: Grid,
    robot: &Vector3<f64>,
    points: &[Vector3<f64>],
    assignment: TileAssignment,
) -> [Vec<Filed>; 2] {
    let mut shards = [Vec::with_capacity(points.len()), Vec::with_capacity(points.len())];
    for point in points {
        let tile = tile_of(if assignment == TileAssignment::Pose { robot } else { point }, grid.tile_size);
        shards[shard_of(tile)].push(Filed { tile, in_tile: within(tile, point, grid.tile_size) });
    }
    shards
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn file_points(shard: &mut Shard, grid: Grid, robot: &Vector3<f64>, points: &[Filed]) {
    for batch in points.chunks(BATCH) {
        // Looking first brings a batch's data into the cache at once, where adding would wait for each in turn.
        let mut descents = Vec::with_capacity(BATCH);
        for Filed { tile, in_tile } in batch {
            if let Some(tile) = shard.get(&grid_key(*tile)).filter(|tile| !tile.is_packed()) {
                descents.push(Descent::new(0, *in_tile, &tile.cells, grid.levels));
            }
        }
        descend(&mut descents, grid.levels, |cell| _ = black_box(cell.point_count()));
        for &Filed { tile, in_tile } in batch {
            let tile = shard.entry(grid_key(tile)).or_insert_with(|| Tile::new(tile));
            grid.wake(tile);
            if tile.insert(in_tile, grid.leaf) && grid.with_cells {
                tile.cells.add(grid.levels, in_tile);
            }
        }
    }
    for tile in shard.values_mut().filter(|tile| tile.cells.is_stale()) {
        tile.refit(grid.levels, within(tile.index, robot, grid.tile_size));
    }
}
