//! Whether each source of the prediction is still used. One that the scans keep refuting is left out from then on.

/// A refutation fades by this factor with each scan.
const FADING: f64 = 0.9;
/// A sensor is on trial while its faded refutations sum to the first of these, and is left out at the second.
const ON_TRIAL: f64 = 0.3;
const LEFT_OUT: f64 = 5.0;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct SensorTrust {
    refutations: f64,
    is_left_out: bool,
}

impl SensorTrust {
    pub fn is_trusted(self) -> bool {
        !self.is_left_out
    }

    pub fn is_on_trial(self) -> bool {
        self.refutations > ON_TRIAL
    }

    /// `is_refuted` if the last scan fitted better without this sensor.
    pub fn add(&mut self, is_refuted: bool) {
        self.refutations = FADING * self.refutations + f64::from(is_refuted);
        self.is_left_out |= self.refutations > LEFT_OUT;
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Trust {
    pub accelerometer: SensorTrust,
    pub gyro: SensorTrust,
    /// Another system's poses.
    pub prior: SensorTrust,
}
