//! Zero stamps are repaired. Other bad stamps are passed on, and inspection reports them.

use tilio::WarningCode::{BadStamp, ClockOffset, EmptyScan, ImuGap, LidarGap};

use crate::bag_writer::{Body, Message};
use crate::fixture::*;

#[test]
fn absolute_point_times_stand_in_for_zero_and_wild_headers() {
    let body = |number| Body::Cloud(cloud(HESAI, 26, &sweep(), |time| start(number) as f64 / 1e9 + time));
    let mut one_wild = scans(6, 0, body);
    one_wild[1].stamp -= 1000 * PERIOD;
    for messages in [edited(scans(6, 0, body), |it| it.stamp = 0), one_wild] {
        let bag = Bag::new(&messages);
        for (number, scan) in bag.scans().iter().enumerate() {
            assert_holds(scan, &sweep(), start(number), 1e-6, "");
        }
        assert!(bag.open().findings().lidar.first_stamp.nanos().abs_diff(EPOCH) <= 2 * PERIOD as u64);
        assert_eq!(bag.warnings(), [BadStamp]);
    }
}

#[test]
fn with_zero_headers_the_stream_is_on_the_clock_of_its_points() {
    let body = |number| Body::Cloud(cloud(HESAI, 26, &sweep(), |time| 1622.0 + 0.1 * number as f64 + time));
    let found = Bag::new(&edited(scans(6, 0, body), |it| it.stamp = 0)).open().findings().lidar.clone();
    assert!((found.first_stamp.seconds() - 1622.05).abs() < 0.01, "{found:?}");
    assert!((found.delay - (1.7e9 - 1622.0)).abs() < 0.1, "{found:?}");
}

#[test]
fn the_setting_places_a_sweep_whose_times_are_on_another_clock() {
    let body = |number| Body::Cloud(cloud(HESAI, 26, &sweep(), |time| 1622.0 + 0.1 * number as f64 + time));
    let bag = Bag::new(&scans(4, 99_000_000, body)).with("scan_stamp: end");
    assert_holds(&bag.scans()[2], &sweep(), start(2), 1e-6, "");
}

#[test]
fn record_times_stand_in_for_zero_headers() {
    let messages = edited(drive(6), |message| message.stamp = 0);
    let recorded = |topic| messages.iter().filter(move |it| it.topic == topic).map(|it| it.recorded);
    let bag = Bag::new(&messages);
    assert!(bag.scans().iter().map(|scan| scan.end().nanos()).eq(recorded("/points")));
    assert!(bag.samples().iter().map(|sample| sample.time.nanos()).eq(recorded("/imu")));
    assert_eq!(bag.warnings(), [BadStamp]);
}

#[test]
fn a_lone_zero_header_is_put_on_its_sensors_clock() {
    let on_uptime = edited(drive(6), |message| message.stamp -= EPOCH - 1622 * PERIOD);
    let holed = edited(on_uptime.clone(), |it| it.stamp *= i64::from(it.stamp != 1625 * PERIOD));
    let ((scans, samples), bag) = (Bag::new(&on_uptime).contents(), Bag::new(&holed));
    assert!(bag.scans()[3].stamp().since(scans[3].stamp()).abs() < 1e-6);
    assert!(bag.samples()[30].time.since(samples[30].time).abs() < 1e-6);
    assert_eq!(bag.warnings(), [BadStamp]);
}

#[test]
fn a_wild_first_stamp_does_not_skew_what_is_found() {
    for jump in [-1000 * PERIOD, 1000 * PERIOD] {
        let mut messages = velodyne_scans(20);
        messages[0].stamp += jump;
        let bag = Bag::new(&messages);
        let found = bag.open().findings().lidar.clone();
        assert_eq!((found.first_stamp.nanos(), found.period, found.delay), (start(1), 0.1, 0.105));
        assert_eq!(bag.scans()[0].stamp().nanos(), EPOCH + jump);
        assert_eq!(bag.warnings(), [BadStamp]);
    }
}

#[test]
fn inspection_names_each_kind_of_trouble() {
    let during = |it: &Message, topic: &str, from, to| {
        it.topic == topic && (start(from)..start(to)).contains(&it.stamp)
    };
    let without = |topic, from, to| drive(20).into_iter().filter(|it| !during(it, topic, from, to)).collect();
    let changed = |topic, from, to, edit: fn(&mut Message)| {
        edited(drive(20), |it| {
            if during(it, topic, from, to) {
                edit(it)
            }
        })
    };
    let cases: [(Vec<Message>, _); 8] = [
        (without("/imu", 8, 11), ImuGap),
        (without("/imu", 0, 11), ImuGap),
        (without("/points", 8, 12), LidarGap),
        (merged([drive(20), velodyne_scans(20)]), BadStamp),
        (changed("/points", 14, 15, |it| it.stamp += 36_000 * PERIOD), BadStamp),
        (changed("/points", 14, 15, |it| it.recorded += 3 * PERIOD / 2), BadStamp),
        (changed("/points", 0, 5, |it| it.body = Body::Cloud(cloud("", 1, &[], |time| time))), EmptyScan),
        (changed("/imu", 0, 99, |it| it.stamp -= EPOCH - PERIOD), ClockOffset),
    ];
    for (messages, code) in cases {
        assert_eq!(Bag::new(&messages).warnings(), [code]);
    }
    let hole = &Bag::new(&without("/points", 8, 12)).inspect().warnings[0].spans;
    assert_eq!(
        hole.iter().map(|it| (it.0.nanos(), it.1.nanos())).collect::<Vec<_>>(),
        [(start(7), start(12))]
    );
}
