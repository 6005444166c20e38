"""A simulated robot that circles in a hall with pillars, and the messages of its drivers."""

import struct
from functools import cache

import numpy as np

from messages import header, make

EPOCH = 1_700_000_000
LAP = 8  # s
SCAN_RATE = 10  # Hz
RADIUS = 1.5  # m
HALL = [(-11, -8, -1), (13, 9, 3)]
PILLARS = [(4, 3), (-5, 5), (6, -4), (-4, -3), (9, 1), (0, 6)]


def motion(t):
    """Position, heading, and in the robot's frame the gyro's and the accelerometer's readings.

    It stands still at the start of each lap, and its speed is smooth.
    """
    pace = 2 * np.pi / LAP
    yaw, turn, spin_up = (
        pace * t - np.sin(pace * t),
        pace * (1 - np.cos(pace * t)),
        pace**2 * np.sin(pace * t),
    )
    position = RADIUS * np.stack([np.sin(yaw), 1 - np.cos(yaw), 0 * yaw], axis=-1)
    return position, yaw, [0, 0, turn], [RADIUS * spin_up, RADIUS * turn**2, 9.81]


def imu(t):
    _, _, gyro, accel = motion(t)
    noise = np.random.default_rng(round(t * 1e4)).normal(size=(2, 3))
    gyro, accel, unknown = list(gyro + 0.002 * noise[0]), list(accel + 0.02 * noise[1]), [0.0] * 9
    fields = [0, 0, 0, 1], unknown, gyro, unknown, accel, unknown
    return make("Imu", header(EPOCH + t, "imu"), *fields).serialize(use_version_2=False)


def transforms(t, *edges):
    """Each edge is a parent, a child, and the child's height above it."""
    stamped = [
        make("TransformStamped", header(EPOCH + t, parent), child, [0, 0, height], [0, 0, 0, 1])
        for parent, child, height in edges
    ]
    return make("TFMessage", stamped).serialize(use_version_2=False)


@cache
def sweep(number, beams, columns, point_step):
    times = np.repeat(np.arange(columns) / columns / SCAN_RATE, beams)
    azimuth, elevation = 2 * np.pi * SCAN_RATE * times, np.tile(np.linspace(-0.4, 0.35, beams), columns)
    origins, yaw, _, _ = motion(number / SCAN_RATE + times)

    def directions(heading):
        return np.c_[
            np.cos(elevation) * np.cos(heading), np.cos(elevation) * np.sin(heading), np.sin(elevation)
        ]

    def crossings(box):
        distances = (np.array(box)[:, None] - origins) / rays
        return distances.min(0).max(1), distances.max(0).min(1)

    rays = directions(azimuth + yaw) + 1e-12
    ranges = crossings(HALL)[1]
    for x, y in PILLARS:
        near, far = crossings([(x, y, -1), (x + 0.8, y + 0.8, 3)])
        ranges = np.where((near > 0) & (near < far), np.minimum(near, ranges), ranges)
    ranges += np.random.default_rng(number).normal(0, 0.01, len(ranges))
    points = np.zeros((len(ranges), point_step // 4), "<f4")
    points[:, :3], points[:, 3], points[:, 4] = directions(azimuth) * ranges[:, None], 100, times
    return points.tobytes()


def cloud(number, beams=16, columns=360, point_step=20, bytes_kept=None):
    data = sweep(number % (LAP * SCAN_RATE), beams, columns, point_step)
    fields = [
        make("PointField", name, 4 * i, 7, 1) for i, name in enumerate(["x", "y", "z", "intensity", "time"])
    ]
    stamp = header(EPOCH + number / SCAN_RATE, "lidar")
    empty = make("PointCloud2", stamp, 1, beams * columns, fields, False, point_step, len(data), [], True)
    data = data[:bytes_kept]
    # Cyclone would take the data byte by byte, so it is put in afterwards.
    head = empty.serialize(use_version_2=False)
    return head[: head.rindex(b"\1") - 4] + struct.pack("<I", len(data)) + data + b"\1"
