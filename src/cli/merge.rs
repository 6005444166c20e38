//! `tilio merge`: sites that were made apart become one.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;

use tilio::MergeOptions;

use super::interrupt;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tilio merge monday friday -o both
  tilio merge survey.laz -o site          turns another system's cloud into a site")]
pub struct Args {
    /// Folders of refined runs, or PCD, PLY, LAS or LAZ clouds; the earliest first. The first one's frame is kept
    #[arg(required = true, value_name = "SITE")]
    sites: Vec<PathBuf>,
    /// The folder for the new site
    #[arg(short, long)]
    out: PathBuf,
    #[command(flatten)]
    settings: super::settings::SettingsArgs,
    /// Replace tilio's files if the folder is not empty
    #[arg(long)]
    force: bool,
}

pub fn execute(args: Args) -> anyhow::Result<()> {
    let options = MergeOptions {
        settings: args.settings.load()?,
        force: args.force,
        ..MergeOptions::new(args.sites, args.out)
    };
    interrupt::defer();
    let observer =
        || if interrupt::is_requested() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
    let summary = tilio::merge(&options, observer)?;
    // The files are complete, so a closed stderr is no failure.
    io::stderr().write_all(summary.describe(&options.out, None).as_bytes()).ok();
    Ok(())
}
