//! Guesses that are tested against the data, and what travels with the LiDAR.

use nalgebra::Vector3;
use tilio::WarningCode::{BadPointTime, BeamAngles, FalsePoints, ImuFaulty, PointUnits};
use tilio::settings::Settings;
use tilio::{Odometry, Point, Scan, Verdict};

use crate::bag_faults::{run, with_clouds};
use crate::bag_run::{Run, SECONDS};
use crate::bag_writer::Body;
use crate::sim::{Motion, START, Scene, Sim};
use crate::sim_bag::{LIDAR_TOPIC, cloud, messages};
use crate::trial::{Trial, covered, moved, seconds, walk};

#[test]
fn clouds_that_are_deskewed_but_keep_their_point_times_are_not_deskewed_again() {
    let sim = walk();
    let deskewed = |scan: &Scan| {
        let start_from_world = sim.world_from_lidar(scan.stamp()).inverse();
        let place = |point: &Point| {
            let world_from_lidar = sim.world_from_lidar(scan.stamp().plus(point.time.into()));
            let position = (start_from_world * world_from_lidar).transform(point.position.map(f64::from));
            Point::new(position.map(|x| x as f32), point.time, point.intensity)
        };
        [cloud(&Scan::new(scan.stamp(), scan.points().iter().map(place).collect()))]
    };
    let run = run(&with_clouds(&sim, deskewed));
    run.assert_true_to(&sim, 0.01);
    assert!(run.warnings().contains(&BadPointTime) && run.summary.verdict == Verdict::Good);
}

#[test]
fn ranges_at_half_their_scale_are_doubled() {
    let run = run(&with_clouds(&walk(), |scan| [cloud(&moved(scan, |point| point.map(|x| x / 2.0)))]));
    run.assert_true_to(&walk(), 0.02);
    assert!(run.warnings().contains(&PointUnits));
}

fn flatten([x, y, z]: [f32; 3]) -> [f32; 3] {
    let (range, elevation) = (x.hypot(y).hypot(z), 0.6 * z.atan2(x.hypot(y)));
    let level = range * elevation.cos() / x.hypot(y);
    [x * level, y * level, range * elevation.sin()]
}

#[test]
fn a_factor_on_the_elevations_that_later_scans_refute_is_not_used() {
    let (sim, seconds) = (walk(), 12.0);
    let mut messages = messages(&sim, seconds);
    messages.retain(|message| message.topic != LIDAR_TOPIC);
    for (index, scan) in sim.scans(seconds).iter().enumerate() {
        messages.push(cloud(&if index < 60 { moved(scan, flatten) } else { scan.clone() }));
    }
    messages.sort_by_key(|message| message.recorded);
    assert!(!run(&messages).warnings().contains(&BeamAngles));
}

#[test]
fn another_models_beam_angles_are_named_and_never_good() {
    let run = run(&with_clouds(&walk(), |scan| [cloud(&moved(scan, flatten))]));
    assert!(
        run.warnings().contains(&BeamAngles) && run.summary.verdict == Verdict::Doubtful,
        "{:?}",
        run.summary
    );
}

#[test]
fn misses_that_are_sent_at_the_range_limit_are_left_out() {
    let with_misses = |scan: &Scan| {
        let miss = |point: &Point| {
            let skywards =
                Vector3::new(point.position[0], point.position[1], 0.0).normalize() + Vector3::z() * 0.3;
            Point::new((skywards.normalize() * 100.0).into(), point.time, 0.0)
        };
        let points = scan.points().chunks(3).flat_map(|three| three.iter().copied().chain([miss(&three[0])]));
        [cloud(&Scan::new(scan.stamp(), points.collect()))]
    };
    let run = run(&with_clouds(&walk(), with_misses));
    run.assert_true_to(&walk(), 0.005);
    assert_eq!(run.warnings(), [FalsePoints]);
}

#[test]
fn a_start_at_speed_in_a_bare_corridor_is_not_called_good() {
    let mut sim = Sim::new(Scene::corridor(), Motion::new(|t| ([3.0 * t, 0.0, 1.2], [0.0; 3])));
    for cupboard in 0..12 {
        let side = if cupboard % 2 == 0 { 1.7 } else { -1.7 };
        sim.scene.add_box([16.0 + 1.7 * f64::from(cupboard), side, 0.0], [0.7, 0.6, 2.0], 0.0);
    }
    sim.lidar.max_range = 10.0;
    let summary = run(&messages(&sim, SECONDS)).summary;
    assert!(summary.verdict != Verdict::Good && summary.verdict_reason.contains("guess"), "{summary:?}");
}

#[test]
fn a_gyro_axis_that_turns_over_during_the_run_is_left_out() {
    let mut messages = messages(&walk(), SECONDS);
    for message in messages.iter_mut().filter(|message| message.stamp > START.plus(4.0).nanos()) {
        if let Body::Imu { gyro, .. } = &mut message.body {
            gyro[2] = -3.0 * gyro[2] + 1.0;
        }
    }
    let run = run(&messages);
    run.assert_true_to(&walk(), 0.03);
    assert!(run.warnings().contains(&ImuFaulty), "{:?}", run.summary);
}

#[test]
fn start_and_duration_count_on_across_a_step_of_the_clocks() {
    let mut messages = messages(&walk(), SECONDS);
    for message in messages.iter_mut().filter(|message| message.stamp >= START.plus(2.0).nanos()) {
        message.stamp += 3_600_000_000_000;
    }
    for (yaml, scans) in [("start: 3", 40), ("duration: 5", 50), ("start: 1\nduration: 4", 40)] {
        let run = Run::of(&messages, &Settings::from_yaml(yaml).unwrap());
        assert!(run.poses.len().abs_diff(scans) <= 1, "{yaml}: {}", run.poses.len());
    }
}

#[test]
fn a_cover_at_arms_length_is_not_taken_for_scenery() {
    let mut trial = Trial::new(walk(), SECONDS);
    trial.scans[40..50].iter_mut().for_each(|scan| *scan = covered(scan, 1.1));
    let outcome = trial.run();
    assert!(outcome.ate < 0.02 && outcome.odometry.verdict() == Verdict::Good, "{}", outcome.ate);
    assert!(outcome.estimates[40..50].iter().all(|estimate| !estimate.trusted));
}

#[test]
fn a_cabin_leaves_the_clouds_once_the_rig_has_moved() {
    let mut trial = Trial::new(Sim::new(Scene::yard(1), Motion::drive(2.0)), SECONDS);
    let on_cabin =
        |[x, y, z]: [f32; 3]| if -x > y.abs() { [x, y, z].map(|it| it * -1.2 / x) } else { [x, y, z] };
    trial.scans.iter_mut().for_each(|scan| *scan = moved(scan, on_cabin));
    let mut odometry = Odometry::new(&trial.settings).unwrap();
    trial.imu.iter().for_each(|sample| odometry.push_imu(*sample));
    trial.scans.iter().for_each(|scan| odometry.push_scan(scan.clone()));
    odometry.finish();
    let registrations = Vec::from_iter(std::iter::from_fn(|| odometry.pop()));
    assert!(trial.ate(&Vec::from_iter(registrations.iter().map(|it| it.estimate.clone()))) < 0.02);

    let last = registrations.last().unwrap();
    let on_cabin = trial.scans[69].points().iter().filter(|it| it.position[0] == -1.2).count();
    let left_out = trial.scans[69].points().len() - last.world_cloud().points.len();
    assert!(
        seconds(last.estimate.time) > 6.0 && left_out.abs_diff(on_cabin) < on_cabin / 10,
        "{left_out} of {on_cabin}"
    );
}

#[test]
fn the_error_bound_holds_and_is_small_on_a_sound_run() {
    for has_imu in [true, false] {
        let mut messages = messages(&walk(), SECONDS);
        messages.retain(|message| has_imu || !matches!(message.body, Body::Imu { .. }));
        let run = run(&messages);
        let ate = walk().errors(run.poses.clone()).ate.rmse;
        assert!((ate..0.1).contains(&run.summary.error_bound_m), "{ate} m: {:?}", run.summary);
    }
}
