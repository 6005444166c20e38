//! The body's path through one sweep, and deskewing along it.

use std::array::from_fn;

use nalgebra::{Isometry3, Matrix4, Rotation3, SMatrix, SVector, UnitQuaternion, Vector3, Vector6};

use super::thin_scan::{ThinPoint, ThinScan};
use crate::geometry::perturbed;

/// A sweep is cut into this many slices. At 300°/s a chord across one strays 3 mm at 100 m.
pub(super) const SLICES: usize = 32;

/// A sweep that moves less than this has no direction of travel, m.
pub(super) const LEAST_TRAVEL: f32 = 0.03;

/// A point is beside the rig if its direction has at most this cosine with the way.
const ABEAM: f32 = 0.2;

/// Six pose errors at each of three knots.
pub(super) const KNOT_ERRORS: usize = 18;
pub(super) type KnotMatrix = SMatrix<f64, KNOT_ERRORS, KNOT_ERRORS>;
/// Pose errors at a sweep's start, middle and end.
pub(super) type Knots = SVector<f64, KNOT_ERRORS>;

/// Each knot's share at `phase` of the parabola through all three.
pub(super) fn knot_weights(phase: f64) -> [f64; 3] {
    [2.0 * (phase - 0.5) * (phase - 1.0), 4.0 * phase * (1.0 - phase), 2.0 * phase * (phase - 0.5)]
}

pub(super) fn error_at(knots: &Knots, phase: f64) -> Vector6<f64> {
    knot_weights(phase)
        .iter()
        .enumerate()
        .map(|(knot, &weight)| knots.fixed_rows::<6>(6 * knot) * weight)
        .sum()
}

/// `world_from_body` at the edges of the slices.
#[derive(Debug, Clone)]
pub(super) struct SweepPath {
    pub poses: [Isometry3<f64>; SLICES + 1],
}

impl Default for SweepPath {
    fn default() -> Self {
        Self { poses: [Isometry3::identity(); SLICES + 1] }
    }
}

impl SweepPath {
    pub fn middle(&self) -> &Isometry3<f64> {
        &self.poses[SLICES / 2]
    }

    pub fn corrected(&self, knots: &Knots) -> Self {
        let poses = from_fn(|slice| {
            let error = error_at(knots, slice as f64 / SLICES as f64);
            perturbed(&self.poses[slice], error.fixed_rows::<3>(0).into(), error.fixed_rows::<3>(3).into())
        });
        Self { poses }
    }

    pub fn deskewer(&self, body_from_lidar: &Isometry3<f64>) -> Deskewer {
        let origin = (self.middle() * body_from_lidar).translation.vector;
        let near_from_lidar = self.poses.map(|world_from_body| {
            let mut pose = world_from_body * body_from_lidar;
            pose.translation.vector -= origin;
            pose.to_matrix().cast()
        });
        let bodies = self.poses.map(|pose| (pose.translation.vector - origin).cast());
        Deskewer { origin, near_from_lidar, bodies }
    }
}

/// Places points in the world. It works in `f32` in the *near* frame: the world's, shifted to `origin`.
#[derive(Debug, Clone)]
pub(super) struct Deskewer {
    /// The LiDAR's position in the middle of the sweep.
    pub origin: Vector3<f64>,
    near_from_lidar: [Matrix4<f32>; SLICES + 1],
    bodies: [Vector3<f32>; SLICES + 1],
}

impl Deskewer {
    /// The pose at the slice edge nearest to `phase`.
    pub fn world_from_lidar(&self, phase: f32) -> Isometry3<f64> {
        let matrix = self.near_from_lidar[(phase * SLICES as f32).round() as usize].cast::<f64>();
        let rotation = Rotation3::from_matrix_unchecked(matrix.fixed_view::<3, 3>(0, 0).into_owned());
        let rotation = UnitQuaternion::new_normalize(*UnitQuaternion::from(rotation));
        Isometry3::from_parts((self.origin + matrix.column(3).xyz()).into(), rotation)
    }

    /// How far the LiDAR moved during the sweep.
    pub fn travel(&self) -> Vector3<f64> {
        (self.near_from_lidar[SLICES].column(3) - self.near_from_lidar[0].column(3)).xyz().cast()
    }

    /// The scan's points in the world.
    pub fn place_all(&self, scan: &ThinScan) -> Vec<Vector3<f64>> {
        let mut cloud = Vec::with_capacity(scan.len());
        scan.points().for_each(|point| cloud.push(self.place(&point.position, point.phase).0));
        cloud
    }

    /// Calls `each` with every point and its place in the world, but for what the rig carries ahead or behind, which
    /// a map would show all along the way.
    pub fn place_scene(&self, scan: &ThinScan, mut each: impl FnMut(&ThinPoint, Vector3<f64>)) {
        let way = self.travel().cast::<f32>().try_normalize(LEAST_TRAVEL).unwrap_or_default();
        for point in scan.points() {
            let (place, lever) = self.place(&point.position, point.phase);
            if !point.is_steady || lever.dot(&way).abs() <= ABEAM * lever.norm() {
                each(point, place);
            }
        }
    }

    /// From now on, places points in another frame.
    pub fn transform(&mut self, other_from_world: &Isometry3<f64>) {
        let rotation = other_from_world.rotation.cast::<f32>();
        self.origin = other_from_world.transform_point(&self.origin.into()).coords;
        self.near_from_lidar = self.near_from_lidar.map(|matrix| rotation.to_homogeneous() * matrix);
        self.bodies = self.bodies.map(|body| rotation * body);
    }

    /// A point measured at `phase`: its place in the world, and its offset from the body.
    #[inline(always)]
    pub fn place(&self, point: &Vector3<f32>, phase: f32) -> (Vector3<f64>, Vector3<f32>) {
        let near @ [x, y, z, _] = self.place_near(point, phase);
        (self.world_from_near(near), Vector3::new(x, y, z) - self.bodies[slice_at(phase)])
    }

    /// A point measured at `phase`, in the near frame. The fourth number fills a SIMD register.
    #[inline(always)]
    fn place_near(&self, point: &Vector3<f32>, phase: f32) -> [f32; 4] {
        let slice = slice_at(phase);
        let (before, after) = (&self.near_from_lidar[slice].data.0, &self.near_from_lidar[slice + 1].data.0);
        let share = phase * SLICES as f32 - slice as f32;
        let mut near = [0.0; 4];
        // Rows side by side, for SIMD.
        for (row, near) in near.iter_mut().enumerate() {
            let apply = |m: &[[f32; 4]; 4]| {
                m[0][row] * point.x + m[1][row] * point.y + m[2][row] * point.z + m[3][row]
            };
            *near = apply(before) + (apply(after) - apply(before)) * share;
        }
        near
    }

    /// As `place_near`, in place, for columns of x, y and z. Neighbours mostly share a slice, and then go together.
    #[inline(always)]
    pub fn place_columns<const N: usize>(&self, columns: [&mut [f32; N]; 3], phases: &[f32; N]) {
        const LANES: usize = 8;
        let [xs, ys, zs] = columns.map(|column| column.as_chunks_mut::<LANES>().0);
        for (((x, y), z), phases) in xs.iter_mut().zip(ys).zip(zs).zip(phases.as_chunks::<LANES>().0) {
            let slice = slice_at(phases[0]);
            let shares: [f32; LANES] = from_fn(|lane| phases[lane] * SLICES as f32 - slice as f32);
            if !shares.iter().fold(true, |all, &share| all & (0.0..=1.0).contains(&share)) {
                for lane in 0..LANES {
                    let point = Vector3::new(x[lane], y[lane], z[lane]);
                    [x[lane], y[lane], z[lane], _] = self.place_near(&point, phases[lane]);
                }
                continue;
            }
            let (before, after) =
                (&self.near_from_lidar[slice].data.0, &self.near_from_lidar[slice + 1].data.0);
            let mut near = [[0.0; LANES]; 3];
            for (row, near) in near.iter_mut().enumerate() {
                for lane in 0..LANES {
                    let apply = |m: &[[f32; 4]; 4]| {
                        m[0][row] * x[lane] + m[1][row] * y[lane] + m[2][row] * z[lane] + m[3][row]
                    };
                    near[lane] = apply(before) + (apply(after) - apply(before)) * shares[lane];
                }
            }
            [*x, *y, *z] = near;
        }
    }

    #[inline(always)]
    pub fn world_from_near(&self, [x, y, z, _]: [f32; 4]) -> Vector3<f64> {
        self.origin + Vector3::new(x.into(), y.into(), z.into())
    }
}

#[inline(always)]
fn slice_at(phase: f32) -> usize {
    usize::from((phase * SLICES as f32) as u8).min(SLICES - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_placed_as_single_points_are() {
        let mut rng = fastrand::Rng::with_seed(1);
        let path = SweepPath::default().corrected(&Knots::from_fn(|_, _| 0.2 * rng.f64()));
        let deskewer = path.deskewer(&Isometry3::translation(0.1, 0.2, 0.3));
        let points: [Vector3<f32>; 1024] = from_fn(|_| Vector3::from_fn(|_, _| 40.0 * rng.f32() - 20.0));
        for phases in [from_fn(|index| index as f32 / 1023.0), from_fn(|_| rng.f32())] {
            let [mut xs, mut ys, mut zs] = [0, 1, 2].map(|axis| points.map(|point| point[axis]));
            deskewer.place_columns([&mut xs, &mut ys, &mut zs], &phases);
            for (index, point) in points.iter().enumerate() {
                let placed = deskewer.world_from_near([xs[index], ys[index], zs[index], 0.0]);
                assert!((placed - deskewer.place(point, phases[index]).0).norm() < 1e-5);
            }
        }
    }
}
