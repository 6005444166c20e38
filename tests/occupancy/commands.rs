//! `tilio map`.

use std::process::Command;

use super::*;

/// The exit status, and all that was printed.
fn tilio_map(folder: &Path, arguments: &str) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tilio"));
    let output = command.current_dir(folder).arg("map").args(arguments.split(' ')).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
fn assert_says(folder: &Path, arguments: &str, status: i32, phrases: &[&str]) {
    let (code, text) = tilio_map(folder, arguments);
    assert!(code == status && phrases.iter().all(|phrase| text.contains(phrase)), "{code}: {text}");
}

#[test]
fn info_describes_a_map_or_a_tree_and_changes_nothing() {
    let folder = saved_map(&[[1.0; 3], [-1.0, 1.0, 1.0], [-2.0, 1.0, 1.0]]);
    let (map, before) = (folder.path(), contents(folder.path()));
    assert_says(map, "info .", 0, &["0.05 m", "2 of 10 m", "-10,0,0 to 10,10,10", "3 voxels above 0.7"]);
    assert_says(map, "info tile_0_0_0/octree.bt", 0, &["nodes       17", "occupied    1 "]);
    assert_says(map, "info tile_0_0_0", 1, &["not a map"]);
    assert_says(map, "check missing", 1, &["not a map"]);
    assert!(contents(map) == before && !map.join("missing").exists());
}

#[test]
fn check_names_every_damaged_tile() {
    let folder = saved_map(&[[1.0; 3], [11.0; 3], [21.0; 3]]);
    assert_says(folder.path(), "check .", 0, &["all 3 tiles"]);
    let damaged = ["tile_0_0_0/octree.bt", "tile_2_2_2/iwlo_meta.bin"];
    damaged.iter().for_each(|name| fs::write(folder.path().join(name), "broken").unwrap());
    assert_says(folder.path(), "check .", 1, &["2 of 3 tiles", damaged[0], damaged[1]]);
}

#[test]
fn export_takes_a_region_a_threshold_heights_and_an_origin() {
    let folder = saved_map(&[[-1.0, 1.0, 0.1], [1.0; 3], [1.0; 3], [2000.0, 0.0, 0.0]]);
    let map = folder.path();
    assert_says(map, "export . -o map.bt", 1, &["1638.4 m", "--region", "--origin"]);
    assert!(!map.join("map.bt").exists());
    assert_says(map, "export . -o map.bt --origin 1000.1,0,0", 0, &["3 occupied voxels", "1000,0,0"]);
    assert_says(map, "export . -o map.bt --region -5,-5,-5,5,5,5", 0, &["2 occupied voxels"]);
    assert_says(map, "export . -o map.pcd --threshold 0.9", 0, &["1 occupied voxels"]);
    assert_says(map, "export . -o map.pgm", 0, &["along the ground", "without a path", "map.yaml"]);
    assert_says(map, "export . -o map.pgm --step -1", 2, &["-1"]);
    assert_says(map, "export . -o map.pgm --robot-height 0", 1, &["robot's height"]);
    assert_says(map, "export . -o map.pgm --height -0.2,0.5", 0, &["2 occupied cells", "-0.2 to 0.5"]);
    assert_says(map, "export . -o map.pgm --height -1,2", 0, &["3 occupied cells"]);
    assert_says(map, "export . -o map.pgm --height 50,60", 1, &["meet the map"]);
    assert_says(map, "export . -o map.ply --threshold 7", 1, &["from 0 to 1"]);
    assert_says(map, "export . -o map.ply --region 1,1,1,0,0,0", 1, &["lowest corner"]);
    assert_says(map, "export . -o map.ply --region 1,2", 2, &["6 numbers"]);
    assert_says(map, "export . -o map.obj", 1, &[".bt, .pcd, .ply or .pgm"]);
}
