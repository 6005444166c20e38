//! Times pushing a recording's messages, as `python/benches/push.py` does from Python, and the pipeline's latency.

use std::time::Instant;

use tilio::bag::Recording;
use tilio::settings::Settings;
use tilio::{Odometry, Pipeline, Scan};

const ROUNDS: usize = 7;

fn main() {
    let bag = std::env::args().skip(1).find(|it| it != "--bench" && std::path::Path::new(it).exists());
    let mut settings = Settings::default();
    let recording =
        Recording::open(&[bag.unwrap_or("datasets/sample.bag".into()).into()], &settings).unwrap();
    settings.lidar_in_imu.translation = Some(recording.findings().lidar_in_imu.translation);
    settings.lidar_in_imu.rotation = Some(recording.findings().lidar_in_imu.rotation);
    let scans = Vec::from_iter(recording.scans().map(Result::unwrap));
    let samples = Vec::from_iter(recording.imu().into_iter().flatten().map(Result::unwrap));
    let round = |_| {
        let (mut odometry, began) = (Odometry::new(&settings).unwrap(), Instant::now());
        samples.iter().for_each(|sample| odometry.push_imu(*sample));
        for scan in &scans {
            odometry.push_scan(Scan::new(scan.stamp(), scan.points().to_vec()));
            while odometry.pop().is_some() {}
        }
        began.elapsed()
    };
    let least = (0..ROUNDS).map(round).min().unwrap_or_default();
    println!("{:.3} ms a scan", 1e3 * least.as_secs_f64() / scans.len() as f64);

    // From pushing a scan until all its updates have been taken, with the IMU just ahead of it.
    let (mut pipeline, mut samples) = (Pipeline::new(&settings).unwrap(), samples.iter().peekable());
    let latency = |scan: Scan| {
        while let Some(sample) = samples.next_if(|sample| sample.time < scan.end().plus(0.02)) {
            pipeline.push_imu(*sample);
        }
        let began = Instant::now();
        pipeline.push_scan(scan);
        while pipeline.pop().is_some() {}
        1e3 * began.elapsed().as_secs_f64()
    };
    let mut latencies = Vec::from_iter(scans.into_iter().map(latency));
    latencies.sort_by(f64::total_cmp);
    let [median, rare, worst] = [50, 99, 100].map(|percent| latencies[(latencies.len() - 1) * percent / 100]);
    println!("latency: median {median:.2} ms, 99th percentile {rare:.2} ms, worst {worst:.2} ms");
}
