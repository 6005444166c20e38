//! Finds the IMU's negated axes, by trying each set of signs against the track.

use nalgebra::UnitQuaternion;

use super::accelerations::{Accelerations, Residuals};
use super::evidence::Evidence;
use super::track::Track;
use super::turns::{TurnFit, Turns};
use super::{Finding, fit, is_gross};
use crate::conditioning::ImuSigns;
use crate::geometry::{ImuMeasurement, Pose};
use crate::warning::{WarningCode, Warnings};

const AS_IT_IS: [f64; 3] = [1.0; 3];
const NEGATED: [f64; 3] = [-1.0; 3];
/// The likeliest first.
const SIGNS: [[f64; 3]; 8] = [
    AS_IT_IS,
    NEGATED,
    [1.0, 1.0, -1.0],
    [1.0, -1.0, 1.0],
    [-1.0, 1.0, 1.0],
    [-1.0, -1.0, 1.0],
    [1.0, -1.0, -1.0],
    [-1.0, 1.0, -1.0],
];
/// An explanation is refuted if it costs this many times the best one, and ties with that under this many.
const REFUTED: f64 = 3.0;
const TIED: f64 = 1.3;
/// A repair explains the data if that costs this many times as much without one of the two sensors.
const EXPLAINED: f64 = 2.0;
/// A track that traffic drags can feign these scales.
const DRAGGED: std::ops::Range<f64> = 0.6..1.65;
/// No track shows velocities better than this, (m/s)².
const LEAST_COST: f64 = 1e-4;

impl Residuals {
    fn ratio(&self, signs: [f64; 3]) -> f64 {
        let cost = |signs| self.cost(1.0, signs) + LEAST_COST;
        cost(signs) / SIGNS.into_iter().map(cost).fold(f64::MAX, f64::min)
    }

    /// Other signs must also beat no accelerometer at all. A track that slides is explained by none.
    pub fn refutes_signs(&self) -> bool {
        self.ratio(AS_IT_IS) > REFUTED && self.ratio([0.0; 3]) > EXPLAINED
    }

    pub fn missing_scale(&self) -> Option<f64> {
        let cost = |scale: f64| self.cost(scale, AS_IT_IS) + LEAST_COST;
        // From a twelfth to twelve times, in steps of 4%.
        let scales = (-64..=64).map(|step| 1.04_f64.powi(step)).map(|scale| (scale, cost(scale)));
        let (best, least) = scales.min_by(|a, b| a.1.total_cmp(&b.1))?;
        // Shrinking a track shrinks its noise too. So it must also beat no track at all, and gain more than that.
        let unshrunk = least / best.min(1.0).powi(2);
        let is_clear = EXPLAINED * least < cost(0.0) && EXPLAINED * unshrunk < cost(1.0);
        (is_clear && !DRAGGED.contains(&best)).then_some(best)
    }

    /// The accelerometer's signs, and whether no others fit as well.
    fn signs(&self) -> ([f64; 3], bool) {
        let mut fitting = SIGNS.into_iter().filter(|&signs| self.ratio(signs) < TIED);
        match fitting.next() {
            Some(signs) if self.refutes_signs() => (signs, fitting.next().is_none()),
            _ => (AS_IT_IS, true),
        }
    }
}

fn residuals(track: &Track, imu: &[ImuMeasurement], turns: &TurnFit) -> Option<Residuals> {
    Accelerations::of(track, imu, turns)?.residuals()
}

/// The factor that the track's lengths lack, if the accelerometer clearly shows one.
pub(crate) fn missing_scale(
    track: &Track,
    imu: &[ImuMeasurement],
    finding: &Finding,
    lidar_in_imu: Pose,
) -> Option<f64> {
    let Finding::Fitted(turns) = finding else { return None };
    residuals(track, imu, &turns.completed_by(lidar_in_imu.isometry().rotation))?.missing_scale()
}

/// The signs that make the IMU agree with the track, with `warnings` that explain them.
/// `finding` is what the turns show without any, and `mounting` is what is believed of the rig.
pub(crate) fn find_signs(
    track: &Track,
    imu: &[ImuMeasurement],
    (finding, offsets): (&Finding, &[f64]),
    mounting: Option<Pose>,
    warnings: &mut Warnings,
) -> ImuSigns {
    let (turns, prior) = (Turns::of(track), mounting.map(|pose| pose.isometry().rotation));
    let with_gyro = |gyro| Vec::from_iter(imu.iter().map(|&it| ImuSigns { gyro, accel: AS_IT_IS }.apply(it)));
    let agrees = |fit: &TurnFit, prior: UnitQuaternion<f64>| {
        !is_gross(fit.error, turns.spread())
            && !Evidence::of_rotation(prior, fit.imu_from_lidar, &fit.rotation_covariance).contradicts
    };
    // No rotation undoes an odd number of negated axes, but negating all three makes the number even.
    let (mut gyro, found) = match *finding {
        Finding::Fitted(fit) => (AS_IT_IS, Some(fit)),
        Finding::Nothing => (AS_IT_IS, prior.and_then(|prior| turns.refine(imu, offsets[0], prior, 1))),
        _ => match fit(track, &with_gyro(NEGATED), offsets) {
            Finding::Fitted(fit) => (NEGATED, Some(fit)),
            _ => return ImuSigns::default(),
        },
    };
    let Some(mut found) = found else { return ImuSigns::default() };
    if let Some(prior) = prior.filter(|&prior| gyro == NEGATED || !agrees(&found, prior)) {
        // Where a turned mounting would explain the gyro too, the accelerometer must bear out the one that is given.
        let is_borne_out = |samples: &[ImuMeasurement], fit: &TurnFit| {
            let turned = residuals(track, imu, &found);
            turned.is_some_and(|it| it.refutes_signs())
                && residuals(track, samples, fit).is_some_and(|it| it.ratio(AS_IT_IS) < TIED)
        };
        let explains = |signs| {
            let samples = with_gyro(signs);
            let fit = turns.refine(&samples, found.offset, prior, 4).filter(|fit| agrees(fit, prior))?;
            (gyro == NEGATED || is_borne_out(&samples, &fit)).then_some((signs, fit))
        };
        (gyro, found) = SIGNS[1..].iter().copied().find_map(explains).unwrap_or((gyro, found));
    }
    let completed = found.completed_by(prior.unwrap_or_default());
    let (accel, is_sure) =
        residuals(track, &with_gyro(gyro), &completed).map_or((AS_IT_IS, true), |it| it.signs());

    for (sensor, signs) in
        [("gyro", gyro), ("accelerometer", accel)].into_iter().filter(|it| it.1 != AS_IT_IS)
    {
        let axes = Vec::from_iter((0..3).filter(|&axis| signs[axis] < 0.0).map(|axis| ["x", "y", "z"][axis]));
        let text = format!(
            "the {sensor} agrees with the scans only with its {} negated, so that was done",
            axes.join(", ")
        );
        warnings.note(WarningCode::ImuFaulty, &text);
    }
    if !is_sure {
        let text = "the motion does not show which of the accelerometer's axes are negated, so the world may be upside down";
        warnings.doubt(WarningCode::ImuFaulty, text);
    }
    // A mirror image turns as a turned rig does, and accelerates the other way. Only a known mounting tells them apart.
    if accel == NEGATED && !prior.is_some_and(|prior| agrees(&found, prior)) {
        let text = "the clouds may be mirrored (left-handed), and the trajectory with them. A negated accelerometer \
                    on another mounting fits as well. Compare a cloud with the real scene";
        warnings.doubt(WarningCode::Extrinsic, text);
    }
    ImuSigns { accel, gyro }
}
