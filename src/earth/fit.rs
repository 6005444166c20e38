//! Fits a track to fixes: `plane_from_world · world_from_lidar(t - delay) · antenna` should be the fix stamped `t`.

use nalgebra::{Isometry3, Matrix3, Point3, SMatrix, SVector, UnitQuaternion, Vector3};

use super::track::Track;
use crate::geometry::{best_rotation, quantile};

/// A receiver's error wanders over about this many seconds, so the fixes within it count as one.
pub(crate) const WANDER: f64 = 30.0;
/// A step between two fixes is long enough to show the motion, and too short for drift and wander, s.
const SHORTEST_STEP: f64 = 1.0;
const LONGEST_STEP: f64 = 3.0;
/// Before any fix: how far the world's z may be from up, with gravity and without, rad; how far an antenna that nothing
/// places may be from the LiDAR, m; and how late a stamp may be, s.
const TILT_WITH_GRAVITY: f64 = 0.01;
const TILT_WITHOUT_GRAVITY: f64 = 0.3;
const ANTENNA: f64 = 1.0;
const DELAY: f64 = 0.5;
/// A LiDAR's ranges may be off by this share, which no error bound can know.
const MOST_SCALE_ERROR: f64 = 0.01;
/// A delay is believed if it exceeds this many of its deviations, and this many seconds.
const LEAST_DELAY_DEVIATIONS: f64 = 4.0;
const LEAST_DELAY_SECONDS: f64 = 0.005;
/// No receiver is better, m.
const LEAST_DEVIATION: f64 = 0.01;
/// A fix's error is at least this many times its white noise, whatever the receiver claims.
const WANDER_PER_NOISE: f64 = 3.0;
/// A residual of this many deviations gets half the weight (Cauchy's loss).
const KERNEL: f64 = 3.0;
const ROUNDS: usize = 12;

/// The unknowns: a turn, a shift, the antenna and the delay.
type Unknowns = SVector<f64, 10>;
type Jacobian = SMatrix<f64, 3, 10>;
type Hessian = SMatrix<f64, 10, 10>;

/// A fix, in a plane that touches the Earth.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sample {
    /// Seconds from the track's start.
    pub time: f64,
    pub position: Vector3<f64>,
    /// Across and up, m. The second is infinite without a height.
    pub deviation: [f64; 2],
}

impl Sample {
    /// 1 for each axis that the fix has, and otherwise 0.
    pub fn axes(&self) -> Vector3<f64> {
        Vector3::new(1.0, 1.0, self.deviation[1].is_finite().into())
    }
}

/// A fix that is used, in the track's frame.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Target {
    /// The nearest scan's number.
    pub scan: usize,
    /// Seconds from the first scan.
    pub time: f64,
    /// Where the track has the antenna, and where the fix has it.
    pub tracked: Vector3<f64>,
    pub measured: Vector3<f64>,
    /// The deviation of the fix's slowly wandering error, across and up, m. The second is infinite without a height.
    pub deviation: [f64; 2],
}

/// How well the fixes place a track, in metres.
pub(super) struct Quality {
    /// The RMS distance of the track from its centre.
    pub spread: f64,
    /// The distance of a typical fix from the track, across.
    pub deviation: f64,
    pub position_deviation: f64,
    /// RMS, across and up.
    pub residual: [f64; 2],
}

pub(super) struct Model {
    pub plane_from_world: Isometry3<f64>,
    pub antenna: Vector3<f64>,
    pub delay: f64,
}

impl Model {
    /// All but the shift, from the steps between fixes. A stretch of false fixes spoils only the steps at its ends.
    pub fn from_steps(track: &Track, samples: &[Sample], antenna: Option<[f64; 3]>) -> Self {
        let later = |sample: &Sample| samples.partition_point(|it| it.time < sample.time + SHORTEST_STEP);
        let pairs = samples.iter().filter_map(|it| Some((it, samples.get(later(it))?)));
        let mut pairs = Vec::from_iter(pairs.filter(|(a, b)| b.time - a.time < LONGEST_STEP));
        if pairs.is_empty() {
            pairs.extend(samples.iter().zip(&samples[1..]));
        }
        let mut model = Self {
            plane_from_world: Isometry3::identity(),
            antenna: antenna.unwrap_or_default().into(),
            delay: 0.0,
        };
        model.plane_from_world.rotation = model.first_rotation(track, &pairs);
        // Steps that overlap are not independent.
        let share = (track.duration() / SHORTEST_STEP / pairs.len() as f64).min(1.0);
        let antenna_deviation = if antenna.is_some() { 0.0 } else { ANTENNA };
        for delay_deviation in [DELAY, 0.0] {
            let mut delay_variance = 0.0;
            for _ in 0..ROUNDS {
                let rows = Vec::from_iter(pairs.iter().map(|(a, b)| {
                    let (from, to) = (model.linearised(track, a), model.linearised(track, b));
                    let mut jacobian = to.1 - from.1;
                    // A track that slides as it speeds up would pass for a delay.
                    if !(model.waypoint(track, a).is_sure && model.waypoint(track, b).is_sure) {
                        jacobian.fixed_columns_mut::<4>(6).fill(0.0);
                    }
                    (to.0 - from.0, jacobian, a.axes().inf(&b.axes()))
                }));
                let scale = typical(rows.iter().map(|row| row.0)).add_scalar(LEAST_DEVIATION / 2.0);
                let rows = rows.into_iter().map(|(residual, jacobian, axes)| {
                    (residual, jacobian, axes.component_div(&scale), share)
                });
                delay_variance = model.step(track, rows, [0.0, antenna_deviation, delay_deviation]);
            }
            if model.delay.abs() > LEAST_DELAY_SECONDS.max(LEAST_DELAY_DEVIATIONS * delay_variance.sqrt()) {
                break;
            }
            model.delay = 0.0;
        }
        model
    }

    /// Finds the turn and the shift, and raises each sample's deviations to what the data shows. `noise` is white.
    pub fn place(&mut self, track: &Track, samples: &mut [Sample], noise: [f64; 2]) -> Option<Quality> {
        let residuals = self.residuals(track, samples);
        let median = |axis: usize| quantile(residuals.iter().map(|it| it[axis]), 0.5);
        self.plane_from_world.translation.vector -= Vector3::new(median(0)?, median(1)?, median(2)?);
        for sample in samples.iter_mut() {
            sample.deviation = [0, 1]
                .map(|way| sample.deviation[way].max(WANDER_PER_NOISE * noise[way]).max(LEAST_DEVIATION));
        }
        let seconds = samples.last()?.time - samples.first()?.time;
        let independent = (1.0 + seconds / WANDER).min(samples.len() as f64);
        // The track's shape gives the tilt far better than so few measurements would say, since the track errs slowly too.
        let share = (seconds / samples.len() as f64).min(1.0);
        let has_height = samples.iter().any(|sample| sample.deviation[1].is_finite());
        for _ in 0..ROUNDS {
            let scale = typical(self.residuals(track, samples).into_iter());
            let rows = Vec::from_iter(samples.iter().map(|sample| {
                let (residual, jacobian) = self.linearised(track, sample);
                let [across, up] = if has_height { sample.deviation } else { [sample.deviation[0], 1e3] };
                (residual, jacobian, Vector3::new(across, across, up).sup(&scale).map(f64::recip), share)
            }));
            self.step(track, rows.into_iter(), [1e4, 0.0, 0.0]);
        }
        let residuals = self.residuals(track, samples);
        let mean_square = |axis: usize| {
            let squares =
                samples.iter().zip(&residuals).map(|(sample, it)| (it[axis] * sample.axes()[axis]).powi(2));
            squares.sum::<f64>() / samples.len() as f64
        };
        let residual = [(mean_square(0) + mean_square(1)).sqrt(), mean_square(2).sqrt()];
        let positions = Vec::from_iter(
            samples.iter().map(|it| (self.plane_from_world * self.antenna_at(track, it)).xy().coords),
        );
        let centre = positions.iter().sum::<nalgebra::Vector2<f64>>() / positions.len() as f64;
        let spread = (positions.iter().map(|it| (it - centre).norm_squared()).sum::<f64>()
            / positions.len() as f64)
            .sqrt();
        // What the track's own error cannot explain is the receiver's. A wrong scale is the LiDAR's.
        let outwards: f64 =
            positions.iter().zip(&residuals).map(|(position, it)| (position - centre).dot(&it.xy())).sum();
        let stretch = (outwards / positions.len() as f64 / spread).abs().min(MOST_SCALE_ERROR * spread);
        let bound = quantile(samples.iter().map(|it| self.waypoint(track, it).error_bound), 0.9)?;
        let explained = [(KERNEL * bound).hypot(stretch), KERNEL * bound];
        let unexplained = [0, 1].map(|way| (residual[way].powi(2) - explained[way].powi(2)).max(0.0).sqrt());
        for sample in samples.iter_mut() {
            sample.deviation = [0, 1].map(|way| sample.deviation[way].max(unexplained[way]));
        }
        let deviation = quantile(samples.iter().map(|it| it.deviation[0]), 0.5)?;
        Some(Quality {
            spread,
            deviation,
            position_deviation: deviation.max(residual[0]).max(unexplained[1]) / independent.sqrt(),
            residual,
        })
    }

    /// The track's antenna less each fix.
    pub fn residuals(&self, track: &Track, samples: &[Sample]) -> Vec<Vector3<f64>> {
        samples
            .iter()
            .map(|it| (self.plane_from_world * self.antenna_at(track, it)).coords - it.position)
            .collect()
    }

    pub fn waypoint(&self, track: &Track, sample: &Sample) -> super::track::Waypoint {
        track.at(sample.time - self.delay, &self.antenna).0
    }

    /// In the world's frame.
    pub fn antenna_at(&self, track: &Track, sample: &Sample) -> Point3<f64> {
        self.waypoint(track, sample).world_from_lidar * Point3::from(self.antenna)
    }

    pub fn targets(&self, track: &Track, samples: &[Sample]) -> Vec<Target> {
        let residuals = self.residuals(track, samples);
        let target = |(sample, residual): (&Sample, &Vector3<f64>)| {
            let (waypoint, tracked) = (self.waypoint(track, sample), self.antenna_at(track, sample).coords);
            let residual = residual.component_mul(&sample.axes());
            Target {
                scan: waypoint.scan,
                time: sample.time,
                tracked,
                measured: tracked - self.plane_from_world.inverse_transform_vector(&residual),
                deviation: sample.deviation,
            }
        };
        samples.iter().zip(&residuals).map(target).collect()
    }

    /// Kabsch's method on the steps' directions, with up as one more pair.
    fn first_rotation(&self, track: &Track, pairs: &[(&Sample, &Sample)]) -> UnitQuaternion<f64> {
        let mut products = Matrix3::zeros();
        for (a, b) in pairs {
            let (measured, tracked) =
                (b.position - a.position, self.antenna_at(track, b) - self.antenna_at(track, a));
            products += measured.cap_magnitude(tracked.norm()) * tracked.transpose();
        }
        products.m33 += products.norm() * if track.is_level { 100.0 } else { 0.001 };
        best_rotation(&products).map_or(UnitQuaternion::identity(), Into::into)
    }

    fn linearised(&self, track: &Track, sample: &Sample) -> (Vector3<f64>, Jacobian) {
        let (waypoint, velocity) = track.at(sample.time - self.delay, &self.antenna);
        let plane_from_lidar = self.plane_from_world * waypoint.world_from_lidar;
        let position = (plane_from_lidar * Point3::from(self.antenna)).coords;
        let mut jacobian = Jacobian::zeros();
        jacobian.fixed_columns_mut::<3>(0).copy_from(&-position.cross_matrix());
        jacobian.fixed_columns_mut::<3>(3).fill_with_identity();
        jacobian.fixed_columns_mut::<3>(6).copy_from(plane_from_lidar.rotation.to_rotation_matrix().matrix());
        jacobian.set_column(9, &-(self.plane_from_world * velocity));
        (position - sample.position, jacobian)
    }

    /// One step of Gauss-Newton. Each row has a residual, its Jacobian, the inverses of its deviations, and how much of a
    /// measurement it is. `free` has the prior deviations of the shift, the antenna and the delay: 0 holds one as it is.
    /// Gives the delay's variance.
    fn step(
        &mut self,
        track: &Track,
        rows: impl Iterator<Item = (Vector3<f64>, Jacobian, Vector3<f64>, f64)>,
        free: [f64; 3],
    ) -> f64 {
        let tilt = if track.is_level { TILT_WITH_GRAVITY } else { TILT_WITHOUT_GRAVITY };
        let [shift, antenna, delay] = free;
        let deviations =
            Unknowns::from([tilt, tilt, 10.0, shift, shift, shift, antenna, antenna, antenna, delay]);
        let mut hessian = Hessian::from_diagonal(&deviations.map(|it| it.max(1e-9).powi(-2)));
        // An upside-down LiDAR is as level as an upright one.
        let up = self.plane_from_world * Vector3::z();
        let mut off_prior = Unknowns::zeros();
        off_prior.fixed_rows_mut::<3>(0).copy_from(&(Vector3::z() * up.z.signum()).cross(&up));
        off_prior.fixed_rows_mut::<3>(6).copy_from(&(self.antenna * f64::from(antenna > 0.0)));
        off_prior[9] = self.delay * f64::from(delay > 0.0);
        let mut gradient = hessian * off_prior;
        for (residual, jacobian, scale, share) in rows {
            let (residual, jacobian) =
                (residual.component_mul(&scale), Matrix3::from_diagonal(&scale) * jacobian);
            let weight = share / (1.0 + residual.norm_squared() / (3.0 * KERNEL * KERNEL));
            hessian += jacobian.transpose() * jacobian * weight;
            gradient += jacobian.transpose() * residual * weight;
        }
        let Some(solver) = hessian.cholesky() else { return f64::INFINITY };
        let step = -solver.solve(&gradient);
        self.plane_from_world =
            Isometry3::new(step.fixed_rows::<3>(3).into(), step.xyz()) * self.plane_from_world;
        if antenna > 0.0 {
            self.antenna += step.fixed_rows::<3>(6);
        }
        if delay > 0.0 {
            self.delay += step[9];
        }
        solver.inverse()[(9, 9)]
    }
}

/// The deviation along each axis that the median size of `errors` stands for. East and north share theirs.
pub(super) fn typical(errors: impl Iterator<Item = Vector3<f64>>) -> Vector3<f64> {
    let (across, up): (Vec<f64>, Vec<f64>) = errors.map(|error| (error.xy().norm(), error.z.abs())).unzip();
    let [across, up] =
        [(across, 1.177), (up, 0.674)].map(|(sizes, median)| quantile(sizes, 0.5).unwrap_or(0.0) / median);
    Vector3::new(across, across, up)
}
