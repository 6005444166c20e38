//! A run on the Earth: its tables, and its cloud.

use std::collections::BTreeSet;

use tilio::Georeference;

use crate::bag_writer::{Body, Message};
use crate::sim::START;
use crate::sim_bag;
use crate::workspace::{Workspace, walk};

const SECONDS: f64 = 4.0;

fn earth() -> Georeference {
    let mut earth = Georeference::default();
    (earth.latitude, earth.longitude, earth.height, earth.rotation) =
        (48.99, 8.41, 160.0, [0.0, 0.0, 0.6, 0.8]);
    earth
}

/// Seconds, and the place of an antenna half a metre above the IMU.
fn fixes() -> impl Iterator<Item = (f64, [f64; 3])> {
    let sim = walk();
    (0..40).map(|fix| 0.1 * f64::from(fix)).map(move |t| {
        let world_from_imu = sim.world_from_lidar(START.plus(t)) * sim.imu_from_lidar.inverse();
        (t, earth().geodetic(world_from_imu.transform([0.0, 0.0, 0.5])))
    })
}

/// With a receiver on GPS time, and a second that has no fix.
fn surveyed() -> Workspace {
    let (space, mut messages) = (Workspace::empty(), sim_bag::messages(&walk(), SECONDS));
    messages.push(Message::tf_static(
        START.nanos(),
        "imu_link",
        "gps",
        [0.0, 0.0, 0.5],
        [0.0, 0.0, 0.0, 1.0],
    ));
    for (t, place) in fixes() {
        for (topic, status) in [("/a/fix", -1), ("/b/fix", 2)] {
            let fix = Message::new(
                topic,
                START.plus(t + 18.0).nanos(),
                "gps",
                Body::Fix { status, place, sigma: 0.0 },
            );
            messages.push(fix.recorded_at(START.plus(t).nanos()));
        }
    }
    messages.sort_by_key(|message| message.recorded);
    space.write_bag("walk.bag", &messages);
    space
}

fn assert_placed(space: &Workspace, out: &str, limit: f64) {
    let table = space.read(&format!("{out}/geodetic.csv"));
    assert!(table.starts_with("t,latitude,longitude,height\n") && table.lines().count() == 41);
    for row in table.lines().skip(1) {
        let cells = Vec::from_iter(row.split(',').map(|cell| cell.parse::<f64>().unwrap()));
        let truth = walk().world_from_lidar(tilio::Timestamp::from_seconds(cells[0])).translation;
        let error = nalgebra::distance(&earth().local([cells[1], cells[2], cells[3]]).into(), &truth.into());
        assert!(error < limit, "{out}: {error}");
    }
}

#[test]
fn fixes_place_a_run_and_its_site_and_leave_the_trajectory_as_it_was() {
    let space = surveyed();
    assert!(space.fail("run walk.bag -o plain --no-occupancy", 0).contains("/b/fix"));
    space.succeed("run walk.bag -o bare --no-occupancy --set gnss_topic=none");
    assert_eq!(space.read("plain/trajectory.tum"), space.read("bare/trajectory.tum"));
    assert!(!space.path("bare/geodetic.csv").exists());
    assert_placed(&space, "plain", 0.03);
    assert_eq!(space.json("plain/summary.json")["warnings"], serde_json::json!([]));
    let longitude = space.json("plain/track.geojson")["geometry"]["coordinates"][0][0][0].as_f64().unwrap();
    assert!((longitude - 8.41).abs() < 1e-3);

    space.succeed("run walk.bag -o site --no-occupancy --refine");
    space.succeed("run walk.bag -o later --no-occupancy --in-map site --set gnss_topic=none");
    space.succeed("run walk.bag -o guided --no-occupancy --in-map site");
    ["site", "later", "guided"].into_iter().for_each(|out| assert_placed(&space, out, 0.05));
}

#[test]
fn a_table_beside_a_folder_of_scans_serves_too() {
    let space = surveyed();
    space.succeed("extract walk.bag -o scans");
    let rows = fixes().map(|(t, [latitude, longitude, height])| {
        format!("{};{longitude};{latitude};{height};0.02\n", START.plus(t))
    });
    space.write("scans/GPS.csv", &format!("time;Lon;Lat;Altitude [m];sigma\n{}", String::from_iter(rows)));
    space.succeed(
        "run scans -o out --no-occupancy --set imu_topic=none --set antenna_in_lidar=[0.05,0.1,0.3]",
    );
    assert_placed(&space, "out", 0.1);
    space.write("scans/GPS.csv", "1,2,3\n");
    assert!(space.fail("run scans -o out --force --no-occupancy", 0).contains("GPS.csv was left out"));
}

#[test]
fn a_laz_cloud_lies_in_its_zone_with_times_and_each_voxel_once() {
    let space = surveyed();
    let cloud = |settings: &str| {
        space.succeed(&format!(
            "run walk.bag -o out --force --no-occupancy --set output.cloud=laz {settings}"
        ));
        let mut reader = las::Reader::from_path(space.path("out/cloud.laz")).unwrap();
        let points = Vec::from_iter(reader.read_all().unwrap().points().map(Result::unwrap));
        (reader.header().get_wkt_crs_bytes().map(|wkt| String::from_utf8_lossy(wkt).into_owned()), points)
    };
    let (wkt, points) = cloud("");
    assert!(wkt.unwrap().ends_with("\"32632\"]]\0"));
    // The world's origin is at 456,837 m east and 5,426,512 m north, and the yard is within 30 m of it.
    let is_in_yard = |it: &&las::Point| {
        (it.x - 456_837.0).hypot(it.y - 5_426_512.0) < 30.0 && (159.9..168.1).contains(&it.z)
    };
    assert!(100 * points.iter().filter(is_in_yard).count() > 99 * points.len());
    let seconds = |point: &las::Point| point.gps_time.unwrap() + 1e9 + 315_964_800.0 - 18.0 - START.seconds();
    assert!(
        points.iter().all(|it| (-1e-5..=SECONDS).contains(&seconds(it)))
            && points.iter().any(|it| it.intensity > 255)
    );
    assert!(cloud("--set output.utm_zone=31N").1[0].x > 8e5);

    let (wkt, points) = cloud("--set gnss_topic=none --set output.cloud_leaf=2");
    let voxels =
        BTreeSet::from_iter(points.iter().map(|it| [it.x, it.y, it.z].map(|x| (x / 2.0).floor() as i32)));
    assert!(wkt.is_none() && 100 * voxels.len() > 99 * points.len());
    space.succeed(
        "run walk.bag -o out --force --no-occupancy --set output.cloud=pcd --set output.cloud_times=true",
    );
    assert!(
        String::from_utf8_lossy(&std::fs::read(space.path("out/cloud.pcd")).unwrap())
            .contains("x y z intensity time\nSIZE 4 4 4 4 8")
    );
    assert!(!space.path("out/cloud.laz").exists());
}
