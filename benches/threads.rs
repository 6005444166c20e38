//! How a default run, map and all, gains from more threads: up to twice as many as this machine has cores.

use std::process::{Command, Stdio};
use std::time::Instant;

use tilio_sim::rig::Rig;

fn main() {
    let folder = tempfile::tempdir().unwrap();
    let mut rig = Rig::named("street");
    rig.sim.lidar.beams = 64;
    rig.write_bag(&folder.path().join("street.bag"));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    for threads in (0..).map(|power| 1 << power).take_while(|&threads| threads <= 2 * cores) {
        let seconds = |round: usize| {
            let arguments = format!("run street.bag -o out{threads}-{round} --threads {threads}");
            let (mut command, began) = (Command::new(env!("CARGO_BIN_EXE_tilio")), Instant::now());
            assert!(
                command
                    .args(arguments.split(' '))
                    .current_dir(&folder)
                    .stderr(Stdio::null())
                    .status()
                    .unwrap()
                    .success()
            );
            began.elapsed().as_secs_f64()
        };
        let least = (0..3).map(seconds).fold(f64::INFINITY, f64::min);
        println!("{threads:3} threads {:6.2} ms a scan", 1e3 * least / (rig.seconds * rig.sim.lidar.rate));
    }
}
