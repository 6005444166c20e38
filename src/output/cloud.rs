//! The registered scans as one cloud.
//!
//! They are streamed into a PCD or PLY file that is valid at every moment. At the end it is written again if it
//! has a voxel twice, holds what moved, or is to become LAS.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashSet;

use super::las::LasWriter;
use super::moving::MovingFilter;
use super::{AtPath, OutputError, folder};
use crate::buckets::{Buckets, CloudPoint};
use crate::earth::Georeference;
use crate::geometry::{SteadyTime, Timestamp, WorldCloud};
use crate::input::read_cloud;
use crate::occupancy::{CloudFile, DiskMap, OccupancyMap};
use crate::settings::{CloudFormat, OutputSettings};
use crate::temporary::Temporary;

/// The filter remembers between one and two times this many voxels, in under 50 MB.
const VOXELS_REMEMBERED: usize = 1_800_000;
/// The second writing goes by cubes of this many voxels a side, or of this many metres if there are no voxels.
const CUBE: (f64, f64) = (256.0, 10.0);
/// From this far out, m, `f32` would round a coordinate by over 2 mm.
const FAR: f64 = 30_000.0;
/// A voxel with a lower probability has been crossed far more often than hit. Grazing rays bring still ones below 0.5.
const SURELY_FREE: f64 = 0.25;

pub(super) struct CloudWriter {
    settings: OutputSettings,
    path: PathBuf,
    stream: Stream,
    /// The stream's file, if it is not the result.
    _draft: Option<Temporary>,
    filter: VoxelFilter,
    moving: Option<MovingFilter>,
}

impl CloudWriter {
    /// `None` if no cloud is wanted.
    pub fn create(out: &Path, settings: &OutputSettings) -> Result<Option<Self>, OutputError> {
        let (name, format) = match settings.cloud {
            CloudFormat::None => return Ok(None),
            CloudFormat::Pcd => (folder::PCD, Some(CloudFile::Pcd)),
            CloudFormat::Ply => (folder::PLY, Some(CloudFile::Ply)),
            CloudFormat::Las => (folder::LAS, None),
            CloudFormat::Laz => (folder::LAZ, None),
        };
        let path = out.join(name);
        let draft = format.is_none().then(|| Temporary::new(out.join(folder::CLOUD_DRAFT)));
        let stream_path = draft.as_ref().map_or(path.as_path(), Temporary::path);
        let stream = Stream::create(
            stream_path,
            format.unwrap_or(CloudFile::Pcd),
            format.is_none() || settings.cloud_times,
        )?;
        let filter = VoxelFilter { leaf: settings.cloud_leaf, ..Default::default() };
        let moving = settings.remove_moving.then(Default::default);
        Ok(Some(Self { settings: settings.clone(), path, stream, _draft: draft, filter, moving }))
    }

    /// The scan ends at `stamp`, which is `time` on a clock that never steps.
    pub fn push(
        &mut self,
        (time, stamp): (SteadyTime, Timestamp),
        cloud: &WorldCloud,
    ) -> Result<(), OutputError> {
        let point = |(index, (&position, &intensity)): (usize, (&[f64; 3], &f32))| {
            let phase = cloud.phases.get(index).map_or(0.5, |&phase| f64::from(phase));
            CloudPoint { position, intensity, time: stamp.seconds() + (phase - 0.5) * cloud.duration }
        };
        let points = cloud.points.iter().zip(&cloud.intensities).enumerate().map(point);
        let mut points = Vec::from_iter(points.filter(|point| self.filter.admits(point.position)));
        if let Some(moving) = &mut self.moving {
            points = moving.push(time, cloud, points);
        }
        self.stream.append(&points)
    }

    /// Takes the points of an earlier visit, after all of this one's.
    pub fn push_earlier(&mut self, mut points: Vec<CloudPoint>) -> Result<(), OutputError> {
        self.release_held()?;
        points.retain(|point| self.filter.admits(point.position));
        self.stream.append(&points)
    }

    /// `map` is the folder of the occupancy map.
    pub fn finish(mut self, map: &Path, georeference: Option<&Georeference>) -> Result<(), OutputError> {
        self.release_held()?;
        let is_las = self.stream.path != self.path;
        let has_forgotten = std::mem::take(&mut self.filter).has_forgotten;
        if !(is_las || has_forgotten || self.settings.remove_moving) {
            return Ok(());
        }
        let map = self.settings.remove_moving.then(|| DiskMap::open_read_only(map)).transpose()?;
        let draft = Temporary::new(self.path.with_file_name(folder::SORTED_DRAFT));
        if is_las {
            let mut las =
                LasWriter::create(draft.path(), &self.settings, georeference, self.stream.brightest);
            self.each_cube(map.as_ref(), |points| las.write(points))?;
            las.finish()?;
        } else {
            let mut sorted = Stream::create(draft.path(), self.stream.format, self.stream.has_times)?;
            self.each_cube(map.as_ref(), |points| sorted.append(points))?;
        }
        fs::rename(draft.path(), &self.path).at(&self.path)
    }

    /// Writes the points that were held back to see whether they moved.
    fn release_held(&mut self) -> Result<(), OutputError> {
        let rest = self.moving.take().unwrap_or_default().release(SteadyTime::default().plus(f64::MAX));
        self.stream.append(&rest)
    }

    /// Gives the first point of each voxel. With a `map`, it drops what left too late for the scans around it to tell:
    /// the points where that has come to hold free space.
    fn each_cube(
        &self,
        map: Option<&DiskMap>,
        mut write: impl FnMut(&[CloudPoint]) -> Result<(), OutputError>,
    ) -> Result<(), OutputError> {
        let (path, leaf) = (&self.stream.path, self.settings.cloud_leaf);
        let edge = if leaf > 0.0 { CUBE.0 * leaf } else { CUBE.1 };
        let (mut buckets, mut added) = (Buckets::new(path.parent().unwrap_or(path), edge).at(path)?, Ok(()));
        let read = read_cloud(path, &mut |points| {
            added = points.iter().try_for_each(|point| buckets.add(point));
            if added.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        read.map_err(io::Error::other).and(added).at(path)?;
        for cube in buckets.cubes() {
            let (mut voxels, mut points) = (FxHashSet::default(), Vec::new());
            let keep = |point: CloudPoint| {
                points
                    .extend((leaf == 0.0 || voxels.insert(voxel_key(point.position, leaf))).then_some(point))
            };
            buckets.take(cube, keep).at(path)?;
            if let Some(map) = map {
                let mut states =
                    map.voxels(&Vec::from_iter(points.iter().map(|point| point.position)))?.into_iter();
                points.retain(|_| {
                    states.next().is_some_and(|it| it.probability().is_none() || it.is_above(SURELY_FREE))
                });
            }
            write(&points)?;
        }
        Ok(())
    }
}

/// A binary PCD or PLY file that grows.
struct Stream {
    format: CloudFile,
    path: PathBuf,
    file: File,
    has_times: bool,
    /// The coordinates are `f64`. The first point decides.
    is_wide: bool,
    count: u64,
    brightest: f32,
}

impl Stream {
    fn create(path: &Path, format: CloudFile, has_times: bool) -> Result<Self, OutputError> {
        let file = File::create(path).at(path)?;
        let mut stream =
            Self { format, path: path.into(), file, has_times, is_wide: false, count: 0, brightest: 0.0 };
        stream.write_header().at(path).map(|()| stream)
    }

    /// Sets the header's count each time, so that a run that is cut off leaves a valid file.
    fn append(&mut self, points: &[CloudPoint]) -> Result<(), OutputError> {
        if self.count == 0 && points.first().is_some_and(|first| first.position.iter().any(|x| x.abs() > FAR))
        {
            self.is_wide = true;
            self.write_header().at(&self.path)?;
        }
        let mut bytes = Vec::with_capacity(36 * points.len());
        for point in points {
            if self.is_wide {
                bytes.extend(point.position.map(f64::to_le_bytes).as_flattened());
            } else {
                bytes.extend(point.position.map(|x| (x as f32).to_le_bytes()).as_flattened());
            }
            bytes.extend(point.intensity.to_le_bytes());
            bytes.extend(self.has_times.then(|| point.time.to_le_bytes()).into_iter().flatten());
            self.brightest = self.brightest.max(point.intensity);
        }
        self.file.seek(SeekFrom::End(0)).and_then(|_| self.file.write_all(&bytes)).at(&self.path)?;
        self.count += points.len() as u64;
        self.write_header().at(&self.path)
    }

    fn write_header(&mut self) -> io::Result<()> {
        let mut fields =
            vec![("x", self.is_wide), ("y", self.is_wide), ("z", self.is_wide), ("intensity", false)];
        fields.extend(self.has_times.then_some(("time", true)));
        self.file.rewind()?;
        self.file.write_all(self.format.header(&fields, self.count).as_bytes())
    }
}

/// 21 bits an axis wrap round only far beyond what is remembered.
fn voxel_key(point: [f64; 3], leaf: f64) -> u64 {
    point.iter().fold(0, |key, x| key << 21 | ((x / leaf).floor() as i64 as u64 & 0x1f_ffff))
}

/// Admits the first point of each voxel. Voxels not seen for long are forgotten, which bounds its memory.
#[derive(Default)]
struct VoxelFilter {
    /// 0 admits every point.
    leaf: f64,
    recent: FxHashSet<u64>,
    older: FxHashSet<u64>,
    has_forgotten: bool,
}

impl VoxelFilter {
    fn admits(&mut self, point: [f64; 3]) -> bool {
        if self.leaf == 0.0 {
            return true;
        }
        if self.recent.len() == VOXELS_REMEMBERED {
            self.has_forgotten |= !self.older.is_empty();
            std::mem::swap(&mut self.recent, &mut self.older);
            self.recent.clear();
        }
        let key = voxel_key(point, self.leaf);
        self.recent.insert(key) && !self.older.contains(&key)
    }
}
