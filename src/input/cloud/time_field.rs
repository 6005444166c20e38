//! The unit and origin of point times. A field's name fixes neither, so both come from the values.

use crate::geometry::Timestamp;
use crate::geometry::quantile;

/// Seconds in a tick. They are 1000 apart, so at most one gives a likely duration.
const UNITS: [(f64, &str); 4] = [(1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")];
/// A message lasts at least this many seconds, or this share of its period, and under 1000 times that.
const SHORTEST_SECONDS: f64 = 0.002;
const SHORTEST_SHARE: f64 = 0.05;
/// Point times this near their header, in seconds, are on its clock.
pub(super) const SAME_CLOCK: f64 = 1.0;

/// What point times count from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Header,
    /// The zero of the header's clock.
    Epoch,
    /// Something else, such as the sensor's boot. Only the header can then say when the sweep was.
    Unrelated,
}

/// The times of one cloud, in ticks.
#[derive(Debug, Clone, Copy)]
pub(super) struct Spread {
    pub stamp: Timestamp,
    pub middle: f64,
    /// From first to last, judged by the quartiles so that strays do not count.
    pub span: f64,
}

impl Spread {
    pub fn of(stamp: Timestamp, ticks: &[f64]) -> Option<Self> {
        let [low, middle, high] = [0.25, 0.5, 0.75].map(|share| quantile(ticks.iter().copied(), share));
        Some(Self { stamp, middle: middle?, span: 2.0 * (high? - low?) })
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct TimeField {
    /// Seconds in a tick.
    pub unit: f64,
    pub origin: Origin,
    /// About how long a sweep lasts, s.
    pub duration: f64,
    /// Where the header lies in the sweep: 0 at its start, 1 at its end.
    pub header_place: f64,
}

impl TimeField {
    /// `None` if the values cannot be the times of sweeps that come `period` seconds apart.
    pub fn infer(spreads: &[Spread], period: f64) -> Option<Self> {
        let spreads = || spreads.iter().filter(|spread| spread.span > 0.0);
        let median = |value: &dyn Fn(&Spread) -> f64| quantile(spreads().map(value), 0.5);
        let ticks = median(&|spread| spread.span)?;
        let shortest = SHORTEST_SECONDS.min(SHORTEST_SHARE * period);
        let is_likely = |unit: &f64| (shortest..1e3 * shortest).contains(&(ticks * unit));
        let mut unit = UNITS.iter().map(|unit| unit.0).find(is_likely)?;
        if ticks * unit > 2.5 * period.max(0.1) {
            // Some converters give the fraction of the sweep. Anything else this long is junk.
            let is_fraction = (0.5..1.5).contains(&ticks) && median(&|spread| spread.middle.abs())? < 1.0;
            unit = is_fraction.then_some(period)?;
        }
        let span = ticks * unit;
        // Returns may crowd into part of a sweep, and a throttled topic has a period of many sweeps.
        let duration = span.max(period.min((4.0 * span).max(0.2)));
        let from_zero = median(&|spread| spread.middle * unit)?;
        let from_header = median(&|spread| spread.middle * unit - spread.stamp.seconds())?;
        // On a clock that has just begun both are small, but only absolute times advance with the headers.
        let (first, last) = (spreads().next()?, spreads().next_back()?);
        let elapsed = last.stamp.since(first.stamp);
        let is_relative = if elapsed > 0.0 && from_header.abs() < 2.0 * duration {
            ((last.middle - first.middle) * unit).abs() < elapsed / 2.0
        } else {
            from_zero.abs() <= from_header.abs()
        };
        let (origin, middle) = if is_relative && from_zero.abs() < 2.0 * duration {
            (Origin::Header, from_zero)
        } else if from_header.abs() < SAME_CLOCK {
            (Origin::Epoch, from_header)
        } else if median(&|spread| spread.stamp.seconds())? == 0.0 {
            (Origin::Epoch, 0.0)
        } else {
            (Origin::Unrelated, duration / 2.0)
        };
        let header_place = ((1.0 - 2.0 * middle / duration).round() / 2.0).clamp(0.0, 1.0);
        Some(Self { unit, origin, duration, header_place })
    }

    /// The instant at which an absolute time reads `ticks`.
    pub fn instant(&self, ticks: f64) -> Timestamp {
        let whole = (ticks as i64).saturating_mul((self.unit * 1e9).round() as i64);
        Timestamp::from_nanos(whole).plus(ticks.fract() * self.unit)
    }

    pub fn describe(&self) -> String {
        let unit =
            UNITS.iter().find(|unit| unit.0 == self.unit).map_or("fractions of the sweep", |unit| unit.1);
        match self.origin {
            Origin::Header => format!("{unit} from the header"),
            Origin::Epoch => format!("absolute {unit}"),
            Origin::Unrelated => {
                format!("{unit} on another clock, so the header places each sweep (override: scan_stamp)")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn relative_and_absolute_times_are_told_apart_on_a_clock_that_starts_at_zero() {
        for (first, middle) in [0.0, 0.01, 0.1, 5.0].into_iter().flat_map(|it| [(it, 0.051), (it, -0.049)]) {
            for (origin, advance) in [(Origin::Header, 0.0), (Origin::Epoch, 1.0)] {
                let spreads = [first, first + 0.1, first + 0.2].map(|stamp| Spread {
                    stamp: Timestamp::from_seconds(stamp),
                    middle: middle + advance * stamp,
                    span: 0.1,
                });
                assert_eq!(TimeField::infer(&spreads, 0.1).unwrap().origin, origin, "{first} s, {middle} s");
            }
        }
    }
}
