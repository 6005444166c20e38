//! `tilio-ros2`: DDS around the library's live run. Exit status: 0 done, 1 refused or failed, 2 bad usage.

mod publications;
mod subscriptions;
mod wire;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Context;
use clap::Parser;
use publications::Publications;
use rustdds::DomainParticipant;
use subscriptions::{Subscriptions, now};
use tilio::live::{Incoming, Live};
use tilio::settings::Settings;
use tilio::{RunOptions, WarningCode};

/// How often it looks for drivers and subscribers, and how often it reports.
const DISCOVERY_INTERVAL: Duration = Duration::from_millis(100);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// The highest domain whose ports exist.
const LAST_DOMAIN: u16 = 232;

static IS_STOPPED: AtomicBool = AtomicBool::new(false);

/// LiDAR-inertial odometry on ROS 2 topics. It finds the sensors by itself, and honours ROS_DOMAIN_ID.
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
    /// Find the robot in this site, the folder of a refined run, and publish map to odom
    #[arg(long, value_name = "SITE")]
    in_map: Option<PathBuf>,
}

fn main() -> ExitCode {
    match run(Args::parse()) {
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

fn run(args: Args) -> anyhow::Result<()> {
    let mut options = RunOptions::new(Vec::new(), args.out);
    options.settings = Settings::load(args.config.as_deref(), &args.set)?;
    options.in_map = args.in_map;
    options.occupancy = !args.no_occupancy;
    options.force = args.force;
    let mut live = Live::new(&options)?;
    options
        .settings
        .warnings(options.occupancy)
        .iter()
        .for_each(|warning| say(format_args!("warning: {warning}")));
    let participant = DomainParticipant::new(domain()?)?;
    let (mut subscriptions, mut publications) =
        (Subscriptions::new(&participant)?, Publications::new(&participant)?);
    ctrlc::set_handler(|| {
        if IS_STOPPED.swap(true, Relaxed) {
            std::process::exit(130);
        }
    })?;

    let (mut console, mut discovered, mut reported) = (Console::default(), Instant::now(), Instant::now());
    while !IS_STOPPED.load(Relaxed) {
        if let Some(message) = subscriptions.next(DISCOVERY_INTERVAL) {
            let (topic, kind) = &*message.names;
            live.push(Incoming::new(topic, kind, message.arrival, &message.bytes), &mut publications)?;
        }
        if is_due(&mut discovered, DISCOVERY_INTERVAL) {
            subscriptions.follow(&live)?;
            publications.follow();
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

fn domain() -> anyhow::Result<u16> {
    let text = std::env::var("ROS_DOMAIN_ID").unwrap_or_default();
    let domain = if text.trim().is_empty() { Some(0) } else { text.trim().parse().ok() };
    domain
        .filter(|&id| id <= LAST_DOMAIN)
        .with_context(|| format!("ROS_DOMAIN_ID is '{text}', but must be from 0 to {LAST_DOMAIN}"))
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
