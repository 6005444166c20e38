"""Plots a trajectory over a slice of its map: `python plot.py BAG PICTURE.png`. Needs Matplotlib."""

import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tilio

bag, picture = sys.argv[1:]
with tempfile.TemporaryDirectory() as out:
    run = tilio.run(bag, out)
    path = run.poses[:, :3, 3]
    height = np.median(path[:, 2])
    walls = tilio.OccupancyMap.open(Path(out, "map")).occupied(
        low=[-np.inf, -np.inf, height - 0.3], high=[np.inf, np.inf, height + 0.3]
    )

figure, axes = plt.subplots(figsize=(8, 8))
axes.plot(walls[:, 0], walls[:, 1], "k.", markersize=1)
axes.plot(path[:, 0], path[:, 1], "r")
axes.set(aspect="equal", xlabel="x, m", ylabel="y, m", title=f"verdict: {run.verdict}")
figure.savefig(picture)
