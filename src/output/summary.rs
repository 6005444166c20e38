//! What `summary.json` holds.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::earth::{Georeference, name_in_wkt};
use crate::eval::Evaluation;
use crate::occupancy::Change;
use crate::refine::Misclosure;
use crate::site::{LocalisationSummary, Visit};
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
    /// For each of them, how far its ends were apart.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub loop_misclosures: Vec<Misclosure>,
    /// By how much a refined run without gravity was turned, to make its walls upright.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub levelled_deg: Option<f64>,
    /// Why such a run was left as it lay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_levelled: Option<String>,
    /// How it went in the site, if there was one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub localisation: Option<LocalisationSummary>,
    /// What a site of several visits was made from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site: Option<SiteSummary>,
    /// Where the poses' frame lies on the Earth, by GNSS or by the site.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub georeference: Option<Georeference>,
    /// The topic or the table whose fixes placed the run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gnss_source: Option<String>,
    /// The topic of the wheels that fitted the track best.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wheel_source: Option<String>,
    /// The coordinate system of the poses, as WKT, if they are in a survey that names one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub coordinate_system: Option<String>,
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
    /// In a site, the RMS error against the reference as the two lie, with no alignment.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unaligned_error_m: Option<f64>,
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
        if registered > 0 || self.site.is_none() {
            text += &line(if self.interrupted { "Interrupted" } else { "Done" }, &extent);
        }
        if self.kept_aside_in.is_some() {
            text += &line("Kept", &format!("the earlier results in {}", out.display()));
        }
        if let Some(loops) = self.loops {
            text += &line("Loops", &format!("{loops} closed"));
        }
        self.statements().iter().for_each(|(label, statement)| text += &line(label, statement));
        text += &line("Error bound", &format!("{:.3} m", self.error_bound_m));
        if let Some(evaluation) = &self.evaluation {
            let aligned = evaluation.ate.rmse;
            let error = match self.unaligned_error_m {
                Some(error) => {
                    format!("{error:.3} m RMS against the reference as it lies; {aligned:.3} m once aligned")
                }
                None => format!("{aligned:.3} m RMS against the reference"),
            };
            text += &line("Error", &error);
        }
        if let Some(problem) = &self.evaluation_problem {
            text += &format!("warning: the reference could not be used: {problem}\n");
        }
        let report = self.kept_aside_in.as_deref().unwrap_or(out).join(super::folder::REPORT);
        text += &line("Report", &report.display().to_string());
        let separator = if self.verdict_reason.is_empty() { "" } else { ": " };
        text + &line("Verdict", &format!("{}{separator}{}", self.verdict, self.verdict_reason))
    }

    /// What the terminal and the report say of the site and of GNSS, as labels and texts.
    pub(super) fn statements(&self) -> Vec<(&'static str, String)> {
        let mut lines = Vec::new();
        lines.extend(
            self.levelled_deg.map(|angle| ("Levelled", format!("by {angle:.2}°, from its walls and floors"))),
        );
        lines.extend(self.not_levelled.clone().map(|reason| ("Not levelled", reason)));
        if let Some(LocalisationSummary { found_after_s, held_share, matched_share, residual_m }) =
            self.localisation
        {
            let found = |seconds: f64| {
                let [held, matched] = [held_share, matched_share].map(|share| 100.0 * share);
                format!(
                    "after {seconds:.1} s; the site holds {held:.0}% of the scans, and {matched:.0}% of their points, to {residual_m:.3} m"
                )
            };
            lines.push(("Localised", found_after_s.map_or("never".into(), found)));
        }
        if let Some(SiteSummary { visits, appeared_voxels, gone_voxels }) = &self.site {
            for Visit { name, apart_m, .. } in visits {
                let apart =
                    apart_m.map_or(String::new(), |apart| format!(", {apart:.3} m from those before it"));
                lines.push(("Visit", format!("{}{apart}", name.replace(char::is_control, "\u{fffd}"))));
            }
            lines.push(("Changed", format!("{appeared_voxels} voxels appeared, and {gone_voxels} went")));
        }
        if let Some(it) = &self.georeference {
            let place = format!("{:.7}, {:.7}, {:.2} m", it.latitude, it.longitude, it.height);
            let heading = format!("{:.2}° ± {:.2}°", it.heading_deg, it.heading_deviation_deg);
            lines.push((
                "Georeference",
                format!("{place}, ± {:.2} m; x points to {heading}", it.position_deviation_m),
            ));
            lines.push(("Heights", it.height_datum.words().into()));
            let source = self.gnss_source.as_ref().map_or(String::new(), |name| format!(" of {name}"));
            let source = source.split(':').next().unwrap_or_default();
            let ([across, up], used, rejected) = (it.residual_m, it.fixes_used, it.fixes_rejected);
            lines.push((
                "Fixes",
                format!(
                    "{used}{source} used, {across:.3} m across and {up:.3} m up from the track; {rejected} rejected"
                ),
            ));
        }
        if let Some(name) = self.coordinate_system.as_deref().map(name_in_wkt) {
            lines.push(("Coordinates", name.replace(char::is_control, "\u{fffd}")));
        }
        lines.extend(self.wheel_source.clone().map(|source| ("Wheels used", source)));
        if let Some(thickness) = self.surface_thickness_m {
            lines.push(("Surfaces", format!("{thickness:.3} m thick")));
        }
        lines
    }
}

/// A site of several visits.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SiteSummary {
    /// In the order in which they were joined.
    pub visits: Vec<Visit>,
    /// Voxels that a later visit found occupied, and an earlier one had seen through.
    pub appeared_voxels: u64,
    /// Voxels of an earlier visit that a later one saw through. They were removed.
    pub gone_voxels: u64,
}

impl SiteSummary {
    pub(crate) fn new(visits: &[Visit], change: &Change) -> Self {
        Self { visits: visits.into(), appeared_voxels: change.appeared.count, gone_voxels: change.gone.count }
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
