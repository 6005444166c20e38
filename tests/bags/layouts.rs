//! Every driver's points and point times must decode to the same scan.

use tilio::WarningCode::{BadPointTime, NoPointTime};
use tilio::bag::PointTiming;

use crate::bag_writer::{Body, Cloud};
use crate::fixture::*;

/// What a driver's times count from.
#[derive(Clone, Copy)]
enum Since {
    Header,
    Epoch,
    Boot,
}

#[test]
fn every_layout_gives_the_same_points_and_times() {
    use Since::*;
    // The fields after x, y and z; the point's size; ticks in a second; their origin; the header's place.
    let layouts = [
        ("intensity:f4@12 ring:u2@16 time:f4@18", 22, 1.0, Header, 1.0),
        ("intensity:f4@16 ring:u2@20 time:f4@24", 32, 1.0, Header, 0.0),
        ("intensity:f4@16 t:u4@20 reflectivity:u2@24 ring:u1@26", 48, 1e9, Header, 0.0),
        ("t:f4@16 reflectivity:u2@20 intensity:u2@22 ring:u1@24", 32, 1e3, Header, 0.0),
        ("t:u4@16 ring:u2@20 range:u4@24 signal:u2@28", 48, 1e9, Header, 0.0),
        ("t:u4@16 ring:u2@20 range:u4@24 reflectivity:u1@28", 48, 1e9, Header, 0.0),
        ("intensity:f4@16 timestamp:f8@24 ring:u2@32", 48, 1.0, Epoch, 0.0),
        ("intensity:u1@16 ring:u2@18 timestamp:f8@24", 32, 1.0, Epoch, 1.0),
        ("intensity:f4@12 tag:u1@16 line:u1@17 timestamp:f8@18", 26, 1e9, Epoch, 0.0),
        ("intensity:f4@12 timestamp:u8@16", 24, 1e9, Epoch, 0.0),
        ("intensity:f4@16 time_sec:u4@20 time_nsec:u4@24", 32, 1.0, Epoch, 0.0),
        ("i:f4@12 time:f4@16 ring:u2@20", 22, 1e6, Header, 0.0),
        ("intensity:i2@12 t:i4@14", 18, 1e6, Header, 0.5),
        ("intensity:f8@12 time:f4@20", 24, 10.0, Header, 0.0),
        ("intensity:f4@12 timestamp:f8@16", 24, 1.0, Boot, 0.0),
    ];
    for (fields, step, rate, since, place) in layouts {
        let body = |number: usize| {
            let origin = match since {
                Header => -0.1 * place,
                Epoch => (EPOCH / 1_000_000_000) as f64 + 0.1 * number as f64,
                Boot => 1622.0 + 0.1 * number as f64,
            };
            Body::Cloud(cloud(&format!("x:f4@0 y:f4@4 z:f4@8 {fields}"), step, &sweep(), |it| {
                (origin + it) * rate
            }))
        };
        let bag = Bag::new(&scans(12, (place * PERIOD as f64) as i64, body));
        assert_eq!(
            (bag.open().findings().timing, bag.warnings()),
            (PointTiming::Measured, vec![]),
            "{fields}"
        );
        for (number, scan) in bag.scans().iter().enumerate() {
            assert_holds(scan, &sweep(), start(number), 1e-6, fields);
            assert!((scan.start().nanos() - start(number)).abs() < 1000, "{fields}");
            assert!((scan.end().nanos() - start(number) - 99_000_000).abs() < 1000, "{fields}");
            assert!(
                scan.points().iter().zip(sweep()).all(|(it, ray)| f64::from(it.intensity) == ray.intensity)
            );
        }
    }
}

#[test]
fn livox_messages_decode_in_both_encodings() {
    let point = |ray: &Ray| ((ray.time * 1e9).round() as u32, ray.position, ray.intensity as u8);
    let messages = scans(3, 0, |_| Body::Livox(sweep().iter().map(point).collect()));
    for container in CONTAINERS {
        let scan = &Bag::of(container, &messages).scans()[2];
        assert_holds(scan, &sweep(), start(2), 1e-8, &format!("{container:?}"));
        assert_eq!((scan.end().nanos(), scan.points()[399].intensity), (start(2) + 99_000_000, 200.0));
    }
}

#[test]
fn doubles_big_endian_points_and_padded_rows_decode() {
    let plain = cloud("x:f4@0 y:f4@4 z:f4@8 time:f4@12", 16, &sweep(), |time| time);
    let doubles = cloud("time:f8@0 z:f8@8 y:f8@16 x:f8@24", 32, &sweep(), |time| time);
    let swapped = plain.data.chunks(4).flat_map(|value| value.iter().rev().copied()).collect();
    let big_endian = Cloud { big_endian: true, data: swapped, ..plain.clone() };
    let rows = plain.data.chunks(1600).flat_map(|row| [row, &[7; 5]].concat()).collect();
    let padded = Cloud { row_step: 1605, data: rows, ..plain.clone().in_rows(4) };
    let row_step_of_all_rows = Cloud { row_step: 6400, ..plain.clone().in_rows(4) };
    let no_row_step = Cloud { row_step: 0, ..plain.in_rows(4) };
    for (case, cloud) in [doubles, big_endian, padded, row_step_of_all_rows, no_row_step].iter().enumerate() {
        let bag = Bag::new(&scans(3, 0, |_| Body::Cloud(cloud.clone())));
        assert_holds(&bag.scans()[1], &sweep(), start(1), 1e-8, &case.to_string());
    }
}

#[test]
fn absolute_times_on_a_clock_that_starts_at_zero_are_not_taken_for_relative() {
    for is_absolute in [true, false] {
        let origin = |number: usize| if is_absolute { 0.1 * number as f64 } else { 0.0 };
        let messages =
            scans(5, 0, |number| Body::Cloud(cloud(HESAI, 26, &sweep(), |it| it + origin(number))));
        let bag = Bag::new(&edited(messages, |it| {
            (it.stamp, it.recorded) = (it.stamp - EPOCH, it.recorded - EPOCH)
        }));
        for (number, scan) in bag.scans().iter().enumerate() {
            assert_holds(scan, &sweep(), start(number) - EPOCH, 1e-8, &is_absolute.to_string());
        }
        assert_eq!(bag.warnings(), []);
    }
}

#[test]
fn missing_and_absurd_points_are_dropped_without_moving_the_end() {
    let blanks =
        [[f32::NAN; 3], [0.0; 3], [f32::INFINITY, 1.0, 1.0], [3e38, f32::NEG_INFINITY, 1e9], [1.0, 1e5, 1.0]];
    let mut rays = sweep();
    rays[380..].iter_mut().zip(blanks.iter().cycle()).for_each(|(ray, blank)| ray.position = *blank);
    let bag = Bag::new(&scans(3, 0, |_| Body::Cloud(cloud(OUSTER, 48, &rays, |time| time * 1e9))));
    let scan = &bag.scans()[1];
    assert_holds(scan, &rays[..380], start(1), 1e-8, "");
    assert_eq!((scan.end().nanos(), bag.warnings()), (start(1) + 99_000_000, vec![]));
}

#[test]
fn missing_returns_may_have_an_absolute_time_of_zero() {
    let mut rays = sweep();
    rays[30..390].iter_mut().for_each(|ray| (ray.position, ray.time) = ([0.0; 3], f64::NAN));
    let ticks =
        |number: usize, time: f64| if time.is_nan() { 0.0 } else { start(number) as f64 / 1e9 + time };
    let bag =
        Bag::new(&scans(3, 0, |number| Body::Cloud(cloud(HESAI, 26, &rays, |time| ticks(number, time)))));
    assert_holds(&bag.scans()[1], &[&rays[..30], &rays[390..]].concat(), start(1), 1e-6, "");
    assert_eq!(bag.warnings(), []);
}

#[test]
fn points_timed_outside_their_sweep_are_dropped() {
    for (wrong, count) in [(4.2, 20), (4.2, 240), (0.2, 20), (-0.15, 20), (f64::NAN, 20), (1e30, 1)] {
        for (bad_scan, is_absolute) in [(0, false), (0, true), (4, false), (4, true)] {
            let body = |number: usize| {
                let mut rays = sweep();
                rays[..count * usize::from(number == bad_scan)].iter_mut().for_each(|ray| ray.time = wrong);
                let origin = if is_absolute { start(number) as f64 / 1e9 } else { 0.0 };
                Body::Cloud(cloud(HESAI, 26, &rays, |time| origin + time))
            };
            let (bag, case) =
                (Bag::new(&scans(6, 0, body)), format!("{count} at {wrong}, {bad_scan}, {is_absolute}"));
            let scan = &bag.scans()[bad_scan];
            assert_holds(scan, &sweep()[count..], start(bad_scan), 1e-6, &case);
            assert!((scan.end().nanos() - start(bad_scan) - 99_000_000).abs() < 1000, "{case}");
            assert_eq!(bag.warnings(), [BadPointTime], "{case}");
        }
    }
}

#[test]
fn one_cloud_with_equal_times_gets_them_from_azimuth() {
    let body =
        |number| Body::Cloud(cloud(VELODYNE, 22, &sweep(), |it| if number == 4 { 0.0 } else { it - 0.1 }));
    let bag = Bag::new(&scans(6, PERIOD, body));
    assert_holds(&bag.scans()[4], &sweep(), start(4), 0.0011, "");
    assert_eq!(bag.warnings(), [NoPointTime]);
}

#[test]
fn a_driver_may_change_its_layout_half_way() {
    let layout = |number| if number < 4 { (VELODYNE, 22, 1.0) } else { (OUSTER, 48, 1e9) };
    let body = |(fields, step, rate)| Body::Cloud(cloud(fields, step, &sweep(), |time| time * rate));
    for (number, scan) in Bag::new(&scans(7, 0, |number| body(layout(number)))).scans().iter().enumerate() {
        assert_holds(scan, &sweep(), start(number), 1e-8, "");
    }
}

#[test]
fn reflectivity_stands_in_for_an_intensity_that_is_always_zero() {
    let mut dark = cloud(OUSTER, 48, &sweep(), |time| time * 1e9);
    dark.data.chunks_mut(48).for_each(|point| point[16..20].fill(0));
    assert_eq!(Bag::new(&scans(3, 0, |_| Body::Cloud(dark.clone()))).scans()[0].points()[9].intensity, 10.0);
}

#[test]
fn sixty_four_bit_integer_times_are_read() {
    let fields = "x:f4@0 y:f4@4 z:f4@8 t:i8@12";
    let bag = Bag::new(&scans(3, 0, |_| Body::Cloud(cloud(fields, 20, &sweep(), |time| time * 1e9))));
    assert_holds(&bag.scans()[1], &sweep(), start(1), 1e-6, fields);
    assert_eq!(bag.warnings(), []);
}
