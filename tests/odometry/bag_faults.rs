//! What real drivers and recorders do to a bag, and what a run makes of it.

use tilio::WarningCode::{ClockStep, Extrinsic, ImuFaulty, LidarBlocked, LidarGap, PointUnits};
use tilio::settings::{PointUnit, Settings};
use tilio::{Point, Scan, Verdict};

use crate::bag_run::{Run, SECONDS};
use crate::bag_writer::{Body, Message};
use crate::sim::{Motion, START, Scene, Sim, pose};
use crate::sim_bag::{IMU_TOPIC, LIDAR_TOPIC, cloud, messages};
use crate::trial::{covered, moved, seconds, tilt_degrees, walk};

/// The walk's messages, with the clouds that `send` makes of each scan.
pub fn with_clouds<I: IntoIterator<Item = Message>>(sim: &Sim, send: impl FnMut(&Scan) -> I) -> Vec<Message> {
    let mut messages = messages(sim, SECONDS);
    messages.retain(|message| message.topic != LIDAR_TOPIC);
    messages.extend(sim.scans(SECONDS).iter().flat_map(send));
    messages.sort_by_key(|message| message.recorded);
    messages
}

pub fn run(messages: &[Message]) -> Run {
    Run::of(messages, &Settings::default())
}

#[test]
fn a_sweep_in_pieces_is_joined() {
    for count in [2, 5, 72] {
        let pieces = |scan: &Scan| {
            let piece_of = |point: &Point| ((point.time + 1e-5) * 10.0 * count as f32) as usize;
            let piece = |points: &[Point]| {
                let start = 0.1 * piece_of(&points[0]) as f32 / count as f32;
                let points = points.iter().map(|it| Point::new(it.position, it.time - start, 0.0));
                cloud(&Scan::new(scan.stamp().plus(start.into()), points.collect()))
            };
            Vec::from_iter(scan.points().chunk_by(|a, b| piece_of(a) == piece_of(b)).map(piece))
        };
        let run = run(&with_clouds(&walk(), pieces));
        run.assert_true_to(&walk(), 0.005);
        assert_eq!(run.warnings(), [], "{count}");
    }
}

#[test]
fn whole_sweeps_at_20_hz_are_not_joined() {
    let mut sim = walk();
    sim.lidar.rate = 20.0;
    run(&messages(&sim, SECONDS / 2.0)).assert_true_to(&sim, 0.005);
}

#[test]
fn centimetres_and_millimetres_are_converted() {
    for (factor, unit) in [(100.0, PointUnit::Cm), (1000.0, PointUnit::Mm)] {
        let run = run(&with_clouds(&walk(), |scan| [cloud(&moved(scan, |point| point.map(|x| x * factor)))]));
        run.assert_true_to(&walk(), 0.005);
        assert_eq!(
            (run.warnings(), run.saved.point_unit, run.summary.verdict),
            (vec![PointUnits], unit, Verdict::Good)
        );
    }
}

#[test]
fn the_imu_overrules_a_unit_that_the_ranges_suggest() {
    // In millimetres, a small room looks like a yard in centimetres.
    let motion = |t: f64| {
        (
            [0.8 * (1.5 * t).sin(), 0.5 * (2.1 * t).cos(), 1.2],
            [0.2 * (1.7 * t).sin(), 0.2 * t.cos(), 0.6 * t.sin()],
        )
    };
    let mut sim = Sim::new(Scene::room([3.4, 3.0, 2.4]), Motion::new(motion));
    sim.lidar.elevation = (-45.0, 45.0);
    let run = run(&with_clouds(&sim, |scan| [cloud(&moved(scan, |point| point.map(|x| x * 1000.0)))]));
    assert_eq!(run.saved.point_unit, PointUnit::Mm);
    run.assert_true_to(&sim, 0.01);
}

#[test]
fn a_clock_that_steps_costs_no_scan_and_poses_keep_their_stamps() {
    for (topics, step) in [
        (&[LIDAR_TOPIC, IMU_TOPIC][..], 3e7),
        (&[LIDAR_TOPIC, IMU_TOPIC], -2.0),
        (&[LIDAR_TOPIC], 0.7),
        (&[IMU_TOPIC], -40.0),
    ] {
        let (mut messages, nanos) = (messages(&walk(), SECONDS), (step * 1e9) as i64);
        let is_stepped =
            |it: &&mut Message| topics.contains(&&*it.topic) && it.stamp > START.plus(3.05).nanos();
        messages.iter_mut().filter(is_stepped).for_each(|message| message.stamp += nanos);
        let mut run = run(&messages);
        if topics.contains(&LIDAR_TOPIC) {
            run.poses[31..].iter_mut().for_each(|(time, _)| *time = time.plus(-step));
        }
        assert!(
            run.poses
                .iter()
                .zip(1..)
                .all(|(pose, tenth)| (seconds(pose.0) - f64::from(tenth) / 10.0).abs() < 0.01)
        );
        run.assert_true_to(&walk(), 0.005);
        assert_eq!(
            (run.warnings(), run.summary.verdict),
            (vec![ClockStep], Verdict::Good),
            "{topics:?} {step}"
        );
    }
}

#[test]
fn an_accelerometer_on_a_topic_of_its_own_is_joined_to_the_gyro() {
    let mut split = Vec::new();
    for (index, message) in messages(&walk(), SECONDS).into_iter().enumerate() {
        let Body::Imu { accel, gyro } = message.body else {
            split.push(message);
            continue;
        };
        split.push(Message::imu("/imu/gyro", message.stamp, "imu_link", [0.0; 3], gyro));
        split.extend(
            (index % 3 == 0).then(|| Message::imu("/imu/accel", message.stamp, "imu_link", accel, [0.0; 3])),
        );
    }
    let run = run(&split);
    run.assert_true_to(&walk(), 0.005);
    assert_eq!((run.warnings(), run.summary.scans.lidar_only), (vec![ImuFaulty], 0));
    assert!(tilt_degrees(&walk(), run.poses[0].0, &run.poses[0].1) < 1.5);
}

#[test]
fn mirrored_clouds_are_never_called_good() {
    for mirror in [[1.0, -1.0, 1.0], [1.0, 1.0, -1.0]] {
        let run = run(&with_clouds(&walk(), |scan| {
            [cloud(&moved(scan, |point| [0, 1, 2].map(|i| point[i] * mirror[i])))]
        }));
        assert!(
            run.summary.verdict != Verdict::Good && run.summary.verdict_reason.contains("mirrored"),
            "{:?}",
            run.summary
        );
    }
}

#[test]
fn a_fixed_frame_a_2d_scanner_and_impossible_ranges_are_refused() {
    let refusal = |messages: &[Message], yaml| {
        Run::try_of(messages, &Settings::from_yaml(yaml).unwrap()).err().unwrap().to_string()
    };
    for (frame, offset) in [("robot/odom", 40.0), ("map", 300.0), ("anything", 5e6)] {
        let in_world = |scan: &Scan| {
            let pose = walk().world_from_lidar(scan.stamp());
            let scan = moved(scan, |point| pose.transform(point.map(f64::from)).map(|x| (x + offset) as f32));
            [Message { frame: frame.into(), ..cloud(&scan) }]
        };
        assert!(refusal(&with_clouds(&walk(), in_world), "").contains("fixed frame"), "{frame}");
    }
    assert!(
        refusal(&with_clouds(&walk(), |scan| [cloud(&moved(scan, |[x, y, _]| [x, y, 0.0]))]), "")
            .contains("2D")
    );
    assert!(refusal(&messages(&walk(), 1.0), "min_range: 90").contains("`min_range`"));
}

#[test]
fn a_sensors_frame_that_is_merely_called_map_is_used() {
    let run = run(&with_clouds(&walk(), |scan| [Message { frame: "map".into(), ..cloud(scan) }]));
    run.assert_true_to(&walk(), 0.01);
}

/// The walk's messages with `first`'s clouds, and those of a second LiDAR that faces backwards, on `topic`.
fn with_second(topic: &str, first: impl FnMut(&Scan) -> Option<Message>) -> Vec<Message> {
    let mut second = walk();
    (second.imu_from_lidar, second.seed) = (pose([-0.4, 0.2, -0.1], [0.0, 15.0, 180.0]), 7);
    let (mut messages, mount) = (with_clouds(&walk(), first), second.imu_from_lidar);
    messages.push(Message::tf_static(START.nanos(), "imu_link", "rear", mount.translation, mount.rotation));
    let rear = |scan| {
        Message { topic: topic.into(), frame: "rear".into(), ..cloud(scan) }
            .recorded_at(scan.end().nanos() + 1)
    };
    messages.extend(second.scans(SECONDS).iter().map(rear));
    messages.sort_by_key(|message| message.recorded);
    messages
}

#[test]
fn two_frames_on_one_topic_are_two_lidars() {
    let run = run(&with_second(LIDAR_TOPIC, |scan| Some(cloud(scan))));
    run.assert_true_to(&walk(), 0.005);
    assert_eq!(run.warnings(), []);
}

#[test]
fn a_second_lidar_stands_in_for_one_that_is_covered_or_stops() {
    let settings = Settings::from_yaml("lidar_topic: [/velodyne_points, /rear]\nimu_topic: none").unwrap();
    let is_out = |scan: &Scan| (2.0..5.0).contains(&seconds(scan.stamp()));
    let blind = with_second("/rear", |scan| {
        Some(cloud(&if is_out(scan) { covered(scan, 0.6) } else { scan.clone() }))
    });
    let silent = with_second("/rear", |scan| (!is_out(scan)).then(|| cloud(scan)));
    for (messages, warning) in [(blind, LidarBlocked), (silent, LidarGap)] {
        let run = Run::of(&messages, &settings);
        run.assert_true_to(&walk(), 0.03);
        assert_eq!((run.warnings(), run.summary.verdict), (vec![warning], Verdict::Good));
    }
}

#[test]
fn a_second_lidar_without_tf_is_left_out_until_it_is_placed() {
    let mut messages = with_second("/rear", |scan| (seconds(scan.stamp()) < 3.95).then(|| cloud(scan)));
    messages.retain(|message| !matches!(&message.body, Body::Tf(edges) if edges[0].child == "rear"));
    let mut settings = Settings::from_yaml("lidar_topic: [/velodyne_points, /rear]").unwrap();
    let run = Run::of(&messages, &settings);
    assert_eq!((run.poses.len(), run.warnings()), (40, vec![Extrinsic]));
    assert!(run.summary.warnings[0].message.contains("other_lidars_in_first"));

    let placed = walk().imu_from_lidar.inverse() * pose([-0.4, 0.2, -0.1], [0.0, 15.0, 180.0]);
    let numbers = [&placed.translation[..], &placed.rotation].concat();
    settings.set("other_lidars_in_first", &format!("[{numbers:?}]")).unwrap();
    let run = Run::of(&messages, &settings);
    run.assert_true_to(&walk(), 0.01);
    assert!(Run::of(&messages, &run.saved).trajectory == run.trajectory);
}
