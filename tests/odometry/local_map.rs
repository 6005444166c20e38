//! The local map: alone, and how its three settings govern what every matcher sees.

use std::collections::HashSet;

use tilio::settings::{Matcher, Settings, TileAssignment};
use tilio::{LocalMap, LocalMapOptions, Pose};

use crate::sim::{Motion, START, Scene, Sim, pose};
use crate::trial::{Trial, distance, rotation, walk};

/// The last scan's matched share and the map, with `change` to the settings, for each matcher.
fn with_each_matcher(change: impl Fn(&mut Settings)) -> [(f64, Vec<[f64; 3]>); 3] {
    let mut trial = Trial::new(walk(), 1.2);
    change(&mut trial.settings);
    [Matcher::Icp, Matcher::Ndt, Matcher::IcpKnn].map(|matcher| {
        trial.settings.matcher = matcher;
        let mut outcome = trial.run();
        (outcome.estimates[11].matched_share, outcome.odometry.get_map())
    })
}

fn reach(map: &[[f64; 3]]) -> f64 {
    map.iter().map(|point| distance(*point, [0.0; 3])).fold(0.0, f64::max)
}

#[test]
fn the_radius_and_the_tile_size_bound_what_is_matched() {
    let near = |tile_size| with_each_matcher(|it| (it.local_map_radius, it.tile_size) = (10.0, tile_size));
    for ((whole, small), large) in with_each_matcher(|_| {}).iter().zip(near(1.0)).zip(near(10.0)) {
        assert!(reach(&small.1) < 13.5 && reach(&whole.1) > 28.0);
        // A selected tile is filled to its far corner, which lies more than an edge beyond the radius.
        assert!(reach(&large.1) > 22.0, "{}", reach(&large.1));
        // The points are chosen within reach, so a small map matches nearly as many of them.
        assert!(small.0 > 0.7 * whole.0, "{} {}", small.0, whole.0);
    }
}

#[test]
fn the_leaf_thins_what_is_matched() {
    let thinned = |leaf| with_each_matcher(|settings| settings.tile_downsample_leaf = leaf);
    for (all, few) in thinned(0.0).iter().zip(thinned(2.5)) {
        let leaves: HashSet<_> = few.1.iter().map(|point| point.map(|x| (x / 2.5).floor() as i32)).collect();
        assert!(leaves.len() == few.1.len() && all.1.len() > 20 * few.1.len());
        assert!(few.0 < 0.8 * all.0, "{} {}", few.0, all.0);
    }
}

/// A scan of the yard from a LiDAR that stands at `x`, and its true pose.
fn seen_from(x: f64) -> (Pose, Vec<[f64; 3]>) {
    let mut sim = Sim::new(Scene::yard(1), Motion::new(move |_| ([x, 4.0, 1.5], [0.0, 0.0, x / 10.0])));
    (sim.lidar.beams, sim.lidar.columns) = (32, 240);
    (sim.world_from_lidar(START), sim.scan(0).points().iter().map(|it| it.position.map(f64::from)).collect())
}

#[test]
fn every_matcher_aligns_a_cloud_from_a_rough_guess() {
    let (truth, cloud) = seen_from(1.0);
    for matcher in [Matcher::Icp, Matcher::Ndt, Matcher::IcpKnn] {
        for assignment in [TileAssignment::Point, TileAssignment::Pose] {
            let mut options = LocalMapOptions::default();
            (options.matcher, options.tile_assignment) = (matcher, assignment);
            let mut map = LocalMap::new(options).unwrap();
            [seen_from(0.0), seen_from(0.5)]
                .iter()
                .for_each(|(pose, cloud)| map.add_new_keyframe(pose, cloud));
            let found = map.align(&cloud, &(truth * pose([0.4, -0.3, 0.1], [1.0, -1.0, 4.0])));
            assert!(
                found.converged && found.matched_share > 0.5 && found.residual < 0.06,
                "{options:?} {found:?}"
            );
            assert!(
                distance(found.world_from_cloud.translation, truth.translation) < 0.01,
                "{options:?} {found:?}"
            );
            assert!(rotation(&found.world_from_cloud).angle_to(&rotation(&truth)) < 1e-3);
        }
    }
}

#[test]
fn an_empty_map_or_a_cloud_of_nan_keeps_the_guess_and_does_not_converge() {
    let (mut map, (pose, cloud)) = (LocalMap::new(LocalMapOptions::default()).unwrap(), seen_from(0.0));
    let on_empty = map.align(&cloud, &pose);
    map.add_new_keyframe(&pose, &[&cloud[..], &[[f64::NAN; 3]]].concat());
    for found in [on_empty, map.align(&[[f64::NAN; 3]; 50], &pose)] {
        assert!(!found.converged && found.matched_share == 0.0);
        assert!(distance(found.world_from_cloud.translation, pose.translation) < 1e-9);
    }
    assert!(map.get_map().as_flattened().iter().all(|x| x.is_finite()));
}

#[test]
fn an_option_out_of_range_is_refused_by_name() {
    let mut options = LocalMapOptions::default();
    options.tile_size = 0.0;
    assert!(LocalMap::new(options).unwrap_err().to_string().contains("`tile_size`"));
}
