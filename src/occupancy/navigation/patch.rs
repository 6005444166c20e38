//! The cells of one patch of a grid.

use std::collections::BTreeMap;

use super::columns::Columns;
use super::ground::{Ground, Level, Sizes, Square};
use super::{Area, GridOptions, MARGIN, NavigationGrid, seeds};
use crate::occupancy::cache::TileCache;
use crate::occupancy::error::MapError;
use crate::occupancy::grid::{Span, TileIndex};
use crate::occupancy::query::Selection;

const UNKNOWN: i8 = NavigationGrid::UNKNOWN;
const FREE: i8 = NavigationGrid::FREE;
const OCCUPIED: i8 = NavigationGrid::OCCUPIED;
/// The rig has shown that this much is free to each side of its path, m.
const RIG_RADIUS: f64 = 0.28;
/// Unseen ground is taken on trust this many squares from seen ground.
const MOST_GAP: i32 = 2;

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
    patch.clear_path(&sizes, &ground, &path);
    Ok(patch.cells)
}

/// Of the position that is nearest to the middle of `area`, m.
fn nearest_height(path: &[[f64; 3]], area: &Area, sizes: &Sizes) -> Option<f64> {
    let [x, y] = area.each_ref().map(|cells| f64::from(cells.start.midpoint(cells.end)) / sizes.per_metre);
    let distance = |position: &&[f64; 3]| (position[0] - x).hypot(position[1] - y);
    path.iter().min_by(|a, b| distance(a).total_cmp(&distance(b))).map(|position| position[2])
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
        let in_the_way = height + sizes.step + 1..=height + sizes.height;
        let is_at_edge = ground.is_too_steep(square, sizes);
        // Rays have passed under where the ground should be.
        let lowest = height - sizes.tolerance(gap) - 1;
        let is_over_drop = |cell| (1..=MOST_GAP).contains(&gap) && columns.has_free(cell, lowest - 1..lowest);
        let is_seen = |cell| {
            columns.occupied(cell).iter().any(|z| (z - height).abs() <= sizes.step)
                || columns.has_free(cell, height + 1..=height + sizes.height / 2)
        };
        for cell in sizes.cells_of(square) {
            if is_at_edge
                || columns.occupied(cell).iter().any(|z| in_the_way.contains(z))
                || is_over_drop(cell)
            {
                self.set(cell, OCCUPIED);
            } else if gap <= MOST_GAP && is_seen(cell) {
                self.set(cell, FREE);
            }
        }
    }

    /// Where the rig flew, it has shown nothing about the ground.
    fn clear_path(&mut self, sizes: &Sizes, ground: &Ground, path: &[[i32; 3]]) {
        let radius = RIG_RADIUS * sizes.per_metre;
        let reach = radius as i32;
        let square = (-reach..=reach).flat_map(|x| (-reach..=reach).map(move |y| [x, y]));
        let disc = Vec::from_iter(square.filter(|&[x, y]| f64::from(x).hypot(y.into()) <= radius));
        let is_on_ground = |&[x, y, z]: &[i32; 3]| {
            let level = ground.at(sizes.square_of([x, y]));
            level.is_none_or(|level| f64::from(z - level.height) <= seeds::MOST_CLEARANCE * sizes.per_metre)
        };
        for (index, to) in path.iter().enumerate().filter(|(_, voxel)| is_on_ground(voxel)) {
            let from = path[index.saturating_sub(1)];
            let length = from[0].abs_diff(to[0]).max(from[1].abs_diff(to[1])) as i32;
            // Poses that are farther apart lie across a gap, and the way between them is not known.
            let steps = if f64::from(length) <= seeds::MOST_CLEARANCE * sizes.per_metre { length } else { 0 };
            for step in 0..=steps {
                let [x, y] = [0, 1].map(|axis| to[axis] + (from[axis] - to[axis]) * step / steps.max(1));
                disc.iter().for_each(|offset| self.set([x + offset[0], y + offset[1]], FREE));
            }
        }
    }
}
