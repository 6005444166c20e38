//! Time as integer nanoseconds: an `f64` of Unix seconds has steps of 240 ns.

use std::fmt;

/// An instant on a sensor's clock. Arithmetic saturates, so a wild stamp cannot overflow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

impl Timestamp {
    /// Before every other instant. It stands for "from the start".
    pub const MIN: Self = Self(i64::MIN);

    /// The instant `nanos` nanoseconds after the clock's zero.
    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    /// The instant `seconds` after the clock's zero.
    pub fn from_seconds(seconds: f64) -> Self {
        Self(0).plus(seconds)
    }

    /// Nanoseconds since the clock's zero.
    pub const fn nanos(self) -> i64 {
        self.0
    }

    /// Seconds since the clock's zero.
    pub fn seconds(self) -> f64 {
        self.since(Self(0))
    }

    /// Seconds from `earlier` to this instant; negative if `earlier` is later.
    pub fn since(self, earlier: Self) -> f64 {
        self.0.saturating_sub(earlier.0) as f64 / 1e9
    }

    /// This instant moved by `nanos`.
    pub(crate) fn plus_nanos(self, nanos: i64) -> Self {
        Self(self.0.saturating_add(nanos))
    }

    /// This instant moved by `seconds`.
    #[must_use]
    pub fn plus(self, seconds: f64) -> Self {
        // Whole seconds are scaled as integers, so an epoch-sized step keeps its fraction.
        let whole = (seconds.trunc() as i64).saturating_mul(1_000_000_000);
        let fraction = (seconds.fract() * 1e9).round() as i64;
        Self(self.0.saturating_add(whole).saturating_add(fraction))
    }
}

/// Seconds, with all nine decimals.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0 < 0 { "-" } else { "" };
        let nanos = self.0.unsigned_abs();
        write!(f, "{sign}{}.{:09}", nanos / 1_000_000_000, nanos % 1_000_000_000)
    }
}

/// An instant on a clock that never steps: a sensor's own, less every step that it has made since the start.
///
/// The intake turns each recorded [`Timestamp`] into one, and all later stages reckon in these.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SteadyTime(Timestamp);

impl SteadyTime {
    /// `stamp` was recorded when its clock had stepped by `clock_steps` nanoseconds in all.
    pub fn of(stamp: Timestamp, clock_steps: i64) -> Self {
        Self(stamp.plus_nanos(clock_steps.saturating_neg()))
    }

    #[cfg(test)]
    pub fn from_seconds(seconds: f64) -> Self {
        Self(Timestamp::from_seconds(seconds))
    }

    /// The stamp that a clock with these `clock_steps` gives this instant.
    pub fn recorded(self, clock_steps: i64) -> Timestamp {
        self.0.plus_nanos(clock_steps)
    }

    pub fn since(self, earlier: Self) -> f64 {
        self.0.since(earlier.0)
    }

    pub fn plus(self, seconds: f64) -> Self {
        Self(self.0.plus(seconds))
    }

    pub fn plus_nanos(self, nanos: i64) -> Self {
        Self(self.0.plus_nanos(nanos))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unix_time_keeps_its_nanoseconds() {
        let time = Timestamp::from_nanos(1_700_000_000_000_000_001).plus(0.25);
        assert_eq!(time.to_string(), "1700000000.250000001");
        assert_eq!(Timestamp::from_seconds(-1.5).to_string(), "-1.500000000");
    }

    #[test]
    fn wild_steps_saturate() {
        assert_eq!(Timestamp::from_seconds(1e300).nanos(), i64::MAX);
        assert!(Timestamp::MIN.since(Timestamp::from_nanos(5)) < -9e9);
    }
}
