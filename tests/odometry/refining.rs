//! Closing loops, and coming back to a site.

use std::fs;
use std::sync::LazyLock;

use tempfile::TempDir;
use tilio::{
    Estimate, Localiser, Odometry, Pose, Refinement, Refiner, Registration, Site, SiteError, Verdict,
    WarningCode,
};

use crate::sim::{Motion, START, Scene, Sim};
use crate::trial::{Trial, distance, moved};

/// Round the yard's loop, level, from `angle`. A lap takes 2π / `rate` seconds.
fn round(angle: f64, rate: f64) -> Motion {
    Motion::new(move |t| {
        let angle = angle + rate * t;
        ([7.0 * angle.cos(), 5.0 * angle.sin(), 1.5], [0.0, 0.0, angle + 1.57 * rate.signum()])
    })
}

fn registrations(trial: &Trial) -> (Vec<Registration>, Verdict) {
    let mut odometry = Odometry::new(&trial.settings).unwrap();
    trial.imu.iter().for_each(|sample| odometry.push_imu(*sample));
    trial.scans.iter().for_each(|scan| odometry.push_scan(scan.clone()));
    odometry.finish();
    (std::iter::from_fn(|| odometry.pop()).collect(), odometry.verdict())
}

fn refined(registrations: &[Registration]) -> Refinement {
    let mut refiner = Refiner::new().unwrap();
    registrations.iter().for_each(|registration| refiner.add(registration).unwrap());
    refiner.finish().unwrap()
}

fn corrected(registrations: &[Registration], corrections: &[Pose]) -> Vec<Estimate> {
    let mut estimates = Vec::from_iter(registrations.iter().map(|it| it.estimate.clone()));
    estimates.iter_mut().zip(corrections).for_each(|(estimate, correction)| estimate.transform(correction));
    estimates
}

/// A site of the yard, and the transform from the simulator's frame into it.
static YARD: LazyLock<(TempDir, Pose)> = LazyLock::new(|| {
    let (trial, folder) =
        (Trial::new(Sim::new(Scene::yard(1), round(0.0, 0.6)), 11.0), TempDir::new().unwrap());
    let registrations = registrations(&trial).0;
    let refinement = refined(&registrations);
    refinement.save_site(folder.path()).unwrap();
    let middle = &corrected(&registrations, refinement.corrections())[50];
    (folder, middle.world_from_lidar * trial.sim.world_from_lidar(middle.time).inverse())
});

/// The greatest error in the site's frame, and the warnings.
fn visit(trial: &Trial, guess: Option<Pose>) -> (f64, Vec<WarningCode>) {
    let (registrations, mut localiser) =
        (registrations(trial).0, Localiser::new(Site::open(&YARD.0).unwrap(), guess));
    registrations.iter().for_each(|registration| localiser.add(registration).unwrap());
    let found = localiser.finish().unwrap();
    let error = |it: &Estimate| {
        distance(it.world_from_lidar.translation, (YARD.1 * trial.sim.world_from_lidar(it.time)).translation)
    };
    let greatest = corrected(&registrations, found.corrections()).iter().map(error).fold(0.0, f64::max);
    (greatest, found.warnings().iter().map(|warning| warning.code).collect())
}

#[test]
fn a_street_driven_both_ways_closes_and_loses_the_bend_of_tilted_beams() {
    let there_and_back = Motion::new(|t| ([60.0 * (1.0 - (0.25 * t).cos()), 0.0, 1.8], [0.0; 3]));
    let mut trial = Trial::new(Sim::new(Scene::road(120.0, 1), there_and_back), 25.0);
    trial.imu.clear();
    trial.scans.iter_mut().for_each(|scan| *scan = moved(scan, |[x, y, z]| [x, y, z - 0.006 * x.hypot(y)]));
    let registrations = registrations(&trial).0;
    let refinement = refined(&registrations);
    let before = trial.ate(&corrected(&registrations, &[]));
    let after = trial.ate(&corrected(&registrations, refinement.corrections()));
    assert!(after < 0.5 * before, "{before} m became {after} m");
    let position = |scan: usize| trial.sim.world_from_lidar(trial.scans[scan].end()).translation;
    assert!(refinement.loops().len() > 3);
    assert!(refinement.loops().iter().all(|&(a, b)| distance(position(a), position(b)) < 25.0));

    let one_thread = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    assert_eq!(one_thread.install(|| refined(&registrations)).corrections(), refinement.corrections());
}

#[test]
fn the_pieces_of_a_lost_track_are_joined_if_they_show_one_place() {
    for (scene, is_same_place) in [(Scene::yard(1), true), (Scene::room([18.0, 13.0, 4.0]), false)] {
        let mut trial = Trial::new(Sim::new(Scene::yard(1), round(0.0, 0.6)), 12.0);
        let carried_off = Sim::new(scene, round(3.0, -0.6));
        (60..120).for_each(|index| trial.scans[index] = carried_off.scan(index));
        trial.imu.clear();
        let (registrations, verdict) = registrations(&trial);
        let refinement = refined(&registrations);
        assert_eq!((verdict, refinement.is_connected()), (Verdict::Lost, is_same_place));
        let estimates = corrected(&registrations, refinement.corrections());
        let (first, last) = (&estimates[10], &estimates[110]);
        let truth =
            trial.sim.world_from_lidar(first.time).inverse() * carried_off.world_from_lidar(last.time);
        let error = distance(
            (first.world_from_lidar.inverse() * last.world_from_lidar).translation,
            truth.translation,
        );
        assert_eq!(error < 0.1, is_same_place, "{error} m");
    }
}

#[test]
fn another_lidar_finds_itself_the_other_way_round_among_things_that_have_moved() {
    let mut sim = Sim::new(Scene::yard(1), round(2.0, -0.5));
    (sim.lidar.beams, sim.lidar.columns, sim.lidar.elevation) = (32, 200, (-30.0, 30.0));
    sim.scene.add_box([0.0, -10.0, 0.0], [4.2, 1.8, 1.5], 0.1);
    sim.scene.add_box([-11.0, 3.0, 0.0], [4.2, 1.8, 1.5], 1.5);
    let (error, warnings) = visit(&Trial::new(sim, 5.0), None);
    assert!(error < 0.05 && warnings.is_empty(), "{error} m, {warnings:?}");
}

#[test]
fn a_yard_of_the_same_plan_is_not_taken_for_the_site() {
    for scene in [Scene::yard(2), Scene::hall(1)] {
        assert_eq!(
            visit(&Trial::new(Sim::new(scene, round(2.0, 0.5)), 5.0), None).1,
            [WarningCode::NotLocalised]
        );
    }
}

#[test]
fn a_robot_that_stands_still_finds_itself_with_a_rough_guess_or_none() {
    let trial = Trial::new(Sim::new(Scene::yard(1), round(1.0, 1e-9)), 3.0);
    let guess =
        YARD.1 * trial.sim.world_from_lidar(START) * crate::sim::pose([1.5, -1.0, 0.0], [0.0, 0.0, 12.0]);
    for guess in [Some(guess), None] {
        let (error, warnings) = visit(&trial, guess);
        assert!(error < 0.05 && warnings.is_empty(), "{error} m, {warnings:?}");
    }
}

#[test]
fn each_damaged_file_of_a_site_is_named_and_a_later_format_is_refused() {
    let (copy, site) = (TempDir::new().unwrap(), YARD.0.path().join("site"));
    let names = Vec::from_iter(fs::read_dir(&site).unwrap().map(|entry| entry.unwrap().file_name()));
    names.iter().for_each(|name| _ = fs::copy(site.join(name), copy.path().join(name)).unwrap());
    let check = || Site::open(&copy).and_then(|site| site.verify());
    check().unwrap();
    for name in &names {
        let (path, bytes) = (copy.path().join(name), fs::read(site.join(name)).unwrap());
        fs::write(&path, &bytes[..bytes.len() - 1]).unwrap();
        assert!(matches!(check(), Err(SiteError::Damaged(named)) if named == path), "{name:?}");
        fs::write(&path, bytes).unwrap();
    }
    fs::write(copy.path().join("site.json"), r#"{"version": 3}"#).unwrap();
    assert!(matches!(check(), Err(SiteError::Version(_, 3))));
}

#[test]
fn nothing_to_refine_gives_nothing() {
    let refinement = refined(&[]);
    assert!(refinement.corrections().is_empty() && refinement.loops().is_empty());
}

#[test]
fn a_guess_of_the_first_pose_is_dropped_by_a_restart_from_a_later_scan() {
    let trial = Trial::new(Sim::new(Scene::yard(1), round(2.0, -0.5)), 9.0);
    let (registrations, guess) =
        (registrations(&trial).0, YARD.1 * trial.sim.world_from_lidar(trial.scans[0].end()));
    let corrections = |guess: Option<Pose>| {
        let mut localiser = Localiser::new(Site::open(&YARD.0).unwrap(), guess);
        localiser.add(&registrations[0]).unwrap();
        localiser.restart();
        registrations[40..].iter().for_each(|registration| localiser.add(registration).unwrap());
        let found = localiser.finish().unwrap();
        assert_eq!(found.warnings(), []);
        found.corrections().to_vec()
    };
    assert_eq!(corrections(Some(guess)), corrections(None));
}

#[test]
fn a_cloud_that_is_tilted_or_on_its_side_and_far_away_serves_as_a_site() {
    let survey = Trial::new(Sim::new(Scene::yard(1), round(0.0, 0.6)), 11.0);
    let trial = Trial::new(Sim::new(Scene::yard(1), round(2.0, -0.5)), 3.0);
    let registrations = registrations(&trial).0;
    for roll in [15.0, 90.0] {
        let site_from_sim = crate::sim::pose([456_000.0, 5_427_000.0, 160.0], [roll, 0.0, 40.0]);
        let mut cloud = Vec::new();
        for scan in survey.scans.iter().step_by(2) {
            let pose_at =
                |time: f32| site_from_sim * survey.sim.world_from_lidar(scan.stamp().plus(time.into()));
            cloud.extend(
                scan.points().iter().map(|it| pose_at(it.time).transform(it.position.map(f64::from))),
            );
        }
        let mut localiser = Localiser::new(Site::from_points(cloud.iter().copied()).unwrap(), None);
        registrations.iter().for_each(|registration| localiser.add(registration).unwrap());
        let found = localiser.finish().unwrap();
        let last = &corrected(&registrations, found.corrections())[29];
        let error = distance(
            last.world_from_lidar.translation,
            (site_from_sim * trial.sim.world_from_lidar(last.time)).translation,
        );
        assert!(error < 0.05 && found.summary().held_share > 0.6, "{roll}: {error} m, {:?}", found.summary());
    }
}
