//! `tilio run`.

use std::fs;
use std::path::Path;

use tilio::eval::Trajectory;
use tilio::occupancy::{DiskMap, OccupancyMap, Selection};

use crate::bag_writer::{self, Compression, Container, Wire};
use crate::sim::{Motion, Scene, Sim};
use crate::sim_bag;
use crate::workspace::{SCANS, SECONDS, Workspace, walk};

#[test]
fn the_sample_runs_clean_and_true_with_no_settings() {
    let space = Workspace::empty();
    for name in ["sample.bag", "sample.tum"] {
        fs::copy(Path::new(env!("CARGO_MANIFEST_DIR")).join("datasets").join(name), space.path(name))
            .unwrap();
    }
    assert!(fs::metadata(space.path("sample.bag")).unwrap().len() <= 4_000_000);
    space.succeed("run sample.bag -o out --reference sample.tum");

    let summary = space.json("out/summary.json");
    for count in ["read", "registered", "mapped"] {
        assert_eq!(summary["scans"][count], 180, "{summary:#}");
    }
    assert_eq!(summary["warnings"], serde_json::json!([]));
    assert_eq!(summary["lidar_in_imu"]["source"], "tf_static");
    assert_eq!(summary["evaluation"]["pairs"], 180);
    assert!(summary["evaluation"]["ate"]["rmse"].as_f64().unwrap() < 0.03, "{summary:#}");
    let times = |name| {
        space.read(name).lines().map(|line| line.split(' ').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(
        times("out/trajectory.tum"),
        times("sample.tum"),
        "each pose is at its scan's end, to the nanosecond"
    );
    space.succeed("map check out/map");
    let map = DiskMap::open_read_only(space.path("out/map")).unwrap();
    assert!(map.occupied_voxels(&Selection::all()).count() > 50_000);
}

#[test]
fn threads_cache_container_order_and_config_yaml_change_no_byte() {
    let space = Workspace::with_walk();
    let mut messages = sim_bag::messages(&walk(), SECONDS);
    messages.sort_by_key(|message| message.topic != sim_bag::LIDAR_TOPIC);
    bag_writer::write(&space.path("walk.mcap"), Container::Mcap(Compression::Zstd, Wire::Cdr), &messages);
    space.succeed("run walk.bag -o first --threads 1 --set occupancy.max_range=12");
    for (out, arguments) in [
        ("threads", "walk.bag --threads 3 --set occupancy.max_range=12 --set outofcore.cache_size=8"),
        ("container", "walk.mcap --set occupancy.max_range=12"),
        ("config", "walk.bag -c first/config.yaml"),
    ] {
        space.succeed(&format!("run {arguments} -o {out}"));
        assert_eq!(space.read(&format!("{out}/trajectory.tum")), space.read("first/trajectory.tum"), "{out}");
        assert!(space.files(&format!("{out}/map")) == space.files("first/map"), "{out}");
    }
    let config = space.read("first/config.yaml");
    assert!(
        config.contains("map_path: auto") && config.contains("translation: [0.1, -0.05, 0.2"),
        "{config}"
    );
}

#[test]
fn a_refusal_is_one_message_and_loses_no_earlier_output() {
    let space = Workspace::with_walk();
    space.succeed("run walk.bag -o out --set duration=0.5");
    space.write("notes.bag", "time,x,y,z\n");
    space.write("bad.yaml", "\ntile_sise: 5\n");
    let before = space.files("out");
    for (arguments, expected) in [
        ("walk.bag", "--force"),
        ("missing.bag --force", "missing.bag"),
        ("notes.bag --force", "notes.bag"),
        (
            "walk.bag --force -c bad.yaml",
            "bad.yaml, line 2: there is no setting `tile_sise`. The nearest is `tile_size`",
        ),
        ("walk.bag --force -c missing.yaml", "missing.yaml"),
        ("walk.bag --force --set local_map_radius=-3", "local_map_radius"),
        ("walk.bag --force --set lidar_topic=/nowhere", "/nowhere"),
        ("walk.bag --force --set output.frame=nowhere", "nowhere"),
        ("walk.bag --force --set start=100", "start"),
        ("walk.bag --force --reference notes.bag", "notes.bag"),
        ("walk.bag --force --set outofcore.map_path=out/map --set occupancy.resolution=0.2", "resolution"),
        (
            "walk.bag --force --no-occupancy --set output.cloud=ply --set output.remove_moving=true",
            "remove_moving",
        ),
    ] {
        let message = space.fail(&format!("run -o out {arguments}"), 1);
        assert!(
            message.contains(expected) && message.matches("error: ").count() == 1,
            "{arguments}: {message}"
        );
        assert!(space.files("out") == before, "{arguments}");
    }
}

#[test]
fn force_removes_only_what_tilio_writes() {
    let space = Workspace::with_walk();
    space.succeed("run walk.bag -o out --set duration=0.5 --set output.kitti=true --set output.cloud=pcd");
    space.write("out/notes.txt", "mine");
    space.write("out/map/photo.txt", "mine too");
    space.succeed("run walk.bag -o out --force --no-occupancy");
    let names: Vec<_> = space.files("out").into_keys().collect();
    assert_eq!(
        names,
        [
            ".tilio-files.json",
            "config.yaml",
            "map/photo.txt",
            "notes.txt",
            "report.html",
            "rig.yaml",
            "summary.json",
            "trajectory.tum"
        ]
        .map(Path::new)
    );
    assert_eq!(space.read("out/trajectory.tum").lines().count(), SCANS);
}

#[test]
fn a_named_map_is_extended_even_with_force() {
    let space = Workspace::with_walk();
    let occupied =
        || DiskMap::open_read_only(space.path("out/map")).unwrap().occupied_voxels(&Selection::all()).count();
    space.succeed("run walk.bag -o out --set occupancy.max_range=12");
    let whole = occupied();
    space.succeed("run walk.bag -o out --force --set occupancy.max_range=5 --set outofcore.map_path=out/map");
    assert!(occupied() > whole * 9 / 10);
    space.succeed("run walk.bag -o out --force --set occupancy.max_range=5");
    assert!(occupied() < whole / 2);
}

#[test]
fn poses_come_in_the_frame_that_is_asked_for() {
    let space = Workspace::with_walk();
    // The IMU is half a metre above `base_link`.
    for (frame, height) in [("imu", 0.0), ("base_link", 0.5)] {
        space.succeed(&format!("run walk.bag -o {frame} --no-occupancy --set output.frame={frame}"));
        let last =
            |name: &str| *Trajectory::read(space.path(frame).join(name)).unwrap().poses().last().unwrap();
        let frame_from_lidar = last("trajectory_frame.tum").inverse() * last("trajectory.tum");
        let expected = [0.1, 0.95, 0.2 + height];
        approx::assert_abs_diff_eq!(
            &frame_from_lidar.transform([1.0, 0.0, 0.0])[..],
            &expected[..],
            epsilon = 1e-4
        );
    }
}

#[test]
fn start_and_duration_choose_the_scans() {
    let space = Workspace::with_walk();
    space.succeed("run walk.bag -o out --no-occupancy --set start=0.45 --set duration=1");
    let trajectory = Trajectory::read(space.path("out/trajectory.tum")).unwrap();
    let times = trajectory.times().unwrap();
    assert_eq!(times.len(), 10);
    assert!(times[0].since(walk().scan(5).end()).abs() < 1e-6);
}

#[test]
fn a_reference_from_another_day_is_reported_and_costs_no_output() {
    let space = Workspace::with_walk();
    space.write("other.tum", "1 0 0 0 0 0 0 1\n2 1 0 0 0 0 0 1\n3 1 1 0 0 0 0 1\n");
    space.succeed("run walk.bag -o out --no-occupancy --reference other.tum");
    assert!(
        space.json("out/summary.json")["evaluation_problem"]
            .as_str()
            .unwrap()
            .contains("from 1.000 to 3.000")
    );
    assert_eq!(space.read("out/trajectory.tum").lines().count(), SCANS);
}

#[cfg(unix)]
#[test]
fn ctrl_c_finishes_the_files() {
    interrupt(&Workspace::empty(), "INT", "out");
}

#[cfg(unix)]
#[test]
fn sigterm_finishes_the_files_beside_the_earlier_results() {
    let space = Workspace::with_walk();
    space.succeed("run walk.bag -o out --refine");
    let before = space.files("out");
    interrupt(&space, "TERM", "out/tilio-unfinished");
    let mut after = space.files("out");
    after.retain(|path, _| !path.starts_with("tilio-unfinished"));
    assert!(after == before);
}

/// Sends `signal` to a run into `out`, and checks the files that it leaves in `folder`.
#[cfg(unix)]
fn interrupt(space: &Workspace, signal: &str, folder: &str) {
    let file = |name: &str| format!("{folder}/{name}");
    space.write_bag("long.bag", &sim_bag::messages(&walk(), 12.0));
    // The slowest settings, so that the run is far from done when its first poses are on disk.
    let arguments =
        "run long.bag -o out --force --set matcher=icp_knn --set tile_assignment=pose --set output.mcap=true";
    let mut child = space.command(arguments).stderr(std::process::Stdio::null()).spawn().unwrap();
    while !fs::metadata(space.path(&file("trajectory.tum"))).is_ok_and(|file| file.len() > 0) {
        assert!(child.try_wait().unwrap().is_none(), "it ended before it wrote a pose");
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    std::process::Command::new("sh")
        .args(["-c", &format!("kill -{signal} {}", child.id())])
        .status()
        .unwrap();
    assert!(child.wait().unwrap().success());

    let (summary, poses) =
        (space.json(&file("summary.json")), space.read(&file("trajectory.tum")).lines().count());
    assert!(
        summary["interrupted"] == true && summary["scans"]["registered"] == poses && poses < 120,
        "{summary:#}"
    );
    assert!(space.read(&file("report.html")).ends_with("</html>\n"));
    assert!(mcap::Summary::read(&fs::read(space.path(&file("tilio.mcap"))).unwrap()).unwrap().is_some());
    space.succeed(&format!("map check {}", file("map")));
}

#[test]
fn a_run_in_another_frame_writes_nothing_into_a_stored_map() {
    let space = Workspace::with_walk();
    space.succeed("run walk.bag -o first --refine");
    let before = space.files("first/map");
    let elsewhere = Sim::new(Scene::yard(2), Motion::hand_held(1.2));
    space.write_bag("other.bag", &sim_bag::messages(&elsewhere, SECONDS));
    for (arguments, expected) in [
        ("walk.bag -o later --set start=1.2", "another frame"),
        ("other.bag -o other", "another frame"),
        ("other.bag -o lost --in-map first", "not_localised"),
    ] {
        let said = space.fail(&format!("run {arguments} --set outofcore.map_path=first/map"), 1);
        assert!(said.contains(expected) && space.files("first/map") == before, "{said}");
    }
}

#[test]
fn the_rig_file_carries_no_limit_into_the_next_run_and_limits_are_printed() {
    let space = Workspace::with_walk();
    let said =
        space.fail("run walk.bag -o out --set start=0.5 --set duration=1 --set outofcore.map_path=kept", 0);
    assert!(
        ["(start)", "(duration)", "(outofcore.map_path)"].iter().all(|name| said.contains(name)),
        "{said}"
    );
    assert!(space.read("out/rig.yaml").contains("translation: [0.1, -0.05, 0.2"));
    space.succeed("run walk.bag -o next -c out/rig.yaml");
    assert!(space.read("next/trajectory.tum").lines().count() == SCANS && space.path("next/map").is_dir());
}

#[test]
fn the_verdict_is_the_last_line_and_only_strict_makes_lost_a_failure() {
    let workspace = Workspace::with_walk();
    let said = workspace.fail("run walk.bag --no-occupancy --strict", 0);
    assert!(
        said.ends_with("Verdict       good\n") && workspace.json("out/summary.json")["verdict"] == "good"
    );

    let elsewhere = Sim::new(Scene::room([9.0, 7.0, 3.0]), Motion::drive(0.0));
    let mut messages = sim_bag::messages(&walk(), SECONDS);
    messages.extend((20..40).map(|index| sim_bag::cloud(&elsewhere.scan(index))));
    workspace.write_bag("broken.bag", &messages);
    for (flag, status) in [("", 0), ("--strict", 3)] {
        let said = workspace.fail(&format!("run broken.bag --no-occupancy --force {flag}"), status);
        assert!(said.lines().last().unwrap().starts_with("Verdict       lost: "), "{said}");
    }
}

#[test]
fn a_setting_that_is_unlikely_to_work_is_named_before_the_run_begins() {
    let workspace = Workspace::empty();
    for (key, value) in
        [("occupancy.resolution", 0.01), ("outofcore.tile_size", 0.5), ("outofcore.cache_size", 4.0)]
    {
        let said = workspace.fail(&format!("run missing.bag --set {key}={value}"), 1);
        assert!(said.starts_with(&format!("warning: settings: `{key}`")) && said.contains("Use "), "{said}");
    }
}

#[test]
fn a_refined_run_keeps_its_odometry_and_is_a_site_that_no_visit_changes() {
    let space = Workspace::empty();
    fs::copy(Path::new(env!("CARGO_MANIFEST_DIR")).join("datasets/sample.bag"), space.path("in.bag"))
        .unwrap();
    space.succeed("run in.bag -o plain --no-occupancy");
    space.succeed("run in.bag -o first --refine --set occupancy.resolution=0.4");
    assert_eq!(space.read("first/odometry.tum"), space.read("plain/trajectory.tum"));
    let summary = space.json("first/summary.json");
    assert!(summary["loops"].is_u64() && summary["scans"]["mapped"] == 180, "{summary:#}");
    assert!(space.json("plain/summary.json").get("loops").is_none());

    space.succeed("run in.bag -o later --no-occupancy --in-map first --set start=9");
    let last = |name| Trajectory::read(space.path(name)).unwrap().poses().last().unwrap().translation;
    approx::assert_abs_diff_eq!(
        last("later/trajectory.tum")[..],
        last("first/trajectory.tum")[..],
        epsilon = 0.03
    );
    assert_eq!(space.json("later/summary.json")["verdict"], "good");

    assert!(space.fail("run in.bag -o first --force --in-map first", 1).contains("would be overwritten"));
    assert!(space.fail("run in.bag -o other --in-map plain", 1).contains("not a site"));
    space.succeed("run in.bag -o first --force --no-occupancy");
    assert!(!space.path("first/site").exists() && !space.path("first/odometry.tum").exists());
}

#[test]
fn every_shipped_configuration_tracks_a_walk() {
    let space = Workspace::with_walk();
    for file in std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("config")).unwrap() {
        let file = file.unwrap().path();
        std::fs::copy(&file, space.path("shipped.yaml")).unwrap();
        space.succeed("run walk.bag -o out --force --no-occupancy -c shipped.yaml --reference truth.tum");
        let summary = space.json("out/summary.json");
        let error = summary["evaluation"]["ate"]["rmse"].as_f64().unwrap();
        assert!(summary["verdict"] == "good" && error < 0.02, "{}: {error}", file.display());
    }
}
