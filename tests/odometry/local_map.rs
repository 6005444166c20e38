//! The three tile settings govern what every matcher sees.

use std::collections::HashSet;

use tilio::settings::{Matcher, Settings};

use crate::trial::{Trial, distance, walk};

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
        assert!(reach(&small.1) < 13.5 && reach(&large.1) > 18.0 && reach(&whole.1) > 28.0);
        assert!(small.0 < 0.8 * large.0 && large.0 < whole.0, "{} {} {}", small.0, large.0, whole.0);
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
