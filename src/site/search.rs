//! Searches a site. Rooms and aisles of one plan differ only by what stands in them, so that decides between them.

use nalgebra::{Isometry3, Vector3};
use rustc_hash::FxHashSet;

use super::{Site, SiteError};
use crate::geometry::grid_key;
use crate::places::{Atlas, Drift, FOOTPRINT_CELLS, Observation, Place, Query, look_alikes};

/// A point is explained if the site has one in its voxel of this many cells, or in a voxel beside that.
const VOXEL_CELLS: f64 = 0.5;
/// Of look-alikes, one wins if each other leaves this many times as many points unexplained, and this share more.
const WORSE_BY_FACTOR: f64 = 1.5;
const WORSE_BY_SHARE: f64 = 0.015;

impl Site {
    /// As [`recognise`](crate::places::recognise). `surroundings` has the query's anchor, and all that was seen lately.
    pub(crate) fn search(
        &mut self,
        (query, here): (&Query, &Place),
        surroundings: &Query,
        prior: impl Fn(usize) -> Option<(Isometry3<f64>, Drift)> + Sync,
    ) -> Result<Option<Observation>, SiteError> {
        let rivals = look_alikes(self, (query, here), prior)?;
        if rivals.len() < 2 {
            return Ok(rivals.first().copied());
        }
        let mut ranked = Vec::new();
        for rival in rivals {
            ranked.push((self.unexplained(surroundings, rival.frame_from_anchor)?, rival));
        }
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        let [(least, best), (next, _)] = [ranked[0], ranked[1]];
        Ok((next > WORSE_BY_FACTOR * least + WORSE_BY_SHARE).then_some(best))
    }

    /// The share of the query's points that lie by none of the site's.
    fn unexplained(&self, query: &Query, pose: Isometry3<f64>) -> Result<f64, SiteError> {
        let (edge, radius) = (VOXEL_CELLS * self.cell_size(), FOOTPRINT_CELLS * self.cell_size());
        let voxel = |point: Vector3<f64>| (point / edge).map(|part| part.floor() as i32);
        let own = self.points_around(&pose.translation.vector, radius)?;
        let filled = FxHashSet::from_iter(own.into_iter().map(|point| grid_key(voxel(point).into())));
        let is_explained = |point: Vector3<f64>| {
            let beside = (0..27).map(|i| voxel(point) + Vector3::new(i % 3, i / 3 % 3, i / 9).add_scalar(-1));
            beside.into_iter().any(|voxel| filled.contains(&grid_key(voxel.into())))
        };
        let near =
            query.placed(pose).filter(|point| (point - pose.translation.vector).norm() < radius - edge);
        let explained = Vec::from_iter(near.map(is_explained));
        Ok(explained.iter().filter(|&&it| !it).count() as f64 / explained.len().max(1) as f64)
    }
}
