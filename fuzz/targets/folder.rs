//! PCD, PLY and KITTI files, with their times, IMU and calibration.
#![no_main]

use tilio_fuzz::{files, read};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((format, input)) = input.split_first() else { return };
    let scan = format!("0.{}", ["pcd", "ply", "bin"][usize::from(format % 3)]);
    let others = ["times.txt", "imu.csv", "calib_imu_to_velo.txt"];
    read(files(input, &[&[scan.as_str()][..], &others].concat()).path());
});
