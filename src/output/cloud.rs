//! The registered scans as one PCD or PLY file, streamed.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use rustc_hash::FxHashSet;

use super::moving::{MapPoint, MovingFilter};
use super::{AtPath, OutputError};
use crate::geometry::{SteadyTime, WorldCloud};
use crate::occupancy::{CloudFile, DiskMap, OccupancyMap};

/// The filter remembers between one and two times this many voxels, in under 50 MB.
const VOXELS_REMEMBERED: usize = 1_800_000;
/// The occupancy map is asked about this many points at once, and reads each tile once for them.
const POINTS_PER_QUERY: u64 = 1 << 20;

/// A voxel with a lower probability has been crossed far more often than hit. Grazing rays bring still ones below 0.5.
const SURELY_FREE: f64 = 0.25;

/// x, y, z and intensity, as little-endian `f32`.
type Record = [[u8; 4]; 4];

pub(super) struct CloudWriter {
    format: CloudFile,
    path: PathBuf,
    file: File,
    count: u64,
    filter: VoxelFilter,
    moving: Option<MovingFilter>,
}

impl CloudWriter {
    pub fn create(
        path: PathBuf,
        format: CloudFile,
        leaf: f64,
        remove_moving: bool,
    ) -> Result<Self, OutputError> {
        let file =
            File::options().read(true).write(true).create(true).truncate(true).open(&path).at(&path)?;
        let (filter, moving) =
            (VoxelFilter { leaf, ..Default::default() }, remove_moving.then(Default::default));
        let mut writer = Self { format, path, file, count: 0, filter, moving };
        writer.append(&[]).at(&writer.path)?;
        Ok(writer)
    }

    pub fn push(&mut self, time: SteadyTime, cloud: &WorldCloud) -> Result<(), OutputError> {
        let points = cloud.points.iter().copied().zip(cloud.intensities.iter().copied());
        let mut points = Vec::from_iter(points.filter(|point| self.filter.admits(point.0)));
        if let Some(moving) = &mut self.moving {
            points = moving.push(time, cloud, points);
        }
        self.write(&points)
    }

    fn write(&mut self, points: &[MapPoint]) -> Result<(), OutputError> {
        let record = |&([x, y, z], intensity): &MapPoint| {
            [x as f32, y as f32, z as f32, intensity].map(f32::to_le_bytes)
        };
        self.append(&Vec::from_iter(points.iter().map(record))).at(&self.path)
    }

    /// Writes the points that were held back. Then drops what left too late for those scans to tell: the points
    /// that lie where the map in `map_path` has come to hold free space.
    pub fn remove_moving(mut self, map_path: &Path) -> Result<(), OutputError> {
        self.filter = VoxelFilter::default();
        let rest = self.moving.take().unwrap_or_default().release(SteadyTime::default().plus(f64::MAX));
        self.write(&rest)?;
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
                states
                    .next()
                    .is_some_and(|state| state.probability().is_none() || state.is_above(SURELY_FREE))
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
