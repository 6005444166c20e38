//! The error of a trajectory against a reference, defined as `evo_ape -a` and `evo_rpe` define it.
//!
//! ```no_run
//! use tilio::eval::{EvalOptions, Trajectory, evaluate};
//!
//! let (estimate, truth) = (Trajectory::read("out/trajectory.tum")?, Trajectory::read("truth.tum")?);
//! println!("ATE {:.3} m", evaluate(&estimate, &truth, &EvalOptions::default())?.ate.rmse);
//! # Ok::<(), tilio::eval::EvalError>(())
//! ```

mod columns;
mod drift;
mod read;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

pub use drift::Drift;
use nalgebra::{Isometry3, Matrix3, UnitQuaternion, Vector3};
use serde::Serialize;

use crate::geometry::{Pose, Timestamp, best_rotation};

/// Fewer positions do not fix a rigid alignment.
const MIN_PAIRS: usize = 3;
/// Seconds. A longer gap is a hole in the reference, and is not interpolated across.
const MAX_INTERPOLATED_GAP: f64 = 0.25;

/// Why a trajectory cannot be read or compared.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages show what the fields mean")]
pub enum EvalError {
    /// The file is missing, or is neither TUM nor KITTI.
    #[error("cannot read the trajectory {}: {problem}", path.display())]
    Unreadable { path: PathBuf, problem: String },
    /// Too few poses could be paired.
    #[error("cannot pair the trajectories: {0}")]
    Unpaired(String),
}

/// A sequence of poses.
#[derive(Debug, Clone, Default)]
pub struct Trajectory {
    /// Rising, and one for each pose. KITTI files have none.
    times: Option<Vec<Timestamp>>,
    poses: Vec<Pose>,
    /// The trajectory's file has only positions.
    lacks_rotations: bool,
    columns: Option<String>,
}

impl PartialEq for Trajectory {
    fn eq(&self, other: &Self) -> bool {
        self.times == other.times && self.poses == other.poses
    }
}

impl Trajectory {
    /// A trajectory of stamped poses, in any order.
    pub fn new(mut stamped: Vec<(Timestamp, Pose)>) -> Self {
        stamped.sort_by_key(|&(time, _)| time);
        let (times, poses) = stamped.into_iter().unzip();
        Self { times: Some(times), poses, ..Self::default() }
    }

    /// A trajectory that pairs with another pose by pose, as a KITTI file does.
    pub fn without_times(poses: Vec<Pose>) -> Self {
        Self { poses, ..Self::default() }
    }

    /// The poses, oldest first.
    pub fn poses(&self) -> &[Pose] {
        &self.poses
    }

    /// The poses' positions.
    pub fn positions(&self) -> Vec<[f64; 3]> {
        self.poses.iter().map(|pose| pose.translation).collect()
    }

    /// The time of each pose; `None` for a KITTI file.
    pub fn times(&self) -> Option<&[Timestamp]> {
        self.times.as_deref()
    }

    /// Which column was taken for what, if its file has a header.
    pub fn columns(&self) -> Option<&str> {
        self.columns.as_deref()
    }

    /// A copy with a pose added at each of `wanted` that lies in a short gap. `None` if there are no times.
    fn interpolated(&self, wanted: &[Timestamp]) -> Option<Self> {
        let times = self.times()?;
        let at = |&time: &Timestamp| {
            let after = times.partition_point(|&t| t < time);
            let before = after.checked_sub(1)?;
            let gap = times.get(after)?.since(times[before]);
            let (from, to) = (self.poses[before].isometry(), self.poses[after].isometry());
            let pose = from.try_lerp_slerp(&to, time.since(times[before]) / gap, f64::EPSILON)?;
            (gap <= MAX_INTERPOLATED_GAP).then(|| (time, Pose::from_isometry(&pose)))
        };
        let own = times.iter().copied().zip(self.poses.iter().copied());
        Some(Self::new(own.chain(wanted.iter().filter_map(at)).collect()))
    }
}

/// How poses are paired.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct EvalOptions {
    /// Each pose of the shorter trajectory pairs with the other's nearest, if that is within this many seconds.
    pub max_time_difference: f64,
    /// The relative error is taken over steps of this many metres; `None` takes it from pose to pose.
    pub delta: Option<f64>,
    /// First interpolate the reference at the estimate's times, across gaps of up to 0.25 s. `evo` does not.
    pub interpolate: bool,
    /// Align the trajectories rigidly. Without that, they must be in one frame.
    pub align: bool,
}

impl Default for EvalOptions {
    fn default() -> Self {
        Self { max_time_difference: 0.01, delta: None, interpolate: false, align: true }
    }
}

/// The errors of one trajectory.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Evaluation {
    /// How many poses were paired.
    pub pairs: usize,
    /// The reference's path through those poses, m.
    pub path_length_m: f64,
    /// Position error after rigid alignment, m.
    pub ate: Statistics,
    /// Orientation error after that alignment, degrees. If either file has only positions, it is NaN, and there are
    /// no relative errors.
    pub ate_rotation_deg: Statistics,
    /// The step of the relative error, m; `None` if it is from pose to pose.
    pub rpe_delta_m: Option<f64>,
    /// Position error of one step, m; `None` if the path is shorter than a step.
    pub rpe: Option<Statistics>,
    /// Orientation error of one step, degrees.
    pub rpe_rotation_deg: Option<Statistics>,
    /// How many steps those two rest on.
    pub rpe_segments: usize,
    /// The KITTI benchmark's figures, from 100 m of path on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drift: Option<Drift>,
    /// The rigid alignment.
    #[serde(skip)]
    pub reference_from_estimate: Pose,
    /// For each pair, the estimate's index and the error of its position, m.
    #[serde(skip)]
    pub(crate) errors: Vec<(usize, f64)>,
}

/// The usual figures of a list of errors.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Statistics {
    /// The root mean square.
    pub rmse: f64,
    /// The mean.
    pub mean: f64,
    /// The median.
    pub median: f64,
    /// The standard deviation of the list itself.
    pub std: f64,
    /// The least.
    pub min: f64,
    /// The greatest.
    pub max: f64,
}

impl Statistics {
    const UNKNOWN: Self = Self {
        rmse: f64::NAN,
        mean: f64::NAN,
        median: f64::NAN,
        std: f64::NAN,
        min: f64::NAN,
        max: f64::NAN,
    };

    fn of(mut errors: Vec<f64>) -> Option<Self> {
        errors.sort_by(f64::total_cmp);
        let (&min, &max, count) = (errors.first()?, errors.last()?, errors.len());
        let mean = errors.iter().sum::<f64>() / count as f64;
        let spread =
            |centre: f64| (errors.iter().map(|e| (e - centre).powi(2)).sum::<f64>() / count as f64).sqrt();
        let median = (errors[(count - 1) / 2] + errors[count / 2]) / 2.0;
        Some(Self { rmse: spread(0.0), mean, median, std: spread(mean), min, max })
    }
}

/// Pairs the poses by time (by line, if either has no times), aligns them rigidly, and measures the errors.
pub fn evaluate(
    estimate: &Trajectory,
    reference: &Trajectory,
    options: &EvalOptions,
) -> Result<Evaluation, EvalError> {
    let has_rotations = !estimate.lacks_rotations && !reference.lacks_rotations;
    let denser = if options.interpolate {
        estimate.times().and_then(|times| reference.interpolated(times))
    } else {
        None
    };
    let reference = denser.as_ref().unwrap_or(reference);
    let pairs = pair(estimate, reference, options.max_time_difference)?;
    let ours = Vec::from_iter(pairs.iter().map(|&(index, _)| estimate.poses[index].isometry()));
    let theirs = Vec::from_iter(pairs.iter().map(|&(_, index)| reference.poses[index].isometry()));
    let alignment = if options.align { align(&ours, &theirs) } else { Isometry3::identity() };
    let absolute = ours.iter().zip(&theirs).map(|(our, their)| their.inv_mul(&(alignment * our)));
    let (Some(ate), Some(ate_rotation_deg), Some(_)) = (
        Statistics::of(absolute.clone().map(distance).collect()),
        Statistics::of(absolute.clone().map(degrees).collect()),
        ours.get(MIN_PAIRS - 1),
    ) else {
        return Err(EvalError::Unpaired(format!(
            "{MIN_PAIRS} poses are needed, and there are {}",
            ours.len()
        )));
    };
    let marks = if has_rotations { step_marks(&ours, options.delta) } else { vec![0] };
    let relative = marks
        .array_windows()
        .map(|&[i, j]| theirs[i].inv_mul(&theirs[j]).inv_mul(&ours[i].inv_mul(&ours[j])));
    Ok(Evaluation {
        pairs: ours.len(),
        path_length_m: theirs.array_windows().map(|[from, to]| distance(from.inv_mul(to))).sum(),
        ate,
        ate_rotation_deg: if has_rotations { ate_rotation_deg } else { Statistics::UNKNOWN },
        rpe_delta_m: options.delta,
        rpe: Statistics::of(relative.clone().map(distance).collect()),
        rpe_rotation_deg: Statistics::of(relative.map(degrees).collect()),
        rpe_segments: marks.len() - 1,
        drift: Drift::of(&ours, &theirs).filter(|_| has_rotations),
        errors: pairs.iter().map(|pair| pair.0).zip(absolute.map(distance)).collect(),
        reference_from_estimate: Pose::from_isometry(&alignment),
    })
}

fn distance(error: Isometry3<f64>) -> f64 {
    error.translation.vector.norm()
}

fn degrees(error: Isometry3<f64>) -> f64 {
    error.rotation.angle().to_degrees()
}

/// Indices into the estimate and the reference.
fn pair(
    estimate: &Trajectory,
    reference: &Trajectory,
    max_gap: f64,
) -> Result<Vec<(usize, usize)>, EvalError> {
    let (Some(ours), Some(theirs)) = (estimate.times(), reference.times()) else {
        let (ours, theirs) = (estimate.poses.len(), reference.poses.len());
        return (ours == theirs).then(|| (0..ours).map(|i| (i, i)).collect()).ok_or_else(|| {
            EvalError::Unpaired(format!(
                "KITTI poses have no times and pair by line, but the estimate has {ours} and the reference {theirs}"
            ))
        });
    };
    let pairs: Vec<_> = if ours.len() <= theirs.len() {
        (0..ours.len()).filter_map(|i| Some((i, partner(ours, i, theirs, max_gap)?))).collect()
    } else {
        (0..theirs.len()).filter_map(|j| Some((partner(theirs, j, ours, max_gap)?, j))).collect()
    };
    match (ours, theirs) {
        ([our_first, .., our_last], [their_first, .., their_last])
            if pairs.len() < MIN_PAIRS.min(ours.len()).min(theirs.len()) =>
        {
            let [a, b, c, d] = [our_first, our_last, their_first, their_last].map(|time| time.seconds());
            Err(EvalError::Unpaired(format!(
                "only {} poses lie within {max_gap} s of each other. The estimate runs from {a:.3} to {b:.3}, and the \
                 reference from {c:.3} to {d:.3}. They must be on one clock; if they are, try `tilio eval --interpolate`",
                pairs.len()
            )))
        }
        _ => Ok(pairs),
    }
}

/// The one of `others` that is nearest to `own[index]`. A time that both have several times, as after a clock has
/// stepped back, pairs in order.
fn partner(own: &[Timestamp], index: usize, others: &[Timestamp], max_gap: f64) -> Option<usize> {
    let time = own[index];
    let after = others.partition_point(|&other| other < time);
    let repeats = index - own.partition_point(|&earlier| earlier < time);
    if others.get(after + repeats) == Some(&time) {
        return Some(after + repeats);
    }
    let gap = |&other: &usize| others[other].since(time).abs();
    let nearest = (after.saturating_sub(1)..others.len()).take(2).min_by(|a, b| gap(a).total_cmp(&gap(b)))?;
    (gap(&nearest) <= max_gap).then_some(nearest)
}

/// The rigid transform that takes `ours` nearest to `theirs` in the least-squares sense (Umeyama, without scale).
fn align(ours: &[Isometry3<f64>], theirs: &[Isometry3<f64>]) -> Isometry3<f64> {
    let centre = |poses: &[Isometry3<f64>]| {
        poses.iter().map(|pose| pose.translation.vector).sum::<Vector3<f64>>() / poses.len() as f64
    };
    let (our_centre, their_centre) = (centre(ours), centre(theirs));
    let covariance: Matrix3<f64> = (ours.iter().zip(theirs))
        .map(|(our, their)| {
            (their.translation.vector - their_centre) * (our.translation.vector - our_centre).transpose()
        })
        .sum();
    let rotation = UnitQuaternion::from(best_rotation(&covariance).unwrap_or_default());
    Isometry3::from_parts((their_centre - rotation * our_centre).into(), rotation)
}

/// The poses at which steps of the relative error begin and end.
fn step_marks(poses: &[Isometry3<f64>], delta: Option<f64>) -> Vec<usize> {
    let (mut marks, mut travelled) = (vec![0], 0.0);
    for (i, [from, to]) in poses.array_windows().enumerate() {
        travelled += distance(from.inv_mul(to));
        if delta.is_none_or(|delta| travelled >= delta) {
            marks.push(i + 1);
            travelled = 0.0;
        }
    }
    marks
}
