//! The options of `tilio tune`, and the values that they ask it to try.

use std::ffi::OsString;
use std::path::PathBuf;

use tilio::settings::Settings;

use crate::cli::settings::SettingsArgs;

const EXAMPLES: &str = "Examples:
  tilio tune drive.bag --reference truth.tum           rank by the error against a reference
  tilio tune drive.bag --set duration=60               rank against a refined run, on the first minute
  tilio tune drive.bag --max-ms 2 --max-mb 60          the most accurate that this computer can afford
  tilio tune drive.bag --tile-size 2,5 --radius 15,30 -o indoor.yaml
  tilio tune drive.bag --grid min_range=0.5,1,2";

const TILE_SIZES: [f64; 3] = [2.0, 5.0, 10.0];
const RADII: [f64; 3] = [30.0, 60.0, 100.0];
/// What is tried besides those, if no values at all are given.
const OTHER_KEYS: [(&str, &str); 3] =
    [("tile_downsample_leaf", "0.1,0.2,0.4"), ("matcher", "icp,ndt"), ("points_per_scan", "600,1200,2400")];

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A bag, its parts, or a folder of parts
    #[arg(required = true, value_name = "BAG")]
    pub bags: Vec<PathBuf>,
    /// The true trajectory, as TUM or KITTI. Without it, a refined run stands in
    #[arg(long, value_name = "FILE")]
    pub reference: Option<PathBuf>,
    /// The values of tile_size to try [default: 2,5,10]
    #[arg(long, value_name = "METRES", value_delimiter = ',')]
    pub tile_size: Vec<f64>,
    /// The values of local_map_radius to try [default: 30,60,100]
    #[arg(long, value_name = "METRES", value_delimiter = ',')]
    pub radius: Vec<f64>,
    /// The values of any setting to try. With no values given at all, the leaf, the matcher and the points are tried too
    #[arg(long, value_name = "KEY=V1,V2", value_parser = Settings::key_and_value)]
    pub grid: Vec<(String, String)>,
    /// Choose among the settings that take at most this long for a scan
    #[arg(long, value_name = "MILLISECONDS")]
    pub max_ms: Option<f64>,
    /// Choose among the settings that take at most this much memory
    #[arg(long, value_name = "MEGABYTES")]
    pub max_mb: Option<f64>,
    #[command(flatten)]
    pub settings: SettingsArgs,
    /// Where to write the best settings. A plot goes beside them, as .svg
    #[arg(short, long, value_name = "FILE.yaml", default_value = "tuned.yaml")]
    pub out: PathBuf,
    /// Replace those files if they exist
    #[arg(long)]
    pub force: bool,
    #[arg(skip)]
    pub launcher: Vec<OsString>,
}

/// A setting, and its values as YAML.
pub struct Axis {
    pub key: String,
    pub values: Vec<String>,
}

impl Args {
    pub fn axes(&self) -> Vec<Axis> {
        let listed = |key: &str, values: &str| Axis {
            key: key.trim().into(),
            values: values.split(',').map(|it| it.trim().into()).collect(),
        };
        let mut axes = Vec::new();
        for (key, given, usual) in
            [("tile_size", &self.tile_size, TILE_SIZES), ("local_map_radius", &self.radius, RADII)]
        {
            let values = if given.is_empty() && self.grid.is_empty() { &usual[..] } else { given };
            axes.push(Axis { key: key.into(), values: values.iter().map(f64::to_string).collect() });
        }
        if self.tile_size.is_empty() && self.radius.is_empty() && self.grid.is_empty() {
            axes.extend(OTHER_KEYS.map(|(key, values)| listed(key, values)));
        }
        axes.extend(self.grid.iter().map(|(key, values)| listed(key, values)));
        axes.retain(|axis| !axis.values.is_empty());
        axes
    }
}
