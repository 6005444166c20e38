//! Clouds without usable point times get them from their order.

use tilio::WarningCode::NoPointTime;
use tilio::bag::PointTiming;
use tilio::settings::ScanStamp;

use crate::bag_writer::{Body, Cloud};
use crate::fixture::*;

const XYZ: &str = "x:f4@0 y:f4@4 z:f4@8";
const OLD_VELODYNE: &str = "x:f4@0 y:f4@4 z:f4@8 intensity:f4@16 ring:u2@20";
/// The fixture's columns are 1 ms apart.
const ONE_COLUMN: f64 = 0.0011;

fn untimed(fields: &str, step: usize, rays: &[Ray]) -> Cloud {
    cloud(fields, step, rays, |_| 0.0)
}

/// Checks five sweeps of `rays`, whose header lies at `stamp`.
#[track_caller]
fn assert_timed(
    stamp: ScanStamp,
    yaml: &str,
    rays: impl Fn(usize) -> Vec<Ray>,
    cloud: impl Fn(&[Ray]) -> Cloud,
) {
    let halves = [ScanStamp::Start, ScanStamp::Middle, ScanStamp::End].iter().position(|&it| it == stamp);
    let messages = scans(5, halves.unwrap() as i64 * PERIOD / 2, |number| Body::Cloud(cloud(&rays(number))));
    let bag = Bag::new(&messages).with(yaml);
    assert_eq!(bag.open().findings().timing, PointTiming::FromAzimuth { stamp });
    assert_eq!(bag.warnings(), [NoPointTime]);
    for (number, scan) in bag.scans().iter().enumerate() {
        let returns: Vec<_> = rays(number).into_iter().filter(|ray| ray.position[0].is_finite()).collect();
        assert_holds(scan, &returns, start(number), ONE_COLUMN, "");
        assert_eq!((scan.start().nanos(), scan.end().nanos()), (start(number), start(number + 1)));
    }
}

#[test]
fn firing_order_reveals_a_drifting_cut_and_the_direction() {
    for direction in [-1.0, 1.0] {
        let rays = |number| turn(0.3 + 0.13 * number as f64, direction);
        assert_timed(ScanStamp::End, "", rays, |rays| untimed(OLD_VELODYNE, 32, rays));
        assert_timed(ScanStamp::Middle, "", rays, |rays| untimed(XYZ, 12, rays));
    }
}

#[test]
fn the_setting_moves_the_header() {
    assert_timed(ScanStamp::Start, "scan_stamp: start", |_| sweep(), |rays| untimed(OLD_VELODYNE, 32, rays));
}

#[test]
fn a_blind_sector_at_the_far_end_of_the_sweep_changes_no_time() {
    assert_timed(ScanStamp::End, "", |_| sweep()[120..].to_vec(), |rays| untimed(OLD_VELODYNE, 32, rays));
}

#[test]
fn equal_and_junk_times_count_as_none() {
    assert_timed(ScanStamp::End, "", |_| sweep(), |rays| cloud(VELODYNE, 22, rays, |_| 0.1));
    let junk = |time: f64| (time * 7919.0).fract() * 4e9;
    assert_timed(ScanStamp::Start, "", |_| ring_by_ring(sweep()), |rays| cloud(OUSTER, 48, rays, junk));
}

#[test]
fn an_organised_cloud_is_timed_by_its_columns() {
    let mut rays = ring_by_ring(turn(0.4, -1.0));
    rays[..30].iter_mut().for_each(|ray| ray.position = [f32::NAN; 3]);
    assert_timed(ScanStamp::Start, "", |_| rays.clone(), |rays| untimed(OLD_VELODYNE, 32, rays).in_rows(4));
}

#[test]
fn kitti_sweeps_clockwise_from_the_rear_whatever_its_order() {
    let mut rays = turn(0.495, -1.0);
    let from_the_front = |ray: &Ray| ray.position[1].atan2(ray.position[0]).rem_euclid(std::f32::consts::TAU);
    rays.sort_by(|a, b| from_the_front(a).total_cmp(&from_the_front(b)));
    let rays = ring_by_ring(rays);
    assert_timed(
        ScanStamp::Middle,
        "",
        |_| rays.clone(),
        |rays| untimed("x:f4@0 y:f4@4 z:f4@8 i:f4@12", 16, rays),
    );
}

#[test]
fn livox_points_are_timed_by_their_place_in_the_list() {
    let mut rays = sweep();
    fastrand::Rng::with_seed(1).shuffle(&mut rays);
    rays.iter_mut().enumerate().for_each(|(index, ray)| ray.time = index as f64 / 4000.0);
    let fields = "x:f4@0 y:f4@4 z:f4@8 intensity:f4@12 tag:u1@16 line:u1@17";
    assert_timed(ScanStamp::Start, "", |_| rays.clone(), |rays| untimed(fields, 18, rays));
}

#[test]
fn simulated_and_unordered_scans_are_not_deskewed() {
    let mut shuffled = sweep();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    let gazebo = untimed(OLD_VELODYNE, 32, &ring_by_ring(turn(-0.5, 1.0))).in_rows(4);
    let cases = [
        (Body::Cloud(gazebo), 0, ""),
        (Body::Cloud(untimed(VELODYNE, 22, &turn(-0.5, 1.0))), EPOCH - PERIOD, ""),
        (Body::OldCloud(shuffled.iter().map(|ray| ray.position).collect()), 0, ""),
        (Body::Cloud(untimed(XYZ, 12, &sweep())), 0, "scan_stamp: instant"),
    ];
    for (body, earlier, yaml) in cases {
        let bag = Bag::new(&edited(scans(3, 0, |_| body.clone()), |it| it.stamp -= earlier)).with(yaml);
        assert_eq!(bag.open().findings().timing, PointTiming::Instant);
        let scan = &bag.scans()[1];
        assert_eq!([scan.start(), scan.end()], [scan.stamp(); 2]);
        assert_eq!(scan.points().iter().filter(|point| point.time == 0.0).count(), 400);
    }
}
