//! Keeps the submaps' points in a temporary file, and hands them back one submap or one tile at a time.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::{Mutex, PoisonError};

use nalgebra::{Isometry3, Vector3};
use rayon::prelude::*;

use super::beams::{Return, Tilts};
use crate::places::{Keyframe, Submap};
use crate::site::SiteError;
use crate::threads::parallel;

const POINT_BYTES: usize = 16;
/// No tilt of the beams moves a point sideways by more, m.
const MOST_LIFT: f64 = 0.5;

/// A submap is read again for each tile that it reaches. That is not worth it for under this share of its points.
const LEAST_SHARE: f64 = 0.02;

/// What stays in memory of a submap.
#[derive(Debug)]
pub(super) struct Entry {
    pub anchor: usize,
    pub mean_range: f64,
    /// Up around the submap and at the map's start, as the submap has them.
    pub up: Option<(Vector3<f64>, Vector3<f64>)>,
    offset: u64,
    /// Each one's scan, and its number of points.
    keyframes: Vec<(usize, usize)>,
}

#[derive(Debug)]
pub(super) struct Spool {
    /// The file has no name, so nothing is left behind.
    file: Mutex<File>,
    pub entries: Vec<Entry>,
}

fn failed(source: io::Error) -> SiteError {
    SiteError::Io { path: std::env::temp_dir(), source }
}

impl Spool {
    pub fn new() -> Result<Self, SiteError> {
        Ok(Self { file: Mutex::new(tempfile::tempfile().map_err(failed)?), entries: Vec::new() })
    }

    pub fn push(&mut self, submap: &Submap) -> Result<(), SiteError> {
        let file = self.file.get_mut().unwrap_or_else(PoisonError::into_inner);
        let points = submap.keyframes.iter().flat_map(|keyframe| &keyframe.points);
        let bytes = Vec::from_iter(points.map(|&point| point.map(f32::to_le_bytes)));
        let offset = file.seek(SeekFrom::End(0)).map_err(failed)?;
        file.write_all(bytes.as_flattened().as_flattened()).map_err(failed)?;
        let keyframes = submap.keyframes.iter().map(|it| (it.scan, it.points.len())).collect();
        let Submap { mean_range, up, .. } = *submap;
        self.entries.push(Entry { anchor: submap.anchor(), mean_range, up, offset, keyframes });
        Ok(())
    }

    pub fn read(&self, index: usize) -> Result<Submap, SiteError> {
        let Entry { mean_range, up, offset, ref keyframes, .. } = self.entries[index];
        let mut bytes = vec![0; POINT_BYTES * keyframes.iter().map(|it| it.1).sum::<usize>()];
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(&mut bytes)).map_err(failed)?;
        drop(file);
        let mut points = bytes.as_chunks().0.as_chunks::<4>().0.iter().map(|it| it.map(f32::from_le_bytes));
        let keyframe = |&(scan, count)| Keyframe { scan, points: points.by_ref().take(count).collect() };
        Ok(Submap { keyframes: keyframes.iter().map(keyframe).collect(), mean_range, up })
    }

    /// The scans that a submap stands for, of `count` in all.
    pub fn scans_of(&self, index: usize, count: usize) -> std::ops::Range<usize> {
        let first = |index: usize| self.entries.get(index).map_or(count, |entry| entry.keyframes[0].0);
        first(index)..first(index + 1)
    }

    /// Sorts the submaps into square tiles of this `edge`, one of which has its corner at `corner`.
    pub fn tiling<'a>(
        &'a self,
        pose_of: PoseOf<'a>,
        edge: f64,
        corner: Vector3<f64>,
    ) -> Result<Tiling<'a>, SiteError> {
        let mut tiling = Tiling { spool: self, pose_of, edge, corner, tiles: BTreeMap::new() };
        let tiles_of = |submap: usize| {
            let mut counts = BTreeMap::<_, usize>::new();
            for keyframe in self.read(submap)?.keyframes {
                for point in keyframe.placed(pose_of(keyframe.scan)).step_by(8) {
                    *counts.entry(tiling.tile_of(&point)).or_default() += 1;
                }
            }
            let least = LEAST_SHARE * counts.values().sum::<usize>() as f64;
            counts.retain(|_, count| *count as f64 >= least);
            Ok(counts.into_keys())
        };
        let reached: Vec<_> = parallel(|| {
            (0..self.entries.len()).into_par_iter().map(tiles_of).collect::<Result<_, SiteError>>()
        })?;
        for (submap, tiles) in reached.into_iter().enumerate() {
            tiles.for_each(|tile| tiling.tiles.entry(tile).or_default().push(submap));
        }
        Ok(tiling)
    }
}

/// Gives a scan's pose.
type PoseOf<'a> = &'a (dyn Fn(usize) -> Isometry3<f64> + Sync);

pub(super) struct Tiling<'a> {
    spool: &'a Spool,
    pose_of: PoseOf<'a>,
    edge: f64,
    corner: Vector3<f64>,
    /// The submaps that reach into each tile, in order.
    pub tiles: BTreeMap<[i32; 2], Vec<usize>>,
}

impl Tiling<'_> {
    pub fn corner_of(&self, [x, y]: [i32; 2]) -> Vector3<f64> {
        self.corner + Vector3::new(x, y, 0).cast() * self.edge
    }

    fn tile_of(&self, point: &Vector3<f64>) -> [i32; 2] {
        ((point - self.corner).xy() / self.edge).map(|part| part.floor() as i32).into()
    }

    /// Calls `each` with the points of `submap` that lie in `tile`, once their beams are raised by their `tilts`.
    pub fn visit(
        &self,
        tile: [i32; 2],
        submap: usize,
        tilts: &Tilts,
        mut each: impl FnMut(Return),
    ) -> Result<(), SiteError> {
        let low = self.corner_of(tile);
        for keyframe in self.spool.read(submap)?.keyframes {
            let pose = (self.pose_of)(keyframe.scan);
            let is_within = |point: &Vector3<f64>, margin: f64| {
                let span = -margin..self.edge + margin;
                span.contains(&(point.x - low.x)) && span.contains(&(point.y - low.y))
            };
            let points = keyframe.placed(pose).zip(&keyframe.points);
            for (point, &[.., sine]) in points.filter(|(point, _)| is_within(point, MOST_LIFT)) {
                let raised = tilts.raised(&pose, point, sine);
                if is_within(&raised.position, 0.0) {
                    each(raised);
                }
            }
        }
        Ok(())
    }
}
