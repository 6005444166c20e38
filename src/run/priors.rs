//! Reads the file that `prior_poses` names.

use super::error::RunError;
use crate::eval::{EvalError, Trajectory};
use crate::geometry::{Pose, Timestamp};
use crate::input::Recording;
use crate::settings::Settings;

/// The file's poses, oldest first. One without times, as KITTI's are, has a pose for each scan.
pub(super) fn read(settings: &Settings, recording: &Recording) -> Result<Vec<(Timestamp, Pose)>, RunError> {
    let Some(path) = settings.prior_file() else { return Ok(Vec::new()) };
    let trajectory = Trajectory::read(path)?;
    let times = match trajectory.times() {
        Some(times) => times.to_vec(),
        None => recording.scans().map(|scan| Ok(scan?.stamp())).collect::<Result<_, RunError>>()?,
    };
    let poses = trajectory.poses();
    // A logger that was stopped may have written its last scan, but not that scan's pose.
    if !(poses.len()..=poses.len() + 1).contains(&times.len()) {
        let problem = format!("it has no times, and {} poses for {} scans", poses.len(), times.len());
        return Err(EvalError::Unreadable { path: path.into(), problem }.into());
    }
    Ok(times.into_iter().zip(poses.iter().copied()).collect())
}
