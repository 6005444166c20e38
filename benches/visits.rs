//! The time and the peak memory of each of ten simulated visits that extend one site, and of merging ten sites.
//!
//! Each visit drives 300 m of a street, and shares 100 m with the one before. The peak is Linux's own figure.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use bag_writer::{Compression, Container};
use sim::{Motion, Scene, Sim};
use tilio_sim as sim;
use tilio_sim::bag_writer;
use tilio_sim::sim_bag;

const VISITS: u8 = 10;

fn measure(folder: &Path, arguments: &str) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tilio"));
    let mut child =
        command.args(arguments.split(' ')).current_dir(folder).stderr(Stdio::null()).spawn().unwrap();
    let (began, mut peak) = (Instant::now(), 0);
    let status = loop {
        if let Some(status) = child.try_wait().unwrap() {
            break status;
        }
        let figures = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        let kilobytes =
            figures.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next()?.parse().ok());
        peak = kilobytes.unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(10));
    };
    assert!(status.success(), "{arguments}");
    let out = folder.join(arguments.rsplit(' ').next().unwrap());
    let visits = tilio::Site::open(out).unwrap().visits().len();
    println!("{visits:2} visits {:6.1} s {:4} MB   {arguments}", began.elapsed().as_secs_f64(), peak / 1024);
}

fn main() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    for visit in 0..VISITS {
        let start = 200.0 * f64::from(visit);
        let drive = Motion::new(move |t| ([start + 10.0 * t, (0.3 * t + start).sin(), 1.8], [0.0; 3]));
        let messages = sim_bag::messages(&Sim::new(Scene::road(2200.0, 1), drive), 30.0);
        bag_writer::write(&folder.join("visit.bag"), Container::Ros1(Compression::None), &messages);
        measure(folder, &format!("run visit.bag --refine -o alone{visit}"));
        match visit {
            0 => measure(folder, "merge alone0 -o grown0"),
            _ => measure(
                folder,
                &format!("run visit.bag --refine --in-map grown{} -o grown{visit}", visit - 1),
            ),
        }
    }
    let sites = Vec::from_iter((0..VISITS).map(|visit| format!("alone{visit}")));
    measure(folder, &format!("merge {} -o merged", sites.join(" ")));
}
