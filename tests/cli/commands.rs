//! The commands other than `run`, and what all of them share.

use serde_json::Value;
use tilio::settings::Settings;

use crate::workspace::{SECONDS, Workspace, walk};
use crate::{sim, sim_bag};

#[test]
fn bad_usage_has_status_2() {
    for arguments in
        ["", "fly", "run", "run a.bag --set tile_size", "eval a b --delta 0", "tune a.bag --radius far"]
    {
        assert!(Workspace::empty().fail(arguments, 2).contains("--help"), "{arguments}");
    }
}

#[test]
fn every_command_shows_examples_and_completes() {
    let space = Workspace::empty();
    let script = space.succeed("completions bash");
    for command in ["run", "info", "config", "eval", "tune", "map", "completions"] {
        assert!(
            space.succeed(&format!("{command} --help")).contains(&format!("  tilio {command} ")),
            "{command}"
        );
        assert!(script.contains(&format!("tilio,{command})")), "{command}");
    }
}

#[test]
fn config_prints_the_defaults_or_what_is_given() {
    let space = Workspace::empty();
    assert_eq!(Settings::from_yaml(&space.succeed("config")).unwrap(), Settings::default());
    space.write("rig.yaml", "tile_size: 2\nmin_range: 3");
    let given = Settings::from_yaml(&space.succeed("config -c rig.yaml --set min_range:=4")).unwrap();
    assert_eq!((given.tile_size, given.min_range), (2.0, 4.0));
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let (space, (reader, writer)) = (Workspace::empty(), std::io::pipe().unwrap());
    drop(reader);
    let output = space.command("config").stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());
}

#[test]
fn eval_prints_the_error_as_a_table_or_as_json() {
    let space = Workspace::empty();
    let square = |side: f64| {
        [(1, 1), (1, -1), (-1, -1), (-1, 1)].into_iter().zip(0..).map(move |((x, y), t)| {
            format!("{t} {} {} 0 0 0 0 1\n", side * f64::from(x), side * f64::from(y))
        })
    };
    space.write("large.tum", &square(2.0).collect::<String>());
    space.write("small.tum", &square(1.0).collect::<String>());
    let json: Value = serde_json::from_str(&space.succeed("eval large.tum small.tum --json")).unwrap();
    approx::assert_abs_diff_eq!(json["ate"]["rmse"].as_f64().unwrap(), 2f64.sqrt(), epsilon = 1e-12);
    assert!(space.succeed("eval large.tum small.tum").contains("1.414214"));
    assert!(space.fail("eval large.tum missing.tum", 1).contains("missing.tum"));
}

/// The numbers in each row of `tune`'s table.
fn table(stdout: &str) -> Vec<Vec<f64>> {
    let numbers =
        |line: &str| line.split_whitespace().map_while(|cell| cell.parse().ok()).collect::<Vec<f64>>();
    stdout.lines().map(numbers).filter(|row| !row.is_empty()).collect()
}

#[test]
fn tune_without_a_reference_pairs_the_same_scans_across_a_clock_that_steps_back() {
    let (space, mut messages) = (Workspace::empty(), sim_bag::messages(&walk(), 5.0));
    let step = sim::START.plus(3.0).nanos();
    messages.iter_mut().filter(|it| it.recorded > step).for_each(|it| it.stamp -= 2_000_000_000);
    space.write_bag("stepped.bag", &messages);
    let rows = table(&space.succeed("tune stepped.bag --tile-size 5 --radius 100"));
    assert!(rows[0][2] < 0.03, "{rows:?}");
}

#[test]
fn tune_rejects_a_radius_that_sees_almost_nothing_with_or_without_a_reference() {
    let space = Workspace::with_walk();
    for ranking in ["--reference truth.tum", "--force"] {
        let rows = table(
            &space
                .succeed(&format!("tune walk.bag --tile-size 1 --radius 2,60 --set min_range=0.7 {ranking}")),
        );
        assert_eq!(
            rows.iter().map(|row| &row[..2]).collect::<Vec<_>>(),
            [[1.0, 2.0], [1.0, 60.0], [5.0, 100.0]]
        );
        assert!(rows[1][2] > 0.0 && rows[1][2] < 0.05 && rows[1][3] > 0.0, "{rows:?}");
        assert!(!cfg!(target_os = "linux") || (2.0..500.0).contains(&rows[1][4]), "{rows:?}");
        let best = Settings::from_yaml(&space.read("tuned.yaml")).unwrap();
        assert_eq!((best.tile_size, best.local_map_radius, best.min_range), (1.0, 60.0, 0.7));
    }
    assert!(space.read("tuned.svg").contains("<circle"));
    assert!(space.fail("tune walk.bag", 1).contains("--force"));
    assert!(space.fail("tune walk.bag --force --radius 0", 1).contains("local_map_radius"));
    assert!(space.fail("tune missing.bag --force", 1).contains("missing.bag"));
}

#[test]
fn tune_tries_any_setting_and_keeps_to_a_limit() {
    let space = Workspace::with_walk();
    let command = "tune walk.bag --reference truth.tum --set duration=2 --grid points_per_scan=300,500";
    assert!(space.fail(&format!("{command} --max-ms 0"), 1).contains("limits"));
    assert!(space.fail(&format!("{command} --grid pointz=1"), 1).contains("pointz"));
    assert_eq!(table(&space.succeed(&format!("{command} --max-ms 1e6"))).len(), 3);
    let best = Settings::from_yaml(&space.read("tuned.yaml")).unwrap();
    assert!([300, 500].contains(&best.points_per_scan) && best.duration.is_none());
}

/// The walk as a raw KITTI drive, whose camera looks ahead from 0.3 m in front of the LiDAR.
fn write_kitti_drive(space: &Workspace) {
    let sim = walk();
    let date = |time: tilio::Timestamp| format!("2011-09-26 13:04:{:012.9}\n", time.since(sim::START));
    let mut times = String::new();
    for folder in ["velodyne_points", "oxts"] {
        std::fs::create_dir_all(space.path(&format!("day/drive/{folder}/data"))).unwrap();
    }
    for (number, scan) in sim.scans(SECONDS).iter().enumerate() {
        let end_from_world = sim.world_from_lidar(scan.end()).inverse();
        let row = |point: &tilio::Point| {
            let pose = end_from_world * sim.world_from_lidar(scan.stamp().plus(point.time.into()));
            let [x, y, z] = pose.transform(point.position.map(f64::from));
            [x, y, z, 0.5].map(|value| (value as f32).to_le_bytes())
        };
        let bytes = Vec::from_iter(scan.points().iter().flat_map(row).flatten());
        std::fs::write(space.path(&format!("day/drive/velodyne_points/data/{number:010}.bin")), bytes)
            .unwrap();
        let pose = sim.world_from_lidar(scan.end());
        let (roll, pitch, yaw) =
            nalgebra::UnitQuaternion::from_quaternion(pose.rotation.into()).euler_angles();
        let [east, north, up] = pose.translation;
        let [latitude, longitude] = [north, east].map(|metres| (metres / 6_378_137.0).to_degrees());
        let at_rest = format!("{} 9.81{}", " 0".repeat(7), " 0".repeat(16));
        let line = format!("{latitude:.14} {longitude:.14} {up} {roll} {pitch} {yaw}{at_rest}\n");
        space.write(&format!("day/drive/oxts/data/{number:010}.txt"), &line);
        times += &date(scan.end());
    }
    space.write("day/drive/velodyne_points/timestamps.txt", &times);
    space.write("day/drive/oxts/timestamps.txt", &times);
    space.write("day/calib_imu_to_velo.txt", "R: 1 0 0 0 1 0 0 0 1\nT: 0 0 0\n");
    space.write("day/calib_velo_to_cam.txt", "R: 0 -1 0 0 0 -1 1 0 0\nT: 0 0 -0.3\n");
}

#[test]
fn a_raw_kitti_drive_is_scored_against_its_oxts_in_any_of_its_frames() {
    let space = Workspace::empty();
    write_kitti_drive(&space);
    let run = "run day/drive --no-occupancy --force --set imu_topic=none --set scan_stamp=instant";
    let ate = |report: &serde_json::Value| report["ate"]["rmse"].as_f64().unwrap();
    space.succeed(&format!(
        "{run} --reference day/drive/oxts --set output.frame=cam0 --set output.kitti=true"
    ));
    assert!(ate(&space.json("out/summary.json")["evaluation"]) < 0.02);
    let eval = |flag: &str| space.succeed(&format!("eval out/trajectory.tum day/drive/oxts --json {flag}"));
    let [aligned, unaligned] = ["", "--no-align"].map(|flag| serde_json::from_str(&eval(flag)).unwrap());
    assert!(ate(&aligned) < 0.02 && ate(&unaligned) > 0.2 && aligned["rpe_segments"] == 19);

    // The benchmark has each of the camera's poses in the frame of its first.
    let poses = tilio::eval::Trajectory::read(space.path("out/poses_kitti.txt")).unwrap().poses().to_vec();
    let lidar_from_camera = tilio::Pose { translation: [0.3, 0.0, 0.0], rotation: [-0.5, 0.5, -0.5, 0.5] };
    let camera = |scan: usize| walk().world_from_lidar(walk().scan(scan).end()) * lidar_from_camera;
    for scan in [0, 10, 19] {
        let error = (camera(0).inverse() * camera(scan)).inverse() * poses[scan];
        assert!(error.translation.iter().chain(&error.rotation[..3]).all(|x| x.abs() < 0.03), "{error:?}");
    }
    assert!(space.fail(&format!("{run} --set output.frame=camera"), 1).contains("one of: cam0, "));
}

#[test]
fn a_mounting_from_a_calibration_file_is_not_put_down_to_tf() {
    let space = Workspace::empty();
    write_kitti_drive(&space);
    let info = space.succeed("info day/drive");
    assert!(info.contains("from the calibration file") && !info.contains("from /tf"), "{info}");
}
