//! Puts one stream in stamp order, so that a wild, repeated or swapped stamp costs at most its message.
//!
//! A message that comes when it is due passes at once. One that jumps ahead is held until later
//! ones show whether the stream has a gap, or that stamp was wrong.

use std::collections::VecDeque;

use crate::geometry::SteadyTime;

/// A message is due within this many periods of the last.
const DUE_PERIODS: f64 = 1.6;
/// Any step shorter than this is due, s.
const ALWAYS_DUE: f64 = 0.03;
/// A message this far from both its neighbours has a wild stamp, s. A nearer one may be next to a pause.
const MAX_ISOLATION: f64 = 60.0;

#[derive(Debug)]
struct Held<T> {
    stamp: SteadyTime,
    message: T,
    /// How many messages have passed while this one waited.
    overtaken: usize,
}

#[derive(Debug)]
pub(super) enum Decision<T> {
    /// `period` is the usual step until now, s.
    Passed {
        message: T,
        period: f64,
    },
    Rejected(SteadyTime),
}

#[derive(Debug)]
pub(super) struct Gate<T> {
    /// A gap is believed once this many messages lie beyond it.
    confirmations: usize,
    last: Option<SteadyTime>,
    period: f64,
    /// A message has been put before one that came earlier, since this was last reset.
    pub has_reordered: bool,
    /// The messages that are held back, in stamp order.
    held: VecDeque<Held<T>>,
    decisions: VecDeque<Decision<T>>,
}

impl<T> Gate<T> {
    pub fn new(confirmations: usize) -> Self {
        Self {
            confirmations,
            last: None,
            period: 0.0,
            has_reordered: false,
            held: VecDeque::new(),
            decisions: VecDeque::new(),
        }
    }

    pub fn push(&mut self, stamp: SteadyTime, message: T) {
        match self.held.binary_search_by_key(&stamp, |held| held.stamp) {
            Err(place) if self.last < Some(stamp) => {
                self.has_reordered |= self.last.is_some()
                    && place < self.held.len()
                    && stamp.since(self.held[place].stamp) > -MAX_ISOLATION;
                self.held.insert(place, Held { stamp, message, overtaken: 0 })
            }
            _ => self.decisions.push_back(Decision::Rejected(stamp)),
        }
        while self.held.len() >= self.confirmations
            || self.step_to_first().is_some_and(|step| self.is_due(step))
        {
            self.release_first();
        }
        let limit = 2 * self.confirmations;
        while let Some(wild) = self.held.pop_back_if(|held| held.overtaken > limit) {
            self.decisions.push_back(Decision::Rejected(wild.stamp));
        }
    }

    /// The stream has ended: decides on whatever is held.
    pub fn close(&mut self) {
        while !self.held.is_empty() {
            self.release_first();
        }
    }

    pub fn pop(&mut self) -> Option<Decision<T>> {
        self.decisions.pop_front()
    }

    fn step_to_first(&self) -> Option<f64> {
        Some(self.held.front()?.stamp.since(self.last?))
    }

    fn is_due(&self, step: f64) -> bool {
        step <= ALWAYS_DUE.max(DUE_PERIODS * self.period)
    }

    fn release_first(&mut self) {
        let step_before = self.step_to_first();
        let Some(Held { stamp, message, .. }) = self.held.pop_front() else { return };
        let step_after = self.held.front().map(|next| next.stamp.since(stamp));
        let nearest = step_before.into_iter().chain(step_after).reduce(f64::min);
        if nearest.is_some_and(|step| step > MAX_ISOLATION) {
            return self.decisions.push_back(Decision::Rejected(stamp));
        }
        let step = step_before.unwrap_or(0.0);
        if self.last.is_none() {
            self.period =
                self.held.back().map_or(0.0, |held| held.stamp.since(stamp) / self.held.len() as f64);
            self.period = self.period.min(2.0 * step_after.unwrap_or(0.0));
        }
        self.decisions.push_back(Decision::Passed { message, period: self.period });
        if self.last.replace(stamp).is_some() {
            // Gaps are clipped, so that only a lasting change of rate moves the period.
            self.period += (step.min(ALWAYS_DUE.max(2.0 * self.period)) - self.period) / 16.0;
        }
        self.held.iter_mut().for_each(|held| held.overtaken += 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passed(tenths: impl IntoIterator<Item = i64>) -> Vec<i64> {
        let mut gate = Gate::new(3);
        tenths.into_iter().for_each(|n| gate.push(SteadyTime::from_seconds(n as f64 / 10.0), n));
        gate.close();
        let pass =
            |decision| if let Decision::Passed { message, .. } = decision { Some(message) } else { None };
        std::iter::from_fn(|| gate.pop()).filter_map(pass).collect()
    }

    #[test]
    fn a_wild_stamp_anywhere_costs_only_its_message() {
        for (place, wild) in (0..20).flat_map(|place| [(place, 36_000), (place, -1000)]) {
            let stamps = (0..20).map(|n| if n == place { wild } else { n });
            assert_eq!(passed(stamps), Vec::from_iter((0..20).filter(|&n| n != place)));
        }
    }

    #[test]
    fn repeats_are_dropped_and_swaps_are_undone() {
        assert_eq!(passed([0, 0, 1, 2, 3, 5, 4, 6, 6, 7]), [0, 1, 2, 3, 4, 5, 6, 7]);
    }

    #[test]
    fn a_real_gap_loses_nothing() {
        assert_eq!(passed((0..9).chain(900..909)), Vec::from_iter((0..9).chain(900..909)));
    }

    #[test]
    fn a_first_message_before_a_pause_is_kept() {
        assert_eq!(passed([0, 135, 136, 137]), [0, 135, 136, 137]);
    }

    #[test]
    fn a_message_on_time_is_not_delayed() {
        let mut gate = Gate::new(3);
        (0..5).for_each(|n| gate.push(SteadyTime::from_seconds(f64::from(n) * 0.1), n));
        assert_eq!(std::iter::from_fn(|| gate.pop()).count(), 5);
    }
}
