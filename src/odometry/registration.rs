//! A scan that has been given its pose.

use std::sync::Arc;

use multiversion::multiversion;
use nalgebra::Vector3;

use super::Estimate;
use super::path::Deskewer;
use super::thin::{SweepClock, ThinScan};
use crate::geometry::{ImuSample, Point, Pose, Scan, Timestamp, WorldCloud};

/// Points are placed this many at a time, which stay in the first-level cache.
const PASS: usize = 256;

/// A scan with its estimate.
#[derive(Debug, Clone)]
pub struct Registration {
    /// The state at the scan's end.
    pub estimate: Estimate,
    pub(crate) scan: Scan,
    /// What was added to the local map, if anything.
    pub(crate) keyframe_points: Option<Arc<Vec<Vector3<f64>>>>,
    /// Empty if the IMU has a hole here.
    pub(crate) imu: Vec<ImuSample>,
    /// The scans have contradicted the IMU.
    pub(crate) imu_is_suspect: bool,
    /// Opposite to gravity where the map began, in the world's frame; `None` while that is unknown.
    pub(crate) up: Option<Vector3<f64>>,
    #[cfg_attr(not(feature = "site"), expect(dead_code, reason = "it serves only a second look"))]
    pub(crate) context: Context,
    #[cfg_attr(not(feature = "site"), expect(dead_code, reason = "it serves only a second look"))]
    pub(super) thinned: ThinScan,
    pub(super) deskewer: Box<Deskewer>,
    /// Least and greatest range, m.
    pub(super) range: [f32; 2],
}

/// How a pose relates to those before it.
#[derive(Debug, Clone, Copy)]
#[cfg_attr(not(feature = "site"), expect(dead_code, reason = "it serves only a second look"))]
pub(crate) struct Context {
    /// Opposite to gravity around the LiDAR. It differs from `up` by how far the map has bent.
    pub up_here: Option<Vector3<f64>>,
    /// It is the first scan, or the first since the track was lost.
    pub begins_map: bool,
    /// A search found it, and is not sure.
    pub is_ambiguous: bool,
}

impl Registration {
    /// The scan as it was pushed.
    pub fn scan(&self) -> &Scan {
        &self.scan
    }

    /// Every point from `min_range` to `max_range`, deskewed and in the world's frame.
    pub fn world_cloud(&self) -> WorldCloud {
        place_all(&self.scan, self.scan.all_points(), &self.deskewer, self.range)
    }

    /// The same points as one cloud for each LiDAR, with that LiDAR's origin: rays must start there.
    pub fn world_clouds(&self) -> Vec<WorldCloud> {
        let (points, mut clouds, mut end) =
            (self.scan.all_points(), Vec::new(), self.scan.all_points().len());
        for &(origin, start) in self.scan.origins.iter().rev().chain(&[([0.0; 3], 0)]) {
            let mut cloud = place_all(&self.scan, &points[start..end], &self.deskewer, self.range);
            if origin != [0.0; 3] {
                cloud.origin = self.deskewer.place(&origin.into(), 0.5).0.into();
            }
            clouds.insert(0, cloud);
            end = start;
        }
        clouds
    }

    /// Takes the estimate and the clouds into another frame, such as that of a refined map or of a site.
    pub fn transform(&mut self, other_from_world: &Pose) {
        self.estimate.transform(other_from_world);
        let other_from_world = other_from_world.isometry();
        self.deskewer.transform(&other_from_world);
        for point in self.keyframe_points.iter_mut().flat_map(Arc::make_mut) {
            *point = other_from_world.transform_point(&(*point).into()).coords;
        }
    }

    /// The points that were matched, deskewed into the LiDAR's frame in the middle of the sweep, each with the
    /// sine of its beam's elevation.
    #[cfg(feature = "site")]
    pub(crate) fn thinned_cloud(&self) -> Vec<[f32; 4]> {
        let (lidar_from_world, mut cloud) = (self.deskewer.world_from_lidar(0.5).inverse(), Vec::new());
        self.deskewer.place_scene(&self.thinned, |point, place| {
            let deskewed = lidar_from_world.transform_point(&place.into()).coords.cast();
            cloud.push(deskewed.push(point.position.z / point.position.norm()).into());
        });
        cloud
    }

    /// The scale of the scene, m.
    #[cfg(feature = "site")]
    pub(crate) fn mean_range(&self) -> f64 {
        self.thinned.mean_range
    }

    /// The LiDAR's pose in the middle of the sweep, where it is known best.
    pub(crate) fn middle(&self) -> (Timestamp, Pose) {
        let time = self.scan.start.plus(self.scan.end.since(self.scan.start) / 2.0);
        (time, Pose::from_isometry(&self.deskewer.world_from_lidar(0.5)))
    }

    /// The LiDAR's pose at the sweep's start.
    pub(crate) fn start_pose(&self) -> Pose {
        Pose::from_isometry(&self.deskewer.world_from_lidar(0.0))
    }

    /// Gives the estimate's pose for the scan's stamp instead of its end.
    pub(crate) fn move_to_stamp(&mut self) {
        let world_from_lidar = self.deskewer.world_from_lidar(SweepClock::of(&self.scan).phase(0.0));
        (self.estimate.time, self.estimate.world_from_lidar) =
            (self.scan.stamp, Pose::from_isometry(&world_from_lidar));
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn place_all(scan: &Scan, points: &[Point], deskewer: &Deskewer, [near, far]: [f32; 2]) -> WorldCloud {
    let (clock, count) = (SweepClock::of(scan), points.len());
    let mut cloud = WorldCloud {
        origin: deskewer.origin.into(),
        travel: deskewer.travel().into(),
        points: Vec::with_capacity(count),
        intensities: Vec::with_capacity(count),
        phases: Vec::with_capacity(count),
    };
    let is_out_of_range =
        |point: &Point| !(near * near..=far * far).contains(&Vector3::from(point.position).norm_squared());
    // In short passes, each of which is simple enough for SIMD.
    let mut placed = [[0.0; 4]; PASS];
    for run in points.chunks(PASS).flat_map(|points| points.split(is_out_of_range)) {
        let first = cloud.phases.len();
        cloud.intensities.extend(run.iter().map(|point| point.intensity));
        cloud.phases.extend(run.iter().map(|point| clock.phase(point.time)));
        for ((point, phase), placed) in run.iter().zip(&mut cloud.phases[first..]).zip(&mut placed) {
            *placed = deskewer.place_near(&point.position.into(), *phase);
            *phase -= 0.5;
        }
        cloud
            .points
            .extend(placed[..run.len()].iter().map(|&near| <[f64; 3]>::from(deskewer.world_from_near(near))));
    }
    cloud
}
