//! Runs a tilio binary on a rig's bag, and holds the result against the truth.

use std::path::Path;
use std::process::Command;

use tilio::eval::Trajectory;

use crate::rig::Rig;

/// A track is held if it has poses for this share of the scans, and its error is under this share of its length or
/// under these metres.
const LEAST_POSES: f64 = 0.9;
const MOST_ERROR_SHARE: f64 = 0.01;
const ALLOWED_ERROR: f64 = 0.3;

#[derive(Debug, Clone)]
pub struct Attempt {
    /// RMS position error after rigid alignment, m.
    pub error: f64,
    pub error_bound: f64,
    pub is_held: bool,
    /// As the run gave it, or `failed`.
    pub verdict: String,
}

impl Attempt {
    pub fn of(binary: &Path, rig: &Rig, bag: &Path) -> std::io::Result<Self> {
        let folder = tempfile::tempdir()?;
        let settings = rig.settings.iter().flat_map(|setting| ["--set", setting]);
        Command::new(binary)
            .arg("run")
            .arg(bag)
            .arg("-o")
            .arg(folder.path())
            .arg("--no-occupancy")
            .args(settings)
            .output()?;
        let failed =
            Self { error: f64::INFINITY, error_bound: 0.0, is_held: false, verdict: "failed".into() };
        Ok(Self::read(folder.path(), rig).unwrap_or(failed))
    }

    fn read(out: &Path, rig: &Rig) -> Option<Self> {
        let summary: serde_json::Value =
            serde_json::from_slice(&std::fs::read(out.join("summary.json")).ok()?).ok()?;
        let trajectory = Trajectory::read(out.join("trajectory.tum")).ok()?;
        let times = trajectory.times().filter(|times| times.len() >= 3)?;
        let error = rig.sim.errors(times.iter().copied().zip(trajectory.poses().iter().copied())).ate.rmse;
        let path = Vec::from_iter(
            times.iter().map(|&time| nalgebra::Vector3::from(rig.sim.world_from_lidar(time).translation)),
        );
        let length: f64 = path.array_windows().map(|[a, b]| (b - a).norm()).sum();
        let has_poses = times.len() as f64 >= LEAST_POSES * rig.seconds * rig.sim.lidar.rate;
        Some(Self {
            error,
            error_bound: summary["error_bound_m"].as_f64()?,
            is_held: has_poses && error <= ALLOWED_ERROR.max(MOST_ERROR_SHARE * length),
            verdict: summary["verdict"].as_str()?.into(),
        })
    }

    pub fn is_lost_in_silence(&self) -> bool {
        !self.is_held && self.verdict == "good"
    }
}
