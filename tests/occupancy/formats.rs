//! The bytes on disk: ours, other programs', and those of an earlier version.

use std::collections::BTreeSet;
use std::process::Command;

use tilio::occupancy::{Octree, VoxelState};

use super::*;

type Voxels = BTreeSet<[i32; 3]>;

/// The payload of a pruned tree, built from the top by looking at every voxel.
pub fn plain_tree(occupied: &Voxels, free: &Voxels) -> Vec<u8> {
    fn node(voxels: &[([i32; 3], u16)], level: u32, bytes: &mut Vec<u8>) {
        let (mut word, mut inner) = (0, Vec::new());
        for child in 0..8 {
            let is_in = |voxel: [i32; 3]| (0..3).all(|i| (voxel[i] + 32768) >> level & 1 == child >> i & 1);
            let own = Vec::from_iter(voxels.iter().copied().filter(|(voxel, _)| is_in(*voxel)));
            let Some(&(_, code)) = own.first() else { continue };
            let is_leaf = own.len() as u64 == 1 << (3 * level) && own.iter().all(|voxel| voxel.1 == code);
            word |= if is_leaf { code } else { 3 } << (2 * child);
            inner.extend((!is_leaf).then_some(own));
        }
        bytes.extend(word.to_le_bytes());
        inner.iter().for_each(|own| node(own, level - 1, bytes));
    }
    let voxels =
        Vec::from_iter(free.iter().map(|&voxel| (voxel, 1)).chain(occupied.iter().map(|&voxel| (voxel, 2))));
    let mut bytes = Vec::new();
    if !voxels.is_empty() {
        node(&voxels, 15, &mut bytes);
    }
    bytes
}

pub fn tree_file(size: usize, payload: &[u8]) -> Vec<u8> {
    [format!("# Octomap OcTree binary file\nid OcTree\nsize {size}\nres 0.05\ndata\n").as_bytes(), payload]
        .concat()
}

pub fn records_file(entries: &[([u16; 3], f64, i32)]) -> Vec<u8> {
    let mut bytes =
        [b"OLWI".as_slice(), &1_u32.to_le_bytes(), &(entries.len() as u64).to_le_bytes()].concat();
    for (key, log_odds, count) in entries {
        bytes.extend(
            [key.map(u16::to_le_bytes).as_flattened(), &log_odds.to_le_bytes(), &count.to_le_bytes()]
                .concat(),
        );
    }
    bytes
}

#[test]
fn one_voxel_gives_the_documented_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let map = DiskMap::open(&folder, MapOptions::default()).unwrap();
    let empty = map.octomap_message(&Selection::all()).unwrap();
    assert_eq!((empty.node_count(), empty.payload(), Octree::ID), (0, &[][..], "OcTree"));
    map.update(&[[0.01; 3], [-1.0, 25.0, 1.0]], &[145.0; 2], &[true, false]).unwrap();
    map.flush().unwrap();

    let (files, payload) = (contents(folder.path()), [&[0, 0xc0][..], &[3, 0].repeat(14), &[2, 0]].concat());
    assert_eq!(files[Path::new("tile_0_0_0/octree.bt")], tree_file(17, &payload));
    assert_eq!(files[Path::new("tile_0_0_0/iwlo_meta.bin")], records_file(&[([32768; 3], 1.75, 1)]));
    let metadata: serde_json::Value = serde_json::from_slice(&files[Path::new("metadata.json")]).unwrap();
    let bounds = serde_json::json!({"min": [-1, 0, 0], "max": [0, 2, 0]});
    assert_eq!(
        metadata,
        serde_json::json!({"version": "1.0", "resolution": 0.05, "tile_size": 10.0, "bounds": bounds})
    );
    assert_eq!(files.len(), 5);
}

#[test]
fn solid_cubes_are_pruned_at_every_level_and_read_back() {
    let (folder, options) = (tempfile::tempdir().unwrap(), options(0.25, 50.0, FreeSpace::Compact));
    let occupied = Voxels::from_iter(cube(15, 33));
    let free = Voxels::from_iter(cube(0, 35).filter(|voxel| !occupied.contains(voxel)));
    let map = DiskMap::open(&folder, options).unwrap();
    let points = Vec::from_iter(cube(0, 35).map(|voxel| centre(voxel, 0.25)));
    let flags = Vec::from_iter(cube(0, 35).map(|voxel| occupied.contains(&voxel)));
    map.update(&points, &vec![255.0; points.len()], &flags).unwrap();
    let states = map.voxels(&points).unwrap();
    drop(map);
    let tree = Octree::read(folder.path().join("tile_0_0_0/octree.bt")).unwrap();
    assert_eq!(tree.payload(), plain_tree(&occupied, &free));
    assert_eq!((tree.occupied_count(), tree.free_count()), (occupied.len() as u64, free.len() as u64));
    assert!(DiskMap::open(&folder, options).unwrap().voxels(&points).unwrap() == states);
}

#[test]
fn keys_wrap_so_the_map_has_no_edge_and_entries_are_in_key_order() {
    let mut rng = fastrand::Rng::with_seed(5);
    // The first tile holds the voxels on both sides of the wrap from key 65535 to 0.
    for middle in [[1638.4, -1638.4, 1638.4], [655_005.0, 5_400_005.0, -95.0]] {
        let near =
            |step: [f64; 3]| centre(voxel_at(std::array::from_fn(|i| middle[i] + step[i]), 0.05), 0.05);
        let points = Vec::from_iter((0..2000).map(|_| near(random_point(&mut rng, 1.0))));
        let folder = saved_map(&points);
        let map = DiskMap::open_read_only(&folder).unwrap();
        let voxels =
            |points: &[[f64; 3]]| Voxels::from_iter(points.iter().map(|&point| voxel_at(point, 0.05)));
        assert_eq!(voxels(&centres(&map, Selection::all())), voxels(&points));
        map.verify_tile(map.tile_at(middle)).unwrap();

        let bytes = fs::read(map.tile_folder(map.tile_at(middle)).unwrap().join("iwlo_meta.bin")).unwrap();
        let keys = bytes[16..]
            .chunks(18)
            .map(|entry| [0, 2, 4].map(|i| i32::from(entry[i]) + 256 * i32::from(entry[i + 1])));
        let expected = voxels(&points).into_iter().map(|voxel| voxel.map(|i| (i + 32768).rem_euclid(65536)));
        assert!(keys.eq(Voxels::from_iter(expected)));
    }
}

#[test]
fn other_programs_maps_are_read() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, bytes: &[u8]| {
        fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        fs::write(folder.path().join(name), bytes).unwrap();
    };
    write(
        "metadata.json",
        br#"{"version": "1.0", "resolution": 0.05, "tile_size": 10, "made_by": "a sonar"}"#,
    );
    // Out of order, with a repeat, and with a voxel just over the tile's face.
    let entries =
        [([32770; 3], 1.0, 1), ([32768; 3], -2.0, 7), ([32770; 3], 4.0, 3), ([32968, 32768, 32768], 3.0, 1)];
    write("tile_0_0_0/iwlo_meta.bin", &records_file(&entries));
    let payload = plain_tree(&[[-1; 3]].into(), &[[-2; 3]].into());
    let header = "# Octomap OcTree binary file\n# (a comment)\n#\nid OcTree\nsize 18\nres 0.05\ndata\n";
    write("tile_-1_-1_-1/octree.bt", &[header.as_bytes(), &payload].concat());
    write("tile_5_5_5/notes.txt", b"not a tile");

    let map = DiskMap::open(&folder, MapOptions::default()).unwrap();
    let (fresh, seen) = (in_memory(), |log_odds, count| VoxelState::Observed { log_odds, count });
    hit(&fresh, &[[0.0; 3]]);
    let states = map.voxels(&[2, 0, -1, -2].map(|i| centre([i; 3], 0.05))).unwrap();
    assert_eq!(states, [seen(4.0, 3), seen(-2.0, 7), fresh.voxel([0.0; 3]).unwrap(), VoxelState::Free]);
    assert_eq!((map.tile_count(), centres(&map, Selection::all()).len()), (2, 3));
    map.tile_indices().into_iter().for_each(|tile| map.verify_tile(tile).unwrap());
}

/// `fixture/` was written by version 0.1.0 from this scan. Never write it again: later versions must open it.
fn fixture_scan(map: &dyn OccupancyMap) {
    let points = Vec::from_iter(cube(0, 5).map(|[x, y, z]| centre([x + 20, y - 2, z + 1], 0.1)));
    let intensities = Vec::from_iter((0..points.len()).map(|i| 2.0 * i as f64));
    (0..2).for_each(|_| map.insert_scan([0.53, 0.11, 0.34], &points, &intensities).unwrap());
}

#[test]
fn the_stored_map_of_the_first_release_opens_and_extends() {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in contents(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/occupancy/fixture")) {
        fs::create_dir_all(folder.path().join(&name).parent().unwrap()).unwrap();
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    let map = DiskMap::open(&folder, options(0.1, 2.0, FreeSpace::Compact)).unwrap();
    assert_eq!(map.tile_indices(), [[0, -1, 0], [0, 0, 0], [1, -1, 0], [1, 0, 0]]);
    map.tile_indices().into_iter().for_each(|tile| map.verify_tile(tile).unwrap());
    assert_eq!(
        (centres(&map, Selection::all()).len(), map.voxel([0.53, 0.11, 0.34]).unwrap()),
        (107, VoxelState::Free)
    );
    fixture_scan(&map);
    assert!(matches!(map.voxel([2.45, 0.25, 0.55]).unwrap(), VoxelState::Observed { count: 4, .. }));
}

#[test]
#[ignore = "needs OctoMap's programs: apt-get install octomap-tools"]
fn octomaps_own_tools_read_and_rewrite_our_trees() {
    let folder = tempfile::tempdir().unwrap();
    let map = DiskMap::open(&folder, options(0.1, 2.0, FreeSpace::Compact)).unwrap();
    fixture_scan(&map);
    hit(&map, &Vec::from_iter(cube(-16, 0).map(|voxel| centre(voxel, 0.1))));
    map.flush().unwrap();
    let (merged, rewritten) = (folder.path().join("merged.bt"), folder.path().join("rewritten.bt"));
    map.save_octree(&merged, &Selection::all()).unwrap();
    let tiles = map.tile_indices().into_iter().map(|tile| map.tile_folder(tile).unwrap().join("octree.bt"));
    for file in tiles.chain([merged]) {
        let output =
            Command::new("convert_octree").args([&file, &rewritten]).output().expect("convert_octree");
        assert!(output.status.success(), "{output:?}");
        assert_eq!(Octree::read(&rewritten).unwrap(), Octree::read(&file).unwrap());
        fs::remove_file(&rewritten).unwrap();
    }
}
