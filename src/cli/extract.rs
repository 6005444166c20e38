//! `tilio extract`: any input as PCD files and an `imu.csv`.

use std::io::{self, Write};
use std::path::PathBuf;

use tilio::bag::{self, Recording};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tilio extract drive.bag -o scans
  tilio extract capture.pcap -o scans
  tilio extract drive.bag -o rear --set lidar_topic=/rear/points")]
pub struct Args {
    /// A bag, its parts, a packet capture, or a folder
    #[arg(required = true, value_name = "BAG")]
    bags: Vec<PathBuf>,
    /// A new or empty folder for the files
    #[arg(short, long, value_name = "FOLDER")]
    out: PathBuf,
    #[command(flatten)]
    settings: super::settings::SettingsArgs,
}

pub fn execute(args: Args) -> anyhow::Result<()> {
    let extracted = bag::extract(&Recording::open(&args.bags, &args.settings.load()?)?, &args.out)?;
    let mut out = io::stderr().lock();
    for warning in &extracted.warnings {
        writeln!(out, "warning: {warning}")?;
    }
    Ok(writeln!(
        out,
        "wrote {} scans and {} IMU samples to {}",
        extracted.scans,
        extracted.imu_samples,
        args.out.display()
    )?)
}
