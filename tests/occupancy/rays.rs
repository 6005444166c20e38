//! Free space, against rays walked one at a time.

use std::array::from_fn;
use std::collections::HashSet;

use tilio::WorldCloud;
use tilio::occupancy::VoxelState;

use super::*;

const RESOLUTION: f64 = 0.1;

/// The sensor's voxel, and the ray's voxel in the middle of each slab across its main axis before the last.
pub fn walk(from: [f64; 3], to: [f64; 3], resolution: f64) -> Vec<[i32; 3]> {
    let axis = (0..3).max_by(|&a, &b| (to[a] - from[a]).abs().total_cmp(&(to[b] - from[b]).abs())).unwrap();
    let (first, last) = (voxel_at(from, resolution), voxel_at(to, resolution));
    let slabs =
        (first[axis].min(last[axis])..=first[axis].max(last[axis])).filter(|&slab| slab != last[axis]);
    let shares = slabs.map(|slab| (centre([slab; 3], resolution)[0] - from[axis]) / (to[axis] - from[axis]));
    let sample = |share: f64| voxel_at(from_fn(|i| from[i] + share * (to[i] - from[i])), resolution);
    shares.filter(|&share| share >= 0.0).map(sample).chain([first]).collect()
}

/// Whether the segment passes through `voxel`, give or take a hundredth of its edge.
fn crosses(from: [f64; 3], to: [f64; 3], voxel: [i32; 3]) -> bool {
    let (mut enters, mut leaves) = (0.0_f64, 1.0_f64);
    for axis in 0..3 {
        let share =
            |face: f64| ((f64::from(voxel[axis]) + face) * RESOLUTION - from[axis]) / (to[axis] - from[axis]);
        (enters, leaves) =
            (enters.max(share(-0.01).min(share(1.01))), leaves.min(share(-0.01).max(share(1.01))));
    }
    enters <= leaves
}

fn compact_map() -> MemoryMap {
    MemoryMap::new(options(RESOLUTION, 10.0, FreeSpace::Compact)).unwrap()
}

fn known_count(map: &MemoryMap) -> usize {
    map.tile_indices().into_iter().map(|index| map.tile(index).unwrap().voxel_count()).sum()
}

fn is_known(map: &MemoryMap, voxel: [i32; 3]) -> bool {
    map.voxel(centre(voxel, RESOLUTION)).unwrap() != VoxelState::Unknown
}

fn neighbours(voxel: [i32; 3]) -> impl Iterator<Item = [i32; 3]> {
    cube(-1, 2).map(move |step| from_fn(|i| voxel[i] + step[i]))
}

#[test]
fn a_ray_frees_an_unbroken_line_of_voxels_that_it_passes_through() {
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..200 {
        let (map, from, step) =
            (compact_map(), random_point(&mut rng, 50_000.0), random_point(&mut rng, 17.0));
        let to = from_fn(|i| from[i] + step[i]);
        map.insert_scan(from, &[to], &[255.0]).unwrap();
        let walked = walk(from, to, RESOLUTION);
        let near: HashSet<_> = walked.iter().copied().flat_map(neighbours).collect();
        let is_free = |&voxel: &[i32; 3]| map.voxel(centre(voxel, RESOLUTION)).unwrap() == VoxelState::Free;
        let free: HashSet<_> = near.into_iter().filter(is_free).collect();
        assert!(free.iter().all(|&voxel| crosses(from, to, voxel)));
        assert_eq!([free.len(), known_count(&map) - 1], [HashSet::<_>::from_iter(&walked).len(); 2]);
        let is_loose_end =
            |voxel: &&[i32; 3]| neighbours(**voxel).filter(|other| free.contains(other)).count() < 3;
        assert!(free.iter().filter(is_loose_end).count() <= 2);
    }
}

/// Returns from the faces of a room that is 3.5 m wide.
fn room(rng: &mut fastrand::Rng, count: usize) -> Vec<[f64; 3]> {
    let on_wall = |direction: [f64; 3]| {
        direction.map(|x| 1.75 * x / direction.map(f64::abs).into_iter().fold(0.0, f64::max))
    };
    Vec::from_iter((0..count).map(|_| on_wall(random_point(rng, 1.0))))
}

#[test]
fn dense_rays_leave_no_hole_and_free_nothing_else() {
    let (map, origin) = (compact_map(), [0.33, -0.21, 0.14]);
    // About 20 returns to a voxel.
    let points = room(&mut fastrand::Rng::with_seed(4), 150_000);
    map.insert_scan(origin, &points, &vec![255.0; points.len()]).unwrap();
    for voxel in cube(-20, 20) {
        let state = map.voxel(centre(voxel, RESOLUTION)).unwrap();
        match voxel.map(|index| index.max(-1 - index)).into_iter().max().unwrap() {
            ..17 => assert_eq!(state, VoxelState::Free, "{voxel:?}"),
            17 => assert_ne!(state, VoxelState::Free, "{voxel:?}"),
            _ => assert_eq!(state, VoxelState::Unknown, "{voxel:?}"),
        }
    }
}

#[test]
fn space_that_was_skipped_as_settled_takes_every_ray_again_after_a_hit() {
    let (map, mut rng) = (compact_map(), fastrand::Rng::with_seed(5));
    map.insert_scan([0.33, -0.21, 0.14], &room(&mut rng, 150_000), &vec![255.0; 150_000]).unwrap();
    let things = Vec::from_iter((0..30).map(|_| voxel_at(random_point(&mut rng, 1.5), RESOLUTION)));
    let mut counts = vec![0; things.len()];
    for scan in 0..60 {
        let origin = random_point(&mut rng, 1.5);
        // A thing appears in every other scan. One more ray goes through each thing, there yet or not.
        let appears = (scan % 2 == 0).then_some(scan / 2);
        let beyond = |&thing: &[i32; 3]| from_fn(|i| 20.0 * centre(thing, RESOLUTION)[i] - 19.0 * origin[i]);
        let hits = appears.map(|number| centre(things[number], RESOLUTION));
        for (to, is_hit) in things.iter().map(|thing| (beyond(thing), false)).chain(hits.map(|to| (to, true)))
        {
            map.insert_scan(origin, &[to], &[255.0]).unwrap();
            let walked = walk(origin, to, RESOLUTION);
            for (thing, count) in things.iter().zip(&mut counts) {
                let is_missed = *count > 0 && walked.contains(thing);
                *count += u32::from(is_missed || (is_hit && *thing == voxel_at(to, RESOLUTION)));
            }
        }
    }
    for (&thing, expected) in things.iter().zip(counts) {
        let state = map.voxel(centre(thing, RESOLUTION)).unwrap();
        assert!(
            matches!(state, VoxelState::Observed { count, .. } if count == expected),
            "{state:?}, {expected}"
        );
    }
}

#[test]
fn a_moving_lidar_closes_only_gaps_in_the_air_that_lie_beside_a_ray() {
    let (map, mut rng, mut cloud) = (compact_map(), fastrand::Rng::with_seed(6), WorldCloud::default());
    let exact = MemoryMap::new(options(RESOLUTION, 10.0, FreeSpace::Exact)).unwrap();
    for scan in 0..2 {
        (cloud.origin, cloud.travel) = ([0.2 * f64::from(scan), 0.0, 0.0], [0.2, 0.0, 0.0]);
        cloud.points = room(&mut rng, 800);
        map.insert_cloud(&cloud).unwrap();
        exact.insert_cloud(&cloud).unwrap();
    }
    let closed =
        Vec::from_iter(cube(-24, 24).filter(|&voxel| is_known(&map, voxel) != is_known(&exact, voxel)));
    assert!(closed.len() > 500, "{}", closed.len());
    for voxel in closed {
        assert!(voxel.iter().all(|index| (-17..17).contains(index)), "{voxel:?}");
        assert!(!is_known(&exact, voxel) && neighbours(voxel).any(|other| is_known(&exact, other)));
    }
}

#[test]
fn a_moving_sensors_rays_start_where_it_was() {
    let (map, mut cloud, mut walked) = (compact_map(), WorldCloud::default(), HashSet::new());
    (cloud.origin, cloud.travel) = ([5.03, 5.02, 1.04], [2.7, -0.9, 0.0]);
    for column in 0..600 {
        let phase = column as f32 / 600.0 - 0.5;
        let (sin, cos) = (f64::from(phase) * std::f64::consts::TAU).sin_cos();
        let from: [f64; 3] = from_fn(|i| cloud.origin[i] + f64::from(phase) * cloud.travel[i]);
        // An upright wall, so that every ray goes all the way.
        for height in [-1.3, -0.2, 1.2] {
            let to = [cloud.origin[0] + 14.0 * cos, cloud.origin[1] + 14.0 * sin, height];
            walked.extend(walk(from, to, RESOLUTION).into_iter().chain([voxel_at(to, RESOLUTION)]));
            cloud.points.push(to);
            cloud.phases.push(phase);
        }
    }
    map.insert_cloud(&cloud).unwrap();
    let (marked, skipped): (HashSet<_>, HashSet<_>) =
        walked.iter().partition(|&&voxel| is_known(&map, voxel));
    // Rounding moves a few samples to the next voxel, and thinning drops some at the edges of the fans.
    assert!(known_count(&map) - marked.len() < walked.len() / 1000);
    assert!(skipped.len() < walked.len() / 25, "{} of {}", skipped.len(), walked.len());
    assert!(skipped.iter().all(|&voxel| neighbours(voxel).any(|other| marked.contains(&other))));
}

#[test]
fn a_dense_lidar_leaves_no_gap_at_rest_and_soon_fills_most_on_the_move() {
    let mut cloud = WorldCloud::default();
    cloud.points =
        Vec::from_iter((0..120 * 120).map(|i| [4.05, f64::from(i / 120) / 30.0, f64::from(i % 120) / 30.0]));
    cloud.origin = [0.0, 2.0, 2.0];
    let is_in_view = |[x, y, z]: &[i32; 3]| (y - 20).abs().max((z - 20).abs()) < x / 2 - 1;
    let in_view = Vec::from_iter(cube(0, 40).filter(is_in_view));
    for (travel, scans, most_percent) in [(0.0, 1, 0), (-0.5, 1, 15), (-0.5, 3, 3)] {
        let map = compact_map();
        cloud.travel = [travel, 0.0, 0.0];
        for scan in 0..scans {
            cloud.origin[0] = f64::from(scan) * travel;
            map.insert_cloud(&cloud).unwrap();
        }
        let gaps = in_view.iter().filter(|&&voxel| !is_known(&map, voxel)).count();
        assert!(100 * gaps <= most_percent * in_view.len(), "{gaps} of {}", in_view.len());
    }
}

#[test]
fn a_voxel_changes_once_a_scan_and_a_hit_wins() {
    let map = in_memory();
    let along_x = |x| [x, 0.02, 0.02];
    map.insert_scan(along_x(0.02), &[3.02, 1.02, 1.03, 2.02].map(along_x), &[255.0, 36.0, 145.0, 35.0])
        .unwrap();
    let once = |log_odds| VoxelState::Observed { log_odds, count: 1 };
    assert_eq!(map.voxels(&[0.52, 1.02, 2.02].map(along_x)).unwrap(), [once(-3.0), once(1.75), once(-3.0)]);
}

#[test]
fn a_return_beyond_the_range_only_frees_space_up_to_it() {
    let map = compact_map();
    map.insert_scan([0.05; 3], &[[0.05, -1e6, 0.05]], &[255.0]).unwrap();
    assert!(is_known(&map, [0, -299, 0]) && centres(&map, Selection::all()).is_empty());
    assert_eq!(known_count(&map), 300);
}

#[test]
fn the_longest_ray_stays_on_course() {
    let mut options = options(RESOLUTION, 10.0, FreeSpace::Compact);
    options.max_range = 819.2;
    let (map, to) = (MemoryMap::new(options).unwrap(), [-570.01, 560.02, 100.03]);
    map.insert_scan([0.05; 3], &[to], &[255.0]).unwrap();
    let walked = walk([0.05; 3], to, RESOLUTION);
    assert!(walked.iter().filter(|&&voxel| is_known(&map, voxel)).count() > walked.len() * 9 / 10);
}

#[test]
fn wild_numbers_are_left_out_or_refused() {
    let (map, mut cloud) = (compact_map(), WorldCloud::default());
    cloud.points =
        vec![[f64::NAN, 0.0, 0.0], [0.0, 0.0, f64::INFINITY], [1e300; 3], [0.0; 3], [1.05, 0.05, 0.05]];
    cloud.intensities = vec![f32::NAN, -1.0, f32::INFINITY];
    cloud.phases = vec![0.0, 0.0, 0.0, f32::NAN, 1e30];
    for travel in [f64::NAN, 1e12, 1.0] {
        cloud.travel = [travel; 3];
        map.insert_cloud(&cloud).unwrap();
    }
    assert_eq!(
        centres(&map, Selection::all()),
        [[0, 0, 0], [10, 0, 0]].map(|voxel| centre(voxel, RESOLUTION))
    );
    assert!(map.insert_scan([f64::NAN; 3], &[[1.0; 3]], &[255.0]).is_err());
    assert!(map.insert_scan([0.0; 3], &[[1.0; 3]], &[]).is_err());
}
