//! Wheels in a bag, as drivers send them.

use tilio::WarningCode::WheelSlip;
use tilio::settings::Settings;

use crate::bag_run::Run;
use crate::bag_writer::{Body, Message};
use crate::feeders::live;
use crate::sim::{Motion, START, Scene, Sim};
use crate::sim_bag;
use crate::trial::{distance, walk};

const SECONDS: f64 = 14.0;

/// Past some boxes, and on down a bare tube. There the accelerometer's bias steps.
fn tunnel() -> (Sim, Vec<Message>) {
    let mut sim =
        Sim::new(Scene::corridor(), Motion::new(|t| ([2.5 * t - 2.0 * (0.8 * t).sin(), 0.0, 1.0], [0.0; 3])));
    (0..4).for_each(|i| {
        sim.scene.add_box([3.0 * f64::from(i) - 5.0, 1.6 - 3.2 * f64::from(i % 2), 0.0], [0.8, 0.8, 3.0], 0.0)
    });
    sim.lidar.max_range = 8.0;
    let mut messages = sim_bag::messages(&sim, SECONDS);
    for message in messages.iter_mut().filter(|it| it.stamp > START.plus(7.0).nanos()) {
        if let Body::Imu { accel, .. } = &mut message.body {
            accel[0] -= 0.06;
        }
    }
    (sim, messages)
}

/// `messages`, and on `topic` what `body` makes of the seconds, the wheels' way and their speed, which are 5% too great.
fn with_wheels(
    sim: &Sim,
    messages: &[Message],
    topic: &str,
    body: impl Fn(f64, f64, f64) -> ([f64; 3], [f64; 3]),
) -> Vec<Message> {
    let mut messages = messages.to_vec();
    for t in (0..700).map(|sample| 0.02 * f64::from(sample)) {
        let time = START.plus(t);
        let (position, velocity) =
            body(t, 1.05 * sim.world_from_lidar(time).translation[0], 1.05 * sim.velocity(time)[0]);
        messages.push(Message::new(topic, time.nanos(), "odom", Body::Odometry { position, velocity }));
    }
    messages.sort_by_key(|message| message.recorded);
    messages
}

#[test]
fn wheels_carry_a_bare_tunnel_in_whatever_form_and_through_slip() {
    let (sim, messages) = tunnel();
    let end_error = |run: &Run| {
        let (first, last) = (run.poses[0], run.poses[run.poses.len() - 1]);
        let truth =
            distance(sim.world_from_lidar(first.0).translation, sim.world_from_lidar(last.0).translation);
        (distance(first.1.translation, last.1.translation) - truth).abs()
    };
    assert!(end_error(&Run::of(&messages, &Settings::default())) > 0.6);
    type Form = fn(f64, f64, f64) -> ([f64; 3], [f64; 3]);
    let forms: [(Form, bool); 4] = [
        (|_, _, speed| ([0.0; 3], [speed, 0.0, 0.0]), false),
        (|_, way, _| ([way, 0.0, 0.0], [0.0; 3]), false),
        (|_, way, speed| ([way, 0.0, 0.0], [0.0, speed, 0.0]), false),
        (|t, _, speed| ([0.0; 3], [speed + 2.0 * f64::from((10.0..11.0).contains(&t)), 0.0, 0.0]), true),
    ];
    for (index, (form, slips)) in forms.into_iter().enumerate() {
        let run = Run::of(&with_wheels(&sim, &messages, "/odom", form), &Settings::default());
        assert!(end_error(&run) < 0.2, "{index}: {}", end_error(&run));
        assert_eq!(run.warnings().contains(&WheelSlip), slips, "{index}");
    }
}

#[test]
fn live_the_wheels_that_fit_carry_the_tunnel() {
    let (sim, messages) = tunnel();
    let stuck = with_wheels(&sim, &messages, "/odom", |_, _, _| ([0.0; 3], [0.5, 0.0, 0.0]));
    let both = with_wheels(&sim, &stuck, "/base/odom", |_, _, speed| ([0.0; 3], [speed, 0.0, 0.0]));
    let (poses, summary, _) = live(&both, &Settings::default());
    assert_eq!(summary.wheel_source.as_deref(), Some("/base/odom"));
    let truth = |index: usize| sim.world_from_lidar(sim.scan(index).end()).translation;
    let last = poses.len() - 1;
    let error = distance(poses[0].translation, poses[last].translation) - distance(truth(0), truth(last));
    assert!(error.abs() < 0.2, "{error}");
}

#[test]
fn another_estimators_output_is_not_wheels() {
    let (sim, messages) = tunnel();
    let plain = Run::of(&messages, &Settings::default()).trajectory;
    for (topic, climb) in [("/odometry/filtered", 0.0), ("/Odometry", 0.01)] {
        let messages =
            with_wheels(&sim, &messages, topic, |t, way, speed| ([way, 0.0, climb * t], [speed, 0.0, 0.0]));
        assert_eq!(Run::of(&messages, &Settings::default()).trajectory, plain, "{topic}");
    }
}

#[test]
fn where_the_scene_holds_every_direction_wild_wheels_change_nothing() {
    let (sim, mut settings) = (walk(), Settings::default());
    let messages = sim_bag::messages(&sim, 4.0);
    let wild = with_wheels(&sim, &messages, "/odom", |t, _, _| {
        ([0.0; 3], [if t < 2.0 { 5.0 } else { f64::NAN }, 0.0, 0.0])
    });
    let run = Run::of(&wild, &settings);
    assert_eq!(run.warnings(), [WheelSlip]);
    assert_eq!(run.trajectory, Run::of(&messages, &settings).trajectory);
    settings.wheel_topic = Some("none".into());
    assert_eq!(Run::of(&wild, &settings).warnings(), []);
    settings.wheel_topic = Some("/wheels".into());
    assert!(Run::try_of(&wild, &settings).is_err_and(|error| error.to_string().contains("wheel_topic")));
}
