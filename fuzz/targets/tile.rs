//! An occupancy map's metadata, and one tile's two files.
#![no_main]

use tilio::occupancy::{DiskMap, OccupancyMap};
use tilio_fuzz::files;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let folder = files(input, &["metadata.json", "tile_0_0_0/octree.bt", "tile_0_0_0/iwlo_meta.bin"]);
    if let Ok(map) = DiskMap::open_read_only(folder.path()) {
        _ = map.verify_tile([0; 3]);
        _ = map.voxel([1.0; 3]);
    }
});
