//! The registered scans as one cloud.
//!
//! PCD and PLY are streamed into their file. At the end that is written again if it has a voxel twice, or holds what
//! moved. LAS is written only at the end, once the run's place on the Earth is known.

use std::fs;
use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashSet;

use super::colour::Painter;
use super::error::{AtPath, OutputError};
use super::folder;
use super::held::HeldScans;
use super::las::{Contents, CoordinateSystem, LasWriter, full_scale};
use super::report::Report;
use super::stream::{Fields, Stream};
use crate::buckets::{Buckets, CloudPoint, widened};
use crate::geometry::{SteadyTime, Timestamp, WorldCloud};
use crate::input::read_cloud;
use crate::occupancy::{CloudFile, DiskMap, OccupancyMap};
use crate::settings::{CloudFormat, OutputSettings};
use crate::temporary::Temporary;

/// The filter remembers between one and two times this many voxels, in under 50 MB.
const VOXELS_REMEMBERED: usize = 1_800_000;
/// The last writing goes by cubes of this many voxels a side, or of this many metres if there are no voxels.
const CUBE_VOXELS: f64 = 256.0;
const CUBE_METRES: f64 = 10.0;
/// A voxel with a lower probability has been crossed far more often than hit. Grazing rays bring still ones below 0.5.
const SURELY_FREE: f64 = 0.25;

/// Where the points go as they come.
enum Store {
    Stream(Stream),
    ForLas(Buckets),
}

/// What an earlier visit's cloud holds as a whole.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct EarlierCloud {
    pub brightest: f32,
    /// The cloud's times count from the start of an unknown GPS week.
    pub has_week_times: bool,
}

pub(super) struct CloudWriter {
    settings: OutputSettings,
    path: PathBuf,
    store: Store,
    contents: Contents,
    filter: VoxelFilter,
    pub held: HeldScans,
}

impl CloudWriter {
    /// `None` if no cloud is wanted.
    pub fn create(out: &Path, settings: &OutputSettings) -> Result<Option<Self>, OutputError> {
        let Some(path) = folder::cloud_name(settings.cloud).map(|name| out.join(name)) else {
            return Ok(None);
        };
        let fields = Fields { time: settings.cloud_times, colour: settings.colour };
        let store = match settings.cloud {
            CloudFormat::Pcd => Store::Stream(Stream::create(&path, CloudFile::Pcd, fields)?),
            CloudFormat::Ply => Store::Stream(Stream::create(&path, CloudFile::Ply, fields)?),
            _ => Store::ForLas(cubes_beside(&path, settings)?),
        };
        Ok(Some(Self {
            settings: settings.clone(),
            path,
            store,
            contents: Contents { has_colour: settings.colour, ..Contents::default() },
            filter: VoxelFilter { leaf: settings.cloud_leaf, ..Default::default() },
            held: HeldScans::new(settings),
        }))
    }

    /// The scan ends at `stamp`, which is `time` on a clock that never steps.
    pub fn push(
        &mut self,
        (time, stamp): (SteadyTime, Timestamp),
        cloud: &WorldCloud,
        painter: Option<&Painter>,
        report: &mut Report,
    ) -> Result<(), OutputError> {
        let colours = if self.settings.colour { &cloud.colours[..] } else { &[] };
        let point = |(index, (&position, &intensity)): (usize, (&[f64; 3], &f32))| {
            let phase = cloud.phases.get(index).map_or(0.5, |&phase| f64::from(phase));
            CloudPoint {
                intensity,
                colour: widened(colours.get(index).copied().unwrap_or_default()),
                time: stamp.seconds() + (phase - 0.5) * cloud.duration,
                ..CloudPoint::at(position)
            }
        };
        let points = cloud.points.iter().zip(&cloud.intensities).enumerate().map(point);
        let points = Vec::from_iter(points.filter(|point| self.filter.admits(point.position)));
        self.held.push(time, cloud, points, painter);
        self.release_held(Some(time), report)
    }

    /// Takes some points of an earlier visit, after all of this one's. Their intensities get the scale of those so far.
    pub fn push_earlier(
        &mut self,
        mut points: Vec<CloudPoint>,
        cloud: EarlierCloud,
        report: &mut Report,
    ) -> Result<(), OutputError> {
        self.release_held(None, report)?;
        self.contents.has_week_times |= cloud.has_week_times;
        if self.contents.brightest == 0.0 {
            self.contents.brightest = cloud.brightest;
        }
        let factor = full_scale(self.contents.brightest) / full_scale(cloud.brightest);
        points.retain(|point| self.filter.admits(point.position));
        points.iter_mut().for_each(|point| point.intensity *= factor);
        self.append(&points, report)
    }

    /// `map` is the folder of the occupancy map. `visit` is this run's number among those of its site, from 1.
    pub fn finish(
        mut self,
        map: &Path,
        system: CoordinateSystem,
        visit: u16,
        report: &mut Report,
    ) -> Result<(), OutputError> {
        self.release_held(None, report)?;
        self.held = HeldScans::default();
        let has_forgotten = std::mem::take(&mut self.filter).has_forgotten;
        let map = self.settings.remove_moving.then(|| DiskMap::open_read_only(map)).transpose()?;
        let draft = Temporary::new(self.path.with_file_name(folder::CLOUD_DRAFT));
        let last = LastWriting { path: &self.path, leaf: self.settings.cloud_leaf, map };
        match self.store {
            Store::Stream(_) if !has_forgotten && last.map.is_none() => return Ok(()),
            Store::Stream(stream) => {
                let mut sorted = stream.like_this(draft.path())?;
                last.each_cube(read_back(&stream.path, &self.settings)?, |points| sorted.append(points))?;
            }
            Store::ForLas(cubes) => {
                let contents = Contents { own_source: visit, ..self.contents };
                let mut las = LasWriter::create(draft.path(), self.settings.cloud, system, contents);
                last.each_cube(cubes, |points| las.write(points))?;
                las.finish()?;
            }
        }
        fs::rename(draft.path(), &self.path).at(&self.path)
    }

    /// Writes the scans that have been held back long enough by `now`, or all of them.
    fn release_held(&mut self, now: Option<SteadyTime>, report: &mut Report) -> Result<(), OutputError> {
        while let Some(points) = self.held.pop(now) {
            self.append(&points, report)?;
        }
        Ok(())
    }

    fn append(&mut self, points: &[CloudPoint], report: &mut Report) -> Result<(), OutputError> {
        report.show_cloud(points);
        for point in points {
            self.contents.brightest = self.contents.brightest.max(point.intensity);
            self.contents.has_colour |= point.colour != [0; 3];
        }
        match &mut self.store {
            Store::Stream(stream) => stream.append(points),
            Store::ForLas(cubes) => points.iter().try_for_each(|point| cubes.add(point)).at(&self.path),
        }
    }
}

fn cubes_beside(path: &Path, settings: &OutputSettings) -> Result<Buckets, OutputError> {
    let edge = if settings.cloud_leaf > 0.0 { CUBE_VOXELS * settings.cloud_leaf } else { CUBE_METRES };
    Buckets::new(path.parent().unwrap_or(path), edge).at(path)
}

/// The points of a streamed file, by cubes.
fn read_back(path: &Path, settings: &OutputSettings) -> Result<Buckets, OutputError> {
    let (mut cubes, mut added) = (cubes_beside(path, settings)?, Ok(()));
    let read = read_cloud(path, &mut |points| {
        added = points.iter().try_for_each(|point| cubes.add(point));
        if added.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    read.map_err(io::Error::other).and(added).at(path).map(|()| cubes)
}

/// What decides which points the finished cloud keeps.
struct LastWriting<'a> {
    path: &'a Path,
    /// Metres. The first point of each voxel is kept; 0 keeps all.
    leaf: f64,
    /// Drops what left too late for the scans around it to tell: the points where it has come to hold free space.
    map: Option<DiskMap>,
}

impl LastWriting<'_> {
    fn each_cube(
        &self,
        mut cubes: Buckets,
        mut write: impl FnMut(&[CloudPoint]) -> Result<(), OutputError>,
    ) -> Result<(), OutputError> {
        for cube in cubes.cubes() {
            let (mut voxels, mut points) = (FxHashSet::default(), Vec::new());
            let keep = |point: CloudPoint| {
                if self.leaf == 0.0 || voxels.insert(voxel_key(point.position, self.leaf)) {
                    points.push(point);
                }
            };
            cubes.take(cube, keep).at(self.path)?;
            if let Some(map) = &self.map {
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
