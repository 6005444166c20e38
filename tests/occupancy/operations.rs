//! The update rule's reference values, and what each operation does beyond its effect on voxels.

use approx::assert_abs_diff_eq;
use tilio::occupancy::{Backend, MapError, Region, Tile, VoxelState};

use super::*;

/// One in each of the tiles (0, 0, 0), (1, 0, 0) and (2, 0, 0).
const POINTS: [[f64; 3]; 3] = [[1.0; 3], [11.0, 1.0, 1.0], [21.0, 1.0, 1.0]];

fn with_cache(folder: &Path, tiles: usize) -> DiskMap {
    let mut options = MapOptions::default();
    options.cache_size = Some(tiles);
    DiskMap::open(folder, options).unwrap()
}

fn log_odds_after(map: &dyn OccupancyMap, intensity: f64) -> f64 {
    map.update(&POINTS[..1], &[intensity], &[true]).unwrap();
    let VoxelState::Observed { log_odds, .. } = map.voxel(POINTS[0]).unwrap() else { panic!("no record") };
    log_odds
}

#[test]
fn the_rule_gives_its_reference_values() {
    let sequences: [&[(f64, f64)]; 3] = [
        &[(255.0, 1.793740887695), (255.0, 3.424414421963), (0.0, 2.564020554220), (0.0, 1.640744522635)],
        &[(145.0, 1.75), (36.0, 3.301505993957), (35.0, 2.427187530650)],
        &[(0.0, -3.0), (255.0, -2.953598330262), (255.0, -2.909143404358)],
    ];
    for sequence in sequences {
        let map = in_memory();
        for &(intensity, expected) in sequence {
            assert_abs_diff_eq!(log_odds_after(&map, intensity), expected, epsilon = 1e-11);
        }
    }
}

#[test]
fn settings_take_effect_and_bad_ones_change_nothing() {
    let map = in_memory();
    map.set_log_odds(4.0, -1.0).unwrap();
    map.set_intensity_range(100.0, 200.0).unwrap();
    map.set_adaptive(false, 0.5, 0.3).unwrap();
    map.set_occupied_threshold(0.9).unwrap();
    let options = map.options();
    assert!(map.set_log_odds(f64::NAN, -1.0).is_err() && map.set_intensity_range(5.0, 5.0).is_err());
    assert!(map.set_adaptive(true, 0.0, 0.3).is_err() && map.set_occupied_threshold(1.5).is_err());
    assert_eq!((map.options(), options.occupied_threshold), (options, 0.9));
    assert_eq!(log_odds_after(&map, 99.0), -1.0);
    assert_abs_diff_eq!(log_odds_after(&map, 150.0), -1.0 + 2.0 / 1.1, epsilon = 1e-12);
}

#[test]
fn sizes_out_of_range_are_refused_by_name() {
    for (resolution, tile_size, name) in [
        (0.0, 10.0, "resolution"),
        (0.1, 0.05, "tile_size"),
        (0.1, 1e6, "tile_size"),
        (0.001, 1.0, "max_range"),
    ] {
        let error = MemoryMap::new(options(resolution, tile_size, FreeSpace::Exact)).unwrap_err();
        assert!(error.to_string().contains(name), "{error}");
    }
}

#[test]
fn each_back_end_says_what_it_is() {
    let folder = tempfile::tempdir().unwrap();
    let (memory, disk) = (in_memory(), with_cache(folder.path(), 1));
    assert_eq!((memory.backend(), memory.is_persistent()), (Backend::Memory, false));
    assert_eq!((disk.backend(), disk.is_persistent()), (Backend::Disk, true));
    assert_eq!(
        [[5.0, 15.0, -3.0], [-5.0, 0.0, 25.0]].map(|point| disk.tile_at(point)),
        [[0, 1, -1], [-1, 0, 2]]
    );
    assert_eq!(disk.tile_folder([0, 1, -1]), Some(folder.path().join("tile_0_1_-1")));
    hit(&memory, &POINTS);
    assert_eq!(
        (memory.tile_folder([0; 3]), memory.flush().unwrap(), memory.disk_usage().unwrap()),
        (None, vec![], 0)
    );
}

#[test]
fn eviction_and_flushing_save_dirty_tiles_and_report_them() {
    let folder = tempfile::tempdir().unwrap();
    let map = with_cache(folder.path(), 2);
    hit(&map, &POINTS);
    assert_eq!((map.cached_tile_count(), map.tile_count()), (2, 3));
    assert_eq!((centres(&map, Selection::cached()).len(), centres(&map, Selection::all()).len()), (2, 3));
    assert_eq!(map.take_saved(), [[0, 0, 0]]);
    assert!(map.flush_tile([2, 0, 0]).unwrap() && !map.flush_tile([2, 0, 0]).unwrap());
    assert_eq!(map.flush().unwrap(), [[1, 0, 0]]);
    assert_eq!(map.take_saved(), [[1, 0, 0], [2, 0, 0]]);
    assert!(map.take_saved().is_empty() && map.flush().unwrap().is_empty());
    assert_eq!(
        map.disk_usage().unwrap(),
        contents(folder.path()).values().map(|file| file.len() as u64).sum::<u64>()
    );
}

#[test]
fn a_query_creates_no_tile_and_reads_only_those_that_it_meets() {
    let folder = saved_map(&POINTS);
    fs::write(folder.path().join("tile_1_0_0/octree.bt"), "broken").unwrap();
    let (map, first) = (with_cache(folder.path(), 16), Region { min: [-50.0; 3], max: [10.0; 3] });
    assert_eq!(map.voxel([-5.0; 3]).unwrap(), VoxelState::Unknown);
    assert_eq!(centres(&map, Selection::all().within(first)).len(), 1);
    assert_eq!((map.cached_tile_count(), map.memory_usage(), map.node_count()), (0, 0, 0));
    map.preload(first).unwrap();
    assert_eq!((map.cached_tile_count(), map.tile_count(), map.node_count()), (1, 3, 17));
    assert!(map.memory_usage() > 0 && map.flush().unwrap().is_empty());
    assert_eq!(
        Vec::from_iter(map.occupied_voxels(&Selection::all()).map(|voxel| voxel.is_ok())),
        [true, false, true]
    );
}

#[test]
fn a_reader_follows_a_writer_by_reloading() {
    let folder = saved_map(&POINTS[..1]);
    let (writer, reader) = (with_cache(folder.path(), 16), DiskMap::open_read_only(&folder).unwrap());
    let before = reader.voxels(&POINTS).unwrap();
    hit(&writer, &POINTS);
    let saved = writer.flush().unwrap();
    assert_eq!(reader.voxels(&POINTS).unwrap(), before);
    reader.reload(&saved).unwrap();
    assert_eq!(reader.voxels(&POINTS).unwrap(), writer.voxels(&POINTS).unwrap());
    assert!(matches!(reader.update(&POINTS[..1], &[0.0], &[false]), Err(MapError::ReadOnly(_))));
    assert!(matches!(reader.clear(), Err(MapError::ReadOnly(_))));
}

#[test]
fn threads_share_a_disk_map() {
    let folder = tempfile::tempdir().unwrap();
    let map = with_cache(folder.path(), 2);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..5).for_each(|_| hit(&map, &POINTS)));
        }
    });
    assert!(
        map.voxels(&POINTS)
            .unwrap()
            .iter()
            .all(|state| matches!(state, VoxelState::Observed { count: 20, .. }))
    );
}

#[test]
fn pruning_merges_like_nodes_and_keeps_their_records() {
    let (map, points) = (in_memory(), Vec::from_iter(cube(0, 4).map(|voxel| centre(voxel, 0.05))));
    hit(&map, &points);
    let states = map.voxels(&points).unwrap();
    assert_eq!((map.node_count(), map.prune(), map.node_count(), map.prune()), (15 + 8 + 64, 8 + 64, 15, 0));
    assert_eq!(map.voxels(&points).unwrap(), states);
}

#[test]
fn one_tile_works_on_its_own() {
    let (folder, options) = (tempfile::tempdir().unwrap(), MapOptions::default());
    let mut tile = Tile::new([1, 0, 0], &options).unwrap();
    assert_eq!(tile.bounds(), Region { min: [10.0, 0.0, 0.0], max: [20.0, 10.0, 10.0] });
    assert_eq!(POINTS.map(|point| tile.contains(point)), [false, true, false]);
    assert!(!tile.update(POINTS[0], 255.0, true, &options.iwlo) && !tile.is_dirty());
    assert_eq!(tile.update_batch(&POINTS, &[255.0; 3], &[true; 3], &options.iwlo).unwrap(), 1);
    assert!(tile.update([15.0, 5.0, 5.0], 255.0, false, &options.iwlo) && tile.is_dirty());
    tile.save(&folder).unwrap();
    assert!(!tile.is_dirty());

    let mut tile = Tile::load(&folder, tile.index(), &options).unwrap();
    assert_eq!((tile.voxel_count(), tile.any_occupied(0.85), tile.any_occupied(0.86)), (2, true, false));
    let [voxel] = tile.occupied_voxels(0.5)[..] else { panic!("not one voxel") };
    assert_eq!(voxel.centre, centre([220, 20, 20], 0.05));
    assert_abs_diff_eq!(voxel.probability, 0.857385, epsilon = 1e-6);
    let memory = tile.memory_usage();
    tile.clear();
    assert!(tile.is_dirty() && tile.voxel_count() == 0 && tile.memory_usage() < memory);
    assert!(Tile::new([i32::MAX; 3], &options).is_err());
}
