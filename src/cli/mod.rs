//! The command line: one file a command. Only this folder prints.

mod info;
mod map;
mod run;

use clap::Parser;

#[derive(Parser)]
#[command(version, about)]
pub enum Command {
    Run(run::Args),
    Info(info::Args),
    Map(map::Args),
}

pub fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run(args) => run::execute(args),
        Command::Info(args) => info::execute(args),
        Command::Map(args) => map::execute(args),
    }
}
