//! A Nav2 grid: a PGM image with a YAML file beside it.

use std::fs::{self, File};
use std::path::Path;

use crate::occupancy::cache::TileCache;
use crate::occupancy::error::{MapError, require};
use crate::occupancy::files::Draft;
use crate::occupancy::navigation::{GridOptions, NavigationGrid, Patches};
use crate::occupancy::query::Selection;
use crate::temporary::Temporary;

/// The thresholds with which Nav2 reads back the levels of [`grey`].
const THRESHOLDS: &str = "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n";

/// A cell's grey level, as Nav2's map saver writes it.
fn grey(cell: i8) -> u8 {
    match cell {
        NavigationGrid::OCCUPIED => 0,
        NavigationGrid::FREE => 254,
        _ => 205,
    }
}

/// Returns the number of occupied cells.
pub(super) fn write(
    cache: &TileCache,
    path: &Path,
    (selection, options): (&Selection, &GridOptions),
    origin: [f64; 3],
    progress: &mut dyn FnMut(usize, usize),
) -> Result<u64, MapError> {
    // The name may be that of a settings file, or of a grid that somebody has edited.
    let yaml_path = path.with_extension("yaml");
    let is_ours = |text: String| text.starts_with("image: \"") && text.ends_with(THRESHOLDS);
    let is_free = !yaml_path.exists() || fs::read_to_string(&yaml_path).is_ok_and(is_ours);
    let expected = format!("another, since tilio did not write {} and would replace it", yaml_path.display());
    require(is_free, "the grid's name", &expected)?;

    let spool_path = Temporary::new(path.with_added_extension(format!("{}.patches", std::process::id())));
    let spool = File::options().read(true).write(true).create(true).truncate(true).open(spool_path.path());
    let spool = spool.map_err(MapError::io("create", path))?;
    let mut patches = Patches::make(cache, selection, options, spool, progress)?;
    let [xs, ys] = patches.known.clone();
    require(!xs.is_empty(), "a grid's region and heights", "chosen so that they meet the map")?;

    let (mut image, mut occupied) = (Draft::create(path)?, 0);
    image.write(format!("P5\n{} {}\n255\n", xs.len(), ys.len()).as_bytes())?;
    // An image begins at its top.
    for y in ys.clone().rev() {
        let row = patches.row(y)?;
        occupied += row.iter().filter(|&&cell| cell == NavigationGrid::OCCUPIED).count() as u64;
        image.write(&Vec::from_iter(row.into_iter().map(grey)))?;
    }

    // A JSON string is also a YAML string, whatever the name holds.
    let name = serde_json::Value::from(path.file_name().unwrap_or_default().to_string_lossy());
    let resolution = cache.options.resolution;
    let (x, y) = (f64::from(xs.start) * resolution - origin[0], f64::from(ys.start) * resolution - origin[1]);
    let place = format!("resolution: {resolution}\norigin: [{x:.6}, {y:.6}, 0.0]");
    let mut yaml = Draft::create(&yaml_path)?;
    yaml.write(format!("image: {name}\nmode: trinary\n{place}\n{THRESHOLDS}").as_bytes())?;
    image.publish()?;
    yaml.publish().map(|()| occupied)
}
