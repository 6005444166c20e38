//! The occupancy map.
