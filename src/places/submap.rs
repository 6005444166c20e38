//! Gathers scans into submaps: stretches so short that the odometry's drift within them does not matter.

use nalgebra::{Isometry3, Vector3};

use super::chain::Chain;
use crate::local_map::{LocalMapOptions, TiledMap};
use crate::odometry::Registration;

/// A scan is kept after moving this share of the scene's mean range, or turning this many radians.
const KEYFRAME_TRAVEL: f64 = 0.02;
const KEYFRAME_TURN: f64 = 0.1;
/// So are the first few at rest, since some LiDARs see other points each time.
const FIRST_KEYFRAMES: usize = 6;
/// A submap ends after this share of the mean range, or with this many keyframes.
const SUBMAP_TRAVEL: f64 = 0.2;
const MOST_KEYFRAMES: usize = 16;

#[derive(Debug, Clone)]
pub(crate) struct Keyframe {
    /// The scan's number in the chain.
    pub scan: usize,
    /// Deskewed, in the LiDAR's frame; and last the sine of the beam's elevation.
    pub points: Vec<[f32; 4]>,
}

impl Keyframe {
    pub fn placed(&self, frame_from_lidar: Isometry3<f64>) -> impl Iterator<Item = Vector3<f64>> {
        let [x, y, z, origin] = frame_from_lidar.to_matrix().data.0;
        // Written out, as this is where refining spends most.
        self.points.iter().map(move |point| {
            let row = |i: usize| {
                x[i] * f64::from(point[0])
                    + y[i] * f64::from(point[1])
                    + z[i] * f64::from(point[2])
                    + origin[i]
            };
            Vector3::new(row(0), row(1), row(2))
        })
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Submap {
    /// At least one.
    pub keyframes: Vec<Keyframe>,
    /// The scale of the scene, m.
    pub mean_range: f64,
    /// Opposite to gravity, in the odometry's frame: here, and where its map began.
    pub up: Option<(Vector3<f64>, Vector3<f64>)>,
}

impl Submap {
    /// The scan whose pose stands for all of them.
    pub fn anchor(&self) -> usize {
        self.keyframes[self.keyframes.len() / 2].scan
    }

    /// In the odometry's frame.
    pub fn points<'a>(&'a self, chain: &'a Chain) -> impl Iterator<Item = Vector3<f64>> {
        self.keyframes
            .iter()
            .flat_map(|keyframe| keyframe.placed(chain.links[keyframe.scan].world_from_lidar))
    }
}

/// A map to register against, from clouds and where each was seen from.
pub(crate) fn map_of(clouds: impl IntoIterator<Item = (Vector3<f64>, Vec<Vector3<f64>>)>) -> TiledMap {
    let mut map = TiledMap::new(LocalMapOptions::default());
    clouds.into_iter().for_each(|(origin, cloud)| map.add_new_keyframe(origin, &cloud));
    map
}

#[derive(Debug, Default)]
pub(crate) struct SubmapBuilder {
    pub chain: Chain,
    open: Option<Submap>,
    /// The last keyframe's scan, and how many there have been.
    last: Option<(usize, usize)>,
}

impl SubmapBuilder {
    /// Gives the submap that this scan ends, if any.
    pub fn add(&mut self, registration: &Registration) -> Option<Submap> {
        self.chain.add(registration);
        let (chain, mean_range) = (&self.chain, registration.mean_range());
        let scan = chain.links.len() - 1;
        let since = |earlier: usize| {
            chain.links[earlier].world_from_lidar.inv_mul(&chain.links[scan].world_from_lidar)
        };
        let is_due = self.last.is_none_or(|(last, count)| {
            count < FIRST_KEYFRAMES
                || since(last).translation.vector.norm() > KEYFRAME_TRAVEL * mean_range
                || since(last).rotation.angle() > KEYFRAME_TURN
                || !chain.drift_between(last, scan).is_small()
        });
        if !is_due || !registration.estimate.trusted {
            return None;
        }
        let ended = self.open.take_if(|open| {
            let first = open.keyframes[0].scan;
            open.keyframes.len() >= MOST_KEYFRAMES
                || since(first).translation.vector.norm() > SUBMAP_TRAVEL * mean_range
                || !chain.drift_between(first, scan).is_small()
        });
        let open = self.open.get_or_insert(Submap { keyframes: Vec::new(), mean_range, up: None });
        open.keyframes.push(Keyframe { scan, points: registration.thinned_cloud() });
        let has_imu = !registration.estimate.lidar_only;
        open.up = if has_imu { registration.context.up_here.zip(registration.up) } else { None };
        self.last = Some((scan, self.last.map_or(1, |(_, count)| count + 1)));
        ended
    }

    /// The next few scans are kept, though the robot may stand still.
    pub fn keep_next_scans(&mut self) {
        self.last = self.last.map(|(scan, _)| (scan, 0));
    }

    /// Ends the open submap.
    pub fn take(&mut self) -> Option<Submap> {
        self.open.take()
    }
}
