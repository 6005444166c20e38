//! The registered scans as one PCD or PLY file, streamed.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use rustc_hash::FxHashSet;

use super::{AtPath, OutputError};
use crate::geometry::WorldCloud;
use crate::occupancy::{CloudFile, DiskMap, OccupancyMap, VoxelState};

/// The filter remembers between one and two times this many voxels, in under 50 MB.
const VOXELS_REMEMBERED: usize = 1_800_000;
/// The occupancy map is asked about this many points at once, and reads each tile once for them.
const POINTS_PER_QUERY: u64 = 1 << 20;

/// x, y, z and intensity, as little-endian `f32`.
type Record = [[u8; 4]; 4];

pub(super) struct CloudWriter {
    format: CloudFile,
    path: PathBuf,
    file: File,
    count: u64,
    filter: VoxelFilter,
}

impl CloudWriter {
    pub fn create(path: PathBuf, format: CloudFile, leaf: f64) -> Result<Self, OutputError> {
        let file =
            File::options().read(true).write(true).create(true).truncate(true).open(&path).at(&path)?;
        let mut writer =
            Self { format, path, file, count: 0, filter: VoxelFilter { leaf, ..Default::default() } };
        writer.append(&[]).at(&writer.path)?;
        Ok(writer)
    }

    pub fn push(&mut self, cloud: &WorldCloud) -> Result<(), OutputError> {
        let records: Vec<Record> = (cloud.points.iter().zip(&cloud.intensities))
            .filter(|&(&point, _)| self.filter.admits(point))
            .map(|(&[x, y, z], &intensity)| [x as f32, y as f32, z as f32, intensity].map(f32::to_le_bytes))
            .collect();
        self.append(&records).at(&self.path)
    }

    /// Drops the points that lie where the map in `map_path` has come to hold free space.
    pub fn remove_moving(mut self, map_path: &Path) -> Result<(), OutputError> {
        self.filter = VoxelFilter::default();
        let map = DiskMap::open_read_only(map_path)?;
        // The file is compacted in place: writing never overtakes reading.
        let total = std::mem::take(&mut self.count);
        for first in (0..total).step_by(POINTS_PER_QUERY as usize) {
            let mut records = vec![Record::default(); POINTS_PER_QUERY.min(total - first) as usize];
            self.seek_to(first)
                .and_then(|_| self.file.read_exact(records.as_flattened_mut().as_flattened_mut()))
                .at(&self.path)?;
            let position =
                |&[x, y, z, _]: &Record| [x, y, z].map(|bytes| f64::from(f32::from_le_bytes(bytes)));
            let mut states = map.voxels(&records.iter().map(position).collect::<Vec<_>>())?.into_iter();
            records.retain(|_| {
                states.next().is_some_and(|state| state == VoxelState::Unknown || state.is_above(0.5))
            });
            self.append(&records).at(&self.path)?;
        }
        self.seek_to(self.count).and_then(|end| self.file.set_len(end)).at(&self.path)
    }

    /// Sets the header's count each time, so that a run that is cut off leaves a valid file.
    fn append(&mut self, records: &[Record]) -> io::Result<()> {
        self.seek_to(self.count)?;
        self.file.write_all(records.as_flattened().as_flattened())?;
        self.count += records.len() as u64;
        self.file.rewind()?;
        self.file.write_all(self.header().as_bytes())
    }

    fn seek_to(&mut self, record: u64) -> io::Result<u64> {
        self.file.seek(SeekFrom::Start(self.header().len() as u64 + record * size_of::<Record>() as u64))
    }

    fn header(&self) -> String {
        self.format.header("intensity", self.count)
    }
}

/// Admits the first point of each voxel. Voxels not seen for long are forgotten, which bounds its memory.
#[derive(Default)]
struct VoxelFilter {
    /// 0 admits every point.
    leaf: f64,
    recent: FxHashSet<u64>,
    older: FxHashSet<u64>,
}

impl VoxelFilter {
    fn admits(&mut self, point: [f64; 3]) -> bool {
        if self.leaf == 0.0 {
            return true;
        }
        if self.recent.len() == VOXELS_REMEMBERED {
            std::mem::swap(&mut self.recent, &mut self.older);
            self.recent.clear();
        }
        // 21 bits an axis wrap round only far beyond what is remembered.
        let key =
            point.iter().fold(0, |key, x| key << 21 | ((x / self.leaf).floor() as i64 as u64 & 0x1f_ffff));
        self.recent.insert(key) && !self.older.contains(&key)
    }
}
