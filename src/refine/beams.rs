//! How far each beam points above where the sensor says, as the whole run shows it.
//!
//! What all beams share bends the map, so it is solved for together with the poses. What sets one beam apart
//! hardly moves the poses, so its own errors against the planes give it.

use std::sync::Arc;

use nalgebra::{Isometry3, Vector3};

/// Beams are told apart by the sine of their elevation, in steps of about a fifth of a degree.
const BANDS: usize = 512;
/// Evidence that fixes a beam no better than this counts for little, rad.
const DEVIATION: f64 = 1e-4;

fn band_of(sine: f32) -> usize {
    (((sine + 1.0) * (BANDS / 2) as f32) as usize).min(BANDS - 1)
}

/// A point in the world's frame.
pub(super) struct Return {
    pub position: Vector3<f64>,
    /// From the LiDAR.
    pub ray: Vector3<f64>,
    /// How far a radian more of its beam's tilt would move it.
    pub lift: Vector3<f64>,
    pub band: usize,
}

/// The tilt of each band of elevation, rad.
#[derive(Debug, Clone)]
pub(super) struct Tilts(pub [f64; BANDS]);

/// For each band, the gradient and the Hessian of its points' errors.
#[derive(Debug, Clone)]
pub(super) struct Evidence(pub Vec<(f64, f64)>);

impl Default for Evidence {
    fn default() -> Self {
        Self(vec![(0.0, 0.0); BANDS])
    }
}

impl Evidence {
    pub fn merge(&mut self, other: &Self) {
        self.0
            .iter_mut()
            .zip(&other.0)
            .for_each(|(ours, theirs)| *ours = (ours.0 + theirs.0, ours.1 + theirs.1));
    }
}

impl Tilts {
    pub const NONE: Self = Self([0.0; BANDS]);

    /// A `point` that a LiDAR at `pose` has measured with a beam of this `sine`.
    #[inline]
    pub fn raised(&self, pose: &Isometry3<f64>, point: Vector3<f64>, sine: f32) -> Return {
        let (ray, axis) = (point - pose.translation.vector, pose * Vector3::z());
        let height = ray.dot(&axis);
        let flat = ray - axis * height;
        let reach = flat.norm().max(1e-6);
        let lift = axis * reach - flat * (height / reach);
        Return { position: point + lift * self.0[band_of(sine)], ray, lift, band: band_of(sine) }
    }

    /// `None` if no beam is tilted.
    pub fn for_clouds(&self) -> Option<Arc<[f32]>> {
        self.0.iter().any(|&tilt| tilt != 0.0).then(|| self.0.iter().map(|&tilt| tilt as f32).collect())
    }

    /// Adds `shared` to every tilt, and to each how its own `evidence` differs from that of all.
    pub fn step(&mut self, shared: f64, evidence: Option<&Evidence>) {
        self.0.iter_mut().for_each(|tilt| *tilt += shared);
        let bands = evidence.map_or(&[][..], |evidence| &evidence.0);
        let all = bands.iter().fold((0.0, f64::MIN_POSITIVE), |sum, band| (sum.0 + band.0, sum.1 + band.1));
        for (tilt, (gradient, hessian)) in self.0.iter_mut().zip(bands) {
            *tilt -= (gradient - hessian * all.0 / all.1) / (hessian + DEVIATION.powi(-2));
        }
    }
}
