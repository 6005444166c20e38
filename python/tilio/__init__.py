"""LiDAR-inertial odometry with a tiled local map and an out-of-core occupancy map.

Stamps are integer nanoseconds, and poses 4 x 4 arrays. `settings` is a mapping with the keys that
`tilio config` prints, or the path of such a YAML file.
"""

from ._native import (
    VERSION,
    Alignment,
    Error,
    Estimate,
    Localiser,
    LocalMap,
    OccupancyMap,
    Odometry,
    Pipeline,
    Recording,
    Restart,
    Run,
    Scan,
    evaluate,
    info,
    merge,
    read_trajectory,
    run,
    settings_yaml,
)

__version__ = VERSION

__all__ = [
    "Alignment",
    "Error",
    "Estimate",
    "LocalMap",
    "Localiser",
    "OccupancyMap",
    "Odometry",
    "Pipeline",
    "Recording",
    "Restart",
    "Run",
    "Scan",
    "evaluate",
    "info",
    "merge",
    "read_trajectory",
    "run",
    "settings_yaml",
]
