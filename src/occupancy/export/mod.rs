//! A map in other programs' formats. Tiles are read one by one, so memory does not grow with the map.

pub(crate) mod cloud;
mod nav2;

use std::path::Path;

use self::cloud::CloudFile;
use super::cache::TileCache;
use super::error::MapError;
use super::files::Draft;
use super::merge::{merge, origin_voxel};
use super::navigation::GridOptions;
use super::query::Selection;

/// What an export holds.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Exported {
    /// Occupied voxels, or occupied cells of a grid.
    pub occupied: u64,
    /// The point of the map that is the file's zero, m.
    pub origin: [f64; 3],
}

pub(super) fn write(
    cache: &TileCache,
    path: &Path,
    (selection, grid_options): (&Selection, &GridOptions),
    progress: &mut dyn FnMut(usize, usize),
) -> Result<Exported, MapError> {
    let grid = cache.options.grid();
    let origin = origin_voxel(&grid, selection)?.map(|index| f64::from(index) * grid.resolution);
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let occupied = match extension.as_str() {
        "bt" => {
            let tree = merge(cache, selection, progress)?;
            tree.save(path).map(|()| tree.occupied_count())
        }
        "pcd" => write_cloud(cache, path, CloudFile::Pcd, selection, origin, progress),
        "ply" => write_cloud(cache, path, CloudFile::Ply, selection, origin, progress),
        "pgm" => nav2::write(cache, path, (selection, grid_options), origin, progress),
        _ => {
            let expected = format!(".bt, .pcd, .ply or .pgm, not that of {}", path.display());
            Err(MapError::Invalid { name: "the file's extension", expected })
        }
    }?;
    Ok(Exported { occupied, origin })
}

fn write_cloud(
    cache: &TileCache,
    path: &Path,
    format: CloudFile,
    selection: &Selection,
    origin: [f64; 3],
    progress: &mut dyn FnMut(usize, usize),
) -> Result<u64, MapError> {
    let (tiles, mut count) = (cache.select(selection)?, 0);
    let is_far = |&index| {
        let corner = cache.options.grid().tile_region(index).min;
        (0..3).any(|axis| CloudFile::needs_f64(corner[axis] - origin[axis]))
    };
    let is_wide = tiles.keys().any(is_far);
    let header = |count| {
        format.header(&[("x", is_wide), ("y", is_wide), ("z", is_wide), ("probability", false)], count)
    };
    let mut file = Draft::create(path)?;
    file.write(header(0).as_bytes())?;
    for (done, (&index, span)) in tiles.iter().enumerate() {
        for voxel in cache.peek(index, |tile| tile.occupied_in(span, selection.floor()))? {
            let position: [f64; 3] = std::array::from_fn(|axis| voxel.centre[axis] - origin[axis]);
            if is_wide {
                file.write(position.map(f64::to_le_bytes).as_flattened())?;
            } else {
                file.write(position.map(|x| (x as f32).to_le_bytes()).as_flattened())?;
            }
            file.write(&(voxel.probability as f32).to_le_bytes())?;
            count += 1;
        }
        progress(done + 1, tiles.len());
    }
    file.rewind()?;
    file.write(header(count).as_bytes())?;
    file.publish().map(|()| count)
}
