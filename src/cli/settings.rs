//! The options that give settings, and `tilio config`, which prints them.

use std::io::Write;
use std::path::PathBuf;

use tilio::settings::{Settings, SettingsError};

pub const EXAMPLES: &str = "Examples:
  tilio config > rig.yaml                          start a settings file
  tilio config -c rig.yaml --set matcher=ndt       check one, and show what a run would use";

#[derive(clap::Args)]
pub struct SettingsArgs {
    /// Settings file, with any of the keys that `tilio config` prints
    #[arg(short, long, value_name = "FILE.yaml")]
    pub config: Option<PathBuf>,
    /// Change one setting, after the file: a dotted key and a YAML value
    #[arg(long, value_name = "KEY=VALUE", value_parser = Settings::key_and_value)]
    pub set: Vec<(String, String)>,
}

impl SettingsArgs {
    pub fn load(&self) -> Result<Settings, SettingsError> {
        Settings::load(self.config.as_deref(), &self.set)
    }
}

pub fn execute(args: SettingsArgs) -> anyhow::Result<()> {
    Ok(std::io::stdout().write_all(args.load()?.to_yaml().as_bytes())?)
}
