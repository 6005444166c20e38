//! Finds what travels with the LiDAR: a cabin, a mast, the person who carries it.
//!
//! Such a thing keeps its range from scan to scan. So does everything while the rig stands still, and so do a floor
//! and the walls of a corridor. So a *steady* point only loses its say along the way. Once the rig has moved, the two
//! can be told apart: a carried point lies where another view saw empty space. Its direction is then *masked*, and
//! its returns enter neither the matching nor any map.

use std::cell::LazyCell;
use std::collections::VecDeque;
use std::sync::Arc;

use nalgebra::{Isometry3, Point3, Vector3};

use super::range_image::{PIXELS, RangeImage, direction_of, pixel_of};
use super::thin_scan::ThinScan;
use super::voxels::VoxelScan;

/// Within the first of these ranges a point is most likely the carrier's, even if it sways. Nothing that a rig
/// carries is beyond the second. Metres.
const NEAR: f32 = 1.0;
pub(super) const REACH: f32 = 4.0;
/// Steadiness is judged over this many scans.
pub(super) const RECENT_SCANS: usize = 8;
/// Two ranges are the same within these metres.
const SAME_RANGE: f32 = 0.11;
/// This many views are kept, these metres apart.
const VIEWS: usize = 3;
const VIEW_SPACING: f64 = 1.2;
/// A direction is masked from this many more votes for than against, and can gather twice as many.
const LEAST_VOTES: i8 = 2;

/// For each direction, the range up to which returns are the carrier's. It is empty if there is none.
#[derive(Debug, Clone, Default)]
pub(crate) struct CarrierMask(Option<Arc<[f32; PIXELS]>>);

impl CarrierMask {
    /// `point` is as it was recorded.
    #[inline(always)]
    pub(super) fn covers(&self, point: &Vector3<f32>) -> bool {
        let Some(depths) = &self.0 else { return false };
        let range_squared = point.norm_squared();
        range_squared < depth_behind(REACH).powi(2) && range_squared < depths[pixel_of(point)].powi(2)
    }

    #[cfg(feature = "bag")]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}

/// How far a surface can reach within one pixel, if its nearest return is at `range`.
fn depth_behind(range: f32) -> f32 {
    1.25 * range + 0.2
}

#[derive(Debug)]
struct View {
    world_from_lidar: Isometry3<f64>,
    ranges: Arc<RangeImage>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Evidence {
    votes: i8,
    /// The range of the farthest return that got a vote, m.
    range: f32,
}

#[derive(Debug)]
pub(super) struct Carrier {
    recent: VecDeque<Arc<RangeImage>>,
    views: VecDeque<View>,
    evidence: Vec<Evidence>,
    pub mask: CarrierMask,
}

impl Carrier {
    pub fn new() -> Self {
        Self {
            recent: VecDeque::new(),
            views: VecDeque::new(),
            evidence: vec![Evidence::default(); PIXELS],
            mask: CarrierMask::default(),
        }
    }

    pub fn remember(&mut self, scan: &VoxelScan) {
        if self.recent.len() == RECENT_SCANS {
            self.recent.pop_front();
        }
        self.recent.push_back(scan.content.ranges.clone());
    }

    /// `scale` is what the recorded ranges were multiplied by.
    pub fn mark_steady(&self, scan: &mut ThinScan, scale: f32) {
        let steady = LazyCell::new(|| RangeImage::steady(&self.recent));
        for point in scan.sectors.iter_mut().flatten() {
            let range = point.position.norm() / scale;
            if !(NEAR..REACH).contains(&range) {
                point.is_steady = range < NEAR;
                continue;
            }
            let pixel = pixel_of(&point.position);
            // A slanted surface spans some depth within a pixel, and its edge wanders from one pixel to the next.
            let is_on = |nearest: f32| range < depth_behind(nearest);
            let is_beside = |nearest: f32| (range - nearest).abs() < 2.0 * SAME_RANGE;
            point.is_steady =
                steady.range(pixel).is_some_and(is_on) || steady.ranges_beside(pixel).any(is_beside);
        }
    }

    /// Takes a scan that fitted the map at `world_from_lidar`.
    pub fn learn(&mut self, scan: &VoxelScan, mut world_from_lidar: Isometry3<f64>) {
        world_from_lidar.translation.vector /= f64::from(scan.correction.range);
        let distance = |view: &View| {
            (view.world_from_lidar.translation.vector - world_from_lidar.translation.vector).norm()
        };
        if self.views.back().is_some_and(|last| distance(last) < VIEW_SPACING) {
            return;
        }
        let view = View { world_from_lidar, ranges: scan.content.ranges.clone() };
        self.vote(&view);
        self.update_mask();
        if self.views.len() == VIEWS {
            self.views.pop_front();
        }
        self.views.push_back(view);
    }

    fn vote(&mut self, now: &View) {
        let earlier_from_now =
            |view: &View| view.world_from_lidar.inv_mul(&now.world_from_lidar).cast::<f32>();
        let views = Vec::from_iter(self.views.iter().map(|view| (earlier_from_now(view), &*view.ranges)));
        for (pixel, evidence) in self.evidence.iter_mut().enumerate() {
            let Some(range) = now.ranges.range(pixel).filter(|&range| range < REACH) else { continue };
            let has_kept_range =
                |ranges: &RangeImage| ranges.range(pixel).is_some_and(|it| (it - range).abs() < SAME_RANGE);
            let could_be_carried = views.iter().any(|(_, ranges)| has_kept_range(ranges));
            if !could_be_carried && evidence.votes == 0 {
                continue;
            }
            let point = Point3::from(direction_of(pixel) * range);
            let has_moved = |(earlier_from_now, ranges): &(Isometry3<f32>, &RangeImage)| {
                // What is carried ahead hides its own next place, so there the earlier return is looked for instead.
                sees_through(ranges, &(earlier_from_now * point).coords)
                    || (has_kept_range(ranges)
                        && sees_through(
                            &now.ranges,
                            &earlier_from_now.inverse_transform_point(&point).coords,
                        ))
            };
            if !views.iter().any(has_moved) {
                evidence.votes = (evidence.votes - i8::from(range < depth_behind(evidence.range))).max(0);
            } else if could_be_carried {
                evidence.range = if evidence.votes == 0 { range } else { range.max(evidence.range) };
                evidence.votes = (evidence.votes + 1).min(2 * LEAST_VOTES);
            }
        }
    }

    fn update_mask(&mut self) {
        let depth = |evidence: Evidence| {
            if evidence.votes >= LEAST_VOTES { depth_behind(evidence.range) } else { 0.0 }
        };
        let has_any = self.evidence.iter().any(|evidence| evidence.votes >= LEAST_VOTES);
        self.mask =
            CarrierMask(has_any.then(|| Arc::new(std::array::from_fn(|pixel| depth(self.evidence[pixel])))));
    }
}

/// Whether the rays around `point` went far past it. The factor allows for a floor that is seen at a grazing angle.
fn sees_through(ranges: &RangeImage, point: &Vector3<f32>) -> bool {
    ranges.is_clear_to(point, 2.0 * point.norm() + 0.3)
}
