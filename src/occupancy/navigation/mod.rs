//! The 2D grid that a robot plans on. It is made a patch at a time, so memory does not grow with the map.

mod columns;
mod ground;
mod options;
mod patch;
mod seeds;

use std::collections::BTreeSet;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;

pub use options::GridOptions;
use options::{Area, MARGIN, PATCH};

use super::cache::TileCache;
use super::error::{MapError, require};
use super::grid::{hull, overlap};
use super::query::Selection;

/// A ROS message counts a grid's cells in 32 bits.
const MOST_CELLS: usize = i32::MAX as usize;

/// A grid in memory, cropped to what is known.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct NavigationGrid {
    /// A cell's edge, m.
    pub resolution: f64,
    /// The x and y of the first cell's lowest corner, m.
    pub origin: [f64; 2],
    /// Cells along x.
    pub width: usize,
    /// Rows of rising y, with the values of `nav_msgs/OccupancyGrid`.
    pub cells: Vec<i8>,
}

impl NavigationGrid {
    /// Nothing was seen of the cell.
    pub const UNKNOWN: i8 = options::UNKNOWN;
    /// The robot can stand there.
    pub const FREE: i8 = options::FREE;
    /// Something is in the way, or the ground drops away.
    pub const OCCUPIED: i8 = options::OCCUPIED;

    /// Cells along y.
    pub fn height(&self) -> usize {
        self.cells.len().checked_div(self.width).unwrap_or(0)
    }

    pub(super) fn of(
        cache: &TileCache,
        selection: &Selection,
        options: &GridOptions,
    ) -> Result<Self, MapError> {
        let mut patches =
            Patches::make(cache, selection, options, io::Cursor::new(Vec::new()), &mut |_, _| {})?;
        let (resolution, known) = (cache.options.resolution, patches.known.clone());
        let mut cells = Vec::new();
        for y in known[1].clone() {
            cells.extend(patches.row(y)?);
        }
        let origin = known.each_ref().map(|range| f64::from(range.start) * resolution);
        Ok(Self { resolution, origin, width: known[0].len(), cells })
    }
}

/// The finished patches of a grid, one after another in a `spool`.
pub(super) struct Patches<S> {
    spool: S,
    /// Each one's area, and where it begins in the spool.
    areas: Vec<(Area, u64)>,
    /// The least area that holds every known cell.
    pub known: Area,
}

impl<S: Read + Write + Seek> Patches<S> {
    /// A selection with a floor or a ceiling is flattened. In any other, the grid follows the ground.
    pub fn make(
        cache: &TileCache,
        selection: &Selection,
        options: &GridOptions,
        spool: S,
        progress: &mut dyn FnMut(usize, usize),
    ) -> Result<Self, MapError> {
        options.validate()?;
        let (grid, tiles) = (cache.options.grid(), cache.select(selection)?);
        let spans = tiles.iter().filter_map(|(&index, span)| overlap(span, &grid.tile_span(index)));
        let areas = patch_areas(&Vec::from_iter(spans));
        let (mut patches, mut length) = (Self { spool, areas: Vec::new(), known: [0..0, 0..0] }, 0);
        for (done, area) in areas.iter().enumerate() {
            let cells = patch::cells(cache, &tiles, selection, options, area)?;
            if patches.grow_known(area, &cells) {
                let bytes = Vec::from_iter(cells.iter().map(|&cell| cell as u8));
                patches.spool.write_all(&bytes).map_err(spool_error)?;
                patches.areas.push((area.clone(), length));
                length += bytes.len() as u64;
            }
            progress(done + 1, areas.len());
        }
        let [width, height] = patches.known.each_ref().map(Range::len);
        let expected = format!("small enough for {MOST_CELLS} cells, not {width} x {height}");
        require(width.saturating_mul(height) <= MOST_CELLS, "a grid's region", &expected).map(|()| patches)
    }

    /// The cells of the known area at `y`.
    pub fn row(&mut self, y: i32) -> Result<Vec<i8>, MapError> {
        let known = &self.known[0];
        let mut row = vec![NavigationGrid::UNKNOWN as u8; known.len()];
        for ([xs, ys], start) in self.areas.iter().filter(|(area, _)| area[1].contains(&y)) {
            let (from, to) = (xs.start.max(known.start), xs.end.min(known.end));
            let within = (y - ys.start) as usize * xs.len() + (from - xs.start) as usize;
            self.spool.seek(SeekFrom::Start(start + within as u64)).map_err(spool_error)?;
            let part = &mut row[(from - known.start) as usize..(to - known.start) as usize];
            self.spool.read_exact(part).map_err(spool_error)?;
        }
        Ok(row.into_iter().map(|cell| cell as i8).collect())
    }

    /// False if none of the `cells` of `area` is known.
    fn grow_known(&mut self, [xs, ys]: &Area, cells: &[i8]) -> bool {
        let is_known = |cell: &i8| *cell != NavigationGrid::UNKNOWN;
        let mut has_known = false;
        for (row, y) in cells.chunks(xs.len()).zip(ys.clone()) {
            let Some((first, last)) = row.iter().position(is_known).zip(row.iter().rposition(is_known))
            else {
                continue;
            };
            let seen = [xs.start + first as i32..xs.start + last as i32 + 1, y..y + 1];
            for (known, seen) in self.known.iter_mut().zip(seen) {
                let is_first = known.start == known.end;
                *known = if is_first { seen } else { known.start.min(seen.start)..known.end.max(seen.end) };
            }
            has_known = true;
        }
        has_known
    }
}

/// Areas that cover `spans`. What fits in one patch with its margins is not cut up.
fn patch_areas(spans: &[super::grid::Span]) -> Vec<Area> {
    let Some([xs, ys, _]) = hull(spans.iter().cloned()) else { return Vec::new() };
    if xs.len().max(ys.len()) <= (PATCH + 2 * MARGIN) as usize {
        return vec![[xs, ys]];
    }
    let patches = |range: &Range<i32>| range.start.div_euclid(PATCH)..=(range.end - 1).div_euclid(PATCH);
    let mut corners = BTreeSet::new();
    for [xs, ys, _] in spans {
        corners.extend(patches(xs).flat_map(|x| patches(ys).map(move |y| [x, y])));
    }
    let clipped =
        |patch: i32, all: &Range<i32>| (patch * PATCH).max(all.start)..((patch + 1) * PATCH).min(all.end);
    corners.into_iter().map(|[x, y]| [clipped(x, &xs), clipped(y, &ys)]).collect()
}

fn spool_error(cause: io::Error) -> MapError {
    MapError::io("use", "the grid's temporary file".as_ref())(cause)
}
