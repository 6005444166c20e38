//! What a satellite receiver sends.

use serde::{Deserialize, Serialize};

use crate::geometry::{Timestamp, quantile};

/// Heights that differ by more than this from one fix to the next are not of one solution, m.
const HEIGHT_JUMP: f64 = 8.0;
/// Two solutions share a topic if at least this share of the fixes jump from one to the other.
const LEAST_ALTERNATING: f64 = 0.15;

/// One position from a satellite receiver.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Fix {
    /// On the LiDAR's clock, to within about a second.
    pub time: Timestamp,
    /// Latitude and longitude in WGS 84 degrees, and metres above the ellipsoid. The height may be NaN.
    pub place: [f64; 3],
    /// The standard deviations that the receiver claims, across and up, m. They are taken as hints.
    pub deviation: [f64; 2],
}

impl Fix {
    /// A fix with the deviations of a receiver that has no corrections.
    pub fn new(time: Timestamp, place: [f64; 3]) -> Self {
        Self { time, place, deviation: [1.5, 3.0] }
    }

    /// Drivers without a fix send zeros or NaN.
    pub(crate) fn is_sound(&self) -> bool {
        let [latitude, longitude, _] = self.place;
        latitude.abs() <= 90.0 && longitude.abs() <= 360.0 && (latitude, longitude) != (0.0, 0.0)
    }
}

/// What heights count from. Sea level lies up to 100 m from the ellipsoid.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum HeightDatum {
    /// The source does not say.
    #[default]
    Unstated,
    /// The ellipsoid of WGS 84.
    Ellipsoid,
    /// Mean sea level.
    SeaLevel,
}

impl HeightDatum {
    /// What follows a height in a sentence.
    #[cfg(feature = "bag")]
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::Unstated => "above the ellipsoid or the sea (the fixes do not say which: set gnss_height)",
            Self::Ellipsoid => "above the WGS 84 ellipsoid",
            Self::SeaLevel => "above sea level",
        }
    }
}

/// One stream of fixes.
#[derive(Debug, Clone, Default)]
pub(crate) struct Receiver {
    /// The receiver's topic, or its table with the columns that were read.
    pub name: String,
    /// The antenna's frame.
    #[cfg_attr(not(feature = "bag"), expect(dead_code, reason = "only messages have a frame"))]
    pub frame: String,
    /// Metres. Without it, it is estimated.
    pub antenna_in_lidar: Option<[f64; 3]>,
    pub datum: HeightDatum,
    pub fixes: Vec<Fix>,
    /// For each fix that has an arrival time, by how many seconds its stamp is ahead of that.
    pub leads: Vec<f64>,
}

impl Receiver {
    /// The sound fixes in order of time. Of several with one stamp, the one with a height and the least deviation.
    pub(super) fn distinct_fixes(fixes: &[Fix]) -> Vec<Fix> {
        let mut fixes = Vec::from_iter(fixes.iter().copied().filter(Fix::is_sound));
        // Positive floats sort as their bits do.
        fixes.sort_by_key(|fix| (fix.time, fix.place[2].is_nan(), fix.deviation[0].to_bits()));
        fixes.dedup_by_key(|fix| fix.time);
        fixes
    }

    /// The fixes as one list, or as two if they alternate between two heights, as raw and filtered ones may.
    pub(super) fn solutions(&self) -> Vec<Vec<Fix>> {
        let has_height = |fix: &&Fix| fix.is_sound() && fix.place[2].is_finite();
        let with_height = Vec::from_iter(self.fixes.iter().filter(has_height).copied());
        let steps = with_height.array_windows().map(|[a, b]| (b.place[2] - a.place[2]).abs());
        let jumps = Vec::from_iter(steps.filter(|&step| step > HEIGHT_JUMP));
        let is_alternating = jumps.len() as f64 > LEAST_ALTERNATING * with_height.len() as f64;
        let [Some(least), Some(most)] = [0.1, 0.9].map(|share| quantile(jumps.iter().copied(), share)) else {
            return vec![Self::distinct_fixes(&self.fixes)];
        };
        // Outliers jump by any height, and two solutions always by about the same.
        if !is_alternating || most > 2.0 * least {
            return vec![Self::distinct_fixes(&self.fixes)];
        }
        let mut by_level = [Vec::new(), Vec::new()];
        let mut level = 0;
        for [before, fix] in with_height.array_windows() {
            let rise = fix.place[2] - before.place[2];
            if rise.abs() > least / 2.0 {
                level = usize::from(rise > 0.0);
            } else if by_level.iter().all(Vec::is_empty) {
                continue;
            }
            by_level[level].push(*fix);
        }
        by_level.iter().map(|fixes| Self::distinct_fixes(fixes)).collect()
    }
}
