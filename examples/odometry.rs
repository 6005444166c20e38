//! The odometry as a library: push IMU samples and scans, and get poses with covariance.
//! The sensors here are simulated; a robot's drivers would make the same calls.

use sim::{Motion, Scene, Sim};
use tilio::Odometry;
use tilio::settings::Settings;
use tilio_sim as sim;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let robot = Sim::new(Scene::yard(1), Motion::hand_held(1.2));
    let mut samples = robot.imu_samples(2.0).into_iter().peekable();

    let mut settings = Settings::default();
    settings.lidar_in_imu.translation = Some(robot.imu_from_lidar.translation);
    let mut odometry = Odometry::new(&settings)?;
    for scan in robot.scans(2.0) {
        while let Some(sample) = samples.next_if(|sample| sample.time.since(scan.end()) < 0.01) {
            odometry.push_imu(sample);
        }
        odometry.push_scan(scan);
        while let Some(registration) = odometry.pop() {
            let estimate = registration.estimate;
            let (position, deviation) =
                (estimate.world_from_lidar.translation, estimate.covariance[0][0].sqrt());
            println!("{}: at {position:.3?}, x give or take {deviation:.4} m", estimate.time);
        }
    }
    odometry.warnings().iter().for_each(|warning| println!("{warning}"));
    Ok(())
}
