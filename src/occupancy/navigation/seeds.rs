//! Squares that are surely the ground of the wanted storey. All lengths here are in voxels.

use std::collections::BTreeMap;

use super::columns::Columns;
use super::ground::{SLOPE, Sizes, Square};
use super::options::{Area, GridOptions};

/// Positions that differ in height by more than this, and by more than a slope explains, are on different storeys, m.
const STOREY: f64 = 1.2;
/// The ground is at most this far below a LiDAR that travels on it, or below the height of a storey, m.
pub(super) const MOST_CLEARANCE: f64 = 3.0;
/// A LiDAR keeps its height above the ground to within this, m.
const SWAY: f64 = 0.3;
/// A floor has at least this share of the cells of the largest level surface.
const FLOOR_SHARE: f64 = 0.25;

/// The voxels that the LiDAR passed through over `area`, on the wanted storey.
pub(super) fn path_in(area: &Area, sizes: &Sizes, options: &GridOptions) -> Vec<[i32; 3]> {
    let is_inside = |[x, y, _]: &[i32; 3]| area[0].contains(x) && area[1].contains(y);
    let finite = options.path.iter().filter(|position| position.iter().all(|x| x.abs() < 1e7));
    let voxels = finite.map(|position| position.map(|x| (x * sizes.per_metre).floor() as i32));
    let mut voxels = Vec::from_iter(voxels.filter(is_inside));
    voxels.dedup();
    // A position must lie on one slope with those that were taken before it, which are kept one to a square.
    let mut taken = BTreeMap::new();
    let fits = |a: &[i32; 3], b: &[i32; 3]| {
        let distance = f64::from(a[0] - b[0]).hypot((a[1] - b[1]).into());
        f64::from(a[2].abs_diff(b[2])) <= STOREY * sizes.per_metre + SLOPE * distance
    };
    let mut order = voxels.clone();
    if let Some(storey) = options.storey {
        let above = |voxel: &[i32; 3]| f64::from(voxel[2]) / sizes.per_metre - storey;
        order.retain(|voxel| (-SWAY..MOST_CLEARANCE).contains(&above(voxel)));
        order.sort_by_key(|voxel| voxel[2]);
    }
    for voxel in order {
        let square = sizes.square_of([voxel[0], voxel[1]]);
        if !taken.contains_key(&square) && taken.values().all(|other| fits(&voxel, other)) {
            taken.insert(square, voxel);
        }
    }
    voxels
        .retain(|voxel| taken.get(&sizes.square_of([voxel[0], voxel[1]])).is_some_and(|it| fits(voxel, it)));
    voxels
}

/// The surface under the path, wherever it is as far below the LiDAR as usual.
pub(super) fn under_path(columns: &Columns, sizes: &Sizes, path: &[[i32; 3]]) -> Vec<(Square, i32)> {
    let mut found = Vec::new();
    for &[x, y, z] in path {
        let below = columns.surfaces([x, y], sizes.height).filter(|&height| height < z).last();
        found.extend(below.map(|height| (z - height, sizes.square_of([x, y]), height)));
    }
    found.sort_unstable();
    let Some(&(usual, ..)) = found.get(found.len() / 2) else { return Vec::new() };
    found.retain(|(clearance, ..)| f64::from(clearance.abs_diff(usual)) <= SWAY * sizes.per_metre);
    found.into_iter().map(|(_, square, height)| (square, height)).collect()
}

/// The lowest large level surface: of those just `below` a height, if there are any.
pub(super) fn lowest_floor(columns: &Columns, sizes: &Sizes, below: Option<f64>) -> Vec<(Square, i32)> {
    let [xs, ys] = columns.area.clone();
    let mut surfaces = Vec::new();
    for cell in ys.flat_map(|y| xs.clone().map(move |x| [x, y])) {
        surfaces.extend(columns.surfaces(cell, sizes.height).map(|height| (cell, height)));
    }
    // A ceiling was not seen from above.
    prefer(&mut surfaces, |&(cell, height)| columns.has_free(cell, height + 1..=height + sizes.square));
    if let Some(below) = below {
        let depth = |height: i32| below - f64::from(height) / sizes.per_metre;
        prefer(&mut surfaces, |&(_, height)| (-SWAY..MOST_CLEARANCE).contains(&depth(height)));
    }
    let mut counts = BTreeMap::<i32, u32>::new();
    surfaces.iter().for_each(|&(_, height)| *counts.entry(height).or_default() += 1);
    let least = FLOOR_SHARE * f64::from(counts.values().copied().max().unwrap_or(0));
    let floor = counts.into_iter().find(|&(_, count)| f64::from(count) >= least).map(|(height, _)| height);
    surfaces.retain(|&(_, height)| Some(height) == floor);
    surfaces.into_iter().map(|(cell, height)| (sizes.square_of(cell), height)).collect()
}

/// Keeps the items that are wanted, unless none is.
fn prefer<T>(items: &mut Vec<T>, is_wanted: impl Fn(&T) -> bool) {
    if items.iter().any(&is_wanted) {
        items.retain(is_wanted);
    }
}
