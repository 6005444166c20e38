# A small local map. On a simulated drive of 1.9 km it took 0.6 times the memory of the defaults, for 2 m of error in place of
# 0.2 m. Indoors it changes little, but it hides the far end of a tunnel. Other keys keep their defaults.
tile_size: 5
local_map_radius: 30
tile_downsample_leaf: 0.1
