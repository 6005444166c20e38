"""Times pushing a recording's messages. `cargo bench --bench push -- BAG` does the same from Rust."""

import sys
import time

import tilio

ROUNDS = 7

recording = tilio.Recording(sys.argv[1])
scans, samples = list(recording.scans()), list(zip(*recording.imu(), strict=True))


def seconds() -> float:
    odometry, began = tilio.Odometry({"lidar_in_imu": recording.lidar_in_imu}), time.perf_counter()
    for sample in samples:
        odometry.push_imu(*sample)
    for scan in scans:
        odometry.push_scan(scan.stamp, scan.xyz, scan.times, scan.intensity)
        while odometry.pop():
            pass
    return time.perf_counter() - began


print(f"{1e3 * min(seconds() for _ in range(ROUNDS)) / len(scans):.3f} ms a scan")
