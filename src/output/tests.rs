use std::f64::consts::FRAC_PI_2;

use approx::assert_abs_diff_eq;
use nalgebra::{Isometry3, Vector3};

use super::*;
use crate::geometry::{SteadyTime, Timestamp};
use crate::occupancy::{DiskMap, OccupancyMap};

fn settings(yaml: &str) -> Settings {
    Settings::from_yaml(yaml).unwrap()
}

/// At `(x, 2, 3)` at `x` seconds, facing along the world's y, and turning left at 1 rad/s.
fn estimate(x: f64) -> Estimate {
    let mut covariance = [[0.0; 6]; 6];
    covariance[5][5] = 0.25;
    Estimate {
        time: Timestamp::from_seconds(x),
        world_from_lidar: Pose::from_isometry(&Isometry3::new(
            [x, 2.0, 3.0].into(),
            Vector3::z() * FRAC_PI_2,
        )),
        covariance,
        velocity: [1.0, 0.0, 0.0],
        angular_velocity: [0.0, 0.0, 1.0],
        trusted: true,
        ..Estimate::default()
    }
}

fn cloud(points: &[[f64; 3]]) -> WorldCloud {
    WorldCloud { points: points.to_vec(), intensities: vec![7.0; points.len()], ..WorldCloud::default() }
}

fn finish(outputs: Outputs) -> Summary {
    outputs.finish(&Summary::default(), &Settings::default(), &[]).unwrap()
}

/// The header and the points of a cloud file whose header ends with `last_line`.
fn read_cloud(path: &Path, last_line: &str) -> (String, Vec<[f32; 4]>) {
    let bytes = fs::read(path).unwrap();
    let end = bytes.windows(last_line.len()).position(|window| window == last_line.as_bytes()).unwrap()
        + last_line.len();
    let floats: Vec<f32> = bytes[end..].as_chunks().0.iter().map(|&four| f32::from_le_bytes(four)).collect();
    (String::from_utf8(bytes[..end].to_vec()).unwrap(), floats.as_chunks().0.to_vec())
}

#[test]
fn another_frame_gets_its_own_pose_velocity_and_covariance() {
    let out = tempfile::tempdir().unwrap();
    let options = OutputOptions {
        lidar_from_frame: Pose { translation: [2.0, 0.0, 0.0], ..Pose::IDENTITY },
        ..Default::default()
    };
    let mut outputs =
        Outputs::create(out.path(), &settings("output: {frame: nose, kitti: true, states: true}"), options)
            .unwrap();
    outputs.record(&estimate(1.0), Default::default(), &[], None, 1.0).unwrap();
    finish(outputs);

    let position =
        |name| Trajectory::read(out.path().join(name)).unwrap().poses()[0].transform([1.0, 0.0, 0.0]);
    assert_abs_diff_eq!(&position(folder::TRAJECTORY)[..], &[1.0, 3.0, 3.0][..], epsilon = 1e-6);
    for name in [folder::FRAME_TRAJECTORY, folder::KITTI] {
        assert_abs_diff_eq!(&position(name)[..], &[1.0, 5.0, 3.0][..], epsilon = 1e-6);
    }
    let states = fs::read_to_string(out.path().join(folder::STATES)).unwrap();
    let (names, values) = states.trim_end().split_once('\n').unwrap();
    assert_eq!(names.split(',').count(), values.split(',').count());
    // The nose points along y, so a left turn swings it towards -x, by 2 m a radian.
    for (name, expected) in
        [("y", 4.0), ("vx", -1.0), ("wz", 1.0), ("cov_x_x", 1.0), ("cov_x_rz", -0.5), ("trusted", 1.0)]
    {
        let (_, value) = names.split(',').zip(values.split(',')).find(|pair| pair.0 == name).unwrap();
        assert_abs_diff_eq!(value.parse::<f64>().unwrap(), expected, epsilon = 1e-6);
    }
}

#[test]
fn poses_reach_the_disk_as_the_run_goes_and_a_restart_forgets_them() {
    let out = tempfile::tempdir().unwrap();
    let lines = || fs::read_to_string(out.path().join(folder::TRAJECTORY)).unwrap().lines().count();
    let mut outputs =
        Outputs::create(out.path(), &settings("output.cloud: ply"), OutputOptions::default()).unwrap();
    (0..25).for_each(|x| {
        outputs
            .record(
                &estimate(x.into()),
                SteadyTime::of(estimate(x.into()).time, 0),
                &[],
                Some(&cloud(&[[x.into(); 3]])),
                1.0,
            )
            .unwrap()
    });
    assert_eq!(lines(), 20);

    outputs.restart(Pose::IDENTITY).unwrap();
    (0..3).for_each(|x| {
        outputs
            .record(
                &estimate(x.into()),
                SteadyTime::of(estimate(x.into()).time, 0),
                &[],
                Some(&cloud(&[[x.into(); 3]])),
                1.0,
            )
            .unwrap()
    });
    let summary = finish(outputs);
    assert_eq!((lines(), summary.duration_s, summary.path_length_m), (3, 2.0, 2.0));
    assert_eq!(read_cloud(&out.path().join("cloud.ply"), "end_header\n").1.len(), 3);
}

#[test]
fn the_cloud_leaves_out_repeats_untrusted_scans_and_what_moved() {
    let out = tempfile::tempdir().unwrap();
    let settings = settings("output: {cloud: pcd, remove_moving: true}");
    assert!(matches!(
        Outputs::create(out.path(), &settings, OutputOptions::default()),
        Err(OutputError::NoFreeSpace)
    ));
    let folder =
        folder::Request { extras: folder::Extras { map: true, ..Default::default() }, ..Default::default() };
    let mut outputs =
        Outputs::create(out.path(), &settings, OutputOptions { folder, ..Default::default() }).unwrap();
    let map = DiskMap::open(outputs.map_path(), settings.map_options()).unwrap();
    let (passer_by, wall, out_of_range) =
        ([2.03125, 0.03125, 0.03125], [5.03125, 0.03125, 0.03125], [0.0, 90.0, 0.0]);
    for scan in 0..40 {
        let seen = cloud(&[if scan < 2 { passer_by } else { wall }, out_of_range]);
        map.insert_cloud(&seen).unwrap();
        let time = SteadyTime::from_seconds(0.2 * f64::from(scan));
        outputs.record(&estimate(0.0), time, &[], Some(&seen), 1.0).unwrap();
    }
    outputs.record(&Estimate::default(), Default::default(), &[], Some(&cloud(&[[-50.0; 3]])), 1.0).unwrap();
    map.flush().unwrap();
    assert_eq!(read_cloud(&out.path().join("cloud.pcd"), "DATA binary\n").1.len(), 3);
    finish(outputs);
    let (header, points) = read_cloud(&out.path().join("cloud.pcd"), "DATA binary\n");
    assert_eq!(points, [[5.03125, 0.03125, 0.03125, 7.0], [0.0, 90.0, 0.0, 7.0]]);
    assert!(header.contains("POINTS 2\n"));
}

#[test]
fn the_mcap_holds_each_pose_and_the_octree_in_chunks() {
    // Five scans of three new voxels, in chunks of two. Accumulated, they go out after scans 1, 2, 4 and 5.
    for (refresh, chunks, first_x) in [(true, 5 * 2, 1.05f32), (false, 2 + 3 + 6 + 8, 0.05)] {
        let out = tempfile::tempdir().unwrap();
        let settings = settings(&format!("output.mcap: true\nvoxels: {{chunk_size: 2, refresh: {refresh}}}"));
        let mut outputs = Outputs::create(out.path(), &settings, OutputOptions::default()).unwrap();
        for x in (0..5).map(f64::from) {
            outputs
                .record(
                    &estimate(x),
                    Default::default(),
                    &[],
                    Some(&cloud(&[0.0, 1.0, 2.0].map(|z| [x + 0.05, 3.05, z]))),
                    1.0,
                )
                .unwrap();
        }
        finish(outputs);
        let bytes = fs::read(out.path().join(folder::MCAP)).unwrap();
        let messages: Vec<_> = mcap::MessageStream::new(&bytes).unwrap().map(Result::unwrap).collect();
        let on = |topic: &str| {
            messages.iter().filter(|message| message.channel.topic == topic).collect::<Vec<_>>()
        };
        assert_eq!([on("/tf").len(), on("/tilio/odometry").len(), on("/tilio/voxels").len()], [5, 5, chunks]);
        let (voxels, odometry) = (&on("/tilio/voxels")[0].data, &on("/tilio/odometry")[4].data);
        assert_eq!(voxels[voxels.len() - 33..][..4], first_x.to_le_bytes());
        // After the opening, stamp, "odom" and "tilio_lidar" come 7 + 36 doubles, then the twist.
        let doubles: Vec<f64> =
            odometry[44..].as_chunks().0.iter().map(|&eight| f64::from_le_bytes(eight)).collect();
        assert_abs_diff_eq!(
            &[&doubles[..3], &doubles[42..46]].concat()[..],
            &[4.0, 2.0, 3.0, 0.25, 0.0, -1.0, 0.0][..],
            epsilon = 1e-9
        );
    }
}

#[test]
fn a_schema_defines_the_types_that_it_uses_and_no_others() {
    for (kind, count) in [(ros::ODOMETRY, 9), (ros::TF, 6), (ros::CLOUD, 3)] {
        let schema = ros::schema(kind);
        let mut used = schema.split(['\n', ' ', '[']).filter(|word| word.contains('/'));
        assert!(used.all(|name| schema.contains(&format!("MSG: {name}\n"))), "{schema}");
        assert_eq!(schema.matches("MSG: ").count(), count);
    }
}

#[test]
fn force_never_replaces_an_input() {
    let out = tempfile::tempdir().unwrap();
    let [bag, earlier] = [folder::MCAP, folder::SUMMARY].map(|name| out.path().join(name));
    [&bag, &earlier].into_iter().for_each(|path| fs::write(path, "precious").unwrap());
    folder::Manifest::of_any_run().write(out.path()).unwrap();
    let folder = folder::Request { force: true, inputs: vec![bag.clone()], ..Default::default() };
    let options = OutputOptions { folder, ..Default::default() };
    assert!(matches!(
        Outputs::create(out.path(), &Settings::default(), options),
        Err(OutputError::InTheWay(_))
    ));
    assert!(bag.exists() && earlier.exists());
}
