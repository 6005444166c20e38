//! The rate and the delay of a sensor's topic, as its first messages show them.

use crate::geometry::Timestamp;
use crate::geometry::quantile;

/// Taken where a topic has too few messages to show its own, s.
const USUAL_PERIOD: f64 = 0.1;

/// One sensor's topic.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Stream {
    /// The topic's name.
    pub topic: String,
    /// How many messages it has.
    pub count: u64,
    /// Seconds between its first messages.
    pub period: f64,
    /// The earliest sound stamp of its first messages, on the sensor's clock.
    pub first_stamp: Timestamp,
    /// The median of record time less stamp, s. It is huge if the sensor has a clock of its own.
    pub delay: f64,
    /// False if every header is zero, so that record times stand in.
    pub(crate) is_stamped: bool,
}

#[cfg(feature = "bag")]
impl Stream {
    /// `stamp`, or if that is zero, what the record time says that it should have been.
    pub(crate) fn repaired(&self, stamp: Timestamp, recorded: Timestamp) -> Timestamp {
        let expected = || recorded.plus(-self.delay);
        if stamp.nanos() != 0 || (self.is_stamped && expected().seconds().abs() < self.period / 2.0) {
            return stamp;
        }
        expected()
    }
}

/// Stamps, each with its record time.
#[derive(Default)]
pub(crate) struct Stamps(Vec<(Timestamp, Timestamp)>);

impl Stamps {
    pub fn add(&mut self, stamp: Timestamp, recorded: Timestamp) {
        self.0.push((stamp, recorded));
    }

    pub fn stream(mut self, topic: &str, count: u64) -> Stream {
        let is_stamped = self.0.iter().any(|pair| pair.0.nanos() != 0);
        if is_stamped {
            // A simulation's first message may really be at zero.
            let is_young = self.0.iter().any(|pair| (1..1_000_000_000).contains(&pair.0.nanos()));
            self.0.retain(|pair| pair.0.nanos() != 0 || is_young);
        } else {
            self.0.iter_mut().for_each(|pair| pair.0 = pair.1);
        }
        let delay =
            quantile(self.0.iter().map(|(stamp, recorded)| recorded.since(*stamp)), 0.5).unwrap_or(0.0);
        let mut stamps: Vec<Timestamp> = self.0.iter().map(|pair| pair.0).collect();
        stamps.sort_unstable();
        stamps.dedup();
        // Steps over several messages see through stamps that come in clumps.
        let stride = (stamps.len() / 8).max(1);
        let steps = stamps.windows(stride + 1).map(|run| run[stride].since(run[0]) / stride as f64);
        let period = quantile(steps, 0.5).unwrap_or(USUAL_PERIOD);
        let is_sound = |pair: &&[Timestamp]| pair[1].since(pair[0]) < 1.0 + 10.0 * period;
        let first_stamp =
            stamps.windows(2).find(is_sound).unwrap_or(&stamps).first().copied().unwrap_or_default();
        Stream { topic: topic.into(), count, period, first_stamp, delay, is_stamped }
    }
}
