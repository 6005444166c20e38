//! The occupancy map and the voxel octree, through the public API and the command line.

#[cfg(feature = "cli")]
mod commands;
mod exports;
mod formats;
mod grid;
mod lidar;
mod model;
mod operations;
mod rays;
mod safety;
mod voxel_octree;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use proptest::test_runner::{Config, RngSeed};
use tilio::occupancy::{DiskMap, FreeSpace, MapOptions, MemoryMap, OccupancyMap, Selection};
use tilio_sim as sim;
use tilio_sim::registered;

const MODES: [FreeSpace; 3] = [FreeSpace::Exact, FreeSpace::Compact, FreeSpace::None];

fn options(resolution: f64, tile_size: f64, free_space: FreeSpace) -> MapOptions {
    let mut options = MapOptions::default();
    (options.resolution, options.tile_size, options.free_space) = (resolution, tile_size, free_space);
    options
}

fn seeded(cases: u32, seed: u64) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(seed), failure_persistence: None, ..Config::default() }
}

fn in_memory() -> MemoryMap {
    MemoryMap::new(MapOptions::default()).unwrap()
}

/// A saved map with the default options, in which each point has had one bright hit.
fn saved_map(points: &[[f64; 3]]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    hit(&DiskMap::open(&folder, MapOptions::default()).unwrap(), points);
    folder
}

fn hit(map: &dyn OccupancyMap, points: &[[f64; 3]]) {
    map.update(points, &vec![255.0; points.len()], &vec![true; points.len()]).unwrap();
}

fn centres(map: &dyn OccupancyMap, selection: Selection) -> Vec<[f64; 3]> {
    map.occupied_voxels(&selection).map(|voxel| voxel.unwrap().centre).collect()
}

fn centre(voxel: [i32; 3], resolution: f64) -> [f64; 3] {
    voxel.map(|index| (f64::from(index) + 0.5) * resolution)
}

fn voxel_at(point: [f64; 3], resolution: f64) -> [i32; 3] {
    point.map(|x| (x / resolution).floor() as i32)
}

/// Every voxel of the cube from `low` to just before `high`.
fn cube(low: i32, high: i32) -> impl Iterator<Item = [i32; 3]> {
    (low..high).flat_map(move |x| (low..high).flat_map(move |y| (low..high).map(move |z| [x, y, z])))
}

fn random_point(rng: &mut fastrand::Rng, reach: f64) -> [f64; 3] {
    std::array::from_fn(|_| (2.0 * rng.f64() - 1.0) * reach)
}

/// Every file below `folder`, by its path from there.
fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = PathBuf::from(entry.file_name());
        if entry.path().is_dir() {
            files.extend(contents(&entry.path()).into_iter().map(|(path, bytes)| (name.join(path), bytes)));
        } else if name != Path::new(".lock") {
            files.insert(name, fs::read(entry.path()).unwrap());
        }
    }
    files
}
