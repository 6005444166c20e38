//! Measures one set of settings. Each runs in a process of its own, so that its peak memory is its own.

use std::ffi::OsStr;
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::Instant;
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use tilio::eval::{EvalOptions, Trajectory, evaluate};
use tilio::settings::Settings;

use super::args::Args;
use super::search::Cost;
use crate::cli::{interrupt, run};
use crate::output::folder;

/// The stand-in for a reference matches this many times the default's points, so that it is no cell's own result.
const STAND_IN_DENSITY: usize = 2;

/// The best trajectory that the recording itself gives: refined, with the default tile size and radius.
pub fn refined_poses(args: &Args, scratch: &Path) -> Result<Trajectory> {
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

pub fn measure(args: &Args, cell: &Settings, stand_in: Option<&Trajectory>, scratch: &Path) -> Result<Cost> {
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
    let lost_track = summary["verdict"] == "lost"
        || warnings.any(|warning| warning["code"] == tilio::WarningCode::TrackingLost.as_str());
    Ok(Cost { error, ms_per_scan, peak_mb, lost_track })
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
    ensure!(!interrupt::is_requested(), "stopped before the grid was done; nothing was written");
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
