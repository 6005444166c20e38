//! What one simulated scan costs to match, and one keyframe to add to the local map.

use std::time::{Duration, Instant};

use criterion::Criterion;
use sim::{Motion, Scene, Sim};
use tilio::settings::{Matcher, Settings, TileAssignment};
use tilio::{ImuSample, Odometry, Scan};
use tilio_sim as sim;

/// Scans that build the map before any is timed.
const WARM_UP: usize = 15;

/// Sums `count` measurements. `measure` chooses between a scan's time to register and, if it was a
/// keyframe, the time to rebuild the map.
fn timed(
    settings: &Settings,
    (scans, imu): &(Vec<Scan>, Vec<ImuSample>),
    count: u64,
    measure: fn(Duration, Option<Duration>) -> Option<Duration>,
) -> Duration {
    let pass = || {
        let mut odometry = Odometry::new(settings).expect("valid settings");
        imu.iter().for_each(|sample| odometry.push_imu(*sample));
        scans.iter().for_each(|scan| odometry.push_scan(scan.clone()));
        let step = move || {
            let began = Instant::now();
            let keyframe = odometry.pop()?.estimate.keyframe;
            let matching = began.elapsed();
            odometry.wait_for_map();
            Some(measure(matching, keyframe.then(|| began.elapsed() - matching)))
        };
        std::iter::from_fn(step).skip(WARM_UP).flatten()
    };
    std::iter::repeat_with(pass).flatten().take(count as usize).sum()
}

fn main() {
    let mut criterion = Criterion::default().sample_size(10).configure_from_args();
    let mut sim = Sim::new(Scene::yard(1), Motion::hand_held(1.2));
    (sim.lidar.beams, sim.lidar.columns) = (32, 1024);
    let data = (sim.scans(6.0), sim.imu_samples(6.0));
    let mut settings = Settings::default();
    settings.lidar_in_imu.translation = Some(sim.imu_from_lidar.translation);
    for matcher in [Matcher::Icp, Matcher::Ndt, Matcher::IcpKnn] {
        (settings.matcher, settings.tile_assignment) = (matcher, TileAssignment::Point);
        criterion.bench_function(&format!("match/{matcher:?}"), |bencher| {
            bencher.iter_custom(|count| timed(&settings, &data, count, |matching, _| Some(matching)));
        });
        for assignment in [TileAssignment::Point, TileAssignment::Pose] {
            settings.tile_assignment = assignment;
            criterion.bench_function(&format!("rebuild/{matcher:?}/{assignment:?}"), |bencher| {
                bencher.iter_custom(|count| timed(&settings, &data, count, |_, rebuilding| rebuilding));
            });
        }
    }
    criterion.final_summary();
}
