//! TUM, KITTI and CSV trajectories, and their errors.
#![no_main]

use tilio::eval::{Trajectory, evaluate};
use tilio_fuzz::files;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(trajectory) = Trajectory::read(files(input, &["poses.txt"]).path().join("poses.txt")) {
        _ = evaluate(&trajectory, &trajectory, &Default::default());
    }
});
