//! A pcap or pcapng file of Ouster or Velodyne packets, and Ouster's metadata.
#![no_main]

use tilio_fuzz::{files, read};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    read(&files(input, &["drive.pcap", "drive.json"]).path().join("drive.pcap"));
});
