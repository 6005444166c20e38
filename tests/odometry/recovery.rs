//! Holding the track, or finding it again, when the prediction is of little help.

use nalgebra::Vector3;
use tilio::{Scan, Verdict, WarningCode};

use crate::sim::{Motion, Scene, Sim};
use crate::trial::{Outcome, Trial, covered, moved, walk};

#[track_caller]
fn assert_held(outcome: &Outcome, limit: f64) {
    assert!(outcome.ate < limit, "{} {:?}", outcome.ate, outcome.odometry.warnings());
    assert_eq!(outcome.odometry.verdict(), Verdict::Good, "{:?}", outcome.odometry.warnings());
}

fn lidar_only(sim: Sim, seconds: f64) -> Trial {
    Trial { imu: Vec::new(), ..Trial::new(sim, seconds) }
}

#[test]
fn a_walk_without_an_imu_is_followed_at_a_low_and_uneven_rate() {
    let mut trial = lidar_only(Sim::new(Scene::yard(1), Motion::hand_held(1.2).after_rest(1.0)), 14.0);
    let mut rng = fastrand::Rng::with_seed(1);
    let kept = std::iter::successors(Some(0), |index| Some(index + rng.usize(3..=7)));
    trial.scans = kept.map_while(|index| trial.scans.get(index).cloned()).collect();
    assert_held(&trial.run(), 0.05);
}

#[test]
fn the_prediction_does_not_run_on_across_a_pause() {
    let mut trial = lidar_only(Sim::new(Scene::road(60.0, 2), Motion::drive(6.0)), 5.0);
    trial.scans[25..]
        .iter_mut()
        .for_each(|scan| *scan = Scan::new(scan.stamp().plus(95.0), scan.points().to_vec()));
    let mut outcome = trial.run();
    outcome.estimates[25..].iter_mut().for_each(|estimate| estimate.time = estimate.time.plus(-95.0));
    outcome.ate = trial.ate(&outcome.estimates);
    assert_held(&outcome, 0.05);
}

#[test]
fn a_car_without_an_imu_is_found_again_after_a_gap_in_which_it_drove_on() {
    let mut trial = lidar_only(Sim::new(Scene::road(80.0, 2), Motion::drive(6.0)), 8.0);
    trial.scans.drain(25..50);
    assert_held(&trial.run(), 0.05);
}

#[test]
fn a_cover_stays_out_of_the_map_and_the_place_is_found_again() {
    for radius in [0.6, 1.6] {
        let mut trial = Trial::new(walk(), 7.0);
        trial.scans[25..50].iter_mut().for_each(|scan| *scan = covered(scan, radius));
        let mut outcome = trial.run();
        outcome.estimates.retain(|estimate| estimate.trusted);
        assert_eq!((outcome.estimates.len(), &outcome.warnings[..]), (45, &[WarningCode::LidarBlocked][..]));
        outcome.ate = trial.ate(&outcome.estimates);
        assert_held(&outcome, 0.005);
    }
}

#[test]
fn a_cabin_in_view_does_not_hold_the_rig_back_in_a_corridor() {
    let mut sim = Sim::new(Scene::corridor(), Motion::drive(1.5).after_rest(1.5));
    (0..5).for_each(|door| sim.scene.add_box([4.0 + 5.0 * f64::from(door), 1.9, 0.0], [0.9, 0.5, 2.0], 0.0));
    let mut trial = Trial::new(sim, 8.0);
    let wall =
        |[x, y, z]: [f32; 3]| if -x > 0.6 * y.abs() { [x, y, z].map(|it| it * -1.2 / x) } else { [x, y, z] };
    trial.scans.iter_mut().for_each(|scan| *scan = moved(scan, wall));
    let outcome = trial.run();
    assert!(trial.step_error(&outcome.estimates[0], &outcome.estimates[79]) < 0.1);
}

#[test]
fn snow_stays_out_of_the_local_map() {
    let mut trial = Trial::new(Sim::new(Scene::road(40.0, 2), Motion::drive(3.0)), 2.0);
    trial.sim.lidar.columns = 1200;
    let rng = std::cell::RefCell::new(fastrand::Rng::with_seed(1));
    let flake = |point: [f32; 3]| {
        let (ray, mut rng) = (Vector3::from(point).normalize(), rng.borrow_mut());
        if rng.u8(..20) == 0 { (ray * (0.6 + 3.0 * rng.f32())).into() } else { point }
    };
    trial.scans = trial.sim.scans(2.0).iter().map(|scan| moved(scan, flake)).collect();
    let mut outcome = trial.run();
    let map = outcome.odometry.get_map();
    let in_the_air = map.iter().filter(|[_, y, z]| y.abs() < 3.5 && z.abs() < 1.0).count();
    assert!(20 * in_the_air < map.len(), "{in_the_air} of {}", map.len());
}
