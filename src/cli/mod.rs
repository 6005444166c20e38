//! The command line: one file a command. Only this folder prints.
//!
//! Write to stdout with `writeln!(...)?` rather than `println!`, which panics on a closed pipe.

mod eval;
mod extract;
mod info;
mod interrupt;
mod map;
mod run;
mod settings;
mod tune;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

const EXAMPLES: &str = "Examples:
  tilio run drive.bag -o out                       trajectory, occupancy map and report.html
  tilio info drive.bag                             what a run would use, and what is wrong
  tilio eval out/trajectory.tum truth.tum          error against a reference
  tilio map export out/map -o map.bt               for OctoMap's tools";

const COMPLETION_EXAMPLES: &str = "Examples:
  tilio completions bash > ~/.local/share/bash-completion/completions/tilio
  tilio completions fish > ~/.config/fish/completions/tilio.fish";

#[derive(Parser)]
#[command(version, about, after_help = EXAMPLES)]
pub enum Command {
    /// Turn a bag into a trajectory, an occupancy map and a report
    Run(run::Args),
    /// Show what a bag holds, what a run would use, and what is wrong
    Info(info::Args),
    /// Write the scans as PCD files, and the IMU as imu.csv
    Extract(extract::Args),
    /// Print the settings as commented YAML: the defaults, unless others are given
    #[command(after_help = settings::EXAMPLES)]
    Config(settings::SettingsArgs),
    /// Measure a trajectory's error against a reference
    Eval(eval::Args),
    /// Try a grid of tile sizes and radii, and write the best as YAML
    Tune(tune::Args),
    /// One cell of `tune`
    #[command(hide = true)]
    MeasuredRun(run::Args),
    /// Describe, check or export an occupancy map
    Map(map::Args),
    /// Print the completion script for a shell
    #[command(after_help = COMPLETION_EXAMPLES)]
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },
}

pub fn execute(command: Command) -> anyhow::Result<ExitCode> {
    interrupt::install()?;
    match command {
        Command::Run(args) => return run::execute(args),
        Command::Info(args) => info::execute(args),
        Command::Extract(args) => extract::execute(args),
        Command::Config(args) => settings::execute(args),
        Command::Eval(args) => eval::execute(args),
        Command::Tune(args) => tune::execute(args),
        Command::MeasuredRun(args) => tune::measured_run(args),
        Command::Map(args) => map::execute(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "tilio", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }?;
    Ok(ExitCode::SUCCESS)
}
