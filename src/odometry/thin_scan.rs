//! The points of a scan that are matched.

use nalgebra::Vector3;

use crate::geometry::SteadyTime;

/// A sweep is cut into this many equal spans of time. The points of one share a pose correction.
pub(super) const SECTORS: usize = 16;

#[derive(Debug, Clone, Copy)]
pub(super) struct ThinPoint {
    pub position: Vector3<f32>,
    /// 0 at the sweep's start, 1 at its end.
    pub phase: f32,
    /// The point has stayed where it is in the LiDAR's frame, so it may be a part of the rig.
    pub is_steady: bool,
}

#[derive(Debug, Clone)]
pub(super) struct ThinScan {
    pub start: SteadyTime,
    pub end: SteadyTime,
    /// Metres: the scale of the scene.
    pub mean_range: f64,
    /// If the local map's radius hides much of the scene, one that would not, m.
    pub wanted_radius: Option<f64>,
    pub sectors: [Vec<ThinPoint>; SECTORS],
}

impl ThinScan {
    pub fn len(&self) -> usize {
        self.sectors.iter().map(Vec::len).sum()
    }

    pub fn points(&self) -> impl Iterator<Item = &ThinPoint> {
        self.sectors.iter().flatten()
    }
}

/// How many points a scan keeps, in halves of `points_per_scan`.
#[derive(Debug, Clone, Copy)]
pub(super) enum Density {
    Usual = 2,
    /// No gravity holds the map level, and on real drives it bends less with more points.
    LidarOnly = 3,
    /// The scene gives so little that every point counts.
    Detailed = 4,
}

impl Density {
    pub fn points(self, points_per_scan: usize) -> usize {
        points_per_scan * self as usize / 2
    }
}
