//! Finds the points that show nothing real: lone strays, and mirror images under wet or polished ground.
//!
//! A mirror image lies under the ground around it. So does the bottom of a ditch, or a storey that is seen down its
//! stairs. But only a mirror image has a twin as far above the ground, or a ray that ran right through seen ground.

use std::collections::BTreeMap;

use nalgebra::Vector3;
use rustc_hash::FxHashMap;

use crate::geometry::{SteadyTime, WorldCloud, quantile};

/// The edge of a voxel, m.
const VOXEL: f64 = 0.25;
/// The ground has one height in each column of this many voxels a side.
const COLUMN: i32 = 8;
/// A level surface has this many thin voxels in a column, which is more than a ring along a wall gives.
const LEAST_LEVEL_VOXELS: usize = 18;
/// A level surface with another less than this far below it is a table or a car's roof, m.
const LEAST_STOREY: f64 = 1.8;
/// A point is under the ground if it is this much lower, m, and lower again by this share of the way to seen ground.
const LEAST_DEPTH: f64 = 0.3;
const SLOPE: f64 = 0.05;
/// The ground that far from a point is still its mirror, m.
const MIRROR_REACH: f64 = 10.0;
/// A ray that runs this far below a surface is inside it, m.
const INSIDE: std::ops::Range<f64> = 0.15..0.5;
/// Rays are followed for these metres, in these steps.
const RAY_REACH: f64 = 40.0;
const RAY_STEP: f64 = 0.4;
/// A point within `STRAY_RANGE` metres is a stray if its voxel and those around have no more returns than this.
const STRAY_RETURNS: u32 = 2;
const STRAY_RANGE: f64 = 30.0;
/// The ground is found anew after this many seconds.
const GROUND_INTERVAL: f64 = 1.0;

#[derive(Clone, Copy, Default)]
struct Voxel {
    returns: u32,
    mean_height: f64,
    last_seen: SteadyTime,
}

/// The surroundings, as the latest scans have shown them.
#[derive(Default)]
pub(super) struct NoiseFilter {
    voxels: FxHashMap<[i32; 3], Voxel>,
    /// The heights of the level surfaces in each column, rising.
    levels: FxHashMap<[i32; 2], Vec<f64>>,
    levels_found: Option<SteadyTime>,
}

fn voxel_at(point: &Vector3<f64>) -> [i32; 3] {
    // The limit leaves room for the neighbours.
    point.map(|part| (part / VOXEL).floor().clamp(-2e9, 2e9) as i32).into()
}

impl NoiseFilter {
    pub fn add(&mut self, time: SteadyTime, cloud: &WorldCloud) {
        for &point in &cloud.points {
            let voxel = self.voxels.entry(voxel_at(&point.into())).or_default();
            voxel.returns = voxel.returns.saturating_add(1);
            voxel.mean_height += (point[2] - voxel.mean_height) / f64::from(voxel.returns);
            voxel.last_seen = time;
        }
    }

    /// Gets ready to judge the scan at `time`, and forgets what was last seen over `window` seconds before it.
    pub fn turn_to(&mut self, time: SteadyTime, window: f64) {
        if self.levels_found.is_some_and(|found| time.since(found) < GROUND_INTERVAL) {
            return;
        }
        self.levels_found = Some(time);
        self.voxels.retain(|_, voxel| time.since(voxel.last_seen) <= window);
        let mut columns = FxHashMap::<[i32; 2], BTreeMap<i32, Vec<f64>>>::default();
        for (&[x, y, z], voxel) in &self.voxels {
            if [z - 2, z + 2].iter().all(|&z| !self.voxels.contains_key(&[x, y, z])) {
                let layers = columns.entry([x, y].map(|index| index.div_euclid(COLUMN))).or_default();
                layers.entry(z).or_default().push(voxel.mean_height);
            }
        }
        self.levels = columns.into_iter().map(|(column, layers)| (column, levels_in(&layers))).collect();
    }

    /// The LiDAR saw `point` from `origin`.
    pub fn is_noise(&self, point: [f64; 3], origin: [f64; 3]) -> bool {
        let (point, origin) = (Vector3::from(point), Vector3::from(origin));
        let is_stray = (point - origin).norm() < STRAY_RANGE && self.has_at_most(STRAY_RETURNS, &point);
        is_stray || point.z < origin.z && self.is_mirror_image(&point, &origin)
    }

    fn is_mirror_image(&self, point: &Vector3<f64>, origin: &Vector3<f64>) -> bool {
        let range = (point - origin).norm();
        // From the point back towards the LiDAR: how far, where, and the ground there.
        let steps = (0..=(range.min(RAY_REACH) / RAY_STEP) as usize)
            .map(|step| (range - RAY_REACH).max(0.0) + RAY_STEP * step as f64);
        let places = steps.map(|way| (way, point.lerp(origin, way / range)));
        let mut over_ground = places
            .filter_map(|(way, place)| Some((way, place, self.ground_under(&place, origin.z)?)))
            .peekable();
        let Some(&(way, _, ground)) = over_ground.peek() else { return false };
        let depth = ground - point.z;
        if depth < LEAST_DEPTH + SLOPE * way {
            return false;
        }
        let has_twin = way < MIRROR_REACH && !self.has_at_most(0, &(point + Vector3::z() * 2.0 * depth));
        has_twin
            || over_ground.any(|(_, place, ground)| {
                let surface = self.voxels.get(&voxel_at(&place.xy().push(ground)));
                surface.is_some_and(|surface| INSIDE.contains(&(surface.mean_height - place.z)))
            })
    }

    /// The height of the floor at `place`, on the storey of a LiDAR at `lidar_height`.
    fn ground_under(&self, place: &Vector3<f64>, lidar_height: f64) -> Option<f64> {
        let [x, y, _] = voxel_at(place).map(|index| index.div_euclid(COLUMN));
        let levels = self.levels.get(&[x, y])?;
        let highest = levels.iter().rfind(|&&level| level < lidar_height)?;
        levels.iter().copied().find(|level| highest - level < LEAST_STOREY)
    }

    /// Whether the voxel at `point` and those around it have at most this many `returns`.
    fn has_at_most(&self, returns: u32, point: &Vector3<f64>) -> bool {
        let [x, y, z] = voxel_at(point);
        // The voxel itself comes first, and usually settles it.
        let around =
            (0..27).map(|index| [index % 3, index / 3 % 3, index / 9].map(|digit| [0, -1, 1][digit]));
        let mut total = 0_u32;
        around.filter_map(|[dx, dy, dz]| self.voxels.get(&[x + dx, y + dy, z + dz])).all(|voxel| {
            total = total.saturating_add(voxel.returns);
            total <= returns
        })
    }
}

/// The level surfaces in one column, from the heights of its thin voxels in each layer. One may straddle two layers.
fn levels_in(layers: &BTreeMap<i32, Vec<f64>>) -> Vec<f64> {
    let level = |(&layer, _)| {
        let heights =
            Vec::from_iter(layers.range(layer..=layer + 1).flat_map(|(_, heights)| heights.iter().copied()));
        (heights.len() >= LEAST_LEVEL_VOXELS).then(|| quantile(heights, 0.5))?
    };
    layers.iter().filter_map(level).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIDAR: [f64; 3] = [0.0, 0.0, 1.5];

    /// Ground from x = 0 to 12 with a hole from 5 to 7.5, a wall at its end, and some more `points`.
    fn street_with(points: impl Iterator<Item = [f64; 3]>) -> NoiseFilter {
        let across = |[x, z]: [f64; 2]| (-40..40).map(move |y| [x, 0.1 * f64::from(y), z]);
        let ground = (0..120).map(|x| [0.1 * f64::from(x), 0.01]).filter(|[x, _]| !(5.0..7.5).contains(x));
        let wall = (0..40).map(|z| [12.0, 0.1 * f64::from(z)]);
        let points = ground.chain(wall).flat_map(across).chain(points).collect();
        let mut filter = NoiseFilter::default();
        filter.add(SteadyTime::default(), &WorldCloud { points, ..WorldCloud::default() });
        filter.turn_to(SteadyTime::default(), 5.0);
        filter
    }

    /// Enough returns at each place that none is a stray.
    fn thrice<const N: usize>(points: [[f64; 3]; N]) -> impl Iterator<Item = [f64; 3]> {
        points.into_iter().flat_map(|point| [point; 3])
    }

    #[test]
    fn a_wall_in_a_puddle_and_a_stray_are_noise_and_the_street_is_not() {
        let (mirrored, through_ground, stray) = ([12.0, 0.0, -1.2], [9.0, 1.0, -2.5], [3.0, 0.0, 1.0]);
        let filter = street_with(thrice([mirrored, through_ground]).chain([stray]));
        assert_eq!([mirrored, through_ground, stray].map(|point| filter.is_noise(point, LIDAR)), [true; 3]);
        assert_eq!(
            [[12.0, 0.0, 0.2], [9.0, 0.0, 0.01]].map(|point| filter.is_noise(point, LIDAR)),
            [false; 2]
        );
    }

    #[test]
    fn a_ditch_and_a_lower_storey_are_spared() {
        let (ditch, down_the_stairs) = ([7.4, 0.0, -0.5], [10.0, 0.0, -3.0]);
        let filter = street_with(thrice([ditch, down_the_stairs]));
        assert!(!filter.is_noise(ditch, LIDAR));
        assert!(!filter.is_noise(down_the_stairs, [4.0, 0.0, 1.5]));
        assert!(!filter.is_noise(down_the_stairs, [2.0, 0.0, -1.5]));
    }
}
