//! A site's index and places. They get their checksum here, or no input would pass it.
#![no_main]

use std::fs;

use tilio_fuzz::files;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let folder = files(input, &["site.json", "places.bin", "tile_0_0_0.bin"]);
    if let Ok(mut places) = fs::read(folder.path().join("places.bin")) {
        places.extend(crc32fast::hash(&places).to_le_bytes());
        fs::write(folder.path().join("places.bin"), places).unwrap();
    }
    _ = tilio::Site::open(folder.path()).and_then(|site| site.verify());
});
