//! Sites that grow, by a later visit and by merging.

use std::fs;

use tilio::Pose;
use tilio::eval::Trajectory;
use tilio::occupancy::{DiskMap, OccupancyMap, Region, Selection};

use crate::sim::{Motion, Scene, Sim};
use crate::sim_bag;
use crate::workspace::Workspace;

/// A van's base, at the first visit and at the second.
const VANS: [[f64; 3]; 2] = [[4.0, -9.0, 0.0], [-4.0, 9.0, 0.0]];

/// Half a lap of the yard from `angle`, with a van at `van`.
fn yard_visit(seed: u64, angle: f64, van: [f64; 3]) -> Sim {
    let lap = Motion::new(move |t| {
        let angle = angle + 0.6 * t;
        (
            [7.0 * angle.cos(), 5.0 * angle.sin(), 1.5 + 0.2 * (3.0 * t).sin()],
            [0.1 * (2.0 * t).sin(), 0.0, angle + 1.57],
        )
    });
    let mut sim = Sim::new(Scene::yard(seed), lap);
    sim.scene.add_box(van, [3.0, 1.6, 2.0], 0.0);
    (sim.lidar.beams, sim.lidar.columns) = (32, 240);
    sim
}

/// Writes `NAME.bag`, and refines it into `NAME`. Gives `site_from_sim`.
fn make_site(space: &Workspace, name: &str, sim: &Sim, seconds: f64, flags: &str) -> Pose {
    space.write_bag(&format!("{name}.bag"), &sim_bag::messages(sim, seconds));
    space.succeed(&format!("run {name}.bag -o {name} --refine {flags}"));
    let path = Trajectory::read(space.path(name).join("trajectory.tum")).unwrap();
    path.poses()[20] * sim.world_from_lidar(path.times().unwrap()[20]).inverse()
}

fn last_error(space: &Workspace, out: &str, sim: &Sim, site_from_sim: Pose) -> f64 {
    let path = Trajectory::read(space.path(out).join("trajectory.tum")).unwrap();
    let (&time, pose) = path.times().unwrap().last().zip(path.poses().last()).unwrap();
    nalgebra::distance(
        &pose.translation.into(),
        &(site_from_sim * sim.world_from_lidar(time)).translation.into(),
    )
}

/// The occupied voxels within a metre of `point`.
fn voxels_near(space: &Workspace, out: &str, point: [f64; 3]) -> usize {
    let around = Region { min: point.map(|x| x - 0.7), max: point.map(|x| x + 0.7) };
    DiskMap::open_read_only(space.path(out).join("map"))
        .unwrap()
        .occupied_voxels(&Selection::all().within(around))
        .count()
}

#[test]
fn extending_and_merging_keep_the_frame_and_the_walls_and_drop_what_has_left() {
    let (space, first, second) =
        (Workspace::empty(), yard_visit(1, 3.0, VANS[0]), yard_visit(1, 0.0, VANS[1]));
    let site_from_sim = make_site(&space, "first", &first, 6.0, "--set output.cloud=ply");
    make_site(&space, "second", &second, 10.0, "--set occupancy.resolution=0.125");
    let before = space.files("first");
    space.succeed("run second.bag -o extended --in-map first --refine --set output.cloud=ply");
    let said = space.fail("merge first second -o merged", 0);
    assert!(space.files("first") == before && said.contains("second.bag, 0.0"), "{said}");

    let side_of = |[x, y, _]: [f64; 3]| site_from_sim.transform([x, y - 0.8 * y.signum(), 1.2]);
    let steps = site_from_sim.transform([17.5, 0.0, 1.0]);
    for out in ["extended", "merged"] {
        assert!(last_error(&space, out, &second, site_from_sim) < 0.05, "{out}");
        let counts =
            |out| [side_of(VANS[0]), side_of(VANS[1]), steps].map(|point| voxels_near(&space, out, point));
        let ([left, came, stayed], [was, _, stood]) = (counts(out), counts("first"));
        assert!(
            5 * left < was && came > 50 && stayed >= stood,
            "{out}: {left} of {was}, {came}, {stayed} of {stood}"
        );
        let site = &space.json(&format!("{out}/summary.json"))["site"];
        assert!(
            site["visits"][1]["apart_m"].as_f64() < Some(0.03) && site["gone_voxels"].as_u64() > Some(100),
            "{site}"
        );
        let size = |out: &str| fs::metadata(space.path(out).join("cloud.ply")).unwrap().len();
        assert!(size(out) > size("first"));
        space.succeed(&format!("map check {out}/map"));
        space.succeed(&format!("run first.bag -o again --force --no-occupancy --strict --in-map {out}"));
        assert!(last_error(&space, "again", &first, site_from_sim) < 0.05);
    }
    assert!(space.fail("merge first second -o first --force", 1).contains("would be overwritten"));
}

#[test]
fn a_first_version_site_and_a_cloud_are_extended_without_bending() {
    let (space, sim) = (Workspace::empty(), yard_visit(1, 0.0, VANS[0]));
    let site_from_sim = make_site(&space, "old", &sim, 4.0, "--no-occupancy --set output.cloud=laz");
    let index = space.json("old/site/site.json");
    let first_version =
        serde_json::json!({"version": 1, "cell_size": index["cell_size"], "tiles": index["tiles"]});
    space.write("old/site/site.json", &first_version.to_string());
    space.succeed("merge old/cloud.laz -o converted");
    let later = yard_visit(1, 2.0, VANS[0]);
    space.write_bag("later.bag", &sim_bag::messages(&later, 3.0));
    space.write("truth.tum", &sim_bag::truth(&later, 3.0));
    for site in ["old", "old/cloud.laz", "converted"] {
        let said = space.fail(
            &format!(
                "run later.bag -o new --force --no-occupancy --refine --in-map {site} --reference truth.tum"
            ),
            0,
        );
        assert!(
            last_error(&space, "new", &later, site_from_sim) < 0.05 && said.contains("as it lies"),
            "{site}: {said}"
        );
        let summary = space.json("new/summary.json");
        assert!(
            summary["unaligned_error_m"].as_f64() > Some(1.0)
                && summary["evaluation"]["ate"]["rmse"].as_f64() < Some(0.05)
        );
        let tiles = tilio::Site::open(space.path("new")).unwrap();
        assert!(tiles.verify().is_ok() && tiles.visits().len() == 2);
    }
    let places = |site: &str| fs::read(space.path(site).join("site/places.bin")).unwrap();
    assert_eq!(places("new")[..56], places("converted")[..56]);
    let whole = fs::read(space.path("old/cloud.laz")).unwrap();
    fs::write(space.path("cut.laz"), &whole[..whole.len() / 2]).unwrap();
    assert!(space.fail("run later.bag -o cut --in-map cut.laz", 1).contains("cut.laz"));
}

#[test]
fn identical_aisles_and_other_places_are_not_joined() {
    let aisle = |y: f64| {
        let mut sim = Sim::new(Scene::default(), Motion::new(move |t| ([2.0 * t - 6.0, y, 1.0], [0.0; 3])));
        for (row, bay) in (-4..=4).flat_map(|row| (-8..=8).map(move |bay| (f64::from(row), f64::from(bay)))) {
            sim.scene.add_box([3.0 * bay, 4.0 * row + 2.0, 0.0], [2.0, 1.2, 4.0], 0.0);
        }
        sim.lidar.max_range = 12.0;
        sim
    };
    let space = Workspace::empty();
    let visits = [
        ("one", aisle(0.0)),
        ("other", aisle(8.0)),
        ("yard", yard_visit(1, 0.0, VANS[0])),
        ("twin", yard_visit(2, 0.0, VANS[1])),
    ];
    visits.iter().for_each(|(name, sim)| _ = make_site(&space, name, sim, 6.0, "--no-occupancy"));
    for pair in ["one other", "yard twin", "yard one"] {
        assert!(space.fail(&format!("merge {pair} -o both"), 1).contains("shares no place"), "{pair}");
        assert!(!space.path("both").exists());
    }
    space.succeed("run other.bag -o lost --no-occupancy --in-map one --refine");
    let summary = space.json("lost/summary.json");
    assert!(summary["verdict"] != "good" && summary["localisation"]["found_after_s"].is_null());
}
