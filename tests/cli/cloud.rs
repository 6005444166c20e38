//! A cloud to hand on: level, and in colour.

use nalgebra::Vector3;
use tilio::Pose;
use tilio::eval::Trajectory;

use crate::bag_writer::{Body, Cloud, Message};
use crate::sim::{START, pose};
use crate::sim_bag;
use crate::workspace::{Workspace, walk};

const SECONDS: f64 = 4.0;
const WIDTH: u32 = 160;
const FOCAL_LENGTH: f64 = 90.0;

/// Red, green and blue, which change over a few metres.
fn paint(place: [f64; 3]) -> [f64; 3] {
    place.map(|part| 128.0 + 100.0 * (0.8 * part).sin())
}

/// The walk, with a camera that looks along the LiDAR's x and is not in step with it.
fn filmed() -> Vec<Message> {
    let (sim, lidar_from_optical) = (walk(), pose([0.05, 0.0, -0.1], [-90.0, 0.0, -90.0]));
    let mut messages = sim_bag::messages(&sim, SECONDS);
    let Pose { translation, rotation } = lidar_from_optical;
    messages.push(Message::tf_static(START.nanos(), "velodyne", "optical", translation, rotation));
    for t in (1..16).map(|picture| 0.253 * f64::from(picture)) {
        let camera = sim.world_from_lidar(START.plus(t)) * lidar_from_optical;
        let pixel = |index: u32| {
            let [x, y] = [index % WIDTH, index / WIDTH]
                .map(|at| (f64::from(at) - f64::from(WIDTH - 1) / 2.0) / FOCAL_LENGTH);
            let ray = Vector3::new(x, y, 1.0).normalize();
            let direction = Pose { translation: [0.0; 3], ..camera }.transform(ray.into());
            let range = sim.scene.range(t, camera.translation, direction);
            let [red, green, blue] =
                range.map_or([255.0; 3], |range| paint(camera.transform((ray * range).into())));
            [blue, green, red].map(|value| value as u8)
        };
        let image = Body::Image { width: WIDTH, pixels: (0..WIDTH * WIDTH).map(pixel).collect() };
        let info = Body::CameraInfo { width: WIDTH, focal_length: FOCAL_LENGTH };
        for (topic, body) in [("/front/image_raw", image), ("/front/camera_info", info)] {
            messages.push(Message::new(topic, START.plus(t).nanos(), "optical", body));
        }
    }
    messages.sort_by_key(|message| message.recorded);
    messages
}

/// The true world from that of the run in `out`, by its first pose.
fn true_from_run(space: &Workspace, out: &str) -> Pose {
    let trajectory = Trajectory::read(space.path(out).join("trajectory.tum")).unwrap();
    walk().world_from_lidar(trajectory.times().unwrap()[0]) * trajectory.poses()[0].inverse()
}

/// The error of each point that has a colour, and how many points there are.
fn colour_errors(space: &Workspace, out: &str) -> (Vec<f64>, usize) {
    let true_from_run = true_from_run(space, out);
    let mut reader = las::Reader::from_path(space.path(out).join("cloud.las")).unwrap();
    let points = Vec::from_iter(reader.read_all().unwrap().points().map(Result::unwrap));
    let error = |point: &las::Point| {
        let colour = point.color.map(|it| Vector3::new(it.red, it.green, it.blue).cast::<f64>() / 257.0)?;
        let truth = Vector3::from(paint(true_from_run.transform([point.x, point.y, point.z])));
        (colour != Vector3::zeros()).then(|| (colour - truth).amax())
    };
    (points.iter().filter_map(error).collect(), points.len())
}

#[test]
fn points_get_the_colour_that_the_camera_saw_and_the_poses_stay_as_they_were() {
    let space = Workspace::empty();
    space.write_bag("walk.bag", &filmed());
    space.succeed("run walk.bag -o plain --no-occupancy");
    space.succeed("run walk.bag -o out --no-occupancy --set output.cloud=las --set output.colour=true");
    assert_eq!(space.read("out/trajectory.tum"), space.read("plain/trajectory.tum"));

    let (errors, points) = colour_errors(&space, "out");
    let wrong = errors.iter().filter(|&&error| error > 40.0).count();
    assert!(errors.len() > points / 6 && errors.len() < points * 3 / 4, "{} of {points}", errors.len());
    assert!(wrong < errors.len() / 20, "{wrong} of {}", errors.len());
}

#[test]
fn a_depth_cameras_points_keep_their_own_colours() {
    let (space, sim) = (Workspace::empty(), walk());
    let mut messages = sim_bag::messages(&sim, SECONDS);
    messages.retain(|message| !matches!(message.body, Body::Cloud(_)));
    for scan in sim.scans(SECONDS) {
        let value = |index: usize, name: &str| {
            let point = scan.points()[index];
            let world_from_lidar = sim.world_from_lidar(scan.stamp().plus(point.time.into()));
            let [red, green, blue] = paint(world_from_lidar.transform(point.position.map(f64::from)));
            match ["x", "y", "z"].iter().position(|axis| *axis == name) {
                Some(axis) => point.position[axis].into(),
                None if name == "time" => point.time.into(),
                None => f32::from_bits(u32::from_be_bytes([0, red as u8, green as u8, blue as u8])).into(),
            }
        };
        let cloud = Cloud::new("x:f4@0 y:f4@4 z:f4@8 time:f4@12 rgb:f4@16", 20, scan.points().len(), value);
        messages.push(Message { body: Body::Cloud(cloud), ..sim_bag::cloud(&scan) });
    }
    messages.sort_by_key(|message| message.recorded);
    space.write_bag("walk.bag", &messages);
    space.succeed("run walk.bag -o out --no-occupancy --set output.cloud=las --set output.colour=true");
    let (errors, points) = colour_errors(&space, "out");
    assert_eq!(errors.len(), points);
    assert!(errors.iter().filter(|&&error| error > 15.0).count() < points / 100);
}

#[test]
fn a_camera_without_its_info_or_its_transform_is_named() {
    let (space, all) = (Workspace::empty(), filmed());
    let name_of = |message: &Message| match &message.body {
        Body::Tf(edges) => edges[0].child.clone(),
        _ => message.topic.clone(),
    };
    for (lacking, expected) in [("/front/camera_info", "no CameraInfo"), ("optical", "its frame 'optical'")] {
        space.write_bag(
            "walk.bag",
            &Vec::from_iter(all.iter().filter(|message| name_of(message) != lacking).cloned()),
        );
        let said = space.fail("run walk.bag -o out --set output.cloud=ply --set output.colour=true", 1);
        assert!(said.contains("/front/image_raw") && said.contains(expected), "{said}");
    }
}

#[test]
fn a_refined_run_without_an_imu_is_levelled_unless_that_is_turned_off() {
    let space = Workspace::empty();
    space.write_bag("walk.bag", &sim_bag::messages(&walk(), SECONDS));
    let tilt = |settings: &str| {
        space.succeed(&format!(
            "run walk.bag -o out --force --no-occupancy --refine --set imu_topic=none {settings}"
        ));
        let turn = Pose { translation: [0.0; 3], ..true_from_run(&space, "out") };
        turn.transform([0.0, 0.0, 1.0])[2].acos().to_degrees()
    };
    assert!(tilt("--set level=false") > 10.0);
    let levelled = tilt("");
    assert!(levelled < 0.5, "{levelled}");
    assert!(space.json("out/summary.json")["levelled_deg"].as_f64().unwrap() > 10.0);
}
