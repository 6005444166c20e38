//! `tilio tune`. Each cell of the grid runs in a process of its own, so that its peak memory is its own.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use tilio::eval::{EvalOptions, Trajectory, evaluate};
use tilio::settings::Settings;

use super::run;
use super::settings::SettingsArgs;
use crate::output::folder;

const EXAMPLES: &str = "Examples:
  tilio tune drive.bag --reference truth.tum           rank by the error against a reference
  tilio tune drive.bag --set duration=60               rank against a refined run, on the first minute
  tilio tune drive.bag --tile-size 2,5 --radius 15,30 -o indoor.yaml";

/// Errors within this factor of the least are a tie, which the fastest wins.
const TIE: f64 = 1.002;
/// The stand-in for a reference matches this many times the default's points, so that it is no cell's own result.
const STAND_IN_DENSITY: usize = 2;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A bag, its parts, or a folder of parts
    #[arg(required = true, value_name = "BAG")]
    pub bags: Vec<PathBuf>,
    /// The true trajectory, as TUM or KITTI. Without it, a refined run stands in
    #[arg(long, value_name = "FILE")]
    pub reference: Option<PathBuf>,
    /// The values of tile_size to try
    #[arg(long, value_name = "METRES", value_delimiter = ',', default_value = "2,5,10")]
    pub tile_size: Vec<f64>,
    /// The values of local_map_radius to try
    #[arg(long, value_name = "METRES", value_delimiter = ',', default_value = "30,60,100")]
    pub radius: Vec<f64>,
    #[command(flatten)]
    pub settings: SettingsArgs,
    /// Where to write the best settings
    #[arg(short, long, value_name = "FILE.yaml", default_value = "tuned.yaml")]
    pub out: PathBuf,
    /// Replace that file if it exists
    #[arg(long)]
    pub force: bool,
    #[arg(skip)]
    pub launcher: Vec<OsString>,
}

/// The outcome of one cell.
struct Trial {
    /// The ATE, m.
    error: f64,
    ms_per_scan: f64,
    peak_mb: Option<f64>,
    lost_track: bool,
}

pub fn execute(args: Args) -> Result<()> {
    let grid = grid(&args)?;
    let out = args.out.display();
    ensure!(args.force || !args.out.exists(), "{out} exists. Choose another file with -o, or add --force");
    let folder = args.out.parent().filter(|folder| !folder.as_os_str().is_empty());
    ensure!(
        folder.is_none_or(Path::is_dir) && !args.out.is_dir(),
        "cannot write {out}: -o takes a file in a folder that exists"
    );
    // Ctrl-C reaches the running cell too. Outlive it, to remove its files.
    super::interrupt::defer();

    let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
    let stand_in = args.reference.is_none().then(|| refined_poses(&args, scratch.path())).transpose()?;
    let measure = if stand_in.is_some() { "off refined" } else { "ATE" };
    let mut trials = Vec::new();
    let present = args.settings.load()?;
    for cell in grid.iter().chain((!grid.contains(&present)).then_some(&present)) {
        let trial = try_cell(&args, cell, stand_in.as_ref(), scratch.path())?;
        if trials.is_empty() {
            say(&format!("tile_size  radius {:>14}  ms a scan  peak MB", format!("{measure}, m")));
        }
        let Trial { error, ms_per_scan, .. } = trial;
        let memory = trial.peak_mb.map_or("unknown".to_owned(), |megabytes| format!("{megabytes:.0}"));
        let mut note = String::from(if *cell == present { "  present settings" } else { "" });
        note += if trial.lost_track { "  lost track" } else { "" };
        say(&format!(
            "{:>9} {:>7} {error:>14.5} {ms_per_scan:>10.2} {memory:>8}{note}",
            cell.tile_size, cell.local_map_radius
        ));
        trials.push(trial);
    }

    let mut best = grid[best_of(&trials[..grid.len()]).context("the grid is empty")?].clone();
    if best_of(&trials) == Some(grid.len()) {
        say("The present settings do better than any of the grid");
    }
    // Those chose the stretch to tune on, not the one to run.
    best.start = 0.0;
    best.duration = None;
    fs::write(&args.out, best.to_yaml()).with_context(|| format!("cannot write {out}"))?;
    say(&format!(
        "Best: tile_size {}, local_map_radius {}. Use it with `tilio run BAG -c {out}`",
        best.tile_size, best.local_map_radius
    ));
    Ok(())
}

/// The result is the file, so a closed pipe must not end the work.
fn say(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}

fn grid(args: &Args) -> Result<Vec<Settings>> {
    let (base, mut grid) = (args.settings.load()?, Vec::new());
    for &tile_size in &args.tile_size {
        for &radius in &args.radius {
            let mut cell = base.clone();
            cell.tile_size = tile_size;
            cell.local_map_radius = radius;
            cell.validate()?;
            grid.push(cell);
        }
    }
    Ok(grid)
}

/// A run that lost track leaves its worst scans out of the map, so it ranks last whatever it measures.
fn best_of(trials: &[Trial]) -> Option<usize> {
    let all_lost = trials.iter().all(|trial| trial.lost_track);
    let eligible = trials.iter().enumerate().filter(|(_, trial)| all_lost || !trial.lost_track);
    let least = eligible.clone().map(|(_, trial)| trial.error).reduce(f64::min)?;
    let tied = eligible.filter(|(_, trial)| trial.error <= least * TIE);
    tied.min_by(|(_, a), (_, b)| a.ms_per_scan.total_cmp(&b.ms_per_scan)).map(|(index, _)| index)
}

/// The best trajectory that the recording itself gives: refined, with the default tile size and radius.
fn refined_poses(args: &Args, scratch: &Path) -> Result<Trajectory> {
    let (mut settings, default, out) = (args.settings.load()?, Settings::default(), scratch.join("refined"));
    settings.tile_size = default.tile_size;
    settings.local_map_radius = default.local_map_radius;
    settings.points_per_scan = settings.points_per_scan.max(STAND_IN_DENSITY * default.points_per_scan);
    let flags = [OsStr::new("--refine")];
    let (summary, _) = run_apart(args, &settings, &flags, &out)?;
    if let Some(reason) = summary["verdict_reason"].as_str()
        && summary["verdict"] != "good"
    {
        eprintln!("warning: the refined run may mislead, so give --reference if you can: {reason}");
    }
    Ok(Trajectory::read(out.join(folder::TRAJECTORY))?)
}

fn try_cell(args: &Args, cell: &Settings, stand_in: Option<&Trajectory>, scratch: &Path) -> Result<Trial> {
    let flags = match &args.reference {
        Some(reference) => vec!["--reference".as_ref(), reference.as_os_str()],
        None => Vec::new(),
    };
    let (out, began) = (scratch.join("cell"), Instant::now());
    let (summary, peak_mb) = run_apart(args, cell, &flags, &out)?;
    let ms_per_scan = began.elapsed().as_secs_f64() * 1e3 / summary["scans"]["read"].as_f64().unwrap_or(1.0);

    let error = if let Some(stand_in) = stand_in {
        evaluate(&Trajectory::read(out.join(folder::TRAJECTORY))?, stand_in, &EvalOptions::default())?
            .ate
            .rmse
    } else {
        let problem = summary["evaluation_problem"].as_str().unwrap_or_default().to_owned();
        summary["evaluation"]["ate"]["rmse"].as_f64().context(problem)?
    };
    let mut warnings = summary["warnings"].as_array().into_iter().flatten();
    let lost_track = warnings.any(|warning| warning["code"] == tilio::WarningCode::TrackingLost.as_str());
    Ok(Trial { error, ms_per_scan, peak_mb, lost_track })
}

/// The summary and the peak memory of a run in another process, with no optional outputs.
fn run_apart(args: &Args, settings: &Settings, flags: &[&OsStr], out: &Path) -> Result<(Value, Option<f64>)> {
    let (mut plain, config) = (settings.clone(), out.with_extension("yaml"));
    plain.output = Settings::default().output;
    plain.output.frame.clone_from(&settings.output.frame);
    fs::write(&config, plain.to_yaml())?;
    let (program, prefix) = args.launcher.split_first().context("no command to start a run with")?;
    let mut command = Command::new(program);
    command.args(prefix);
    command
        .args(["measured-run", "--no-occupancy", "--force", "-c"])
        .arg(config)
        .arg("-o")
        .arg(out)
        .args(flags);
    let output = command.arg("--").args(&args.bags).output().context("cannot start a run")?;
    ensure!(!super::interrupt::is_requested(), "stopped before the grid was done; nothing was written");
    if !output.status.success() {
        let stderr = String::from_utf8_lossy(&output.stderr);
        bail!(
            stderr
                .split_once("error: ")
                .map_or(format!("a run ended with {}", output.status), |(_, why)| why.trim().to_owned())
        );
    }
    let peak_mb = String::from_utf8_lossy(&output.stdout).lines().last().and_then(|line| line.parse().ok());
    Ok((serde_json::from_slice(&fs::read(out.join("summary.json"))?)?, peak_mb))
}

/// `tilio run`, and then its peak resident memory in MB on stdout, where the system tells it.
pub fn measured_run(args: run::Args) -> Result<()> {
    run::execute(args)?;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse::<f64>().ok());
    if let Some(kilobytes) = peak {
        writeln!(io::stdout(), "{}", kilobytes / 1024.0)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_error_wins_but_a_tie_goes_to_the_fastest_and_a_lost_run_to_nobody() {
        let trial =
            |(error, ms_per_scan, lost_track)| Trial { error, ms_per_scan, peak_mb: None, lost_track };
        assert_eq!(best_of(&[(0.2, 1.0, false), (0.1, 9.0, false)].map(trial)), Some(1));
        assert_eq!(
            best_of(&[(0.1, 9.0, false), (0.1001, 2.0, false), (0.01, 1.0, true)].map(trial)),
            Some(1)
        );
        assert_eq!(best_of(&[(0.2, 1.0, true), (0.1, 2.0, true)].map(trial)), Some(1));
    }
}
