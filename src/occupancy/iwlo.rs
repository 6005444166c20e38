//! The intensity-weighted log-odds (IWLO) update of one voxel.

use serde::{Deserialize, Serialize};

/// The parameters of the update rule. `docs/map.md` gives the formulas.
///
/// [`Default`] suits sonar, where a dim echo means open water. [`Iwlo::lidar`] suits LiDAR.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Iwlo {
    /// The step of a hit, before weighting. Positive.
    pub log_odds_occupied: f64,
    /// The step of a miss, before weighting. Negative.
    pub log_odds_free: f64,
    /// How much more a bright hit weighs than a dim one; 0 weighs all alike.
    pub sharpness: f64,
    /// How fast steps shrink as a voxel's observations add up.
    pub decay_rate: f64,
    /// The least share of a step that is left after that decay, 0 to 1.
    pub min_alpha: f64,
    /// The lowest log-odds.
    #[serde(rename = "L_min")]
    pub l_min: f64,
    /// The highest log-odds.
    #[serde(rename = "L_max")]
    pub l_max: f64,
    /// An observation this dim, or dimmer, is a miss.
    pub intensity_threshold: f64,
    /// The intensity that weighs most.
    pub intensity_max: f64,
    /// Damp observations that contradict a voxel's state.
    pub adaptive_enabled: bool,
    /// Hits are damped below this probability, and misses above one minus it.
    pub adaptive_threshold: f64,
    /// The most of a step that a damped hit keeps, and the least that a damped miss does.
    pub adaptive_max_ratio: f64,
}

impl Default for Iwlo {
    fn default() -> Self {
        Self {
            log_odds_occupied: 3.5,
            log_odds_free: -3.0,
            sharpness: 0.1,
            decay_rate: 0.1,
            min_alpha: 0.3,
            l_min: -10.0,
            l_max: 10.0,
            intensity_threshold: 35.0,
            intensity_max: 255.0,
            adaptive_enabled: true,
            adaptive_threshold: 0.5,
            adaptive_max_ratio: 0.3,
        }
    }
}

impl Iwlo {
    /// The values that `tilio run` uses: a voxel can change its state within a second or two.
    pub fn lidar() -> Self {
        Self {
            log_odds_occupied: 2.0,
            log_odds_free: -0.7,
            min_alpha: 0.5,
            l_min: -2.0,
            l_max: 3.5,
            adaptive_enabled: false,
            ..Self::default()
        }
    }
}
