//! Pairing scans with IMU samples.

use tilio::settings::Settings;
use tilio::{ImuSample, Point, Scan, Synchroniser, Timestamp, Verdict, WarningCode};

/// The sweep that begins `index` tenths of a second in.
fn scan(index: i64) -> Scan {
    let points = (0..50_u8).map(|step| Point::new([1.0; 3], f32::from(step) * 0.002, 0.0));
    Scan::new(Timestamp::from_nanos(index * 100_000_000), points.collect())
}

/// At 100 Hz.
fn sample(index: i64) -> ImuSample {
    ImuSample::new(Timestamp::from_nanos(index * 10_000_000), [index as f64, 0.0, 9.8], [0.0; 3])
}

fn drain(sync: &mut Synchroniser) -> Vec<(Timestamp, Vec<ImuSample>)> {
    std::iter::from_fn(|| sync.pop()).map(|synced| (synced.scan.stamp(), synced.imu)).collect()
}

#[test]
fn any_interleaving_gives_the_same_pairs() {
    let paired = |seed: u64| {
        let (mut rng, mut sync, mut pairs) =
            (fastrand::Rng::with_seed(seed), Synchroniser::new(&Settings::default()), Vec::new());
        let mut scans = (0..120).filter(|index| !(90..95).contains(index)).map(scan).peekable();
        let mut samples = (0..1210).filter(|index| !(300..500).contains(index)).map(sample).peekable();
        while scans.peek().is_some() || samples.peek().is_some() {
            // Bursts of up to 12 s.
            let burst = rng.usize(..=[1, 10, 120][seed as usize % 3]);
            match rng.bool() {
                true => scans.by_ref().take(burst).for_each(|scan| sync.push_scan(scan)),
                false => samples.by_ref().take(10 * burst).for_each(|sample| sync.push_imu(sample)),
            }
            pairs.extend(drain(&mut sync));
        }
        sync.finish();
        pairs.extend(drain(&mut sync));
        pairs
    };
    let first = paired(0);
    assert_eq!(first.len(), 115);
    assert_eq!(first.iter().filter(|(_, imu)| imu.is_empty()).count(), 22);
    for (stamp, imu) in first.iter().filter(|(_, imu)| !imu.is_empty()) {
        assert!(imu[0].time <= *stamp && imu[imu.len() - 1].time >= stamp.plus(0.098));
    }
    (1..30).for_each(|seed| assert!(paired(seed) == first, "seed {seed}"));
}

#[test]
fn a_scan_waits_for_the_imu_and_no_longer() {
    let mut sync = Synchroniser::new(&Settings::default());
    (0..4).for_each(|index| sync.push_scan(scan(index)));
    (0..30).for_each(|index| sync.push_imu(sample(index)));
    assert_eq!(drain(&mut sync).len(), 2);
    sync.push_imu(sample(30));
    assert_eq!(drain(&mut sync).len(), 1);
}

#[test]
fn the_wait_is_bounded_in_sensor_time() {
    let mut settings = Settings::default();
    settings.imu_wait = 2.05;
    let mut sync = Synchroniser::new(&settings);
    (0..30).for_each(|index| sync.push_scan(scan(index)));
    let pairs = drain(&mut sync);
    assert!(pairs.len() == 9 && pairs.iter().all(|(_, imu)| imu.is_empty()));
    sync.finish();
    assert_eq!(drain(&mut sync).len(), 21);
    assert_eq!(sync.warnings()[0].code, WarningCode::ImuMissing);
}

#[test]
fn every_scan_is_given_out_or_counted_with_its_reason() {
    let mut sync = Synchroniser::new(&Settings::default());
    [0, 1, 2, 3, 3, 5, 4, -1000, 6, 7, 36_000, 8].into_iter().for_each(|index| sync.push_scan(scan(index)));
    sync.push_scan(Scan::new(scan(9).stamp(), Vec::new()));
    sync.finish();
    let stamps: Vec<_> = drain(&mut sync).into_iter().map(|pair| pair.0).collect();
    assert_eq!(stamps, Vec::from_iter((0..9).map(|index| scan(index).stamp())));
    assert_eq!(*sync.skipped(), [("bad_stamp".into(), 3), ("empty_scan".into(), 1)].into());
}

#[test]
fn skipping_most_scans_is_doubtful_and_repeats_are_not() {
    let worst = |indices: Vec<i64>| {
        let mut sync = Synchroniser::new(&Settings::default());
        indices.into_iter().for_each(|index| sync.push_scan(scan(index)));
        sync.finish();
        sync.warnings().iter().map(|warning| warning.verdict).max()
    };
    assert_eq!(worst((0..40).map(|index| index / 2).collect()), Some(Verdict::Good));
    assert_eq!(worst((0..40).map(|index| index.min(5)).collect()), Some(Verdict::Doubtful));
}
