//! The KITTI odometry benchmark's figures.

use nalgebra::Isometry3;
use serde::Serialize;

/// Segments of each of these lengths, m, begin at every tenth pose.
const LENGTHS: [f64; 8] = [100.0, 200.0, 300.0, 400.0, 500.0, 600.0, 700.0, 800.0];
const POSES_BETWEEN_STARTS: usize = 10;

/// The mean error at the end of a segment of 100 to 800 m, for its length.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Drift {
    /// The drift of the position.
    pub translation_percent: f64,
    /// The drift of the orientation.
    pub rotation_deg_per_100m: f64,
    /// How many segments the means rest on.
    pub segments: usize,
}

impl Drift {
    /// `None` if the reference's path is too short for a segment.
    pub(super) fn of(estimate: &[Isometry3<f64>], reference: &[Isometry3<f64>]) -> Option<Self> {
        let mut travelled = vec![0.0];
        for (index, [from, to]) in reference.array_windows().enumerate() {
            travelled.push(travelled[index] + (to.translation.vector - from.translation.vector).norm());
        }
        let (mut metres, mut degrees, mut segments) = (0.0, 0.0, 0);
        for first in (0..reference.len()).step_by(POSES_BETWEEN_STARTS) {
            for length in LENGTHS {
                let last = travelled.partition_point(|&way| way <= travelled[first] + length);
                if last == reference.len() {
                    break;
                }
                let error = estimate[first]
                    .inv_mul(&estimate[last])
                    .inv_mul(&reference[first].inv_mul(&reference[last]));
                metres += error.translation.vector.norm() / length;
                degrees += error.rotation.angle().to_degrees() / length;
                segments += 1;
            }
        }
        let per_100_m = |sum: f64| 100.0 * sum / segments as f64;
        (segments > 0).then(|| Self {
            translation_percent: per_100_m(metres),
            rotation_deg_per_100m: per_100_m(degrees),
            segments,
        })
    }
}
