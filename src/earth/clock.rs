//! By how much a receiver's clock may be ahead of the LiDAR's. Many receivers stamp with their own.

use super::frames::earth_centred;
use super::receiver::{Fix, Receiver};
use super::track::Track;
use crate::geometry::quantile;

/// The fit of a placement finds an offset under this by itself, s.
const SMALL: f64 = 0.7;
/// Offsets are searched this far to each side, in these steps, s. That covers GPS time and atomic time.
const REACH: f64 = 40.0;
const STEP: f64 = 0.25;
/// Distances are compared over these seconds, in at most this many places.
const SPAN: f64 = 1.0;
const MOST_SPANS: usize = 200;

/// In seconds, the likeliest first: by the fixes' arrival, by their stamps, and by the speed that they show.
pub(super) fn likely_offsets(track: &Track, receiver: &Receiver, fixes: &[Fix]) -> Vec<f64> {
    let by_arrival = quantile(receiver.leads.iter().copied(), 0.5).filter(|lead| lead.abs() > SMALL);
    let mut offsets = Vec::from_iter(by_arrival.into_iter().chain([0.0]));
    let is_new = |found: &f64| offsets.iter().all(|offset| (found - offset).abs() > SMALL);
    offsets.extend(by_speed(track, fixes).filter(is_new));
    offsets
}

/// The offset at which the fixes and the track move most alike.
fn by_speed(track: &Track, fixes: &[Fix]) -> Option<f64> {
    let position = |fix: &Fix| earth_centred([fix.place[0], fix.place[1], 0.0]);
    let span = |from: &Fix| {
        let to = fixes.get(fixes.partition_point(|fix| fix.time.since(from.time) < SPAN))?;
        Some((from.time, to.time, (position(to) - position(from)).norm()))
    };
    let spans = Vec::from_iter(fixes.iter().step_by(fixes.len() / MOST_SPANS + 1).filter_map(span));
    let errors = |offset: f64| {
        let tracked = |stamp: crate::geometry::Timestamp| track.position_at(stamp.plus(-offset));
        let error =
            |&(from, to, metres): &(_, _, f64)| Some(((tracked(to)? - tracked(from)?).norm() - metres).abs());
        Vec::from_iter(spans.iter().filter_map(error))
    };
    let count = (REACH / STEP) as i32;
    let each = Vec::from_iter((-count..=count).map(|step| f64::from(step) * STEP).map(|it| (it, errors(it))));
    // A short overlap fits by chance.
    let most = each.iter().map(|(_, errors)| errors.len()).max()?;
    let overlapping = each.into_iter().filter(|(_, errors)| 2 * errors.len() > most);
    let costs = overlapping.filter_map(|(offset, errors)| Some((offset, quantile(errors, 0.8)?)));
    costs.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(offset, _)| offset)
}
