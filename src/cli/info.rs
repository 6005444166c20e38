//! `tilio info`: what a bag holds, what `run` would use of it, and what is wrong.

use std::io::{self, Write};
use std::path::PathBuf;

use tilio::bag::{self, Inspection};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tilio info drive.bag
  tilio info rosbag2_folder --json
  tilio info drive.bag --set lidar_topic=/rear/points")]
pub struct Args {
    /// A bag, its parts, a packet capture, or a folder of parts or of scans
    #[arg(required = true, value_name = "BAG")]
    bags: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: super::settings::SettingsArgs,
}

pub fn execute(args: Args) -> anyhow::Result<()> {
    let inspection = bag::inspect(&args.bags, &args.settings.load()?)?;
    let mut out = io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&inspection)?)?;
    } else {
        print(&mut out, &inspection)?;
    }
    Ok(())
}

fn print(out: &mut impl Write, inspection: &Inspection) -> io::Result<()> {
    let mut rows = vec![["Topic", "Type", "Messages", "Hz"].map(String::from)];
    rows.extend(inspection.topics.iter().map(|topic| {
        let rate = topic.rate_hz.map_or("-".into(), |rate| format!("{rate:.1}"));
        [topic.name.clone(), topic.kind.clone(), topic.count.to_string(), rate]
    }));
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(80);
    let (names, kinds) = (width(0), width(1));
    for [name, kind, count, rate] in &rows {
        writeln!(out, "{name:names$}  {kind:kinds$}  {count:>9}  {rate:>7}")?;
    }
    writeln!(out, "\n{:14}{:.1} s", "Duration", inspection.duration_s)?;
    for (label, text) in &inspection.chosen {
        writeln!(out, "{label:14}{text}")?;
    }
    writeln!(out)?;
    for warning in &inspection.warnings {
        writeln!(out, "warning: {warning}")?;
    }
    match &inspection.refusal {
        Some(reason) => writeln!(out, "`tilio run` would refuse it: {reason}"),
        None if inspection.warnings.is_empty() => writeln!(out, "Nothing wrong was found."),
        None => Ok(()),
    }
}
