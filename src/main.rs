//! The `tilio` command.

mod cli;

fn main() -> anyhow::Result<()> {
    cli::execute(clap::Parser::parse())
}
