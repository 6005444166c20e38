//! The cells of one patch of a grid.

use std::collections::BTreeMap;

use super::columns::Columns;
use super::ground::{Ground, Level, Sizes, Square};
use super::options::{Area, FREE, GridOptions, MARGIN, OCCUPIED, UNKNOWN};
use super::seeds;
use crate::occupancy::cache::TileCache;
use crate::occupancy::error::MapError;
use crate::occupancy::grid::{Span, TileIndex};
use crate::occupancy::query::Selection;

/// The rig has shown that this much is free to each side of its path, m.
const RIG_RADIUS: f64 = 0.28;
/// The height of the ground is known this many squares from where it was seen.
const MOST_GAP: i32 = 2;
/// The widest stretch between two rings of a scan that is taken on trust, m.
const WIDEST_BRIDGE: f64 = 1.2;
/// What is this tall on the rig's own path came there later, such as a door, m. Less is a trace of what followed the rig.
const LATER_OBSTACLE: f64 = 0.8;

/// In rows of rising y.
pub(super) fn cells(
    cache: &TileCache,
    tiles: &BTreeMap<TileIndex, Span>,
    selection: &Selection,
    options: &GridOptions,
    area: &Area,
) -> Result<Vec<i8>, MapError> {
    let mut patch = Patch { area: area.clone(), cells: vec![UNKNOWN; area[0].len() * area[1].len()] };
    if selection.has_heights() {
        patch.flatten(&Columns::read(cache, tiles, selection.floor(), area.clone())?);
        return Ok(patch.cells);
    }
    let around = area.each_ref().map(|cells| cells.start - MARGIN..cells.end + MARGIN);
    let columns = Columns::read(cache, tiles, selection.floor(), around)?;
    let sizes = Sizes::new(options, cache.options.resolution);
    let path = seeds::path_in(&columns.area, &sizes, options);
    let mut seeds = seeds::under_path(&columns, &sizes, &path);
    if seeds.is_empty() {
        let below = options.storey.or_else(|| nearest_height(&options.path, area, &sizes));
        seeds = seeds::lowest_floor(&columns, &sizes, below);
    }
    let ground = Ground::follow(&columns, &sizes, seeds);
    let [xs, ys] = sizes.squares_over(area);
    for square in ys.flat_map(|y| xs.clone().map(move |x| [x, y])) {
        patch.mark_square(&columns, &sizes, &ground, square);
    }
    patch.clear_path(&columns, &sizes, &ground, &path);
    Ok(patch.cells)
}

/// The height of the position that is nearest to the middle of `area`, m.
fn nearest_height(path: &[[f64; 3]], area: &Area, sizes: &Sizes) -> Option<f64> {
    let [x, y] = area.each_ref().map(|cells| f64::from(cells.start.midpoint(cells.end)) / sizes.per_metre);
    let distance = |position: &&[f64; 3]| (position[0] - x).hypot(position[1] - y);
    path.iter().min_by(|a, b| distance(a).total_cmp(&distance(b))).map(|position| position[2])
}

/// The surface that was seen in `cell` within a step of `height`.
fn ground_near(columns: &Columns, sizes: &Sizes, cell: [i32; 2], height: i32) -> Option<i32> {
    columns.occupied(cell).iter().copied().find(|z| (z - height).abs() <= sizes.step)
}

/// Whether rays have passed over `cell`, and level ground was seen close by on two opposite sides of it. Behind an
/// edge, and beside water, there is such ground on one side only.
fn is_between_rings(columns: &Columns, sizes: &Sizes, cell: [i32; 2], height: i32) -> bool {
    let is_bridged = |[dx, dy]: [i32; 2]| {
        let widest = (WIDEST_BRIDGE * sizes.per_metre / f64::from(dx).hypot(dy.into())) as i32;
        let nearest = |sign: i32| {
            let at = |steps: i32| [cell[0] + sign * steps * dx, cell[1] + sign * steps * dy];
            (1..widest).find_map(|steps| Some((steps, ground_near(columns, sizes, at(steps), height)?)))
        };
        let Some((ahead, ahead_height)) = nearest(1) else { return false };
        nearest(-1).is_some_and(|(behind, behind_height)| {
            ahead + behind <= widest && (ahead_height - behind_height).abs() <= sizes.step
        })
    };
    columns.has_free(cell, height + 1..=height + sizes.height / 2)
        && [[1, 0], [0, 1], [1, 1], [1, -1]].into_iter().any(is_bridged)
}

struct Patch {
    area: Area,
    cells: Vec<i8>,
}

impl Patch {
    fn set(&mut self, [x, y]: [i32; 2], value: i8) {
        let [xs, ys] = &self.area;
        if xs.contains(&x) && ys.contains(&y) {
            self.cells[(y - ys.start) as usize * xs.len() + (x - xs.start) as usize] = value;
        }
    }

    /// A cell is occupied if any voxel over it is, and otherwise free if any is.
    fn flatten(&mut self, columns: &Columns) {
        columns.cells_with_free().for_each(|cell| self.set(cell, FREE));
        let [xs, ys] = self.area.clone();
        let cells = ys.flat_map(|y| xs.clone().map(move |x| [x, y]));
        cells.filter(|&cell| !columns.occupied(cell).is_empty()).for_each(|cell| self.set(cell, OCCUPIED));
    }

    fn mark_square(&mut self, columns: &Columns, sizes: &Sizes, ground: &Ground, square: Square) {
        let Some(Level { gap, height }) = ground.at(square) else { return };
        let is_at_edge = ground.is_too_steep(square, sizes);
        let floor = ground.floor_near(square, MOST_GAP);
        // Whether rays have passed under where ground at `level` would be.
        let is_hollow =
            |cell, level: i32| columns.has_free(cell, height - sizes.tolerance(gap) - 2..=level - sizes.step);
        for cell in sizes.cells_of(square) {
            if is_at_edge || columns.occupied(cell).iter().any(|z| sizes.in_the_way(height).contains(z)) {
                self.set(cell, OCCUPIED);
            } else if gap > MOST_GAP {
                continue;
            } else if ground_near(columns, sizes, cell, height).is_some() {
                self.set(cell, FREE);
            } else if floor.is_some_and(|floor| is_hollow(cell, floor)) {
                self.set(cell, OCCUPIED);
            } else if !is_hollow(cell, height) && is_between_rings(columns, sizes, cell, height) {
                self.set(cell, FREE);
            }
        }
    }

    /// Where the rig flew, it has shown nothing about the ground.
    fn clear_path(&mut self, columns: &Columns, sizes: &Sizes, ground: &Ground, path: &[[i32; 3]]) {
        let radius = RIG_RADIUS * sizes.per_metre;
        let reach = radius as i32;
        let square = (-reach..=reach).flat_map(|x| (-reach..=reach).map(move |y| [x, y]));
        let disc = Vec::from_iter(square.filter(|&[x, y]| f64::from(x).hypot(y.into()) <= radius));
        let is_on_ground = |&[x, y, z]: &[i32; 3]| {
            let level = ground.at(sizes.square_of([x, y]));
            level.is_none_or(|level| f64::from(z - level.height) <= seeds::MOST_CLEARANCE * sizes.per_metre)
        };
        let is_blocked = |cell: [i32; 2], lidar_height: i32| {
            let floor = ground.at(sizes.square_of(cell)).map_or(lidar_height, |level| level.height);
            let count = columns.occupied(cell).iter().filter(|z| sizes.in_the_way(floor).contains(z)).count();
            count as f64 >= LATER_OBSTACLE * sizes.per_metre
        };
        for (index, to) in path.iter().enumerate().filter(|(_, voxel)| is_on_ground(voxel)) {
            let from = path[index.saturating_sub(1)];
            let length = from[0].abs_diff(to[0]).max(from[1].abs_diff(to[1])) as i32;
            // Poses that are farther apart lie across a gap, and the way between them is not known.
            let steps = if f64::from(length) <= seeds::MOST_CLEARANCE * sizes.per_metre { length } else { 0 };
            for step in 0..=steps {
                let [x, y] = [0, 1].map(|axis| to[axis] + (from[axis] - to[axis]) * step / steps.max(1));
                let cells = disc.iter().map(|offset| [x + offset[0], y + offset[1]]);
                cells.filter(|&cell| !is_blocked(cell, to[2])).for_each(|cell| self.set(cell, FREE));
            }
        }
    }
}
