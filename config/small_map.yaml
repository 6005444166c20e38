# A small local map: for indoor runs, or where memory is short. Other keys keep their defaults.
tile_size: 5
local_map_radius: 30
tile_downsample_leaf: 0.1
