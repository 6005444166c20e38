//! `tilio run`: a bag goes in; a trajectory, an occupancy map and a report come out.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::num::NonZero;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Instant;

use indicatif::{ProgressBar, ProgressStyle};
use tilio::bag::Recording;
use tilio::eval::Trajectory;
use tilio::output::Summary;
use tilio::{Event, RunError, RunOptions, Verdict};

use super::interrupt;

/// The status of a lost run, with `--strict`.
const LOST: u8 = 3;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tilio run drive.bag
  tilio run rosbag2_folder -o out --no-occupancy
  tilio run part_0.bag part_1.bag -c rig.yaml --set local_map_radius=30
  tilio run first.bag --refine -o site && tilio run later.bag --in-map site
  tilio run drive.bag --reference truth.tum --set output.cloud=pcd")]
pub struct Args {
    /// A bag, its parts, a packet capture, or a folder of parts or of scans
    #[arg(required = true, value_name = "BAG")]
    bags: Vec<PathBuf>,
    #[command(flatten)]
    settings: super::settings::SettingsArgs,
    /// The folder for the results
    #[arg(short, long, default_value = "out")]
    out: PathBuf,
    /// Threads for the parallel loops [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<NonZero<u8>>,
    /// Build no occupancy map
    #[arg(long)]
    no_occupancy: bool,
    /// Replace tilio's files if the folder is not empty
    #[arg(long)]
    force: bool,
    /// Exit with status 3 if the verdict is `lost`
    #[arg(long)]
    strict: bool,
    /// Close loops and align the scans with each other; the folder becomes a site
    #[arg(long)]
    refine: bool,
    /// Give the poses in the frame of this site: the folder of a refined run, or a PCD, PLY, LAS or LAZ cloud.
    /// With --refine, the folder becomes a site of both
    #[arg(long, value_name = "SITE")]
    in_map: Option<PathBuf>,
    /// A TUM or KITTI trajectory, or KITTI's oxts folder, to measure the error against
    #[arg(long, value_name = "FILE")]
    reference: Option<PathBuf>,
}

pub fn execute(args: Args) -> anyhow::Result<u8> {
    let began = Instant::now();
    let mut options = RunOptions::new(args.bags, args.out);
    options.settings = args.settings.load()?;
    let frame = options.settings.output.frame.as_deref();
    options.reference_path.clone_from(&args.reference);
    options.reference = args.reference.map(|path| Trajectory::read_in_frame(path, frame)).transpose()?;
    if let Some(columns) = options.reference.as_ref().and_then(Trajectory::columns) {
        writeln!(io::stderr(), "{:14}{columns}", "Reference").ok();
    }
    options.occupancy = !args.no_occupancy;
    options.force = args.force;
    options.refine = args.refine;
    options.in_map = args.in_map;
    if let Some(threads) = args.threads {
        rayon::ThreadPoolBuilder::new().num_threads(threads.get().into()).build_global()?;
    }
    interrupt::defer();
    // At once, since a run with such settings may not reach its end.
    for warning in options.settings.warnings(options.occupancy) {
        writeln!(io::stderr(), "warning: {warning}").ok();
    }

    let style = ProgressStyle::with_template("{msg:14}{wide_bar} {pos}/{len} scans, {eta} left")?;
    let bar = ProgressBar::no_length().with_style(style);
    let summary = tilio::run(&options, |event| {
        show(&bar, &event);
        if interrupt::is_requested() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    bar.finish_and_clear();
    if let Err(error @ RunError::UnknownFrame(_)) = &summary {
        anyhow::bail!("{error}. It can be one of: {}", known_frames(&options)?);
    }
    let summary = summary?;
    // The files are complete, so a closed stderr is no failure.
    report(&summary, &options, Some(began.elapsed().as_secs_f64())).ok();
    Ok(if args.strict && summary.verdict == Verdict::Lost { LOST } else { 0 })
}

fn known_frames(options: &RunOptions) -> anyhow::Result<String> {
    const MOST: usize = 40;
    let mut frames = BTreeSet::from(["imu".to_owned(), "lidar".to_owned()]);
    frames.extend(Recording::open(&options.bags, &options.settings)?.frames()?.into_iter().take(MOST));
    Ok(Vec::from_iter(frames).join(", "))
}

fn show(bar: &ProgressBar, event: &Event) {
    match event {
        Event::Opened(recording) => bar.set_length(recording.findings().lidar.count),
        Event::Chosen(lines) => {
            let text: String = lines.iter().map(|(label, text)| format!("{label:14}{text}\n")).collect();
            bar.suspend(|| io::stderr().write_all(text.as_bytes()).ok());
        }
        Event::Calibrating => bar.set_message("Calibrating"),
        Event::Refining => bar.set_message("Refining"),
        Event::Started => {
            bar.reset();
            bar.set_message("Running");
        }
        Event::Registered(_) => bar.inc(1),
    }
}

/// `seconds` is how long the run took, unless it was live.
pub fn report(summary: &Summary, options: &RunOptions, seconds: Option<f64>) -> io::Result<()> {
    io::stderr().write_all(summary.describe(&options.out, seconds).as_bytes())
}
