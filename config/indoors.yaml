# For buildings. On two simulated walks, the points halved the error, for 1.6 times the time and 1.4 times the memory of the
# odometry. The occupancy map is twice as fine, and half as far-reaching, as by default.
points_per_scan: 3600
occupancy:
  resolution: 0.05
  max_range: 15
