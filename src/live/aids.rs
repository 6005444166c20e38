//! The GNSS and the wheels of a live run. Of each, the first topic that gives something usable is kept.

use std::collections::BTreeMap;

use crate::earth::Georeferencer;
use crate::geometry::{Timestamp, WheelSample};
use crate::input::{Aid, Tree, WheelDecoder, decode_live_fix};
use crate::odometry::Estimate;
use crate::rig::Rig;

#[derive(Default)]
pub(super) struct Aids {
    /// Each with its topic.
    gnss: Option<(String, Georeferencer)>,
    wheels: BTreeMap<String, WheelDecoder>,
    wheel_topic: Option<String>,
}

impl Aids {
    /// Gives a sample of the wheels, along the axes of the `lidar`'s frame.
    pub fn push(
        &mut self,
        aid: Aid,
        (topic, arrival, bytes): (&str, Timestamp, &[u8]),
        rig: &Rig,
        (frames, lidar): (&Tree, &str),
    ) -> Option<WheelSample> {
        let delay = rig.found.lidar.delay;
        if aid == Aid::Gnss {
            let (frame, fix) = decode_live_fix(bytes, arrival, delay).filter(|(_, fix)| fix.is_sound())?;
            let by_tf = || {
                frames.target_from_source(lidar, &frame).filter(|_| frame != lidar).map(|it| it.translation)
            };
            let first = || (topic.into(), Georeferencer::new(rig.given.antenna_in_lidar.or_else(by_tf)));
            let (chosen, georeferencer) = self.gnss.get_or_insert_with(first);
            if chosen == topic {
                georeferencer.push_fix(fix);
            }
            return None;
        }
        let decoder = self.wheels.entry(topic.into()).or_insert_with(|| WheelDecoder::new(&rig.given, delay));
        let sample = decoder
            .decode_live(bytes, arrival)
            .map(|it| it.along_lidar(frames.target_from_source(lidar, &decoder.base)));
        if sample.is_none() && decoder.is_estimator {
            self.wheel_topic.take_if(|chosen| chosen == topic);
        }
        sample.filter(|_| self.wheel_topic.get_or_insert_with(|| topic.into()) == topic)
    }

    /// Takes the estimates that are written.
    pub fn add_estimate(&mut self, estimate: &Estimate) {
        self.gnss.iter_mut().for_each(|(_, georeferencer)| georeferencer.push_estimate(estimate));
    }

    pub fn forget_estimates(&mut self) {
        self.gnss
            .iter_mut()
            .for_each(|(_, georeferencer)| georeferencer.restart(Timestamp::from_nanos(i64::MIN)));
    }

    pub fn georeferencer(&self) -> Option<&Georeferencer> {
        self.gnss.as_ref().map(|(_, georeferencer)| georeferencer)
    }
}
