//! Follows a sensor's clock across steps, as when NTP or PTP first sets it.
//!
//! Stamps that go back and carry on from there have stepped. Stamps that jump ahead may instead mark a gap in
//! the recording. They have stepped only if the messages then arrive sooner after their stamps than any has before.

use std::collections::VecDeque;

use crate::geometry::{SteadyTime, Timestamp};
use crate::warning::{WarningCode, Warnings};

/// A jump is judged once this many messages lie beyond it; a wild or swapped stamp has none after it.
const CONFIRMATIONS: usize = 4;
/// Jumps are judged only after this many regular messages, since the first stamps may be the wild ones.
const FEWEST_REGULAR: usize = 3;
/// A stamp jumps if it is this many seconds before the last, or after it by both these seconds and periods.
const JUMP_BACK: f64 = 0.03;
const JUMP_AHEAD_SECONDS: f64 = 0.25;
const JUMP_AHEAD_PERIODS: f64 = 2.5;
/// Each interval's share in the running period.
const PERIOD_RATE: f64 = 0.05;

#[derive(Debug, Clone, Copy)]
pub(super) struct Times {
    pub stamp: Timestamp,
    /// On the recorder's clock, if there is one.
    pub arrival: Option<Timestamp>,
}

impl Times {
    fn delay(self) -> Option<f64> {
        Some(self.arrival?.since(self.stamp))
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Step {
    pub nanos: i64,
    /// The last message before it.
    pub after: SteadyTime,
}

impl Step {
    /// Two sensors that share a clock step together. Each can only estimate the step, from its own rate.
    pub fn is_like(&self, other_nanos: i64) -> bool {
        let tolerance = (self.nanos.unsigned_abs() / 10).clamp(50_000_000, 1_000_000_000);
        other_nanos != 0 && self.nanos.abs_diff(other_nanos) < tolerance
    }

    pub fn warn(&self, sensor: &str, warnings: &mut Warnings) {
        let text = format!(
            "the {sensor}'s clock stepped by {:+.3} s. Poses keep their stamps; warnings give times as if it had not",
            self.nanos as f64 / 1e9
        );
        warnings.at(WarningCode::ClockStep, self.after, &text);
    }
}

#[derive(Debug)]
pub(super) struct Clock<T> {
    last: Option<Times>,
    regular: usize,
    /// Seconds between stamps, and between arrivals.
    period: f64,
    arrival_period: f64,
    least_delay: f64,
    /// The sum of the steps so far, ns.
    stepped: i64,
    /// The messages since a jump.
    held: Vec<(Times, T)>,
    /// Each with the nanoseconds to take off its stamp.
    ready: VecDeque<(i64, T)>,
}

impl<T> Default for Clock<T> {
    fn default() -> Self {
        Self {
            last: None,
            regular: 0,
            period: 0.0,
            arrival_period: 0.0,
            least_delay: f64::INFINITY,
            stepped: 0,
            held: Vec::new(),
            ready: VecDeque::new(),
        }
    }
}

impl<T> Clock<T> {
    /// Returns the step that this message confirms, if any. `other_step` is the latest of another sensor's, ns.
    pub fn push(&mut self, times: Times, message: T, other_step: i64) -> Option<Step> {
        let Some(last) = self.last else {
            self.last = Some(times);
            self.ready.push_back((0, message));
            return None;
        };
        let lateness = |before: Times| (times.stamp.since(before.stamp) - self.period).abs();
        // Back on the old clock, so the held ones were wild.
        if let Some(&(previous, _)) = self.held.last()
            && (times.stamp.since(previous.stamp) < -JUMP_BACK
                || lateness(last) < lateness(previous) - self.period / 4.0)
        {
            self.release();
        }
        if self.held.is_empty() && !self.is_jump(last, times) {
            self.advance(last, times);
            self.ready.push_back((self.stepped, message));
            return None;
        }
        self.held.push((times, message));
        if self.held.len() < CONFIRMATIONS {
            return None;
        }
        let after = SteadyTime::of(last.stamp, self.stepped);
        let mut step = self.step_after(last).map(|nanos| Step { nanos, after });
        if let Some(step) = &mut step {
            if step.is_like(other_step) {
                step.nanos = other_step;
            }
            self.stepped = self.stepped.saturating_add(step.nanos);
            self.least_delay -= step.nanos as f64 / 1e9;
        } else if self.regular < FEWEST_REGULAR {
            self.period = times.stamp.since(self.held[0].0.stamp) / (CONFIRMATIONS - 1) as f64;
        }
        self.last = Some(times);
        self.release();
        step
    }

    /// Passes on whatever is held, as it is.
    pub fn release(&mut self) {
        self.ready.extend(self.held.drain(..).map(|(_, message)| (self.stepped, message)));
    }

    pub fn pop(&mut self) -> Option<(i64, T)> {
        self.ready.pop_front()
    }

    fn is_jump(&self, before: Times, after: Times) -> bool {
        !(-JUMP_BACK..=JUMP_AHEAD_SECONDS.max(JUMP_AHEAD_PERIODS * self.period))
            .contains(&after.stamp.since(before.stamp))
    }

    fn advance(&mut self, last: Times, times: Times) {
        if times.stamp > last.stamp {
            self.regular += 1;
            let rate = PERIOD_RATE.max(1.0 / self.regular as f64);
            let interval = times.arrival.zip(last.arrival).map_or(0.0, |(now, before)| now.since(before));
            self.period += (times.stamp.since(last.stamp) - self.period) * rate;
            self.arrival_period += (interval - self.arrival_period) * rate;
            self.least_delay = times.delay().map_or(self.least_delay, |delay| delay.min(self.least_delay));
            self.last = Some(times);
        }
    }

    /// How far the clock stepped between `last` and the held messages, ns; `None` if there is only a gap.
    fn step_after(&self, last: Times) -> Option<i64> {
        if self.regular < FEWEST_REGULAR {
            return None;
        }
        let first = self.held.first()?.0;
        // A converter's record times, or those of a link that comes in bursts, say nothing of any one message.
        let is_paced = (0.7..1.4).contains(&(self.arrival_period / self.period));
        let is_too_soon =
            first.delay().is_some_and(|delay| delay < self.least_delay - JUMP_AHEAD_SECONDS / 2.0);
        if first.stamp > last.stamp && !(is_paced && is_too_soon) {
            return None;
        }
        let waited = match (last.arrival, first.arrival) {
            (Some(then), Some(now)) if is_paced => now.since(then),
            _ => 0.0,
        };
        let periods =
            if waited > 1.5 * self.period + JUMP_BACK { (waited / self.period).round() } else { 1.0 };
        Some(first.stamp.nanos().saturating_sub(last.stamp.plus(periods * self.period).nanos()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times that come out, in tenths of a second, for messages that arrive at `tenths` and are stamped by `stamp`.
    fn followed(tenths: impl Iterator<Item = i64>, stamp: impl Fn(i64) -> i64) -> Vec<i64> {
        let (mut clock, at) = (Clock::default(), |tenth: i64| Timestamp::from_nanos(tenth * 100_000_000));
        for tenth in tenths {
            clock.push(Times { stamp: at(stamp(tenth)), arrival: Some(at(tenth + 1)) }, at(stamp(tenth)), 0);
        }
        clock.release();
        std::iter::from_fn(|| clock.pop())
            .map(|(step, stamp)| ((stamp.nanos() - step) as f64 / 1e8).round() as i64)
            .collect()
    }

    #[test]
    fn steps_of_any_size_are_taken_out() {
        for step in [-36_000, -50, -3, -2, 3, 10, 370, 315_360_000] {
            let stamp = |tenth| tenth + step * (i64::from(tenth >= 20) + i64::from(tenth >= 30));
            assert_eq!(followed(0..40, stamp), Vec::from_iter(0..40), "{step}");
        }
    }

    #[test]
    fn a_gap_a_swap_and_a_wild_stamp_are_no_steps() {
        let with_gap = || (0..20).chain(970..990);
        assert_eq!(followed(with_gap(), |tenth| tenth), Vec::from_iter(with_gap()));
        for (place, wrong) in [(0, 36_000), (1, -900), (12, 36_000), (12, -900), (12, 10), (12, 16)] {
            let stamp = |tenth| if tenth == place { wrong } else { tenth };
            assert_eq!(followed(0..40, stamp), Vec::from_iter((0..40).map(stamp)), "{place} {wrong}");
        }
    }
}
