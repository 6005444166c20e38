use std::collections::BTreeSet;

use super::cells::Levels;
use super::selection::{Selection, tile_of};
use super::*;

fn cloud(seed: u64, centre: Vector3<f64>, size: [f64; 3], count: usize) -> Vec<Vector3<f64>> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..count).map(|_| centre + Vector3::from(size.map(|size| (rng.f64() - 0.5) * size))).collect()
}

fn in_millimetres(cloud: impl IntoIterator<Item = Vector3<f64>>) -> BTreeSet<[i64; 3]> {
    cloud.into_iter().map(|point| point.map(|x| (x * 1e3).round() as i64).into()).collect()
}

#[test]
fn the_map_is_the_first_point_of_each_leaf_in_the_selected_tiles() {
    let options =
        LocalMapOptions { local_map_radius: 8.0, tile_downsample_leaf: 1.25, ..LocalMapOptions::default() };
    let robot = Vector3::new(-40_000.0, 7.0, 0.0);
    let points: Vec<_> = cloud(1, robot, [40.0, 40.0, 4.0], 5000)
        .iter()
        .map(|point| point.map(|x| (x * 100.0).round() / 100.0 + 0.002))
        .collect();
    let mut map = TiledMap::new(options);
    map.add_new_keyframe(robot, &points);

    let (selection, mut leaves) = (Selection::around(robot, 5.0, 8.0), BTreeSet::new());
    let kept = points
        .into_iter()
        .filter(|point| selection.contains(tile_of(point, 5.0)) && leaves.insert(tile_of(point, 1.25)));
    assert_eq!(in_millimetres(map.get_map()), in_millimetres(kept));
}

#[test]
fn by_pose_a_cloud_comes_and_goes_with_its_keyframe() {
    let options = LocalMapOptions {
        local_map_radius: 10.0,
        tile_assignment: TileAssignment::Pose,
        tile_downsample_leaf: 0.0,
        ..LocalMapOptions::default()
    };
    let (mut map, far) = (TiledMap::new(options), Vector3::new(50.0, 0.0, 0.0));
    map.add_new_keyframe(Vector3::zeros(), &cloud(1, far, [1.0; 3], 100));
    assert_eq!(map.get_map().len(), 100);
    map.add_new_keyframe(far, &[]);
    assert_eq!(map.get_map().len(), 0);
}

#[test]
fn tiles_left_behind_are_kept_within_the_budget_and_the_oldest_go_first() {
    let options =
        LocalMapOptions { local_map_radius: 5.0, local_map_memory: 1, ..LocalMapOptions::default() };
    let place = |step: u64| Vector3::new(step as f64 * 20.0 + 2.5, 2.5, 2.5);
    let mut map = TiledMap::new(options);
    (0..100).for_each(|step| map.add_new_keyframe(place(step), &cloud(step, place(step), [4.0; 3], 500)));
    let mut is_kept = |step: u64| {
        map.add_new_keyframe(place(step), &[]);
        !map.get_map().is_empty()
    };
    let kept: Vec<u64> = (0..100).filter(|&step| is_kept(step)).collect();
    assert!((3..60).contains(&kept.len()) && kept[0] == 100 - kept.len() as u64, "{kept:?}");
}

#[test]
fn a_search_finds_the_plane_that_a_point_lies_above_at_any_tile_size() {
    for tile_size in [0.7, 2.0, 5.0, 23.0] {
        let options = LocalMapOptions { tile_size, tile_downsample_leaf: 0.05, ..LocalMapOptions::default() };
        let slope = nalgebra::Rotation3::from_euler_angles(0.3, -0.2, 0.0);
        let on_slope = |seed, height, size, count| {
            Vec::from_iter(
                cloud(seed, Vector3::z() * height, [size, size, 0.0], count).iter().map(|it| slope * it),
            )
        };
        let mut map = TiledMap::new(options);
        map.add_new_keyframe(Vector3::new(0.0, 0.0, 5.0), &on_slope(1, -1.0, 10.0, 20_000));
        let (normal, mut found) = ((slope * Vector3::z()).cast::<f32>(), 0);
        map.cells().search(&on_slope(2, -0.99, 8.0, 500), |_, cell, offset| {
            let error = (cell.normal * cell.normal.dot(&offset) - normal * 0.01).norm();
            found += usize::from(cell.is_plane() && error < 1e-4);
        });
        assert!(found > 450, "{tile_size} m tiles: {found}");
    }
}

#[test]
fn a_point_on_a_tiles_far_face_stays_in_its_last_cell() {
    let levels = Levels::for_tile(5.0);
    let address = levels.address(&Vector3::repeat(5.0));
    assert_eq!(Vec::from_iter((0..levels.count).map(|level| address.octant(level))), [7, 7, 7, 7, 0]);
}

#[test]
fn neighbours_are_those_of_a_linear_search_even_on_an_exact_plane() {
    let (points, count) =
        (cloud(1, Vector3::zeros(), [10.0, 10.0, 0.0], 3000), std::num::NonZero::new(5).unwrap());
    let neighbours = Neighbours::new(Vector3::x(), &points);
    for query in cloud(2, Vector3::zeros(), [12.0, 12.0, 1.0], 50) {
        let mut distances: Vec<f64> = points.iter().map(|point| (point - query).norm()).collect();
        distances.sort_by(f64::total_cmp);
        let found: Vec<f64> = neighbours.nearest(&query, count).map(|it| it.norm().into()).collect();
        approx::assert_abs_diff_eq!(found[..], distances[..5], epsilon = 1e-4);
    }
    assert_eq!(Neighbours::new(Vector3::x(), &[]).nearest(&Vector3::x(), count).count(), 0);
}

#[test]
fn a_tile_that_was_left_for_long_is_found_as_it_was() {
    let (mut map, home) = (TiledMap::new(LocalMapOptions::default()), Vector3::z() * 2.0);
    let floor = |seed, height, count| cloud(seed, Vector3::z() * height, [9.0, 9.0, 0.0], count);
    let planes_found = |map: &TiledMap| {
        let mut found = 0;
        map.cells().search(&floor(2, 0.31, 500), |_, cell, offset| {
            found += usize::from(cell.is_plane() && (cell.normal.dot(&offset).abs() - 0.01).abs() < 1e-4);
        });
        found
    };
    map.add_new_keyframe(home, &floor(1, 0.3, 20_000));
    let (points, planes) = (in_millimetres(map.get_map()), planes_found(&map));
    for step in 1..200 {
        map.add_new_keyframe(Vector3::x() * 1000.0 * f64::from(step), &[]);
    }
    map.add_new_keyframe(home, &[]);
    assert_eq!(in_millimetres(map.get_map()), points);
    assert!(planes > 450 && planes_found(&map) >= planes, "{planes} and {}", planes_found(&map));
}
