//! What `summary.json` holds.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::eval::Evaluation;
use crate::warning::{Verdict, Warning, WarningCode};

/// The outcome of a run. `summary.json` is this, field for field.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// Whether the trajectory can be used.
    pub verdict: Verdict,
    /// When and why it is not good; empty if it is.
    pub verdict_reason: String,
    /// The run's own estimate, from above, of its ATE, slow drift included.
    pub error_bound_m: f64,
    /// What became of the scans.
    pub scans: ScanCounts,
    /// How many loops were closed, in a refined run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loops: Option<usize>,
    /// How many scans were skipped for each reason.
    pub skip_reasons: BTreeMap<String, usize>,
    /// The mounting that was used.
    pub lidar_in_imu: Mounting,
    /// Seconds added to IMU stamps to put them on the LiDAR's clock.
    pub imu_time_offset_s: f64,
    /// One for each kind of trouble.
    pub warnings: Vec<Warning>,
    /// The run was stopped before the bag's end.
    pub interrupted: bool,
    /// Where the files of an interrupted run are, if earlier results have been left in their place.
    #[serde(skip)]
    pub kept_aside_in: Option<PathBuf>,
    /// Sensor time from the first pose to the last.
    pub duration_s: f64,
    /// The length of the trajectory.
    pub path_length_m: f64,
    /// How thick the registered surfaces are, if `output.consistency` is set. Thinner is more consistent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub surface_thickness_m: Option<f64>,
    /// The error against the reference, if one was given and could be paired.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evaluation: Option<Evaluation>,
    /// Why the reference could not be paired.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evaluation_problem: Option<String>,
}

impl Summary {
    /// The lines that end a run into `out`. `seconds` is how long it took, unless it was live.
    pub fn describe(&self, out: &Path, seconds: Option<f64>) -> String {
        let line = |label: &str, text: &str| format!("{label:14}{text}\n");
        // Those about settings are known before the run, and are told then.
        let warnings = self.warnings.iter().filter(|warning| warning.code != WarningCode::Settings);
        let mut text = String::from_iter(warnings.map(|warning| format!("warning: {warning}\n")));
        let ScanCounts { registered, lidar_only, skipped, .. } = self.scans;
        let mut extent =
            format!("{registered} scans registered ({lidar_only} LiDAR-only), {skipped} skipped; ");
        extent += &format!("{:.1} m in {:.1} s", self.path_length_m, self.duration_s);
        if let Some(seconds) = seconds {
            extent += &format!(", at {:.0} times real time", self.duration_s / seconds);
        }
        text += &line(if self.interrupted { "Interrupted" } else { "Done" }, &extent);
        if self.kept_aside_in.is_some() {
            text += &line("Kept", &format!("the earlier results in {}", out.display()));
        }
        if let Some(loops) = self.loops {
            text += &line("Loops", &format!("{loops} closed"));
        }
        text += &line("Error bound", &format!("{:.3} m", self.error_bound_m));
        if let Some(evaluation) = &self.evaluation {
            text += &line("Error", &format!("{:.3} m RMS against the reference", evaluation.ate.rmse));
        }
        if let Some(problem) = &self.evaluation_problem {
            text += &format!("warning: the reference could not be used: {problem}\n");
        }
        let report = self.kept_aside_in.as_deref().unwrap_or(out).join(super::folder::REPORT);
        text += &line("Report", &report.display().to_string());
        let separator = if self.verdict_reason.is_empty() { "" } else { ": " };
        text + &line("Verdict", &format!("{}{separator}{}", self.verdict, self.verdict_reason))
    }
}

/// What became of the scans. Each one that was read is registered or skipped.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ScanCounts {
    /// Read from the bag.
    pub read: usize,
    /// Given a pose.
    pub registered: usize,
    /// Given a pose without the IMU.
    pub lidar_only: usize,
    /// Given no pose.
    pub skipped: usize,
    /// Added to the local map.
    pub keyframes: usize,
    /// Added to the occupancy map.
    pub mapped: usize,
}

/// The LiDAR's pose in the IMU's frame, and where it came from.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Mounting {
    /// Metres.
    pub translation: [f64; 3],
    /// A quaternion: x, y, z, w.
    pub rotation: [f64; 4],
    /// Such as `tf_static` or `settings`.
    pub source: String,
}

impl Default for Mounting {
    fn default() -> Self {
        Self { translation: [0.0; 3], rotation: [0.0, 0.0, 0.0, 1.0], source: "identity".into() }
    }
}
