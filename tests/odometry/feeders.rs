//! `run`, `Pipeline` and `Live` feed one engine, so the same messages give them the same poses, faults included.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tilio::eval::Trajectory;
use tilio::live::{Incoming, Live, Outlet, Output};
use tilio::output::Summary;
use tilio::settings::Settings;
use tilio::{Georeference, ImuSample, Point, Pose, RunOptions, Scan, Timestamp, Verdict};

use crate::bag_run::{Run, SECONDS};
use crate::bag_writer::{Body, Message, Wire};
use crate::pipeline::Pushed;
use crate::sim::{START, pose};
use crate::sim_bag::{self, IMU_TOPIC, LIDAR_TOPIC};
use crate::trial::{Trial, covered, distance, moved, seconds, walk};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    Nothing,
    ImuInG,
    GyroInDegrees,
    ImuLate,
    ImuHole,
    WrongMounting,
    Centimetres,
    NoPointTimes,
    Covered,
    WildStamp,
}

const FAULTS: [Fault; 10] = {
    use Fault::*;
    [
        Nothing,
        ImuInG,
        GyroInDegrees,
        ImuLate,
        ImuHole,
        WrongMounting,
        Centimetres,
        NoPointTimes,
        Covered,
        WildStamp,
    ]
};

/// The walk as it was recorded: each message with its arrival.
struct Recorded {
    trial: Trial,
    scan_arrivals: Vec<Timestamp>,
    imu_delay: f64,
}

impl Recorded {
    fn with(faults: &[Fault]) -> Self {
        let mut sim = walk();
        if faults.contains(&Fault::WrongMounting) {
            sim.imu_from_lidar = pose([0.1, 0.0, -0.1], [180.0, 0.0, 90.0]);
        }
        let mut trial = Trial::new(sim, SECONDS);
        if faults.contains(&Fault::WrongMounting) {
            trial.settings = Settings::default();
        }
        let scan_arrivals = trial.scans.iter().map(Scan::end).collect();
        let mut recorded = Self { trial, scan_arrivals, imu_delay: 0.0 };
        // A cover is where it is, whatever the unit.
        for fault in FAULTS.into_iter().rev().filter(|fault| faults.contains(fault)) {
            recorded.add(fault);
        }
        recorded
    }

    fn add(&mut self, fault: Fault) {
        let Trial { scans, imu, .. } = &mut self.trial;
        match fault {
            Fault::Nothing | Fault::WrongMounting => {}
            Fault::ImuInG => imu.iter_mut().for_each(|it| it.accel = it.accel.map(|x| x / 9.80665)),
            Fault::GyroInDegrees => imu.iter_mut().for_each(|it| it.gyro = it.gyro.map(f64::to_degrees)),
            Fault::ImuLate => {
                imu.iter_mut().for_each(|it| it.time = it.time.plus(0.03));
                self.imu_delay = -0.03;
            }
            Fault::ImuHole => imu.retain(|it| !(5.0..5.5).contains(&seconds(it.time))),
            Fault::Centimetres => {
                scans.iter_mut().for_each(|scan| *scan = moved(scan, |it| it.map(|x| 100.0 * x)))
            }
            Fault::NoPointTimes => {
                for scan in scans {
                    let points = scan.points().iter().map(|it| Point::new(it.position, 0.0, it.intensity));
                    *scan = Scan::new(scan.stamp(), points.collect());
                }
            }
            Fault::Covered => scans[40..43].iter_mut().for_each(|scan| *scan = covered(scan, 0.7)),
            Fault::WildStamp => scans[30] = Scan::new(START.plus(5000.0), scans[30].points().to_vec()),
        }
    }

    fn messages(&self) -> Vec<Message> {
        let cloud = |(scan, arrival): (&Scan, &Timestamp)| {
            let row = |it: &Point| [it.position[0], it.position[1], it.position[2], it.intensity, it.time];
            let rows = Vec::from_iter(scan.points().iter().map(row));
            Message::velodyne(LIDAR_TOPIC, scan.stamp().nanos(), "lidar", &rows).recorded_at(arrival.nanos())
        };
        let sample = |it: &ImuSample| {
            Message::imu(IMU_TOPIC, it.time.nanos(), "imu", it.accel, it.gyro)
                .recorded_at(it.time.plus(self.imu_delay).nanos())
        };
        let mut messages = Vec::from_iter(self.trial.scans.iter().zip(&self.scan_arrivals).map(cloud));
        messages.extend(self.trial.imu.iter().map(sample));
        messages.sort_by_key(|message| message.recorded);
        messages
    }
}

/// Counts the poses that are published.
#[derive(Default)]
struct Poses(usize);

impl Outlet for Poses {
    fn is_wanted(&self, _: Output) -> bool {
        true
    }

    fn send(&mut self, output: Output, _: Vec<u8>) {
        self.0 += usize::from(output.topic() == "/tilio/odometry");
    }
}

/// The poses in the files, the summary, and how many poses were published before the end.
pub fn live(messages: &[Message], settings: &Settings) -> (Vec<Pose>, Summary, usize) {
    let out = tempfile::tempdir().unwrap();
    let mut options = RunOptions::new(Vec::new(), out.path().into());
    options.settings = settings.clone();
    options.occupancy = false;
    let (mut live, mut outlet) = (Live::new(&options).unwrap(), Poses::default());
    for message in messages {
        let (kind, bytes) = (message.kind().replace('/', "/msg/"), message.serialize(Wire::Cdr));
        let arrival = Timestamp::from_nanos(message.recorded);
        live.push(Incoming::new(&message.topic, &kind, arrival, &bytes), &mut outlet).unwrap();
    }
    let published = outlet.0;
    let summary = live.finish(&mut outlet).unwrap();
    (Trajectory::read(out.path().join("trajectory.tum")).unwrap().poses().to_vec(), summary, published)
}

#[test]
fn live_the_receiver_that_fits_places_the_run_whatever_its_name_and_its_clock() {
    let (sim, mut earth) = (walk(), Georeference::default());
    (earth.latitude, earth.longitude, earth.rotation) = (48.99, 8.41, [0.0, 0.0, 0.6, 0.8]);
    let mut messages = sim_bag::messages(&sim, SECONDS);
    for time in (0..70).map(|fix| START.plus(0.1 * f64::from(fix))) {
        let place = earth.geodetic(sim.world_from_lidar(time).translation);
        for (topic, place) in [("/fix", earth.geodetic([0.0; 3])), ("/receiver/position", place)] {
            let body = Body::Fix { status: 2, place, sigma: 0.02 };
            messages.push(Message::new(topic, time.plus(7.0).nanos(), "gps", body).recorded_at(time.nanos()));
        }
    }
    messages.sort_by_key(|message| message.recorded);
    let (poses, summary, _) = live(&messages, &Settings::default());
    assert!(summary.gnss_source.as_ref().is_some_and(|it| it.contains("/receiver/position")), "{summary:?}");
    let placed = earth.local(summary.georeference.unwrap().geodetic(poses[poses.len() - 1].translation));
    let error = distance(placed, sim.world_from_lidar(sim.scan(poses.len() - 1).end()).translation);
    assert!(error < 0.15, "{error}");
}

#[test]
fn the_same_messages_give_the_same_poses_through_run_pipeline_and_live() {
    for fault in FAULTS {
        let mut recorded = Recorded::with(&[fault]);
        // By itself a node would not wait for the samples after a hole.
        recorded.trial.settings.imu_wait = 1.0;
        let (messages, settings) = (recorded.messages(), &recorded.trial.settings);
        let run = Run::of(&messages, settings);
        let pushed =
            Vec::from_iter(Pushed::of(&recorded.trial).estimates.iter().map(|it| it.world_from_lidar));
        let (live, summary, published) = live(&messages, settings);
        assert!(
            published > 60 && summary.verdict == run.summary.verdict,
            "{fault:?}: {published}, {summary:?}"
        );
        for (feeder, poses) in [("Pipeline", pushed), ("Live", live)] {
            assert_eq!(poses.len(), run.poses.len(), "{feeder}, {fault:?}");
            let apart = poses.iter().zip(&run.poses).map(|(a, b)| distance(a.translation, b.1.translation));
            let most = apart.fold(0.0, f64::max);
            // Each derives point times from what it has seen of the stream at its start.
            let limit = if fault == Fault::NoPointTimes { 0.01 } else { 0.002 };
            assert!(most < limit, "{feeder}, {fault:?}: {most} m");
        }
    }
}

#[test]
fn a_node_waits_for_its_imu_as_long_as_it_is_told_to() {
    let mut recorded = Recorded::with(&[]);
    recorded.trial.imu.retain(|sample| seconds(sample.time) < 4.0);
    let published = |imu_wait: &str| {
        let mut settings = recorded.trial.settings.clone();
        settings.set("imu_wait", imu_wait).unwrap();
        live(&recorded.messages(), &settings).2
    };
    assert!(published("auto") > 60);
    assert!(published("15") <= 40);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn two_faults_at_once_are_both_repaired(faults in prop::sample::subsequence(&FAULTS[1..], 2)) {
        let recorded = Recorded::with(&faults);
        let run = Run::of(&recorded.messages(), &recorded.trial.settings);
        let ate = recorded.trial.sim.errors(run.poses.clone()).ate.rmse;
        prop_assert!(ate < 0.02 && run.poses.len() >= 66, "{ate} m: {:?}", run.summary);
        prop_assert!(run.summary.verdict == Verdict::Good && ate < run.summary.error_bound_m, "{:?}", run.summary);
    }
}
