//! Chooses between what was fitted, what the bag says and what the user set, and explains the choice.

use nalgebra::{Matrix3, UnitQuaternion, Vector3};

use super::accelerations::Accelerations;
use super::evidence::{Evidence, OFFSET};
use super::track::Track;
use super::turns::{TurnFit, Turns};
use super::{Calibration, Finding, LEAST_SPREAD};
use crate::geometry::{ImuMeasurement, Pose};
use crate::settings::Settings;
use crate::warning::WarningCode::{ClockOffset, Extrinsic, ImuFaulty, ImuMissing};
use crate::warning::Warnings;

const ADVICE: &str = "Turning the rig back and forth about two axes for ten seconds would reveal it";

/// What is known besides the settings.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Prior {
    /// From TF or the maker.
    pub lidar_in_imu: Option<Pose>,
    /// A rough offset for unrelated clocks, s. A stream that is merely late gives one too.
    pub clock_guess: f64,
}

impl Prior {
    /// Where to search, the likeliest first.
    pub fn offsets(&self, settings: &Settings) -> Vec<f64> {
        settings.imu_time_offset.into_iter().chain([0.0, self.clock_guess]).collect()
    }
}

pub(crate) fn decide(
    settings: &Settings,
    prior: &Prior,
    track: &Track,
    imu: &[ImuMeasurement],
    finding: &Finding,
) -> Calibration {
    let mut calibration = Calibration {
        lidar_in_imu: settings.lidar_in_imu.or(prior.lidar_in_imu.unwrap_or_default()),
        imu_time_offset: settings.imu_time_offset.unwrap_or(0.0),
        imu_is_usable: true,
        warnings: Warnings::default(),
    };
    match finding {
        Finding::Fitted(fit) => {
            calibration.choose_offset(settings, fit);
            let completed = fit.completed_by(calibration.lidar_in_imu.isometry().rotation);
            let lever = Accelerations::of(track, imu, &completed).and_then(|it| it.lever());
            calibration.choose_mounting(settings, prior, fit, lever);
        }
        Finding::Scaled(scale) => calibration.give_up(&format!("the gyro shows {scale:.3} times the LiDAR's turns. Check its unit")),
        Finding::Irreconcilable if Turns::of(track).spread() < LEAST_SPREAD => {
            calibration.give_up("the gyro turns and the scans do not");
            let text = "the gyro turns and the scans do not. Clouds that are already in a fixed frame would do that, \
                        and so would a LiDAR on a gimbal, or an IMU on another body";
            calibration.warnings.doubt(Extrinsic, text);
        }
        Finding::Irreconcilable => calibration.give_up(
            "no clock offset and no mounting make the gyro agree with the LiDAR's turns. A gyro axis that is stuck or left-handed, a \
             clock that drifts or is over 20 s off, a joint between the sensors, or scans that match badly would each do that",
        ),
        Finding::Nothing => calibration.keep_prior(settings, prior, track, imu),
    }
    calibration
}

impl Calibration {
    fn give_up(&mut self, why: &str) {
        self.imu_is_usable = false;
        self.warnings.note(ImuMissing, &format!("the odometry is LiDAR-only, since {why}"));
        self.warnings.note(Extrinsic, "no mounting fits the data");
        self.warnings.note(ImuFaulty, "the gyro contradicts the scans, and was left out");
    }

    fn keep_prior(&mut self, settings: &Settings, prior: &Prior, track: &Track, imu: &[ImuMeasurement]) {
        let overlap = |(from, to)| imu.iter().any(|sample| (from..=to).contains(&sample.time));
        if settings.imu_time_offset.is_none()
            && !imu.is_empty()
            && track.span().is_some_and(|span| !overlap(span))
        {
            self.imu_time_offset = prior.clock_guess;
            let guess = format!("{:.3} s is only a guess from when the messages arrived", prior.clock_guess);
            self.warnings.doubt(
                ClockOffset,
                &format!("the two clocks are unrelated, and imu_time_offset {guess}. {ADVICE}"),
            );
        }
        if prior.lidar_in_imu.is_none() && settings.lidar_in_imu.rotation.is_none() {
            let text = "the mounting is unknown and the motion shows none of its axes, so the sensors' axes are taken as parallel";
            self.warnings.note(Extrinsic, &format!("{text}. {ADVICE}"));
        }
    }

    fn choose_offset(&mut self, settings: &Settings, fit: &TurnFit) {
        if !OFFSET.contradicts(fit.offset - self.imu_time_offset, fit.offset_deviation) {
            return;
        }
        // Rounded, so that the last digits do not depend on where the search began.
        let found = (fit.offset * 1e4).round() / 1e4;
        let precision = format!("{found:.4} s, give or take {:.1} ms", 2e3 * fit.offset_deviation);
        let text = match settings.imu_time_offset {
            Some(given) => {
                format!("imu_time_offset is set to {given} s and was kept, but the data fits {precision}")
            }
            None => format!("the IMU's clock differs from the LiDAR's, so imu_time_offset is {precision}"),
        };
        self.warnings.note(ClockOffset, &text);
        self.imu_time_offset = settings.imu_time_offset.unwrap_or(found);
    }

    fn choose_mounting(
        &mut self,
        settings: &Settings,
        prior: &Prior,
        fit: &TurnFit,
        lever: Option<(Vector3<f64>, Matrix3<f64>)>,
    ) {
        let (given, old, unknown) =
            (settings.lidar_in_imu, self.lidar_in_imu.isometry(), prior.lidar_in_imu.is_none());
        let rotation = Evidence::of_rotation(old.rotation, fit.imu_from_lidar, &fit.rotation_covariance);
        let (lever, covariance) = lever.unwrap_or((old.translation.vector, Matrix3::identity()));
        // If the IMU's axes are not as the bag says, its lever arm along them is not either.
        let carried = if rotation.contradicts && given.translation.is_none() {
            rotation.value / old.rotation
        } else {
            UnitQuaternion::identity()
        };
        let lever = Evidence::of_lever(carried * old.translation.vector, lever, &covariance);

        let Pose { translation: old_translation, rotation: old_rotation } = self.lidar_in_imu;
        let rotation_is_open = rotation.contradicts || (unknown && given.rotation.is_none());
        if rotation_is_open {
            let found = rounded(rotation.value.coords.into(), 1e6);
            let fit = format!("{found:?}, give or take {:.1}°", 2.0 * rotation.deviation.to_degrees());
            self.explain("rotation", &old_rotation, &fit, given.rotation.is_some(), &rotation.unseen);
            self.lidar_in_imu.rotation = given.rotation.unwrap_or(found);
        }
        let lever_is_open = unknown || (rotation_is_open && given.rotation.is_none());
        if lever.contradicts || (lever_is_open && given.translation.is_none()) {
            let found = rounded(lever.value.into(), 1e4);
            let fit = format!("{found:?}, give or take {:.3} m", 2.0 * lever.deviation);
            self.explain("translation", &old_translation, &fit, given.translation.is_some(), &lever.unseen);
            self.lidar_in_imu.translation = given.translation.unwrap_or(found);
        }
    }

    fn explain(&mut self, part: &str, old: &[f64], fit: &str, is_given: bool, unseen: &[Vector3<f64>]) {
        let mut text = match (is_given, unseen.len()) {
            (true, _) => {
                format!("lidar_in_imu.{part} is set to {old:.4?} and was kept, but the data fits {fit}")
            }
            (false, 3) => format!("lidar_in_imu.{part} is unconfirmed"),
            (false, _) => format!("lidar_in_imu.{part} was {old:.4?}, and from the data is now {fit}"),
        };
        if !unseen.is_empty() {
            let mut names: Vec<&str> = unseen.iter().map(|axis| ["x", "y", "z"][axis.iamax()]).collect();
            names.sort_unstable();
            names.dedup();
            let names = if unseen.len() == 3 { "x, y, z".to_owned() } else { names.join(", ") };
            text +=
                &format!(". The motion does not show it on the IMU's {names}, where it was left. {ADVICE}");
        }
        self.warnings.note(Extrinsic, &text);
    }
}

fn rounded<const N: usize>(values: [f64; N], steps_per_unit: f64) -> [f64; N] {
    // The sum turns -0 into 0.
    values.map(|value| (value * steps_per_unit).round() / steps_per_unit + 0.0)
}
