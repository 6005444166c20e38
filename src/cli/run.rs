//! `tilio run`: a bag goes in; a trajectory, an occupancy map and a report come out.

use std::io::{self, Write};
use std::num::NonZero;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Instant;

use indicatif::{ProgressBar, ProgressStyle};
use tilio::eval::Trajectory;
use tilio::output::Summary;
use tilio::{Event, RunOptions, Verdict, WarningCode};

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
    /// Give the poses in the frame of this site, the folder of a refined run
    #[arg(long, value_name = "SITE", conflicts_with = "refine")]
    in_map: Option<PathBuf>,
    /// A TUM or KITTI trajectory to measure the error against
    #[arg(long, value_name = "FILE")]
    reference: Option<PathBuf>,
}

pub fn execute(args: Args) -> anyhow::Result<u8> {
    let began = Instant::now();
    let mut options = RunOptions::new(args.bags, args.out);
    options.settings = args.settings.load()?;
    options.reference = args.reference.map(Trajectory::read).transpose()?;
    (options.occupancy, options.force) = (!args.no_occupancy, args.force);
    (options.refine, options.in_map) = (args.refine, args.in_map);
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
    let summary = summary?;
    // The files are complete, so a closed stderr is no failure.
    report(&summary, &options, Some(began.elapsed().as_secs_f64())).ok();
    Ok(if args.strict && summary.verdict == Verdict::Lost { LOST } else { 0 })
}

fn show(bar: &ProgressBar, event: &Event) {
    match event {
        Event::Opened(recording) => {
            let lines: String =
                recording.describe().iter().map(|(label, text)| format!("{label:14}{text}\n")).collect();
            io::stderr().write_all(lines.as_bytes()).ok();
            bar.set_length(recording.findings().lidar.count);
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
    let (mut out, scans) = (io::stderr().lock(), summary.scans);
    for warning in summary.warnings.iter().filter(|warning| warning.code != WarningCode::Settings) {
        writeln!(out, "warning: {warning}")?;
    }
    writeln!(
        out,
        "{:14}{} scans registered ({} LiDAR-only), {} skipped; {:.1} m in {:.1} s{}",
        if summary.interrupted { "Interrupted" } else { "Done" },
        scans.registered,
        scans.lidar_only,
        scans.skipped,
        summary.path_length_m,
        summary.duration_s,
        seconds.map_or(String::new(), |seconds| format!(
            ", at {:.0} times real time",
            summary.duration_s / seconds
        )),
    )?;
    if let Some(loops) = summary.loops {
        writeln!(out, "{:14}{loops} closed", "Loops")?;
    }
    if let Some(evaluation) = &summary.evaluation {
        writeln!(out, "{:14}{:.3} m RMS against the reference", "Error", evaluation.ate.rmse)?;
    }
    if let Some(problem) = &summary.evaluation_problem {
        writeln!(out, "warning: the reference could not be used: {problem}")?;
    }
    writeln!(out, "{:14}{}", "Report", options.out.join("report.html").display())?;
    let separator = if summary.verdict_reason.is_empty() { "" } else { ": " };
    writeln!(out, "{:14}{}{separator}{}", "Verdict", summary.verdict, summary.verdict_reason)
}
