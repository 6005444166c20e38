//! Refines a first visit into a site, then finds a second visit in it. The sensors here are simulated.
//!
//! `cargo run --example come_back -- FOLDER`

use std::error::Error;
use std::path::PathBuf;

use sim::{Motion, Scene, Sim};
use tilio::settings::Settings;
use tilio::{Localiser, Odometry, Refiner, Registration, Site};
use tilio_sim as sim;

fn main() -> Result<(), Box<dyn Error>> {
    let folder = PathBuf::from(std::env::args_os().nth(1).ok_or("give a new folder for the site")?);

    let mut refiner = Refiner::new()?;
    for registration in odometry(&Sim::new(Scene::yard(1), Motion::hand_held(2.5)), 20.0)? {
        refiner.add(&registration)?;
    }
    let refinement = refiner.finish()?;
    println!(
        "{} loops; the last pose moves by {:.3?}",
        refinement.loops().len(),
        refinement.corrections().last()
    );
    refinement.save_site(&folder)?;

    let mut localiser = Localiser::new(Site::open(&folder)?, None);
    let across = Motion::new(|t| ([-6.0 + 2.0 * t, -4.0, 1.2], [0.0; 3]));
    for mut registration in odometry(&Sim::new(Scene::yard(1), across), 5.0)? {
        localiser.add(&registration)?;
        if let Some(site_from_world) = localiser.site_from_world() {
            registration.transform(&site_from_world);
            println!("in the site at {:.2?}", registration.estimate.world_from_lidar.translation);
        }
    }
    localiser.site_from_world().map(drop).ok_or("the place was not found".into())
}

fn odometry(robot: &Sim, seconds: f64) -> Result<impl Iterator<Item = Registration> + use<>, Box<dyn Error>> {
    let mut settings = Settings::default();
    settings.lidar_in_imu.translation = Some(robot.imu_from_lidar.translation);
    let mut odometry = Odometry::new(&settings)?;
    robot.imu_samples(seconds).into_iter().for_each(|sample| odometry.push_imu(sample));
    robot.scans(seconds).into_iter().for_each(|scan| odometry.push_scan(scan));
    odometry.finish();
    Ok(std::iter::from_fn(move || odometry.pop()))
}
