# The least error, where time matters less. On four of six simulated rigs it halved the error or nearly so, and in a tunnel
# and on a long drive it added a third to a half. The odometry took about twice the time, and 1.5 times the memory.
points_per_scan: 3600
