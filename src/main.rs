//! The `tilio` command. Exit status: 0 done, 1 refused or failed, 2 bad usage.

mod cli;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let Err(error) = cli::execute(cli::Command::parse()) else { return ExitCode::SUCCESS };
    // `tilio config | head` has all that it wanted.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let mut message = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    // If stderr is closed too, the status is all that can be said.
    let _ = writeln!(io::stderr(), "error: {message}");
    ExitCode::FAILURE
}
