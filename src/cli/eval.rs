//! `tilio eval`.

use std::io::Write;
use std::path::PathBuf;

use tilio::eval::{Drift, EvalOptions, Evaluation, Statistics, Trajectory, evaluate};

const EXAMPLES: &str = "Examples:
  tilio eval out/trajectory.tum truth.tum              as evo_ape -a and evo_rpe
  tilio eval out/poses_kitti.txt 09.txt                with the KITTI benchmark's drift";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The trajectory to judge: a TUM or KITTI file
    estimate: PathBuf,
    /// The true trajectory: a TUM or KITTI file, or a raw KITTI drive's oxts folder
    reference: PathBuf,
    /// Compare the poses as they are, in one frame
    #[arg(long)]
    no_align: bool,
    /// Take the relative error over steps of this length, rather than from pose to pose
    #[arg(long, value_name = "METRES", value_parser = positive)]
    delta: Option<f64>,
    /// Poses this near in time are paired
    #[arg(long, value_name = "SECONDS", value_parser = positive)]
    #[arg(default_value_t = EvalOptions::default().max_time_difference)]
    max_time_difference: f64,
    /// Interpolate the reference at the estimate's times, as `run --reference` does
    #[arg(long)]
    interpolate: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|&number: &f64| number > 0.0 && number.is_finite())
        .ok_or("give a number above 0")
}

pub fn execute(args: Args) -> anyhow::Result<()> {
    let options = EvalOptions {
        delta: args.delta,
        max_time_difference: args.max_time_difference,
        // An INS is not in step with the sweeps.
        interpolate: args.interpolate || args.reference.is_dir(),
        align: !args.no_align,
    };
    let (estimate, reference) = (Trajectory::read(&args.estimate)?, Trajectory::read(&args.reference)?);
    for (name, trajectory) in [("Estimate", &estimate), ("Reference", &reference)] {
        if let Some(columns) = trajectory.columns() {
            writeln!(std::io::stderr(), "{name:14}{columns}").ok();
        }
    }
    let evaluation = evaluate(&estimate, &reference, &options)?;
    let text = if args.json {
        serde_json::to_string_pretty(&evaluation)?
    } else {
        table(&evaluation, &estimate, options.align)
    };
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

fn table(evaluation: &Evaluation, estimate: &Trajectory, is_aligned: bool) -> String {
    let step = evaluation.rpe_delta_m.map_or("a pose".to_owned(), |delta| format!("per {delta} m"));
    let row = |label: &str, statistics: Option<Statistics>| {
        let cells = statistics.map_or("  the path is shorter than one step".to_owned(), |s| {
            [s.rmse, s.mean, s.median, s.std, s.min, s.max].map(|figure| format!(" {figure:>10.6}")).concat()
        });
        format!("{label:<22}{cells}")
    };
    let (pairs, poses) = (evaluation.pairs, estimate.poses().len());
    let alignment = if is_aligned { "rigidly aligned" } else { "not aligned" };
    let drift = evaluation.drift.map_or("the path is shorter than 100 m".to_owned(), |drift| {
        let Drift { translation_percent: percent, rotation_deg_per_100m: degrees, segments, .. } = drift;
        format!("{percent:.3}% and {degrees:.3}° per 100 m, over {segments} segments of 100 to 800 m")
    });
    let lines = [
        format!("{pairs} pairs from {poses} poses, over {:.1} m, {alignment}", evaluation.path_length_m),
        format!(
            "{:<22}{}",
            "",
            ["rmse", "mean", "median", "std", "min", "max"].map(|name| format!(" {name:>10}")).concat()
        ),
        row("ATE, m", Some(evaluation.ate)),
        row("ATE, degrees", Some(evaluation.ate_rotation_deg)),
        row(&format!("RPE {step}, m"), evaluation.rpe),
        row(&format!("RPE {step}, degrees"), evaluation.rpe_rotation_deg),
        format!("The RPE rests on {} segments", evaluation.rpe_segments),
        format!("KITTI drift: {drift}"),
    ];
    // Positions alone give only the first error.
    let count = if evaluation.ate_rotation_deg.rmse.is_nan() { 3 } else { lines.len() };
    lines[..count].join("\n")
}
