//! Other tests trust the simulator, so its sensors are checked against its truth.

use nalgebra::{Quaternion, UnitQuaternion, Vector3};
use tilio::Pose;

use crate::sim::{self, Motion, Scene, Sim};

#[test]
fn the_imu_integrates_to_the_true_motion() {
    let mut sim = Sim::new(Scene::default(), Motion::hand_held(2.0).after_rest(0.2));
    sim.imu = sim::Imu {
        rate: 1000.0,
        accel_noise: 0.0,
        gyro_noise: 0.0,
        accel_bias: [0.0; 3],
        gyro_bias: [0.0; 3],
        ..sim.imu
    };
    sim.imu_from_lidar = Pose::IDENTITY;
    let samples = sim.imu_samples(2.0);
    let start = sim.world_from_lidar(samples[0].time);
    let mut rotation = UnitQuaternion::from_quaternion(Quaternion::from(start.rotation));
    let (mut position, mut velocity) = (Vector3::from(start.translation), Vector3::zeros());
    for [before, after] in samples.array_windows() {
        let (step, force_before) = (after.time.since(before.time), rotation * Vector3::from(before.accel));
        rotation *=
            UnitQuaternion::new((Vector3::from(before.gyro) + Vector3::from(after.gyro)) * step / 2.0);
        let accel = (force_before + rotation * Vector3::from(after.accel)) / 2.0 - 9.81 * Vector3::z();
        position += (velocity + accel * step / 2.0) * step;
        velocity += accel * step;
    }
    let end = samples.last().unwrap().time;
    assert!(velocity.norm() > 1.0 && (velocity - Vector3::from(sim.velocity(end))).norm() < 1e-3);
    assert!((position - Vector3::from(sim.world_from_lidar(end).translation)).norm() < 1e-3);
}

#[test]
fn each_point_lies_on_a_surface_as_it_stood_at_the_points_time() {
    let mut scene = Scene::default();
    scene.add_pole([3.0, 0.0], 0.5, 20.0);
    scene.add_mover([12.0, 0.0, 0.0], [2.0, 40.0, 20.0], [1.0, 0.0, 0.0]);
    let mut sim = Sim::new(scene, Motion::hand_held(2.0));
    (sim.imu_from_lidar, sim.lidar.range_noise) = (sim::pose([0.1, 0.2, 0.3], [170.0, 10.0, 40.0]), 0.0);
    let (scan, mut counts) = (sim.scan(3), [0; 3]);
    for point in scan.points() {
        let time = scan.stamp().plus(point.time.into());
        let [x, y, z] = sim.world_from_lidar(time).transform(point.position.map(f64::from));
        let distances = [z, (x - 3.0).hypot(y) - 0.5, x - 11.0 - time.since(sim::START)];
        counts[distances.iter().position(|distance| distance.abs() < 1e-4).expect("on a surface")] += 1;
    }
    assert!(counts.iter().all(|&count| count > 50), "{counts:?}");
}
