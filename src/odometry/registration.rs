//! A scan that has been given its pose.

use std::sync::Arc;

use multiversion::multiversion;
use nalgebra::Vector3;

use super::path::Deskewer;
use super::thin_scan::ThinScan;
use super::voxels::PointCorrection;
use super::{CarrierMask, Estimate, VoxelScan};
use crate::geometry::{ImuMeasurement, Point, Pose, Scan, SteadyTime, WorldCloud};

/// Points are placed this many at a time, which stay in the first-level cache.
const PASS: usize = 256;

/// A scan with its estimate.
#[derive(Debug, Clone)]
pub struct Registration {
    /// The state at the scan's end.
    pub estimate: Estimate,
    pub(crate) scan: VoxelScan,
    /// What is left out of the clouds.
    pub(crate) carrier: CarrierMask,
    /// What was added to the local map, if anything.
    pub(crate) keyframe_points: Option<Arc<Vec<Vector3<f64>>>>,
    /// Empty if the IMU has a hole here.
    pub(crate) imu: Vec<ImuMeasurement>,
    /// Opposite to gravity where the map began, in the world's frame; `None` while that is unknown.
    pub(crate) up: Option<Vector3<f64>>,
    pub(crate) context: Context,
    /// By how much the clouds' beams are raised, rad, in equal steps of the sine of their elevation.
    pub(crate) beam_tilts: Option<Arc<[f32]>>,
    #[cfg_attr(not(feature = "site"), expect(dead_code, reason = "it serves only a second look"))]
    pub(super) thinned: ThinScan,
    pub(super) deskewer: Box<Deskewer>,
}

/// How a pose relates to those before it.
#[derive(Debug, Clone, Copy)]
#[cfg_attr(not(feature = "site"), expect(dead_code, reason = "some of it serves only a second look"))]
pub(crate) struct Context {
    /// Opposite to gravity around the LiDAR. It differs from `up` by how far the map has bent.
    pub up_here: Option<Vector3<f64>>,
    /// The scan is the first, or the first since the track was lost.
    pub begins_map: bool,
    /// How far away a search found another pose that fits about as well, m.
    pub spread: f64,
    /// How closely the scan's points lie on the map, from 0 to 1.
    pub closeness: f64,
    /// The scan fitted better without the IMU, or without a half of it.
    pub refutes_imu: bool,
    /// The latest scans have kept correcting the IMU's velocity in one direction.
    pub imu_is_suspect: bool,
}

impl Registration {
    /// The scan as it was pushed.
    pub fn scan(&self) -> &Scan {
        &self.scan.scan
    }

    /// Every point from `min_range` to `max_range`, deskewed and in the world's frame, but for what the rig carries.
    pub fn world_cloud(&self) -> WorldCloud {
        match self.scan().all_points() {
            [] => place_all(self, &self.scan.means()),
            points => place_all(self, points),
        }
    }

    /// The same points as one cloud for each LiDAR, with that LiDAR's origin: rays must start there.
    pub fn world_clouds(&self) -> Vec<WorldCloud> {
        let (points, origins) = (self.scan().all_points(), &self.scan().origins);
        let Some(&(_, first_end)) = origins.first() else { return vec![self.world_cloud()] };
        let mut clouds = vec![place_all(self, &points[..first_end])];
        for (index, &(origin, start)) in origins.iter().enumerate() {
            let end = origins.get(index + 1).map_or(points.len(), |next| next.1);
            let origin = self.deskewer.place(&origin.into(), 0.5).0.into();
            clouds.push(WorldCloud { origin, ..place_all(self, &points[start..end]) });
        }
        clouds
    }

    /// Takes the estimate and the clouds into another frame, such as that of a refined map or of a site.
    pub fn transform(&mut self, other_from_world: &Pose) {
        self.estimate.transform(other_from_world);
        let other_from_world = other_from_world.isometry();
        self.deskewer.transform(&other_from_world);
        for up in self.up.iter_mut().chain(&mut self.context.up_here) {
            *up = other_from_world * *up;
        }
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
    pub(crate) fn middle(&self) -> (SteadyTime, Pose) {
        let time = self.scan.start.plus(self.scan.end.since(self.scan.start) / 2.0);
        (time, Pose::from_isometry(&self.deskewer.world_from_lidar(0.5)))
    }

    /// The LiDAR's pose at the sweep's start.
    pub(crate) fn start_pose(&self) -> Pose {
        Pose::from_isometry(&self.deskewer.world_from_lidar(0.0))
    }

    /// Gives the estimate's pose for the scan's stamp instead of its end.
    pub(crate) fn move_to_stamp(&mut self) {
        let VoxelScan { start, end, .. } = self.scan;
        let phase = if end > start { self.scan.stamp().since(start) / end.since(start) } else { 1.0 };
        let world_from_lidar = self.deskewer.world_from_lidar(phase.clamp(0.0, 1.0) as f32);
        self.estimate.time = self.scan().stamp;
        self.estimate.world_from_lidar = Pose::from_isometry(&world_from_lidar);
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn place_all(registration: &Registration, points: &[Point]) -> WorldCloud {
    let Registration { deskewer, carrier, beam_tilts, scan, .. } = registration;
    let VoxelScan { clock, correction, range: [near, far], .. } = registration.scan;
    let count = points.len();
    let mut cloud = WorldCloud {
        origin: deskewer.origin.into(),
        travel: deskewer.travel().into(),
        points: Vec::with_capacity(count),
        intensities: Vec::with_capacity(count),
        phases: Vec::with_capacity(count),
        duration: scan.end.since(scan.start),
        colours: Vec::new(),
    };
    // In short passes over columns, each of which is simple enough for SIMD.
    let [mut xs, mut ys, mut zs, mut phases, mut intensities] = [[0.0; PASS]; 5];
    let mut colours = [[0; 3]; PASS];
    let has_colours = points.iter().step_by(PASS).any(|point| point.colour != [0; 3]);
    let is_corrected = correction != PointCorrection::NONE || beam_tilts.is_some();
    for pass in points.chunks(PASS) {
        let mut count = 0;
        for point in pass {
            let position = Vector3::from(point.position);
            // Always written, and kept by counting.
            let at = count % PASS;
            [xs[at], ys[at], zs[at]] = point.position;
            phases[at] = point.time;
            intensities[at] = point.intensity;
            colours[at] = point.colour;
            let range_squared = position.norm_squared();
            let is_in_range = (near * near <= range_squared) & (range_squared <= far * far);
            count += usize::from(is_in_range & !carrier.covers(&position));
        }
        if is_corrected {
            for at in 0..count {
                let position = correction.apply(Vector3::new(xs[at], ys[at], zs[at]));
                let position = beam_tilts.as_deref().map_or(position, |tilts| raised(position, tilts));
                [xs[at], ys[at], zs[at]] = position.into();
            }
        }
        phases.iter_mut().for_each(|time| *time = clock.phase(*time));
        deskewer.place_columns([&mut xs, &mut ys, &mut zs], &phases);
        let placed = (0..count.min(PASS)).map(|at| deskewer.world_from_near([xs[at], ys[at], zs[at], 0.0]));
        cloud.points.extend(placed.map(<[f64; 3]>::from));
        cloud.intensities.extend_from_slice(&intensities[..count]);
        if has_colours {
            cloud.colours.extend_from_slice(&colours[..count]);
        }
        cloud.phases.extend(phases[..count].iter().map(|phase| phase - 0.5));
    }
    cloud
}

fn raised(point: Vector3<f32>, tilts: &[f32]) -> Vector3<f32> {
    let band = ((point.z / point.norm() + 1.0) * (tilts.len() / 2) as f32) as usize;
    let (tilt, reach) = (tilts[band.min(tilts.len() - 1)], point.xy().norm().max(1e-6));
    (point.xy() * (1.0 - tilt * point.z / reach)).push(point.z + tilt * reach)
}
