# For a slow computer with little memory. On six simulated rigs, the odometry took 0.7 times the time and 0.8 times the
# memory of the defaults, for 1.5 times the error. The radius stays, since a short one can lose a tunnel.
points_per_scan: 600
local_map_memory: 16
