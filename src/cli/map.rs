//! `tilio map`: describe, check or export an occupancy map.

use std::io::{Write, stderr, stdout};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressIterator};
use tilio::eval::Trajectory;
use tilio::occupancy::{DiskMap, GridOptions, MapError, OccupancyMap, Octree, Region, Selection};

const EXAMPLES: &str = "Examples:
  tilio map info out/map
  tilio map check out/map
  tilio map export out/map -o map.bt
  tilio map export out/map -o near.ply --region -20,-20,-5,20,20,10 --threshold 0.9
  tilio map export out/map -o floor.pgm --robot-height 1.2 --step 0.1
  tilio map export out/map -o slab.pgm --height -0.3,1.0";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show a map's sizes, extent and voxel counts
    Info {
        /// The map's folder, or an OctoMap .bt file
        map: PathBuf,
    },
    /// Finish or undo a save that was cut off, then verify every tile
    Check {
        /// The map's folder
        map: PathBuf,
    },
    /// Write a map as an OctoMap tree, a cloud or a Nav2 grid
    #[command(after_help = EXAMPLES)]
    Export(ExportArgs),
}

#[derive(clap::Args)]
struct ExportArgs {
    /// The map's folder
    map: PathBuf,
    /// The file to write: .bt, .pcd, .ply, or .pgm for a Nav2 grid with its .yaml
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Only this box, from its lowest corner to its highest, m
    #[arg(long, value_name = "X,Y,Z,X,Y,Z", value_parser = numbers::<6>, allow_hyphen_values = true)]
    region: Option<[f64; 6]>,
    /// Only these heights, m. A grid then flattens them, and does not follow the ground
    #[arg(long, value_name = "LOW,HIGH", value_parser = numbers::<2>, allow_hyphen_values = true)]
    height: Option<[f64; 2]>,
    /// A voxel above this probability is occupied
    #[arg(long, value_name = "P", default_value_t = 0.7)]
    threshold: f64,
    /// The point of the map that becomes the file's zero, m; rounded to eight voxels
    #[arg(long, value_name = "X,Y,Z", value_parser = numbers::<3>, allow_hyphen_values = true)]
    origin: Option<[f64; 3]>,
    /// In a grid, what is higher above the ground is not in the way, m
    #[arg(long, value_name = "M", default_value_t = GridOptions::default().robot_height)]
    robot_height: f64,
    /// In a grid, what is no higher than this can be driven over, m
    #[arg(long, value_name = "M", default_value_t = GridOptions::default().step)]
    step: f64,
    /// The grid of the storey whose floor is just below this height, m [default: where the run began]
    #[arg(long, value_name = "Z", allow_hyphen_values = true)]
    storey: Option<f64>,
    /// Where the rig went, for a grid [default: trajectory.tum beside a folder named map]
    #[arg(long, value_name = "FILE")]
    path: Option<PathBuf>,
}

pub fn execute(args: Args) -> Result<()> {
    match args.command {
        Command::Info { map } if map.is_file() => describe_tree(&map),
        Command::Info { map } => describe(&map),
        Command::Check { map } => check(&map),
        Command::Export(args) => export(&args),
    }
}

fn describe(folder: &Path) -> Result<()> {
    let map = DiskMap::open_read_only(folder)?;
    let (options, indices) = (map.options(), map.tile_indices());
    let (mut known, mut occupied) = (0, 0);
    let (mut low, mut high) = ([f64::INFINITY; 3], [f64::NEG_INFINITY; 3]);
    for &index in indices.iter().progress() {
        let tile = map.tile(index)?;
        known += tile.voxel_count();
        occupied += tile.occupied_voxels(options.occupied_threshold).len();
        low = std::array::from_fn(|axis| low[axis].min(tile.bounds().min[axis]));
        high = std::array::from_fn(|axis| high[axis].max(tile.bounds().max[axis]));
    }
    let mut out = stdout().lock();
    writeln!(out, "resolution  {} m", options.resolution)?;
    writeln!(out, "tiles       {} of {} m", indices.len(), options.tile_size)?;
    if !indices.is_empty() {
        writeln!(out, "extent      {} to {} m", point(low), point(high))?;
    }
    writeln!(out, "known       {known} voxels")?;
    writeln!(out, "occupied    {occupied} voxels above {}", options.occupied_threshold)?;
    Ok(writeln!(out, "on disk     {:.1} MB", map.disk_usage()? as f64 / 1e6)?)
}

fn describe_tree(file: &Path) -> Result<()> {
    if !has_extension(file, "bt") {
        bail!("{} is neither a map's folder nor a .bt file", file.display());
    }
    let (tree, mut out) = (Octree::read(file)?, stdout().lock());
    writeln!(out, "resolution  {} m", tree.resolution())?;
    writeln!(out, "nodes       {}", tree.node_count())?;
    writeln!(out, "occupied    {} voxels", tree.occupied_count())?;
    Ok(writeln!(out, "free        {} voxels", tree.free_count())?)
}

fn check(folder: &Path) -> Result<()> {
    let map = DiskMap::recover(folder)?;
    let indices = map.tile_indices();
    let faults: Vec<_> =
        indices.iter().progress().filter_map(|&index| map.verify_tile(index).err()).collect();
    if !faults.is_empty() {
        let lines: String = faults.iter().map(|fault| format!("\n  {fault}")).collect();
        bail!("{} of {} tiles failed the check:{lines}", faults.len(), indices.len());
    }
    Ok(writeln!(stdout(), "all {} tiles are whole", indices.len())?)
}

fn export(args: &ExportArgs) -> Result<()> {
    let map = DiskMap::open_read_only(&args.map)?;
    let is_grid = has_extension(&args.output, "pgm");
    let corners = |[x, y, z, to_x, to_y, to_z]: [f64; 6]| Region { min: [x, y, z], max: [to_x, to_y, to_z] };
    let mut region = args.region.map_or(Region::EVERYWHERE, corners);
    if let Some([low, high]) = args.height {
        region.min[2] = region.min[2].max(low);
        region.max[2] = region.max[2].min(high);
    }
    let selection =
        Selection::all().within(region).above(args.threshold).origin(args.origin.unwrap_or_default());
    let is_slab = region.min[2].is_finite() || region.max[2].is_finite();
    let options = if is_grid && !is_slab { grid_options(args)? } else { GridOptions::default() };

    let bar = ProgressBar::no_length();
    let result = map.export_with(&args.output, &selection, &options, &mut |done, total| {
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    });
    bar.finish_and_clear();
    let exported = match result {
        Err(error @ MapError::BeyondOctree { .. }) => {
            bail!("{error}. Use --region or --origin, or another format")
        }
        result => result?,
    };

    let mut message = format!("wrote {}: {} occupied ", args.output.display(), exported.occupied);
    if is_grid {
        let yaml = args.output.with_extension("yaml");
        let basis = match (is_slab, options.path.len()) {
            (true, _) => format!("from heights {} to {} m", region.min[2], region.max[2]),
            (false, 0) => "along the ground, found without a path".into(),
            (false, poses) => format!("along the ground under a path of {poses} poses"),
        };
        message += &format!("cells {basis}, and {}", yaml.display());
    } else {
        message += "voxels";
    }
    if args.origin.is_some() {
        message += &format!("; its zero is the map's {}", point(exported.origin));
    }
    Ok(writeln!(stderr(), "{message}")?)
}

fn grid_options(args: &ExportArgs) -> Result<GridOptions> {
    let path = match &args.path {
        Some(file) => Some(Trajectory::read(file)?),
        None => Trajectory::beside_map(&args.map)?,
    };
    let ExportArgs { robot_height, step, storey, .. } = *args;
    Ok(GridOptions { robot_height, step, storey, path: path.map_or(Vec::new(), |path| path.positions()) })
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension))
}

/// A position as the options take it, to a micrometre.
fn point(position: [f64; 3]) -> String {
    position.map(|x| ((x * 1e6).round() / 1e6).to_string()).join(",")
}

fn numbers<const N: usize>(text: &str) -> Result<[f64; N], String> {
    let parse = |word: &str| word.trim().parse().ok().filter(|number: &f64| !number.is_nan());
    let numbers: Option<Vec<_>> = text.split(',').map(parse).collect();
    numbers
        .and_then(|list| list.try_into().ok())
        .ok_or(format!("expected {N} numbers with commas between them"))
}
