//! ROS 1, MCAP and SQLite containers, and the messages and packets in them.
#![no_main]

use tilio_fuzz::{files, read};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    read(files(input, &["drive.bag"]).path());
});
