//! A Nav2 grid: the selected heights seen from above, as a PGM image with a YAML file beside it.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use crate::occupancy::cache::TileCache;
use crate::occupancy::error::{MapError, require};
use crate::occupancy::files::Draft;
use crate::occupancy::grid::{hull, overlap};
use crate::occupancy::mask::join;
use crate::occupancy::query::Selection;

/// The grey levels that Nav2's map saver writes, and the thresholds that read them back.
const OCCUPIED: u8 = 0;
const UNKNOWN: u8 = 205;
const FREE: u8 = 254;
const THRESHOLDS: &str = "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n";

/// A ROS message counts a grid's cells in 32 bits.
const MAX_CELLS: usize = i32::MAX as usize;

/// A cell is occupied if any voxel above it is, and otherwise free if any is. Returns the occupied cells.
pub(super) fn write(
    cache: &TileCache,
    path: &Path,
    selection: &Selection,
    origin: [f64; 3],
    progress: &mut dyn FnMut(usize, usize),
) -> Result<u64, MapError> {
    // The name may be that of a settings file, or of a grid that somebody has edited.
    let yaml_path = path.with_extension("yaml");
    let is_ours = |text: String| text.starts_with("image: \"") && text.ends_with(THRESHOLDS);
    let is_free = !yaml_path.exists() || fs::read_to_string(&yaml_path).is_ok_and(is_ours);
    let expected = format!("another, since tilio did not write {} and would replace it", yaml_path.display());
    require(is_free, "the grid's name", &expected)?;

    let (grid, tiles) = (cache.options.grid(), cache.select(selection)?);
    let spans =
        tiles.iter().filter_map(|(&index, span)| Some((index, overlap(span, &grid.tile_span(index))?)));
    let spans: Vec<_> = spans.collect();
    let [xs, ys, _] = hull(spans.iter().map(|(_, span)| span.clone())).ok_or(MapError::Invalid {
        name: "a grid's region and heights",
        expected: "chosen so that they meet the map".into(),
    })?;
    let (width, height) = (xs.len(), ys.len());
    let expected = format!("small enough for {MAX_CELLS} cells, not {width} x {height}");
    require(width.saturating_mul(height) <= MAX_CELLS, "a grid's region", &expected)?;

    // An image begins at its top, so rows of tiles are drawn from the highest y down.
    let mut strips = BTreeMap::<_, Vec<_>>::new();
    for tile @ (_, span) in &spans {
        strips.entry((span[1].start, span[1].end)).or_default().push(tile);
    }
    let mut image = Draft::create(path)?;
    image.write(format!("P5\n{width} {height}\n255\n").as_bytes())?;
    let (mut drawn_to, mut done, mut occupied) = (ys.end, 0, 0);
    let blank_row = vec![UNKNOWN; width];
    for (&(bottom, top), strip) in strips.iter().rev() {
        (top..drawn_to).try_for_each(|_| image.write(&blank_row))?;
        let mut cells = blank_row.repeat((bottom..top).len());
        for (index, span) in strip {
            for (key, block) in cache.peek(*index, |tile| tile.occupancy(span, selection.floor()))? {
                for bit in (block.free | block.occupied).bits() {
                    let [x, y, _] = join(key, bit);
                    let cell = &mut cells[(top - 1 - y) as usize * width + (x - xs.start) as usize];
                    *cell = if *cell == OCCUPIED || block.occupied.contains(bit) { OCCUPIED } else { FREE };
                }
            }
            done += 1;
            progress(done, spans.len());
        }
        occupied += cells.iter().filter(|&&cell| cell == OCCUPIED).count() as u64;
        image.write(&cells)?;
        drawn_to = bottom;
    }

    // A JSON string is also a YAML string, whatever the name holds.
    let name = serde_json::Value::from(path.file_name().unwrap_or_default().to_string_lossy());
    let resolution = grid.resolution;
    let (x, y) = (f64::from(xs.start) * resolution - origin[0], f64::from(ys.start) * resolution - origin[1]);
    let place = format!("resolution: {resolution}\norigin: [{x:.6}, {y:.6}, 0.0]");
    let mut yaml = Draft::create(&yaml_path)?;
    yaml.write(format!("image: {name}\nmode: trinary\n{place}\n{THRESHOLDS}").as_bytes())?;
    image.publish()?;
    yaml.publish().map(|()| occupied)
}
