//! Merged trees, clouds and grids.

use tilio::occupancy::{MapError, Octree, Region};

use super::formats::plain_tree;
use super::*;

fn export(map: &dyn OccupancyMap, path: &Path, selection: Selection) -> Vec<u8> {
    let mut steps = Vec::new();
    map.export(path, &selection, &mut |done, total| steps.push((done, total))).unwrap();
    assert!(steps.iter().copied().eq((1..=steps.len().max(1)).map(|done| (done, steps.len()))));
    fs::read(path).unwrap()
}

#[test]
fn each_kind_of_tree_has_its_own_threshold_and_keeps_free_space() {
    let (map, folder) = (in_memory(), tempfile::tempdir().unwrap());
    map.set_log_odds(2.0, -1.0).unwrap();
    map.set_adaptive(false, 0.5, 0.3).unwrap();
    let mut rule = map.options().iwlo;
    rule.min_alpha = 1.0;
    map.set_iwlo(rule).unwrap();
    // Log-odds of 2, 1, 0 and -1.
    let points = [0, 0, 1, 2, 2, 3].map(|x| centre([x, 0, 0], 0.05));
    map.update(&points, &[145.0; 6], &[true, true, true, true, false, false]).unwrap();
    map.set_occupied_threshold(0.8).unwrap();
    map.save_octree(&folder.path().join("map.bt"), &Selection::all()).unwrap();
    let saved = Octree::read(folder.path().join("map.bt"));
    let trees =
        [map.octree(&Selection::all()), map.octomap_message(&Selection::all()), saved].map(Result::unwrap);
    assert_eq!(trees.map(|tree| (tree.occupied_count(), tree.free_count())), [(3, 1), (2, 1), (1, 1)]);
}

#[test]
fn a_map_beyond_one_tree_is_refused_but_a_region_or_a_shifted_origin_fits() {
    let map = in_memory();
    hit(&map, &[[0.01; 3], centre([32767, 0, 0], 0.05)]);
    assert_eq!(map.octree(&Selection::all()).unwrap().occupied_count(), 2);
    hit(&map, &[centre([32768, 0, 0], 0.05)]);
    let Err(MapError::BeyondOctree { reach: 1638.4, centre }) = map.octree(&Selection::all()) else {
        panic!()
    };
    assert_eq!(map.octree(&Selection::all().origin(centre)).unwrap().occupied_count(), 3);

    let far = Selection::all().within(Region { min: [1000.0, -1.0, -1.0], max: [2000.0; 3] });
    let tree = map.octree(&far.origin([1638.5, 0.0, 0.0])).unwrap();
    assert_eq!(tree.origin(), [1638.4, 0.0, 0.0]);
    assert_eq!(tree.payload(), plain_tree(&[[-1, 0, 0], [0, 0, 0]].into(), &[].into()));
}

#[test]
fn clouds_hold_each_occupied_voxel_with_its_probability() {
    let (map, folder) = (in_memory(), tempfile::tempdir().unwrap());
    hit(&map, &[[-0.99, 2.01, 3.01], [40.01, 0.01, 0.01], [40.01, 0.01, 0.01]]);
    map.update(&[[5.0; 3]], &[0.0], &[false]).unwrap();
    for (name, lines) in
        [("map.pcd", ["\nPOINTS 2\n", "DATA binary\n"]), ("map.PLY", ["vertex 2\n", "end_header\n"])]
    {
        let bytes = export(&map, &folder.path().join(name), Selection::all().origin([40.0, 0.0, 0.0]));
        let (header, body) = bytes.split_at(bytes.len() - 32);
        let header = str::from_utf8(header).unwrap();
        assert!(header.contains(lines[0]) && header.ends_with(lines[1]), "{header}");
        let values = Vec::from_iter(body.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes)));
        let expected = [-40.975, 2.025, 3.025, 0.857385, 0.025, 0.025, 0.025, 0.968459];
        approx::assert_abs_diff_eq!(values[..], expected[..], epsilon = 1e-5);
    }
}

#[test]
fn a_grid_flattens_its_heights_with_north_up() {
    let (map, folder) =
        (MemoryMap::new(options(1.0, 2.0, FreeSpace::Compact)).unwrap(), tempfile::tempdir().unwrap());
    let hits = [[-2, -2, 0], [1, 3, 1], [0, 3, 2]].map(|voxel| centre(voxel, 1.0));
    let misses = [[-2, -2, 1], [-1, -2, 0], [-2, 2, -1]].map(|voxel| centre(voxel, 1.0));
    hit(&map, &hits);
    map.update(&misses, &[0.0; 3], &[false; 3]).unwrap();
    let band = Region { min: [f64::NEG_INFINITY, -9.0, 0.0], max: [f64::INFINITY, 9.0, 2.0] };
    let image = export(&map, &folder.path().join("a: \"b\".pgm"), Selection::all().within(band));

    let picture = ["???#", "????", "????", "????", "????", "#.??"].concat();
    let greys = picture.bytes().map(|cell| match cell {
        b'#' => 0,
        b'.' => 254,
        _ => 205,
    });
    assert_eq!(image, Vec::from_iter("P5\n4 6\n255\n".bytes().chain(greys)));
    let yaml = fs::read_to_string(folder.path().join("a: \"b\".yaml")).unwrap();
    let yaml: serde_json::Value = serde_saphyr::from_str(&yaml).unwrap();
    assert_eq!(yaml["image"], "a: \"b\".pgm");
    assert_eq!(
        [&yaml["resolution"], &yaml["origin"][0], &yaml["origin"][1]].map(|x| x.as_f64().unwrap()),
        [1.0, -2.0, -2.0]
    );
    assert!(yaml["free_thresh"].as_f64().unwrap() < (255.0 - 205.0) / 255.0, "unknown would be read as free");
}

#[test]
fn a_grid_replaces_its_own_yaml_file_and_no_other() {
    let (map, folder) = (in_memory(), tempfile::tempdir().unwrap());
    hit(&map, &[[1.0; 3]]);
    let [image, yaml] = ["x.pgm", "x.yaml"].map(|name| folder.path().join(name));
    assert_eq!(export(&map, &image, Selection::all()), export(&map, &image, Selection::all()));
    fs::write(&yaml, "tile_size: 2").unwrap();
    let refusal = map.export(&image, &Selection::all(), &mut |_, _| {}).unwrap_err().to_string();
    assert!(refusal.contains("did not write") && fs::read_to_string(&yaml).unwrap() == "tile_size: 2");
}
