//! What `tilio run` promises of its map, on simulated scans at their true poses.

use tilio::WorldCloud;
use tilio::occupancy::Region;

use super::registered::cloud;
use super::sim::{Motion, Scene, Sim};
use super::*;

/// Moves along x at `height`, and stops for good after `seconds`.
fn rover(scene: Scene, height: f64, speed: f64, seconds: f64) -> Sim {
    Sim::new(scene, Motion::new(move |t| ([speed * t.min(seconds), 0.0, height], [0.0; 3])))
}

fn lidar_map() -> MemoryMap {
    MemoryMap::new(MapOptions::lidar()).unwrap()
}

fn occupied_in(map: &MemoryMap, min: [f64; 3], max: [f64; 3], probability: f64) -> usize {
    centres(map, Selection::all().within(Region { min, max }).above(probability)).len()
}

#[test]
fn a_thing_is_occupied_within_10_scans_of_coming_and_cleared_within_30_of_leaving() {
    let mut room = Scene::default();
    room.add_box([8.0, 0.0, 0.0], [1.0, 20.0, 4.0], 0.0);
    let mut visited = room.clone();
    visited.add_box([6.55, 0.0, 0.0], [0.4, 0.6, 1.8], 0.0);
    let [mut empty, mut taken] = [room, visited].map(|scene| rover(scene, 1.0, 0.0, 0.0));
    (empty.lidar.range_noise, taken.lidar.range_noise) = (0.0, 0.0);
    let (empty, taken, map) = (cloud(&empty, 0), cloud(&taken, 0), lidar_map());
    let after = |scans: usize, cloud: &WorldCloud, probability: f64| {
        (0..scans).for_each(|_| map.insert_cloud(cloud).unwrap());
        occupied_in(&map, [6.0, -1.0, 0.2], [7.0, 1.0, 3.0], probability)
    };
    // The second visit meets records that are as free, and as old, as they can be.
    for _ in 0..2 {
        assert_eq!(after(30, &empty, 0.5), 0);
        let soon = after(10, &taken, 0.7);
        assert!(soon >= 20 && soon == after(30, &taken, 0.0));
        assert_eq!(after(30, &empty, 0.5), 0);
    }
}

#[test]
fn a_passing_car_leaves_no_trail() {
    let mut scene = Scene::road(10.0, 1);
    scene.add_mover([12.0, 2.5, 0.0], [4.0, 1.8, 1.5], [-12.0, 0.0, 0.0]);
    let (sim, map) = (rover(scene, 1.7, 1.5, 60.0), lidar_map());
    let in_lane = |map: &MemoryMap| occupied_in(map, [-5.0, 1.4, 0.25], [15.0, 3.6, 2.0], 0.7);
    let counts = Vec::from_iter((0..60).map(|index| {
        map.insert_cloud(&cloud(&sim, index)).unwrap();
        in_lane(&map)
    }));
    assert!(counts[59] * 20 < *counts.iter().max().unwrap(), "{counts:?}");
}

#[test]
fn the_ground_and_a_thin_pole_outlast_grazing_rays() {
    let mut scene = Scene::default();
    scene.add_pole([6.05, 2.05], 0.025, 3.0);
    let (sim, map) = (rover(scene, 0.5, 0.6, 3.0), lidar_map());
    let mapped = |scans: std::ops::Range<usize>| {
        scans.for_each(|index| map.insert_cloud(&cloud(&sim, index)).unwrap());
        let pole = occupied_in(&map, [5.9, 1.9, 0.2], [6.2, 2.2, 3.0], 0.7);
        (occupied_in(&map, [-30.0, -30.0, -1.0], [30.0, 30.0, 0.1], 0.7), pole)
    };
    let (ground, pole) = mapped(0..30);
    // At rest the same rays skim the same voxels again and again, and none hits them.
    let (ground_left, _) = mapped(30..70);
    assert!(ground > 2000 && ground_left * 100 >= ground * 98, "{ground_left} of {ground}");
    assert!(pole >= 8, "{pole}");
}

#[test]
fn the_intensity_scale_does_not_matter_and_dim_returns_are_hits() {
    let sim = Sim::new(Scene::hall(1), Motion::hand_held(1.0));
    let clouds = [0, 1].map(|index| cloud(&sim, index));
    let mapped = |scale: Option<f32>| {
        let map = lidar_map();
        for mut cloud in clouds.clone() {
            cloud.intensities = cloud.intensities.iter().filter_map(|value| Some(value * scale?)).collect();
            map.insert_cloud(&cloud).unwrap();
            assert!(map.voxels(&cloud.points).unwrap().iter().all(|state| state.is_above(0.5)));
        }
        centres(&map, Selection::all().above(0.7))
    };
    let expected = mapped(Some(1.0));
    assert!(expected.len() > 500);
    [Some(1.0 / 255.0), Some(257.0), Some(0.0), None]
        .into_iter()
        .for_each(|scale| assert_eq!(mapped(scale), expected));
}

#[test]
fn any_cache_size_gives_the_same_files() {
    let sim = Sim::new(Scene::hall(2), Motion::hand_held(1.5));
    let clouds = [0, 4, 8, 9].map(|index| cloud(&sim, index));
    for free_space in MODES {
        let files = [Some(2), None].map(|cache_size| {
            let (folder, mut options) = (tempfile::tempdir().unwrap(), MapOptions::lidar());
            (options.cache_size, options.free_space, options.resolution) = (cache_size, free_space, 0.3);
            let map = DiskMap::open(&folder, options).unwrap();
            clouds.iter().for_each(|cloud| map.insert_cloud(cloud).unwrap());
            assert_eq!(map.take_saved().is_empty(), cache_size.is_none(), "only a small cache evicts");
            map.flush().unwrap();
            contents(folder.path())
        });
        assert!(files[0].len() > 20 && files[0] == files[1]);
    }
}

#[test]
fn scans_give_the_same_files_in_a_batch_as_one_by_one() {
    let mut sim = Sim::new(Scene::hall(2), Motion::hand_held(2.5));
    // It enters air that no ray needs to reach any more.
    sim.scene.add_mover([3.0, 4.0, 0.0], [0.6, 0.6, 1.8], [2.0, -3.0, 0.0]);
    (sim.lidar.beams, sim.lidar.elevation) = (48, (-45.0, 45.0));
    let clouds = Vec::from_iter((0..18).map(|index| cloud(&sim, index)));
    let files = [1, 6].map(|batch| {
        let (folder, mut options) = (tempfile::tempdir().unwrap(), MapOptions::lidar());
        options.max_range = 8.0;
        let map = DiskMap::open(&folder, options).unwrap();
        clouds.chunks(batch).for_each(|clouds| map.insert_clouds(clouds).unwrap());
        map.flush().unwrap();
        contents(folder.path())
    });
    assert!(files[0].len() > 6 && files[0] == files[1]);
}
