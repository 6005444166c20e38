//! The pipeline, fed as a robot would feed it.

use tilio::settings::Settings;
use tilio::{Estimate, ImuSample, Pipeline, Point, Pose, Scan, Update, WarningCode};

use crate::sim::{Motion, START, Scene, Sim, pose};
use crate::trial::{Trial, distance, rotation, tilt_degrees, walk};

pub struct Pushed {
    pub pipeline: Pipeline,
    /// Those that stand at the end.
    pub estimates: Vec<Estimate>,
    pub restarts: usize,
    /// The most scans that were pushed and had no pose yet, once the first pose had come.
    pub worst_delay: usize,
}

impl Pushed {
    /// Pushes the same share of each stream at a time, whatever their stamps say.
    pub fn of(Trial { settings, scans, imu, .. }: &Trial) -> Self {
        let mut pushed = Self::new(settings);
        let mut sent = 0;
        for (index, scan) in scans.iter().enumerate() {
            let due = (imu.len() * (index + 1) / scans.len() + 2).min(imu.len());
            pushed.push(scan, &imu[std::mem::replace(&mut sent, due)..due]);
            if !pushed.estimates.is_empty() {
                pushed.worst_delay = pushed.worst_delay.max(index + 1 - pushed.estimates.len());
            }
        }
        pushed.finish()
    }

    fn new(settings: &Settings) -> Self {
        Self {
            pipeline: Pipeline::new(settings).unwrap(),
            estimates: Vec::new(),
            restarts: 0,
            worst_delay: 0,
        }
    }

    fn push(&mut self, scan: &Scan, samples: &[ImuSample]) {
        samples.iter().for_each(|&sample| self.pipeline.push_imu(sample));
        self.pipeline.push_scan(scan.clone());
        self.drain();
    }

    fn finish(mut self) -> Self {
        self.pipeline.finish();
        self.drain();
        self
    }

    fn drain(&mut self) {
        while let Some(update) = self.pipeline.pop() {
            match update {
                Update::Registered(registration) => self.estimates.push(registration.estimate),
                Update::Restarted { from, .. } => {
                    self.estimates.retain(|estimate| estimate.time <= from);
                    self.restarts += 1;
                }
                _ => {}
            }
        }
    }

    pub fn warnings(&self) -> Vec<WarningCode> {
        self.pipeline.warnings().iter().map(|warning| warning.code).collect()
    }
}

#[test]
fn a_sound_rig_gets_the_odometrys_poses_without_delay() {
    let trial = Trial::new(walk(), 5.0);
    let pushed = Pushed::of(&trial);
    assert_eq!((pushed.restarts, pushed.worst_delay, pushed.warnings()), (0, 0, vec![]));
    assert_eq!(pushed.estimates, trial.run().estimates);
}

#[test]
fn a_turned_and_late_imu_is_calibrated_and_poses_keep_coming_meanwhile() {
    for offset in [-0.04, 1e6] {
        let mut sim = walk();
        (sim.imu_from_lidar, sim.imu.time_offset) = (pose([0.1, 0.0, -0.1], [180.0, 0.0, 90.0]), offset);
        let trial = Trial { settings: Settings::default(), ..Trial::new(sim, 7.0) };
        let pushed = Pushed::of(&trial);
        let found = pushed.pipeline.settings();
        let mounting = Pose { rotation: found.lidar_in_imu.rotation.unwrap(), ..Pose::IDENTITY };
        assert!(rotation(&mounting).angle_to(&rotation(&trial.sim.imu_from_lidar)).to_degrees() < 0.5);
        assert!(offset > 1.0 || (found.imu_time_offset.unwrap() - offset).abs() < 0.002);
        assert_eq!(pushed.warnings(), [WarningCode::ClockOffset, WarningCode::Extrinsic]);
        assert!(pushed.estimates.len() == 70 && pushed.worst_delay <= 1, "{}", pushed.worst_delay);
        assert!(trial.ate(&pushed.estimates) < 0.01 && !pushed.estimates[30].lidar_only);
    }
}

#[test]
fn units_and_point_times_are_found() {
    let mut trial = Trial::new(walk(), 5.0);
    for sample in &mut trial.imu {
        (sample.accel, sample.gyro) = (sample.accel.map(|x| x / 9.81), sample.gyro.map(f64::to_degrees));
    }
    for scan in &mut trial.scans {
        let untimed = scan.points().iter().map(|point| Point::new(point.position, 0.0, 0.0));
        *scan = Scan::new(scan.stamp(), untimed.collect());
    }
    let pushed = Pushed::of(&trial);
    assert_eq!(pushed.warnings(), [WarningCode::ImuUnits, WarningCode::NoPointTime]);
    assert!(trial.ate(&pushed.estimates) < 0.01, "{}", trial.ate(&pushed.estimates));
}

#[test]
fn an_imu_that_starts_late_is_taken_up() {
    let mut trial = Trial::new(walk(), 7.0);
    trial.settings.imu_wait = 0.3;
    let mut pushed = Pushed::new(&trial.settings);
    for (scan, samples) in trial.scans.iter().zip(trial.imu[3..].chunks(20)) {
        pushed.push(scan, if scan.stamp() < START.plus(3.0) { &[] } else { samples });
    }
    let pushed = pushed.finish();
    assert!(
        pushed.estimates.len() == 70 && pushed.estimates[20].lidar_only && !pushed.estimates[50].lidar_only
    );
    assert!(trial.ate(&pushed.estimates[30..]) < 0.01);
    // The world is levelled about the place where the rig then was.
    let position = |estimate: &Estimate| estimate.world_from_lidar.translation;
    assert!(pushed.estimates.array_windows().all(|[a, b]| distance(position(a), position(b)) < 0.2));
    let last = &pushed.estimates[69];
    assert!(tilt_degrees(&trial.sim, last.time, &last.world_from_lidar) < 1.5);
}

#[test]
fn a_gyro_that_reads_only_nan_ends_in_a_lidar_only_track() {
    let mut trial = Trial::new(walk(), 5.0);
    trial.imu.iter_mut().for_each(|sample| sample.gyro = [f64::NAN; 3]);
    let pushed = Pushed::of(&trial);
    assert!(pushed.restarts <= 1 && pushed.estimates.len() == 50 && trial.ate(&pushed.estimates) < 0.02);
}

/// Pushes the scans with these `numbers`, each with its IMU samples.
fn push_scans(pushed: &mut Pushed, trial: &Trial, numbers: std::ops::Range<usize>) {
    for (scan, samples) in
        trial.scans.iter().zip(trial.imu[3..].chunks(20)).take(numbers.end).skip(numbers.start)
    {
        pushed.push(scan, samples);
    }
}

#[test]
fn there_is_a_pose_from_the_first_scans_on_and_it_becomes_final() {
    let trial = Trial::new(walk(), 20.0);
    let mut pushed = Pushed::new(&trial.settings);
    push_scans(&mut pushed, &trial, 0..8);
    let (time, pose) = pushed.pipeline.latest_pose().unwrap();
    let way =
        distance(trial.sim.world_from_lidar(time).translation, trial.sim.world_from_lidar(START).translation);
    assert!(pushed.estimates.is_empty() && pushed.pipeline.final_until().is_none() && time > START.plus(0.5));
    assert!((distance(pose.translation, [0.0; 3]) - way).abs() < 0.2, "{pose:?} {way}");
    push_scans(&mut pushed, &trial, 8..200);
    assert_eq!(pushed.pipeline.final_until(), Some(pushed.estimates.last().unwrap().time));
}

#[test]
fn it_goes_on_from_a_pose_that_it_is_told_and_from_the_origin_after_a_reset() {
    let trial = Trial::new(walk(), 7.0);
    let mut pushed = Pushed::new(&trial.settings);
    let position = |pushed: &Pushed| pushed.estimates.last().unwrap().world_from_lidar.translation;
    push_scans(&mut pushed, &trial, 0..40);
    pushed.pipeline.set_pose(pose([100.0, 50.0, 0.0], [0.0; 3]));
    push_scans(&mut pushed, &trial, 40..45);
    assert!((0.2..1.0).contains(&distance(position(&pushed), [100.0, 50.0, 0.0])));
    pushed.pipeline.reset();
    push_scans(&mut pushed, &trial, 45..70);
    assert!((2.0..4.0).contains(&distance(position(&pushed), [0.0; 3])));
}

#[test]
fn a_time_budget_that_cannot_be_met_changes_the_poses_but_holds_the_track() {
    let trial = Trial::new(walk(), 6.0);
    let [free, hurried] = [None, Some(std::time::Duration::from_nanos(1))].map(|budget| {
        let mut pushed = Pushed::new(&trial.settings);
        pushed.pipeline.set_time_budget(budget);
        push_scans(&mut pushed, &trial, 0..60);
        pushed.finish().estimates
    });
    assert!(free != hurried && trial.ate(&hurried) < 0.03, "{}", trial.ate(&hurried));
}

#[test]
fn another_systems_poses_bridge_scans_that_are_far_apart_and_wrong_ones_do_no_harm() {
    let error = |every: usize, prior: &dyn Fn(f64, Pose) -> Pose| {
        let sim = Sim::new(Scene::road(150.0, 2), Motion::weaving(12.0, 1.8, 2.0, 0.01, 0.4));
        let mut trial = Trial::new(sim, 9.0);
        trial.settings.imu_topic = Some("none".into());
        let mut pushed = Pushed::new(&trial.settings);
        for scan in trial.scans.iter().step_by(every) {
            for time in [scan.start(), scan.end().plus(0.001)] {
                pushed.pipeline.push_prior(time, prior(time.since(START), trial.sim.world_from_lidar(time)));
            }
            pushed.push(scan, &[]);
        }
        let estimates = pushed.finish().estimates;
        let [.., before, last] = &estimates[..] else { panic!("too few poses") };
        let step = (before.world_from_lidar.inverse() * last.world_from_lidar).translation;
        let speed = |[x, y, z]: [f64; 3]| x.hypot(y).hypot(z);
        let mean_speed = speed(step) / last.time.since(before.time);
        assert!((speed(last.velocity) - mean_speed).abs() < 1.0, "{:?} for {mean_speed}", last.velocity);
        trial.ate(&estimates)
    };
    let drifting = error(6, &|t, truth| pose([40.0, 0.2 * t, 0.1 * t], [0.0, 0.0, 30.0 + 0.3 * t]) * truth);
    let wrong = error(1, &|t, _| pose([5.0 * t.sin(), -3.0 * t, 0.0], [0.0, 0.0, 40.0 * t]));
    assert!(drifting < 0.2 && wrong < 0.1, "{drifting} {wrong}");
}

#[test]
fn another_systems_poses_carry_the_map_across_a_step_beyond_the_lidars_reach() {
    let mut sim = Sim::new(Scene::road(150.0, 2), Motion::weaving(12.0, 1.8, 2.0, 0.01, 0.4));
    sim.lidar.max_range = 25.0;
    let mut trial = Trial::new(sim, 10.0);
    trial.settings.imu_topic = Some("none".into());
    trial.scans.drain(25..75);
    let mut pushed = Pushed::new(&trial.settings);
    for scan in &trial.scans {
        for time in [scan.start(), scan.end().plus(0.001)] {
            pushed.pipeline.push_prior(time, trial.sim.world_from_lidar(time));
        }
        pushed.push(scan, &[]);
    }
    let pushed = pushed.finish();
    assert_ne!(pushed.pipeline.verdict(), tilio::Verdict::Lost);
    let untrusted = pushed.estimates.iter().filter(|estimate| !estimate.trusted).count();
    assert!(
        untrusted <= 1 && trial.ate(&pushed.estimates) < 0.5,
        "{untrusted} {}",
        trial.ate(&pushed.estimates)
    );
}
