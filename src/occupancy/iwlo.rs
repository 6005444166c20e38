//! The intensity-weighted log-odds (IWLO) update of one voxel.

use serde::{Deserialize, Serialize};

use super::error::{MapError, require};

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
    /// The values that `tilio run` uses. Two hits make a voxel occupied, so a stray echo does not; a hit
    /// outweighs two misses, so thin things stay; and narrow limits let any voxel change within 30 scans.
    pub fn lidar() -> Self {
        Self {
            log_odds_occupied: 1.0,
            log_odds_free: -0.2,
            min_alpha: 0.7,
            l_min: -1.5,
            l_max: 3.0,
            adaptive_enabled: false,
            ..Self::default()
        }
    }

    /// Refuses values for which the rule has no meaning.
    pub(super) fn validate(&self) -> Result<(), MapError> {
        let above = |value: f64, low: f64| value.is_finite() && value > low;
        let at_least_zero = |value: f64| value.is_finite() && value >= 0.0;
        let share = |value: f64| (0.0..=1.0).contains(&value);
        require(above(self.log_odds_occupied, 0.0), "iwlo.log_odds_occupied", "above 0")?;
        require(above(-self.log_odds_free, 0.0), "iwlo.log_odds_free", "below 0")?;
        require(at_least_zero(self.sharpness), "iwlo.sharpness", "0 or more")?;
        require(at_least_zero(self.decay_rate), "iwlo.decay_rate", "0 or more")?;
        require(share(self.min_alpha), "iwlo.min_alpha", "from 0 to 1")?;
        require(above(-self.l_min, 0.0), "iwlo.L_min", "below 0")?;
        require(above(self.l_max, 0.0), "iwlo.L_max", "above 0")?;
        require(self.intensity_threshold.is_finite(), "iwlo.intensity_threshold", "a finite number")?;
        let span = self.intensity_max - self.intensity_threshold;
        require(above(span, 0.0), "iwlo.intensity_max", "above iwlo.intensity_threshold")?;
        let threshold = self.adaptive_threshold;
        require(threshold > 0.0 && share(threshold), "iwlo.adaptive_threshold", "above 0, and at most 1")?;
        require(share(self.adaptive_max_ratio), "iwlo.adaptive_max_ratio", "from 0 to 1")
    }

    /// Where `intensity` lies between the threshold (0) and the maximum (1). `None` if it is a miss.
    #[inline(always)]
    pub(super) fn brightness(&self, intensity: f64) -> Option<f64> {
        let span = self.intensity_max - self.intensity_threshold;
        (intensity > self.intensity_threshold)
            .then(|| ((intensity - self.intensity_threshold) / span).min(1.0))
    }

    #[inline(always)]
    pub(super) fn hit(&self, record: &mut Record, brightness: f64) {
        // Most hits fall on voxels that can rise no further.
        if record.log_odds == self.l_max {
            record.count = record.count.saturating_add(1);
            return;
        }
        let weight = logistic(self.sharpness * (brightness - 0.5));
        let damping = match self.adaptive_enabled.then(|| logistic(record.log_odds)) {
            Some(p) if p < self.adaptive_threshold => self.adaptive_max_ratio * p / self.adaptive_threshold,
            _ => 1.0,
        };
        self.step(record, self.log_odds_occupied * weight, damping);
    }

    #[inline(always)]
    pub(super) fn miss(&self, record: &mut Record) {
        let (threshold, ratio) = (self.adaptive_threshold, self.adaptive_max_ratio);
        let damping = match self.adaptive_enabled.then(|| logistic(record.log_odds)) {
            Some(p) if p > 1.0 - threshold => {
                ratio + (1.0 - ratio) * (1.0 - (p - (1.0 - threshold)) / threshold)
            }
            _ => 1.0,
        };
        self.step(record, self.log_odds_free, damping);
    }

    #[inline(always)]
    fn step(&self, record: &mut Record, size: f64, damping: f64) {
        let alpha = (1.0 / (1.0 + self.decay_rate * f64::from(record.count))).clamp(self.min_alpha, 1.0);
        record.log_odds = (record.log_odds + size * alpha * damping).clamp(self.l_min, self.l_max);
        record.count = record.count.saturating_add(1);
    }
}

/// What the rule keeps for one voxel. Padding would make a map's records a third larger.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[repr(C, packed(4))]
pub(super) struct Record {
    pub log_odds: f64,
    pub count: i32,
}

/// The probability that `log_odds` stands for.
#[inline(always)]
pub(super) fn logistic(log_odds: f64) -> f64 {
    1.0 / (1.0 + (-log_odds).exp())
}

/// The log-odds of `probability`.
pub(super) fn logit(probability: f64) -> f64 {
    (probability / (1.0 - probability)).ln()
}
