//! Gives points the colours that cameras saw there.
//!
//! Each picture becomes a view: its pose, its pixels, and a coarse map of how far it sees, made from the latest scans.
//! A point takes its colour from the nearest view that shows it, and from about the side that the LiDAR saw.

use std::collections::VecDeque;
use std::sync::Arc;

use nalgebra::{Isometry3, Vector3};
use rayon::prelude::*;

use crate::buckets::{CloudPoint, widened};
use crate::camera::{Camera, Image, Picture};
use crate::geometry::{Timestamp, WorldCloud};
use crate::odometry::Estimate;
use crate::threads::parallel;

/// A camera's picture is used once it has moved these metres, or turned these radians, since its last view.
const VIEW_TRAVEL: f64 = 0.4;
const VIEW_TURN: f64 = 0.2;
/// So many views are kept for the points that are still to come.
const MOST_VIEWS: usize = 48;
/// Poses that are farther apart than this say nothing of the pose between them, s.
const LONGEST_STEP: f64 = 0.5;
/// What may hide a point: so many points from each scan, and so many in all.
const OCCLUDERS_PER_SCAN: usize = 10_000;
const MOST_OCCLUDERS: usize = 400_000;
/// A depth map has this many columns. Gaps of up to twice `CLOSING` cells between its points are closed.
const DEPTH_COLUMNS: usize = 160;
const CLOSING: usize = 3;
/// A point is hidden if it lies behind the depth map by more than these metres, and this share of its distance.
const DEPTH_MARGIN: f64 = 0.15;
const DEPTH_SHARE: f64 = 0.03;
/// On an outline, a small error of pose gives the colour of what lies behind. So where the depth jumps by this factor
/// between two cells, a view counts only this much.
const OUTLINE_JUMP: f32 = 1.3;
const OUTLINE_WORTH: f32 = 0.2;
/// The voxel octree shows the present, so it is coloured by so many of the latest views.
const LATEST_VIEWS: usize = 4;

/// One picture, placed in the world.
pub(super) struct View {
    camera: Arc<Camera>,
    world_from_optical: Isometry3<f64>,
    image: Image,
    /// The distance to the nearest surface, m, in rows of [`DEPTH_COLUMNS`].
    depths: Vec<f32>,
}

impl View {
    fn new(
        camera: Arc<Camera>,
        world_from_optical: Isometry3<f64>,
        image: Image,
        occluders: &VecDeque<[f64; 3]>,
    ) -> Self {
        let [width, height] = image.full_size;
        let rows = (DEPTH_COLUMNS * height / width).clamp(1, 4 * DEPTH_COLUMNS);
        let mut view =
            Self { camera, world_from_optical, image, depths: vec![f32::INFINITY; rows * DEPTH_COLUMNS] };
        for &point in occluders {
            if let Some((shares, distance)) = view.project(point) {
                let cell = view.depth_cell(shares);
                view.depths[cell] = view.depths[cell].min(distance as f32);
            }
        }
        // A morphological closing: it fills the gaps between rings, and leaves slopes and outlines as they are.
        for pick in [f32::min, f32::max] {
            view.depths = filtered(&view.depths, pick);
        }
        view
    }

    /// Where `point` falls, in shares of the width and the height, and its distance.
    fn project(&self, point: [f64; 3]) -> Option<([f64; 2], f64)> {
        let point = self.world_from_optical.inverse_transform_point(&point.into()).coords;
        let pixel = self.camera.lens.project(&point)?;
        let size = self.camera.lens.size.unwrap_or(self.image.full_size);
        let shares = [0, 1].map(|axis| (pixel[axis] + 0.5) / size[axis] as f64);
        shares.iter().all(|share| (0.0..1.0).contains(share)).then(|| (shares, point.norm()))
    }

    fn depth_cell(&self, [across, down]: [f64; 2]) -> usize {
        let rows = self.depths.len() / DEPTH_COLUMNS;
        (down * rows as f64) as usize * DEPTH_COLUMNS + (across * DEPTH_COLUMNS as f64) as usize
    }

    fn is_on_outline(&self, cell: usize) -> bool {
        let around = [-1, 1, -(DEPTH_COLUMNS as isize), DEPTH_COLUMNS as isize]
            .map(|step| cell.wrapping_add_signed(step));
        let depth = self.depths[cell];
        around
            .iter()
            .filter_map(|&cell| self.depths.get(cell))
            .any(|other| other.max(depth) > OUTLINE_JUMP * other.min(depth))
    }

    /// The colour of `point` and its cell of the depth map, if it is shown. Black stands for no colour, so none is quite black.
    fn colour_of(&self, point: [f64; 3]) -> Option<([u8; 3], usize)> {
        let (shares, distance) = self.project(point)?;
        let cell = self.depth_cell(shares);
        let is_shown = distance * (1.0 - DEPTH_SHARE) - DEPTH_MARGIN < self.depths[cell].into();
        is_shown.then(|| (self.image.at(shares).map(|value| value.max(1)), cell))
    }

    /// Colours the `points` that it shows better than their `scores` say. The LiDAR saw them from `origin`.
    pub fn paint(&self, points: &mut [CloudPoint], scores: &mut [f32], origin: [f64; 3]) {
        let paint = |(point, best): (&mut CloudPoint, &mut f32)| {
            let position = Vector3::from(point.position);
            let (ray, sight) =
                (position - Vector3::from(origin), position - self.world_from_optical.translation.vector);
            let distance = sight.norm();
            let score = ((1.5 + ray.dot(&sight) / (ray.norm() * distance)) / distance) as f32;
            if score > *best
                && let Some((colour, cell)) = self.colour_of(point.position)
            {
                let score = if self.is_on_outline(cell) { OUTLINE_WORTH * score } else { score };
                if score > *best {
                    point.colour = widened(colour);
                    *best = score;
                }
            }
        };
        parallel(|| points.par_iter_mut().zip(scores).with_min_len(4096).for_each(paint));
    }
}

/// What `pick` leaves of the square around each cell.
fn filtered(depths: &[f32], pick: fn(f32, f32) -> f32) -> Vec<f32> {
    let along = |depths: &[f32], step: usize, length: usize| {
        let of_cell = |cell: usize| {
            let place = cell / step % length;
            let window = cell - step * place.min(CLOSING)..=cell + step * (length - 1 - place).min(CLOSING);
            window.step_by(step).map(|other| depths[other]).fold(depths[cell], pick)
        };
        Vec::from_iter((0..depths.len()).map(of_cell))
    };
    along(&along(depths, 1, DEPTH_COLUMNS), DEPTH_COLUMNS, depths.len() / DEPTH_COLUMNS)
}

/// The latest views, and what the next one is made from.
#[derive(Default)]
pub(super) struct Painter {
    pub views: VecDeque<View>,
    occluders: VecDeque<[f64; 3]>,
    /// The LiDAR's pose at the last scan but one, and at the last. `None` where that was only predicted.
    poses: [Option<(Timestamp, Isometry3<f64>)>; 2],
}

impl Painter {
    pub fn add_scan(&mut self, estimate: &Estimate, cloud: Option<&WorldCloud>) {
        self.poses = [self.poses[1], cloud.map(|_| (estimate.time, estimate.world_from_lidar.isometry()))];
        let points = cloud.map_or(&[][..], |cloud| &cloud.points);
        // An odd stride does not lock on to some of the beams.
        self.occluders.extend(points.iter().step_by((points.len() / OCCLUDERS_PER_SCAN) | 1));
        self.occluders.drain(..self.occluders.len().saturating_sub(MOST_OCCLUDERS));
    }

    /// Takes a picture from between the last two scans, and gives its view if that is new. Fails if it cannot be decoded.
    pub fn add_picture(&mut self, picture: &Picture) -> Result<Option<&View>, String> {
        let Some(world_from_lidar) = self.pose_at(picture.time) else { return Ok(None) };
        let pose = world_from_lidar * picture.camera.lidar_from_optical.isometry();
        let last = self.views.iter().rfind(|view| Arc::ptr_eq(&view.camera, &picture.camera));
        let step = last.map(|last| last.world_from_optical.inv_mul(&pose));
        if step.is_some_and(|step| {
            step.translation.vector.norm() < VIEW_TRAVEL && step.rotation.angle() < VIEW_TURN
        }) {
            return Ok(None);
        }
        self.views.push_back(View::new(
            picture.camera.clone(),
            pose,
            picture.image.decode()?,
            &self.occluders,
        ));
        self.views.drain(..self.views.len().saturating_sub(MOST_VIEWS));
        Ok(self.views.back())
    }

    /// For each point of `cloud`, its own colour, or else that in the latest view that shows it.
    pub fn latest_colours(&self, cloud: &WorldCloud) -> Vec<Option<[u8; 3]>> {
        let colour = |(index, &point): (usize, &[f64; 3])| {
            let own = cloud.colours.get(index).copied().filter(|&own| own != [0; 3]);
            let mut latest = self.views.iter().rev().take(LATEST_VIEWS);
            own.or_else(|| latest.find_map(|view| Some(view.colour_of(point)?.0)))
        };
        cloud.points.iter().enumerate().map(colour).collect()
    }

    fn pose_at(&self, time: Timestamp) -> Option<Isometry3<f64>> {
        let ((start, from), (end, to)) = self.poses[0].zip(self.poses[1])?;
        let is_between =
            (start..=end).contains(&time) && (f64::MIN_POSITIVE..LONGEST_STEP).contains(&end.since(start));
        is_between.then(|| from.try_lerp_slerp(&to, time.since(start) / end.since(start), 1e-9))?
    }
}
