//! The voxel octree.

use tilio::voxels::{Voxel, VoxelOctree, VoxelPoint, VoxelSettings};

use super::*;

fn settings(depth: u32, resolution: f64, chunk_size: usize, refresh: bool) -> VoxelSettings {
    let mut settings = VoxelSettings::default();
    (settings.octree_depth, settings.octree_resolution) = (depth, resolution);
    (settings.chunk_size, settings.refresh) = (chunk_size, refresh);
    settings
}

#[test]
fn points_outside_the_cube_are_dropped_and_counted() {
    for (depth, edge) in [(12, 204.8), (16, 3276.8), (1, 0.1)] {
        let mut tree = VoxelOctree::new(settings(depth, 0.05, 10, true)).unwrap();
        let (inside, outside) = (edge / 2.0 - 0.01, edge / 2.0 + 0.01);
        tree.add_frame(
            [inside, -inside, outside, -outside, f64::NAN].map(|z| VoxelPoint::new([0.0, 0.0, z], 1.0)),
        );
        assert_eq!((tree.edge(), tree.len(), tree.dropped()), (edge, 2, 3));
    }
}

#[test]
fn nodes_at_every_depth_keep_the_mean_intensity_and_colour() {
    let mut tree = VoxelOctree::new(settings(3, 1.0, 10, true)).unwrap();
    let at = |x, intensity| VoxelPoint::new([x, 0.2, -0.7], intensity);
    tree.add_frame([
        at(0.1, 10.0).with_colour([0, 100, 255]),
        at(0.9, 20.0).with_colour([10, 50, 255]),
        at(1.5, 60.0),
    ]);
    let summary = |voxel: Voxel| (voxel.centre, voxel.size, voxel.intensity, voxel.colour, voxel.points);
    let leaves =
        [([0.5, 0.5, -0.5], 1.0, 15.0, Some([5, 75, 255]), 2), ([1.5, 0.5, -0.5], 1.0, 60.0, None, 1)];
    assert!(tree.chunks().flatten().map(summary).eq(leaves));
    assert!(tree.chunks_at_depth(2).flatten().map(summary).eq([(
        [1.0, 1.0, -1.0],
        2.0,
        30.0,
        Some([5, 75, 255]),
        3
    )]));
    assert!(tree.chunks_at_depth(0).flatten().map(summary).eq([(
        [0.0; 3],
        8.0,
        30.0,
        Some([5, 75, 255]),
        3
    )]));
}

#[test]
fn it_refreshes_or_accumulates_and_new_settings_clear_it() {
    for (refresh, voxels) in [(true, 1), (false, 2)] {
        let mut tree = VoxelOctree::new(settings(8, 0.1, 10, refresh)).unwrap();
        [1.0, 2.0].into_iter().for_each(|x| tree.add_frame([VoxelPoint::new([x; 3], 0.0)]));
        tree.set_settings(tree.settings()).unwrap();
        for bad in [
            settings(0, 0.1, 1, true),
            settings(17, 0.1, 1, true),
            settings(8, 0.0, 1, true),
            settings(8, 0.1, 0, true),
        ] {
            assert!(tree.set_settings(bad).is_err());
        }
        assert_eq!(tree.len(), voxels);
        tree.set_settings(settings(9, 0.1, 10, refresh)).unwrap();
        assert!(tree.is_empty() && tree.chunks().next().is_none());
    }
}

#[test]
fn chunks_are_bounded_and_hold_each_voxel_once() {
    let mut tree = VoxelOctree::new(settings(6, 0.5, 50, true)).unwrap();
    tree.add_frame(cube(-2, 3).chain(cube(0, 2)).map(|voxel| VoxelPoint::new(centre(voxel, 0.5), 0.0)));
    assert!(tree.chunks().map(|chunk| chunk.len()).eq([50, 50, 25]));
    assert!(
        tree.chunks().flatten().map(|voxel| voxel.centre).eq(cube(-2, 3).map(|voxel| centre(voxel, 0.5)))
    );
}
