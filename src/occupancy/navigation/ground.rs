//! Follows the ground outwards from seeds, over squares of a few voxels. All lengths here are in voxels.
//!
//! A square takes a surface as its ground if a robot could get there from the square before. Otherwise it keeps that
//! square's height as a guess. Squares nearest to seen ground go first, so a ramp is preferred to a jump.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::RangeInclusive;

use super::columns::Columns;
use super::options::{Area, GridOptions, MARGIN};

/// A square's edge, m. It bridges the gaps between a LiDAR's rings.
const SQUARE: f64 = 0.4;
/// Ground that is not seen may rise or fall by this share of the distance...
pub(super) const SLOPE: f64 = 0.25;
/// ...but a surface that is more than this higher is never taken for it, m.
const MOST_UNSEEN_RISE: f64 = 1.0;
/// A voxel is part of a wall if there is another within this height above a step, m.
const WALL_FOOT: f64 = 0.4;
/// A square is a floor if its ground was seen, and is clear, in this share of its cells.
const FLOOR_SHARE: f64 = 0.9;

/// A square's place: its cells' x and y over the edge.
pub(super) type Square = [i32; 2];

/// The robot and the squares, in voxels.
#[derive(Clone, Copy)]
pub(super) struct Sizes {
    pub per_metre: f64,
    pub step: i32,
    pub height: i32,
    pub square: i32,
}

impl Sizes {
    pub fn new(options: &GridOptions, resolution: f64) -> Self {
        // A length that is a whole number of voxels must not be rounded down.
        let voxels = |metres: f64| ((metres / resolution + 1e-6) as i32).max(1);
        let [step, height, square] = [options.step, options.robot_height, SQUARE].map(voxels);
        Self { per_metre: 1.0 / resolution, step, height: height.max(step + 1), square: square.min(MARGIN) }
    }

    pub fn square_of(&self, cell: [i32; 2]) -> Square {
        cell.map(|i| i.div_euclid(self.square))
    }

    pub fn cells_of(&self, square: Square) -> impl Iterator<Item = [i32; 2]> + use<> {
        let [xs, ys] = square.map(|i| i * self.square..(i + 1) * self.square);
        ys.flat_map(move |y| xs.clone().map(move |x| [x, y]))
    }

    pub fn squares_over(&self, area: &Area) -> Area {
        area.each_ref()
            .map(|cells| cells.start.div_euclid(self.square)..(cells.end - 1).div_euclid(self.square) + 1)
    }

    /// The heights at which something is in the way, over ground at `height`.
    pub fn in_the_way(&self, height: i32) -> RangeInclusive<i32> {
        height + self.step + 1..=height + self.height
    }

    /// How much the ground may differ across `gap` unseen squares.
    pub fn tolerance(&self, gap: i32) -> i32 {
        self.step + (SLOPE * f64::from(gap * self.square)) as i32
    }
}

/// What is known of the ground in one square.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Level {
    /// How many squares away ground was last seen; 0 if here.
    pub gap: i32,
    pub height: i32,
}

pub(super) struct Ground {
    squares: Area,
    levels: Vec<Option<Level>>,
    /// The heights of those squares whose ground was seen as a wide, clear surface, unlike a bush or a chair.
    floors: Vec<Option<i32>>,
}

impl Ground {
    pub fn follow(columns: &Columns, sizes: &Sizes, seeds: Vec<(Square, i32)>) -> Self {
        let squares = sizes.squares_over(&columns.area);
        let count = squares[0].len() * squares[1].len();
        let mut ground = Self { levels: vec![None; count], floors: vec![None; count], squares };
        // By the gap, and then by the way from a seed.
        let first = |(square, height)| Reverse((0, 0, height, square));
        let mut frontier = BinaryHeap::from_iter(seeds.into_iter().map(first));
        while let Some(Reverse((gap, way, height, square))) = frontier.pop() {
            let Some(index) = ground.open_index(square) else { continue };
            let level = Level { gap, height };
            ground.levels[index] = Some(level);
            ground.floors[index] = (gap == 0 && is_floor(columns, sizes, square, height)).then_some(height);
            for next in neighbours(square).into_iter().filter(|&next| ground.open_index(next).is_some()) {
                let (gap, height) =
                    surface_near(columns, sizes, next, level).map_or((gap + 1, height), |it| (0, it));
                frontier.push(Reverse((gap, way + 1, height, next)));
            }
        }
        ground
    }

    pub fn at(&self, square: Square) -> Option<Level> {
        self.levels[self.index(square)?]
    }

    /// The height of the highest floor within `reach` squares of `square`.
    pub fn floor_near(&self, [x, y]: Square, reach: i32) -> Option<i32> {
        let around = (-reach..=reach).flat_map(|dy| (-reach..=reach).map(move |dx| [x + dx, y + dy]));
        around.filter_map(|square| self.floors[self.index(square)?]).max()
    }

    /// Whether seen ground rises beside `square` as a ledge does, or through it as stairs do.
    pub fn is_too_steep(&self, square: Square, sizes: &Sizes) -> bool {
        neighbours([0, 0]).into_iter().any(|way| {
            let height = |steps: i32| {
                let level = self.at([square[0] + way[0] * steps, square[1] + way[1] * steps]);
                level.filter(|level| level.gap == 0).map(|level| level.height)
            };
            let (Some(before), Some(here), Some(next), Some(beyond)) =
                (height(-1), height(0), height(1), height(2))
            else {
                return false;
            };
            let is_ledge =
                next - here > sizes.tolerance(1) && (beyond - next).abs().max((here - before).abs()) <= 1;
            let is_stairs =
                before < here && here < next && next < beyond && beyond - before > sizes.tolerance(4);
            is_ledge || is_stairs
        })
    }

    fn open_index(&self, square: Square) -> Option<usize> {
        self.index(square).filter(|&index| self.levels[index].is_none())
    }

    fn index(&self, [x, y]: Square) -> Option<usize> {
        let [xs, ys] = &self.squares;
        (xs.contains(&x) && ys.contains(&y))
            .then(|| (y - ys.start) as usize * xs.len() + (x - xs.start) as usize)
    }
}

fn neighbours([x, y]: Square) -> [Square; 4] {
    [[x - 1, y], [x + 1, y], [x, y - 1], [x, y + 1]]
}

/// Whether nearly all cells of `square` have a surface at `height`, with nothing in the way above it.
fn is_floor(columns: &Columns, sizes: &Sizes, square: Square, height: i32) -> bool {
    let is_clear = |&cell: &[i32; 2]| {
        let occupied = columns.occupied(cell);
        occupied.iter().any(|z| (z - height).abs() <= 1)
            && !occupied.iter().any(|z| sizes.in_the_way(height).contains(z))
    };
    sizes.cells_of(square).filter(is_clear).count() as f64 >= FLOOR_SHARE * f64::from(sizes.square.pow(2))
}

/// The height of the lowest voxels in `square` that can be reached from `before`.
fn surface_near(columns: &Columns, sizes: &Sizes, square: Square, before: Level) -> Option<i32> {
    let fall = sizes.tolerance(before.gap);
    let rise = fall.min(sizes.step.max((MOST_UNSEEN_RISE * sizes.per_metre) as i32));
    let mut heights = Vec::new();
    for cell in sizes.cells_of(square) {
        let is_near = |height: &i32| (-fall..=rise).contains(&(height - before.height));
        // A table has free space under it, and the ground has none.
        let is_solid = |height: &i32| !columns.has_free(cell, before.height + 1..height - 1);
        // Where the floor before a wall was not seen, the wall's lowest voxel is not the ground.
        let is_no_wall = |&height: &i32| {
            let above =
                height + sizes.step + 1..=height + sizes.step + (WALL_FOOT * sizes.per_metre).round() as i32;
            !columns.occupied(cell).iter().any(|z| above.contains(z))
        };
        heights
            .extend(columns.occupied(cell).iter().copied().find(is_near).filter(is_solid).filter(is_no_wall));
    }
    heights.sort_unstable();
    heights.get(heights.len().checked_sub(1)? / 4).copied()
}
