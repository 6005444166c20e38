//! `tilio-ros2`: DDS around the library's live run. Exit status: 0 done, 1 refused or failed, 2 bad usage.

mod listing;
mod names;
mod network;
mod parameters;
mod publications;
mod subscriptions;
mod wire;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use clap::Parser;
use listing::Listing;
use names::Names;
use network::Network;
use publications::Publications;
use subscriptions::{Subscriptions, now};
use tilio::live::{Incoming, Live, Output};
use tilio::settings::Settings;
use tilio::{RunOptions, WarningCode};

/// How often it looks for drivers and subscribers, and how often it reports.
const DISCOVERY_INTERVAL: Duration = Duration::from_millis(100);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// `ros2 launch` delivers one stop as two signals, so those within this time are one.
const SAME_STOP: Duration = Duration::from_secs(1);

static FIRST_SIGNAL: OnceLock<Instant> = OnceLock::new();

/// LiDAR-inertial odometry on ROS 2 topics. It finds the sensors by itself, and takes ROS's --ros-args.
#[derive(Parser)]
#[command(version)]
struct Args {
    /// Settings file, with any of the keys that `tilio config` prints
    #[arg(short, long, value_name = "FILE.yaml")]
    config: Option<PathBuf>,
    /// Change one setting, after the file: a dotted key and a YAML value
    #[arg(long, value_name = "KEY=VALUE", value_parser = Settings::key_and_value)]
    set: Vec<(String, String)>,
    /// The folder for the results, which Ctrl-C or SIGTERM completes
    #[arg(short, long, default_value = "out")]
    out: PathBuf,
    /// Replace tilio's files if the folder is not empty
    #[arg(long)]
    force: bool,
    /// Build no occupancy map
    #[arg(long)]
    no_occupancy: bool,
    /// Find the robot in this site, the folder of a refined run or a cloud, and publish map to odom
    #[arg(long, value_name = "SITE")]
    in_map: Option<PathBuf>,
}

fn main() -> ExitCode {
    let mut arguments = std::env::args_os().collect();
    let names = Names::take_from(&mut arguments).unwrap_or_else(|error| {
        say(format_args!("error: {error:#}"));
        std::process::exit(2)
    });
    match run(Args::parse_from(arguments), &names) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            say(format_args!("error: {error}"));
            ExitCode::FAILURE
        }
    }
}

/// A closed stderr must not stop a robot.
fn say(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

fn run(args: Args, names: &Names) -> anyhow::Result<()> {
    let network = Network::from_variables(|name| std::env::var(name).unwrap_or_default().trim().into())?;
    network.warnings.iter().for_each(|warning| say(format_args!("warning: {warning}")));
    let mut options = RunOptions::new(Vec::new(), args.out);
    options.settings =
        Settings::load(args.config.as_deref(), &[args.set, names.parameters.clone()].concat())?;
    options.in_map = args.in_map;
    options.occupancy = !args.no_occupancy;
    options.force = args.force;
    let mut live = Live::new(&options)?;
    options
        .settings
        .warnings(options.occupancy)
        .iter()
        .for_each(|warning| say(format_args!("warning: {warning}")));
    let participant = network.join()?;
    let mut subscriptions = Subscriptions::new(&participant)?;
    let mut publications = Publications::new(&participant, names)?;
    let mut listing = Listing::new(&participant, network.id_bytes)?;
    let Settings { lidar_topic, imu_topic, gnss_topic, wheel_topic, prior_poses, .. } = &options.settings;
    let named = [lidar_topic, imu_topic, gnss_topic, wheel_topic, prior_poses].into_iter().flatten();
    let named = Vec::from_iter(named.flat_map(|topics| topics.split(',')).map(str::trim));
    let mut buffer = network::receive_buffer();
    ctrlc::set_handler(|| {
        if FIRST_SIGNAL.get_or_init(Instant::now).elapsed() > SAME_STOP {
            std::process::exit(130);
        }
    })?;

    let (mut console, mut discovered, mut reported) = (Console::default(), Instant::now(), Instant::now());
    while FIRST_SIGNAL.get().is_none() {
        if let Some(message) = subscriptions.next(DISCOVERY_INTERVAL) {
            let (topic, kind) = &*message.names;
            if let Some(advice) =
                buffer.and_then(|buffer| network::buffer_advice(message.bytes.len(), buffer))
            {
                say(format_args!("warning: {advice}"));
                buffer = None;
            }
            live.push(Incoming::new(topic, kind, message.arrival, &message.bytes), &mut publications)?;
        }
        if is_due(&mut discovered, DISCOVERY_INTERVAL) {
            subscriptions
                .follow(|topic, kind| names.heard_as(topic, &named).filter(|it| live.wants(it, kind)))?;
            // A robot that keeps its transforms in a namespace needs the odometry's there.
            for topic in
                subscriptions.heard().filter(|topic| *topic != "/tf_static" && topic.ends_with("/tf_static"))
            {
                publications.advertise(topic.trim_end_matches("_static").into(), Output::Tf)?;
            }
            publications.follow();
            listing.update(names, [subscriptions.ids(), publications.ids()]);
            (0..subscriptions.take_dropped()).for_each(|_| live.count_dropped_cloud());
        }
        if is_due(&mut reported, REPORT_INTERVAL) {
            live.diagnose(now(), &mut publications);
            console.update(&live);
        }
    }
    drop(subscriptions);
    let summary = live.finish(&mut publications)?;
    say(summary.describe(&options.out, None).trim_end());
    Ok(())
}

fn is_due(last: &mut Instant, interval: Duration) -> bool {
    let is_due = last.elapsed() >= interval;
    if is_due {
        *last = Instant::now();
    }
    is_due
}

/// Says each thing once.
#[derive(Default)]
struct Console {
    state: String,
    warned: BTreeSet<(WarningCode, tilio::Verdict)>,
}

impl Console {
    fn update(&mut self, live: &Live) {
        let chosen = || {
            Vec::from_iter(live.chosen().iter().map(|(label, text)| format!("{label:14}{text}"))).join("\n")
        };
        let state = live.waiting_for().unwrap_or_else(chosen);
        if state != self.state {
            say(&state);
            self.state = state;
        }
        for warning in live.warnings().into_iter().filter(|it| self.warned.insert((it.code, it.verdict))) {
            say(format_args!("warning: {warning}"));
        }
    }
}
