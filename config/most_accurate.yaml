# The least error, where time matters less. On two of five simulated rigs, in an office and a forest, it halved the error.
# In a street, a tunnel and on a long drive it added up to a half.
# The odometry took about twice the time, and 1.5 times the memory.
points_per_scan: 3600
