//! Fits the clock offset and the mounting's rotation to the turns that both sensors saw.
//!
//! A rigid body turns by the same rotation vector in both frames, apart from the mounting:
//! `gyro(t - offset) - bias = imu_from_lidar · lidar(t)`. For any one offset, the rotation has a closed
//! form, so a search over offsets needs no first guess at it. Gauss-Newton then refines all together.

use nalgebra::{Matrix3, SMatrix, SVector, UnitQuaternion, Vector3};

use super::evidence::Evidence;
use super::gyro::Gyro;
use super::track::Track;
use crate::geometry::{ImuMeasurement, SteadyTime, best_rotation};

/// A turn is measured over this many scans: enough to rise above the poses' noise.
const SCANS_PER_TURN: usize = 3;
const FEWEST_TURNS: usize = 12;
/// The search tries offsets this far apart, s.
const SEARCH_STEP: f64 = 0.01;
/// No LiDAR pose is better than this, rad.
const LEAST_ERROR: f64 = 1e-4;

/// The LiDAR's turn between two instants, as a rotation vector in its own frame.
struct Turn {
    from: SteadyTime,
    to: SteadyTime,
    lidar: Vector3<f64>,
}

pub(super) struct Turns(Vec<Turn>);

/// The best closed-form fit at one offset.
#[derive(Debug, Clone, Copy)]
pub(super) struct Match {
    pub offset: f64,
    pub imu_from_lidar: UnitQuaternion<f64>,
    /// The gyro's turns over the LiDAR's: 1, or 57 for degrees.
    pub scale: f64,
    /// The share of the turns' variance that is left unexplained, from 0 to 1.
    pub unexplained: f64,
    /// How many turns the IMU covers.
    turns: usize,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct TurnFit {
    pub offset: f64,
    pub offset_deviation: f64,
    pub imu_from_lidar: UnitQuaternion<f64>,
    /// Along the IMU's axes, rad².
    pub rotation_covariance: Matrix3<f64>,
    pub gyro_bias: Vector3<f64>,
    /// RMS of what the fit leaves of a turn, rad.
    pub error: f64,
}

impl TurnFit {
    /// With the rotation of `prior` about each axis that the turns do not reveal. On a level floor the fit's own
    /// yaw is noise, and the accelerations would take it for a lever arm.
    pub(super) fn completed_by(&self, prior: UnitQuaternion<f64>) -> Self {
        let rotation = Evidence::of_rotation(prior, self.imu_from_lidar, &self.rotation_covariance);
        Self { imu_from_lidar: rotation.value, ..*self }
    }
}

impl Turns {
    pub fn of(track: &Track) -> Self {
        let turn = |[(from, before), (to, after)]: [(SteadyTime, nalgebra::Isometry3<f64>); 2]| Turn {
            from,
            to,
            lidar: (before.rotation.inverse() * after.rotation).scaled_axis(),
        };
        Self(track.runs(SCANS_PER_TURN).map(turn).collect())
    }

    /// RMS deviation of the turns from their mean, rad. A steady turn looks like bias, and reveals nothing.
    pub fn spread(&self) -> f64 {
        let count = self.0.len().max(1) as f64;
        let mean = self.0.iter().map(|turn| turn.lidar).sum::<Vector3<f64>>() / count;
        (self.0.iter().map(|turn| (turn.lidar - mean).norm_squared()).sum::<f64>() / count).sqrt()
    }

    /// The best match among the offsets within `reach` seconds of `centre`.
    pub fn search(&self, imu: &[ImuMeasurement], centre: f64, reach: f64) -> Option<Match> {
        let (gyro, steps) = (Gyro::new(imu, Vector3::zeros()), (reach / SEARCH_STEP) as i32);
        let offsets = (-steps..=steps).map(|step| centre + f64::from(step) * SEARCH_STEP);
        let matches: Vec<Match> = offsets.filter_map(|offset| self.match_at(&gyro, offset)).collect();
        // A short overlap can match by chance.
        let longest = matches.iter().map(|found| found.turns).max()?;
        matches
            .into_iter()
            .filter(|found| 2 * found.turns >= longest)
            .min_by(|a, b| a.unexplained.total_cmp(&b.unexplained))
    }

    /// Removing the means removes the gyro's bias.
    fn match_at(&self, gyro: &Gyro, offset: f64) -> Option<Match> {
        let pair =
            |turn: &Turn| Some((gyro.turn(turn.from.plus(-offset), turn.to.plus(-offset))?.1, turn.lidar));
        let (mut gyros, mut lidars): (Vec<_>, Vec<_>) = self.0.iter().filter_map(pair).unzip();
        if gyros.len() < FEWEST_TURNS {
            return None;
        }
        let [gyro_variance, lidar_variance] = [&mut gyros, &mut lidars].map(|turns| {
            let mean = turns.iter().sum::<Vector3<f64>>() / turns.len() as f64;
            turns.iter_mut().for_each(|turn| *turn -= mean);
            turns.iter().map(Vector3::norm_squared).sum::<f64>().max(1e-30)
        });
        let products: Matrix3<f64> =
            gyros.iter().zip(&lidars).map(|(gyro, lidar)| gyro * lidar.transpose()).sum();
        let rotation = best_rotation(&products)?;
        let agreement = rotation.matrix().dot(&products);
        Some(Match {
            offset,
            imu_from_lidar: rotation.into(),
            scale: (gyro_variance / lidar_variance).sqrt(),
            turns: gyros.len(),
            unexplained: 1.0 - agreement * agreement / (gyro_variance * lidar_variance),
        })
    }

    /// Refines an offset and a rotation that are nearly right. `None` if the IMU covers too few turns.
    pub fn refine(
        &self,
        imu: &[ImuMeasurement],
        offset: f64,
        imu_from_lidar: UnitQuaternion<f64>,
        steps: usize,
    ) -> Option<TurnFit> {
        let mut fit = TurnFit {
            offset,
            offset_deviation: f64::INFINITY,
            imu_from_lidar,
            rotation_covariance: Matrix3::zeros(),
            gyro_bias: Vector3::zeros(),
            error: f64::INFINITY,
        };
        for _ in 0..steps {
            fit = self.improve(imu, &fit)?;
        }
        Some(fit)
    }

    /// One robust Gauss-Newton step in (rotation, bias, offset).
    fn improve(&self, imu: &[ImuMeasurement], fit: &TurnFit) -> Option<TurnFit> {
        /// The step of the numerical derivative by the offset, s.
        const OFFSET_STEP: f64 = 0.005;
        let gyro = Gyro::new(imu, fit.gyro_bias);
        let linearise = |turn: &Turn| {
            let at = |offset: f64| {
                Some(gyro.turn(turn.from.plus(-offset), turn.to.plus(-offset))?.0.scaled_axis())
            };
            let lidar = fit.imu_from_lidar * turn.lidar;
            let mut jacobian = SMatrix::<f64, 3, 7>::zeros();
            jacobian.fixed_columns_mut::<3>(0).copy_from(&lidar.cross_matrix());
            jacobian.fixed_columns_mut::<3>(3).fill_diagonal(-turn.to.since(turn.from));
            jacobian.set_column(
                6,
                &((at(fit.offset + OFFSET_STEP)? - at(fit.offset - OFFSET_STEP)?) / (2.0 * OFFSET_STEP)),
            );
            Some((jacobian, at(fit.offset)? - lidar))
        };
        let rows: Vec<_> = self.0.iter().filter_map(linearise).collect();
        if rows.len() < FEWEST_TURNS {
            return None;
        }
        let weight =
            |error: &Vector3<f64>| 1.0 / (1.0 + error.norm_squared() / (4.0 * fit.error * fit.error));
        // A faint prior keeps what the motion does not reveal where it is.
        let mut hessian = SMatrix::<f64, 7, 7>::from_diagonal_element(LEAST_ERROR * LEAST_ERROR);
        let mut gradient = SVector::<f64, 7>::zeros();
        for (jacobian, error) in &rows {
            hessian += jacobian.transpose() * jacobian * weight(error);
            gradient += jacobian.transpose() * error * weight(error);
        }
        let inverse = hessian.cholesky()?.inverse();
        let step = -inverse * gradient;
        let squares: f64 = rows
            .iter()
            .map(|(jacobian, error)| weight(error) * (error + jacobian * step).norm_squared())
            .sum();
        let error =
            (squares / rows.iter().map(|(_, error)| weight(error)).sum::<f64>()).sqrt().max(LEAST_ERROR);
        // Turns overlap, so each axis of each is only a part of an independent measurement.
        let covariance = inverse * (error * error / 3.0 * SCANS_PER_TURN as f64);
        Some(TurnFit {
            offset: fit.offset + step[6],
            offset_deviation: covariance[(6, 6)].sqrt(),
            imu_from_lidar: UnitQuaternion::from_scaled_axis(step.fixed_rows::<3>(0)) * fit.imu_from_lidar,
            rotation_covariance: covariance.fixed_view::<3, 3>(0, 0).into(),
            gyro_bias: fit.gyro_bias + step.fixed_rows::<3>(3),
            error,
        })
    }
}
