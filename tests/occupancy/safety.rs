//! What is refused, and that refusing loses nothing. Failed writes are tested beside the store.

use proptest::prelude::*;
use tilio::occupancy::{MapError, Tile};

use super::formats::{records_file, tree_file};
use super::*;

const DAMAGED: [f64; 3] = [1.0; 3];
const WHOLE: [f64; 3] = [-1.0; 3];

#[test]
fn a_second_writer_is_refused_until_the_first_is_gone() {
    let folder = saved_map(&[WHOLE]);
    let first = DiskMap::open(&folder, MapOptions::default()).unwrap();
    assert!(matches!(DiskMap::open(&folder, MapOptions::default()), Err(MapError::Locked(_))));
    assert!(matches!(DiskMap::recover(&folder), Err(MapError::Locked(_))));
    drop(first);
    DiskMap::recover(&folder).unwrap();
}

#[test]
fn another_resolution_or_tile_size_is_refused() {
    let folder = saved_map(&[WHOLE]);
    let before = contents(folder.path());
    for options in [options(0.1, 10.0, FreeSpace::Exact), options(0.05, 5.0, FreeSpace::Exact)] {
        let error = DiskMap::open(&folder, options).unwrap_err();
        assert!(matches!(error, MapError::Mismatch { resolution: 0.05, tile_size: 10.0, .. }));
        assert!(matches!(Tile::load(&folder, [0; 3], &options), Err(MapError::Mismatch { .. })));
    }
    assert_eq!(contents(folder.path()), before);
}

#[test]
fn tiles_whose_metadata_is_lost_or_damaged_are_not_taken_over() {
    let folder = saved_map(&[WHOLE]);
    let (metadata, open) =
        (folder.path().join("metadata.json"), || DiskMap::open(&folder, MapOptions::default()));
    for text in [
        "",
        r#"{"version": "2.0", "resolution": 0.05, "tile_size": 10}"#,
        r#"{"version": "1.0", "resolution": 0, "tile_size": 10}"#,
    ] {
        fs::write(&metadata, text).unwrap();
        assert!(matches!(open(), Err(MapError::Damaged { path, .. }) if path == metadata));
    }
    fs::remove_file(&metadata).unwrap();
    assert!(matches!(open(), Err(MapError::NotAMap(_))));
}

#[test]
fn a_damaged_tile_is_named_and_never_overwritten() {
    let entry = |key, log_odds| records_file(&[(key, log_odds, 1)]);
    let huge_count = [&records_file(&[])[..8], &u64::MAX.to_le_bytes()].concat();
    let one_voxel = [&[0, 0xc0][..], &[3, 0].repeat(14), &[2, 0]].concat();
    let cases = [
        ("iwlo_meta.bin", vec![], "inside its header"),
        ("iwlo_meta.bin", vec![0; 16], "IWLO mark"),
        ("iwlo_meta.bin", huge_count, "claims 18446744073709551615 voxels"),
        ("iwlo_meta.bin", entry([32768; 3], 1.0)[..30].into(), "claims 1 voxels"),
        ("iwlo_meta.bin", entry([32768; 3], f64::NAN), "log-odds NaN"),
        ("iwlo_meta.bin", entry([0; 3], 1.0), "outside the tile"),
        ("octree.bt", vec![], "does not begin"),
        ("octree.bt", tree_file(usize::MAX, &one_voxel), "nodes, but holds 17"),
        ("octree.bt", tree_file(16, &one_voxel[..30]), "cut short"),
        ("octree.bt", tree_file(17, &[&one_voxel[..], &[0, 0]].concat()), "2 bytes follow"),
        ("octree.bt", tree_file(1_000_001, &[3, 0].repeat(1_000_000)), "deeper than 16"),
        ("octree.bt", tree_file(2, &[0, 0x80]), "too many for a tile"),
        ("octree.bt", tree_file(17, &[&[3, 0].repeat(15)[..], &[2, 0]].concat()), "outside the tile"),
    ];
    for (name, bytes, reason) in cases {
        let folder = saved_map(&[DAMAGED]);
        let file = folder.path().join("tile_0_0_0").join(name);
        fs::write(&file, bytes).unwrap();
        let before = contents(file.parent().unwrap());
        assert!(Tile::new([0; 3], &MapOptions::default()).unwrap().save(&folder).is_err());

        let map = DiskMap::open(&folder, MapOptions::default()).unwrap();
        let message = map.update(&[DAMAGED, WHOLE], &[255.0; 2], &[true; 2]).unwrap_err().to_string();
        assert!(message.contains(file.to_str().unwrap()) && message.contains(reason), "{message}");
        assert!(map.verify_tile([0; 3]).is_err());
        assert_eq!(map.flush().unwrap(), [[-1; 3]]);
        assert!(contents(file.parent().unwrap()) == before);
    }
}

#[test]
fn files_from_different_saves_fail_verification() {
    let (folder, other) = (saved_map(&[DAMAGED]), saved_map(&[DAMAGED, [2.0; 3]]));
    fs::copy(other.path().join("tile_0_0_0/octree.bt"), folder.path().join("tile_0_0_0/octree.bt")).unwrap();
    let error = DiskMap::open_read_only(&folder).unwrap().verify_tile([0; 3]).unwrap_err();
    assert!(error.to_string().contains("disagree on 1 voxels"), "{error}");
}

#[test]
fn clearing_deletes_only_the_maps_own_files() {
    let folder = saved_map(&[DAMAGED, WHOLE]);
    let foreign = ["notes.txt", "tile_01_0_0/octree.bt", "tile_0_0_0/photo.png", "tile_backup/octree.bt"];
    for path in foreign.map(|name| folder.path().join(name)) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "mine").unwrap();
    }
    let map = DiskMap::open(&folder, MapOptions::default()).unwrap();
    hit(&map, &[[30.0; 3]]);
    map.clear().unwrap();
    drop(map);
    assert!(contents(folder.path()).keys().eq(["metadata.json"].iter().chain(&foreign).map(Path::new)));
    assert_eq!(DiskMap::open_read_only(&folder).unwrap().tile_count(), 0);
}

proptest! {
    #![proptest_config(seeded(200, 2))]

    #[test]
    fn cut_or_altered_files_are_read_or_refused_without_a_panic(
        file in 0..3_usize,
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..4),
        cut in prop::option::weighted(0.3, any::<prop::sample::Index>()),
    ) {
        let folder = saved_map(&[DAMAGED, [1.1, 1.0, 1.0], [9.0; 3]]);
        let (name, mut bytes) = contents(folder.path()).into_iter().nth(file).unwrap();
        edits.iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = *byte);
        // Only the metadata's last line break can go unnoticed.
        let length = cut.map_or(bytes.len(), |cut| cut.index(bytes.len() - 1));
        fs::write(folder.path().join(name), &bytes[..length]).unwrap();
        let read = DiskMap::open_read_only(&folder).and_then(|map| map.octree(&Selection::all()));
        prop_assert!(read.is_err() || cut.is_none());
        prop_assert!(read.is_ok() || cut.is_some() || !edits.is_empty());
    }
}
