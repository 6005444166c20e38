//! The rig in words.

use super::{ImuParts, Rig};
use crate::conditioning::{AccelUnit, GyroUnit, PointTiming, PointUnit, ScanStamp};
use crate::warning::{WarningCode, Warnings};

impl Rig {
    /// What is used, and the settings that override it, as labels and texts.
    #[cfg(feature = "bag")]
    pub fn describe(&self) -> Vec<(String, String)> {
        let mut lines = self.found.notes.input.clone();
        lines.push(("Point times", self.describe_timing()));
        let imu_topic = &self.found.notes.imu_topic;
        let imu = match self.hypothesis.imu_parts {
            ImuParts::Both => imu_topic.clone(),
            ImuParts::Gyro => format!("only the gyro of {imu_topic}"),
            ImuParts::None if self.found.imu.is_some() => format!("left out: {imu_topic}"),
            ImuParts::None => "none, so the odometry is LiDAR-only (override: imu_topic)".into(),
        };
        lines.push(("IMU", imu));
        if self.uses_imu() {
            lines.push(("IMU units", self.describe_imu_units()));
            lines.push(("LiDAR in IMU", self.describe_mounting()));
        }
        if self.uses_imu() && self.hypothesis.imu_time_offset != 0.0 {
            let offset = self.hypothesis.imu_time_offset;
            lines.push((
                "IMU clock",
                format!("{offset:+.4} s is added to its stamps (override: imu_time_offset)"),
            ));
        }
        if self.given.start != 0.0 {
            lines.push(("Start", format!("the first {} s are left out (start)", self.given.start)));
        }
        if let Some(duration) = self.given.duration {
            lines.push(("Duration", format!("only {duration} s are used (duration)")));
        }
        if let Some(path) = &self.given.outofcore.map_path {
            lines.push(("Map", format!("goes into {} (outofcore.map_path)", path.display())));
        }
        lines.into_iter().map(|(label, text)| (label.to_owned(), text)).collect()
    }

    /// What is wrong with the source as a whole, and what was done about it.
    pub fn warnings(&self) -> Warnings {
        let mut warnings = self.found.notes.warnings.clone();
        self.warn_of_points(&mut warnings);
        self.warn_of_imu(&mut warnings);
        warnings.merge(&self.test_warnings);
        warnings
    }

    fn warn_of_points(&self, warnings: &mut Warnings) {
        let text = format!("point times: {}", self.describe_timing());
        if self.found.timing != PointTiming::Measured {
            warnings.note(WarningCode::NoPointTime, &text);
        } else if self.hypothesis.timing != PointTiming::Measured && self.given.scan_stamp == ScanStamp::Auto
        {
            warnings.note(WarningCode::BadPointTime, &text);
        }
        if self.hypothesis.point_unit != PointUnit::M {
            let name =
                if self.hypothesis.point_unit == PointUnit::Cm { "centimetres" } else { "millimetres" };
            warnings.note(
                WarningCode::PointUnits,
                &format!("points are in {name}, and were converted (point_unit)"),
            );
        }
        if self.guesses_point_unit() && self.hypothesis.imu_parts != ImuParts::Both {
            let text = "the points' unit is a guess from their ranges, with no accelerometer to confirm it. Set point_unit";
            warnings.doubt(WarningCode::PointUnits, text);
        }
    }

    fn warn_of_imu(&self, warnings: &mut Warnings) {
        if self.found.imu.is_none() && self.given.uses_imu() {
            warnings
                .note(WarningCode::ImuMissing, "there is no IMU with values, so the odometry is LiDAR-only");
        }
        if self.uses_imu() && self.found.accel_unit == AccelUnit::G && !self.found.notes.sends_g {
            warnings
                .note(WarningCode::ImuUnits, "accelerations are in g, and were converted (imu_accel_unit)");
        }
        if self.uses_imu() && self.hypothesis.gyro_unit == GyroUnit::Deg {
            warnings
                .note(WarningCode::ImuUnits, "turn rates are in deg/s, and were converted (imu_gyro_unit)");
        }
    }

    fn describe_timing(&self) -> String {
        let field = &self.found.notes.time_field;
        let used = match (self.found.timing, self.hypothesis.timing) {
            (_, PointTiming::Measured) => return field.clone(),
            (PointTiming::Measured, _) => {
                "the clouds are deskewed already, so those times are not used".to_owned()
            }
            (_, PointTiming::FromAzimuth { stamp }) => {
                let place = format!("{stamp:?}").to_lowercase();
                format!("derived from {}, with the header at the {place}", self.found.notes.time_order)
            }
            _ => "each scan is taken as instantaneous".to_owned(),
        };
        format!("{field}; {used} (override: scan_stamp)")
    }

    #[cfg(feature = "bag")]
    fn describe_imu_units(&self) -> String {
        let accel = if self.found.accel_unit == AccelUnit::G { "g" } else { "m/s²" };
        let gravity = if self.found.notes.lacks_gravity { " without gravity" } else { "" };
        let gyro = if self.hypothesis.gyro_unit == GyroUnit::Deg { "deg/s" } else { "rad/s" };
        format!("{accel}{gravity} and {gyro} (override: imu_accel_unit, imu_gyro_unit)")
    }

    #[cfg(feature = "bag")]
    fn describe_mounting(&self) -> String {
        let source = match self.mounting_source() {
            "identity" => {
                let [lidar, imu] = &self.found.notes.frames;
                return format!("unknown, as no TF relates '{lidar}' and '{imu}' (override: lidar_in_imu)");
            }
            topic @ ("tf" | "tf_static") => format!("/{topic}"),
            "calibration_file" => "the calibration file".into(),
            "calibration" => "the motion".into(),
            "settings" => "the settings".into(),
            maker => format!("the figures of the maker, {maker}"),
        };
        // The sum turns -0 into 0.
        let rounded = |value: f64| (value * 1e4).round() / 1e4 + 0.0;
        let translation = self.hypothesis.lidar_in_imu.translation.map(rounded);
        let rotation = self.hypothesis.lidar_in_imu.rotation.map(rounded);
        format!("translation {translation:?}, rotation {rotation:?}, from {source} (override: lidar_in_imu)")
    }
}
