//! The command line: one file a command. Only this folder prints. It is no part of the API, and
//! is in the library only for the Python package.
//!
//! Write to stdout with `writeln!(...)?` rather than `println!`, which panics on a closed pipe.

mod eval;
mod extract;
mod info;
mod interrupt;
mod map;
mod merge;
mod run;
mod settings;
mod tune;

use std::ffi::OsString;
use std::io::{self, Write};

use clap::{CommandFactory, Parser};
pub use run::report;
pub use settings::SettingsArgs;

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
enum Command {
    /// Turn a bag into a trajectory, an occupancy map and a report
    Run(run::Args),
    /// Make one site of several, or of another system's cloud
    Merge(merge::Args),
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

/// Runs the command, and gives its exit status. `launcher` is the program and arguments that start another of it.
pub fn main(launcher: Vec<OsString>, arguments: Vec<OsString>) -> u8 {
    let command = match Command::try_parse_from(["tilio".into()].into_iter().chain(arguments)) {
        Ok(command) => command,
        Err(usage) => {
            let _ = usage.print();
            return usage.exit_code() as u8;
        }
    };
    let error = match execute(command, launcher) {
        Ok(status) => return status,
        Err(error) => error,
    };
    // `tilio config | head` has all that it wanted.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return 0;
    }
    let mut message = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    // If stderr is closed too, the status is all that can be said.
    let _ = writeln!(io::stderr(), "error: {message}");
    1
}

fn execute(command: Command, launcher: Vec<OsString>) -> anyhow::Result<u8> {
    interrupt::install()?;
    match command {
        Command::Run(args) => return run::execute(args),
        Command::Merge(args) => merge::execute(args),
        Command::Info(args) => info::execute(args),
        Command::Extract(args) => extract::execute(args),
        Command::Config(args) => settings::execute(args),
        Command::Eval(args) => eval::execute(args),
        Command::Tune(args) => tune::execute(tune::Args { launcher, ..args }),
        Command::MeasuredRun(args) => tune::measured_run(args),
        Command::Map(args) => map::execute(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "tilio", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }?;
    Ok(0)
}
