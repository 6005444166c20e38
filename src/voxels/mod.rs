//! The voxel octree.
