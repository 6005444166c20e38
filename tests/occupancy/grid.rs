//! The grid that follows the ground, on scenes that are built voxel by voxel.

use tilio::occupancy::{GridOptions, NavigationGrid};

use super::*;

const FREE: i8 = NavigationGrid::FREE;
const OCCUPIED: i8 = NavigationGrid::OCCUPIED;

/// A strip 4 m wide from x = 0 to `length`, with surfaces at the `heights` of each x.
fn strip(length: usize, heights: impl Fn(f64) -> Vec<f64>) -> MemoryMap {
    with_strip(empty_map(), length, heights)
}

fn empty_map() -> MemoryMap {
    MemoryMap::new(options(0.1, 10.0, FreeSpace::Compact)).unwrap()
}

fn with_strip(map: MemoryMap, length: usize, heights: impl Fn(f64) -> Vec<f64>) -> MemoryMap {
    let mut points = Vec::new();
    for x in (0..10 * length).map(|i| 0.1 * i as f64 + 0.05) {
        for z in heights(x) {
            points.extend((0..40).map(|i| [x, 0.1 * f64::from(i) + 0.05, z + 0.01]));
        }
    }
    hit(&map, &points);
    map
}

/// Along y = 1, with the LiDAR at the `height` of each x.
fn driven(metres: usize, height: impl Fn(f64) -> f64) -> GridOptions {
    let mut options = GridOptions::default();
    options.path = (0..5 * metres).map(|i| 0.2 * i as f64 + 0.1).map(|x| [x, 1.0, height(x)]).collect();
    options
}

fn cell(grid: &NavigationGrid, x: f64, y: f64) -> i8 {
    let [column, row] = [x - grid.origin[0], y - grid.origin[1]].map(|it| (it / grid.resolution) as usize);
    grid.cells[row * grid.width + column]
}

/// The cells at these x, along y = 3.
fn cells<const N: usize>(map: &MemoryMap, options: &GridOptions, xs: [f64; N]) -> [i8; N] {
    let grid = map.navigation_grid(&Selection::all(), options).unwrap();
    xs.map(|x| cell(&grid, x + 0.01, 3.0))
}

#[test]
fn a_long_slope_is_free_and_a_box_on_it_is_not_with_or_without_a_path() {
    let map =
        strip(120, |x| [0.15 * x].into_iter().chain((100.0..101.0).contains(&x).then_some(15.6)).collect());
    for options in [driven(120, |x| 0.15 * x + 1.0), GridOptions::default()] {
        let grid = map.navigation_grid(&Selection::all(), &options).unwrap();
        assert!((0..990).all(|i| cell(&grid, 0.1 * f64::from(i) + 0.05, 3.0) == FREE));
        assert_eq!([100.5, 110.0].map(|x| cell(&grid, x, 3.0)), [OCCUPIED, FREE]);
        assert!(grid.width < 1210 && grid.height() == 40, "it is cropped");
    }
}

#[test]
fn kerbs_and_overhangs_depend_on_the_robot() {
    let map = strip(12, |x| match x {
        4.0..5.0 => vec![0.0, 1.5],
        8.2.. => vec![0.2],
        _ => vec![0.0],
    });
    let mut options = driven(3, |_| 1.0);
    assert_eq!(cells(&map, &options, [4.5, 8.3, 10.0]), [OCCUPIED, FREE, FREE]);
    (options.robot_height, options.step) = (1.2, 0.1);
    assert_eq!(cells(&map, &options, [4.5, 8.3]), [FREE, OCCUPIED]);
}

#[test]
fn stairs_and_a_drop_are_in_the_way() {
    let stairs = strip(10, |x| vec![0.17 * ((x - 4.0) / 0.28).clamp(0.0, 12.0).floor()]);
    let grid = stairs.navigation_grid(&Selection::all(), &driven(3, |_| 1.0)).unwrap();
    assert!((42..60).any(|i| cell(&grid, 0.1 * f64::from(i), 3.0) == OCCUPIED));

    let dock = strip(10, |x| vec![if x < 6.0 { 0.0 } else { -1.2 }]);
    let air =
        Vec::from_iter(cube(0, 10).flat_map(|[x, y, z]| [0, 1, 2, 3].map(|i| [60 + x, 10 * i + y, -z])));
    let air = Vec::from_iter(air.into_iter().map(|voxel| centre(voxel, 0.1)));
    dock.update(&air, &vec![0.0; air.len()], &vec![false; air.len()]).unwrap();
    assert_eq!(cells(&dock, &driven(3, |_| 1.0), [5.5, 6.2]), [FREE, OCCUPIED]);
}

#[test]
fn a_storey_is_the_first_on_the_path_unless_another_is_chosen() {
    let map = strip(10, |x| match x {
        2.0..3.0 => vec![0.0, 0.8, 3.0],
        6.0..7.0 => vec![0.0, 3.0, 3.8],
        _ => vec![0.0, 3.0],
    });
    let mut options = driven(10, |_| 4.0);
    options.path.extend(driven(10, |_| 1.0).path);
    assert_eq!(cells(&map, &options, [2.5, 6.5]), [FREE, OCCUPIED]);
    options.storey = Some(0.5);
    assert_eq!(cells(&map, &options, [2.5, 6.5]), [OCCUPIED, FREE]);
    options.path.clear();
    options.storey = Some(3.5);
    assert_eq!(cells(&map, &options, [2.5, 6.5]), [FREE, OCCUPIED]);
}

#[test]
fn where_the_rig_went_is_free_unless_a_door_has_closed_there() {
    let cells_with = |thing: Vec<f64>| {
        let map = strip(10, |x| if (5.0..5.2).contains(&x) { thing.clone() } else { vec![0.0] });
        let grid = map.navigation_grid(&Selection::all(), &driven(10, |_| 1.0)).unwrap();
        [1.0, 3.0].map(|y| cell(&grid, 5.05, y))
    };
    assert_eq!(cells_with(vec![0.0, 1.0]), [FREE, OCCUPIED]);
    assert_eq!(cells_with((0..20).map(|z| 0.1 * f64::from(z)).collect()), [OCCUPIED, OCCUPIED]);
}

/// The cells at x = 5.9, 6.1 and 6.5. A LiDAR 1.2 m up at x = 3.5 sees level ground up to x = 6, and then `beyond`.
fn seen_from_before(beyond: impl Fn(f64) -> Option<f64>) -> [i8; 3] {
    let height = |x: f64| if x < 6.0 { Some(0.0) } else { beyond(x) };
    let map = empty_map();
    let far = (0..120).map(|i| 0.1 * f64::from(i) + 0.05).filter(|&x| x > 6.0);
    let ends = Vec::from_iter(far.filter_map(|x| Some((x, height(x)? + 0.01))).chain([(12.0, 0.5)]));
    for y in (0..40).map(|i| 0.1 * f64::from(i) + 0.05) {
        let points = Vec::from_iter(ends.iter().map(|&(x, z)| [x, y, z]));
        map.insert_scan([3.5, y, 1.2], &points, &vec![255.0; points.len()]).unwrap();
    }
    let map = with_strip(map, 12, |x| height(x).into_iter().collect());
    cells(&map, &driven(3, |_| 1.2), [5.9, 6.1, 6.5])
}

#[test]
fn unseen_ground_is_free_between_two_rings_but_not_behind_a_ledge_or_on_water() {
    assert_eq!(seen_from_before(|x| (x > 6.8).then_some(0.0)), [FREE; 3]);
    assert_eq!(seen_from_before(|x| (x > 6.8).then_some(-0.4)), [FREE, NavigationGrid::UNKNOWN, OCCUPIED]);
    assert_eq!(seen_from_before(|x| (x > 9.0).then_some(0.0))[1..], [NavigationGrid::UNKNOWN; 2]);
}
