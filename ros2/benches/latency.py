"""The time from sending a 3 MB cloud to hearing its pose, and the node's memory, minute by minute.

export TILIO_ROS2=target/release/tilio-ros2 PYTHONPATH=ros2/tests
.ci/isolated python ros2/benches/latency.py [MINUTES]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import robot
from messages import seconds_of
from stage import Stage

LIDAR = {"beams": 64, "columns": 1024, "point_step": 48}
START = 5  # s that are not counted


def main(minutes: int) -> None:
    for number in range(robot.LAP * robot.SCAN_RATE):
        robot.cloud(number, **LIDAR)
    with tempfile.TemporaryDirectory() as folder, Stage(Path(folder)) as stage:
        odometry = stage.listen("/tilio/odometry")
        for topic in "/tf_static", "/imu", "/points":
            stage.advertise(topic)
        stage.send("/tf_static", robot.transforms(0, ("imu", "lidar", 0)))
        sent = stage.play(0, START, 400, **LIDAR)
        for minute in range(minutes):
            counted = len(sent)
            sent += stage.play(START + 60 * minute, START + 60 * minute + 60, 400, **LIDAR)
            scans = [(round((seconds_of(it) - robot.EPOCH) * robot.SCAN_RATE) - 1, it) for it in odometry]
            delays = [1e3 * (it.arrival - sent[scan]) for scan, it in scans if scan >= counted]
            pages = int(Path(f"/proc/{stage.node.pid}/statm").read_text().split()[1])
            median, tail = np.percentile(delays, [50, 99])
            print(
                f"{len(delays)} poses; median {median:.1f} ms, 99% {tail:.1f} ms; {pages / 256:.0f} MB",
                flush=True,
            )
        print(stage.stop()["scans"])


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
