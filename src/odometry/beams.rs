//! Learns how far each beam points above or below where the sensor says.
//!
//! Errors of a hundredth of a degree are usual. They bend level ground into a cone that travels with
//! the sensor, and the map then curls by a little more with every metre. The map averages many beams,
//! so each beam's mean error against it shows that beam's own tilt.

use nalgebra::Vector3;

use super::thin_scan::ThinScan;

/// Beams are told apart by the sine of their elevation, in steps of about a fifth of a degree.
const BANDS: usize = 512;
/// The share of the error seen in one keyframe that is corrected.
const BEAM_RATE: f32 = 0.5;
/// Evidence that fixes a tilt no better than this counts for little, rad.
const TILT_DEVIATION: f32 = 5e-4;
/// A larger tilt is taken to be something else, rad.
const MAX_TILT: f32 = 5e-3;

#[derive(Debug, Clone, Copy, Default)]
struct Band {
    /// Added to the elevation, rad.
    tilt: f32,
    /// The gradient and the Hessian of the errors that were seen since the last step.
    gradient: f32,
    hessian: f32,
}

#[derive(Debug, Clone)]
pub(super) struct BeamTilts(Vec<Band>);

/// The point's band, and its range.
fn band_of(point: &Vector3<f32>) -> (usize, f32) {
    let range = point.norm();
    ((((point.z / range + 1.0) * (BANDS / 2) as f32) as usize).min(BANDS - 1), range)
}

impl BeamTilts {
    pub fn new() -> Self {
        Self(vec![Band::default(); BANDS])
    }

    pub fn corrected(&self, scan: &ThinScan) -> ThinScan {
        let mut scan = scan.clone();
        for point in scan.sectors.iter_mut().flatten() {
            let (band, range) = band_of(&point.position);
            point.position.z += self.0[band].tilt * range;
        }
        scan
    }

    /// `point`, as measured, lay `error` metres off a surface whose normal has this `slope` along the LiDAR's z.
    pub fn observe(&mut self, point: &Vector3<f32>, slope: f32, error: f32, weight: f32) {
        let (band, range) = band_of(point);
        self.0[band].gradient += weight * slope * range * error;
        self.0[band].hessian += weight * (slope * range).powi(2);
    }

    /// Moves each tilt part of the way to what has been observed.
    pub fn step(&mut self) {
        for band in &mut self.0 {
            let change = -BEAM_RATE * band.gradient / (band.hessian + TILT_DEVIATION.powi(-2));
            *band = Band { tilt: (band.tilt + change).clamp(-MAX_TILT, MAX_TILT), ..Band::default() };
        }
    }
}
