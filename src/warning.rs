//! Trouble that does not stop a run. Repeats of one kind are folded into a single warning.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize, Serializer};

use crate::geometry::{SteadyTime, Timestamp};

/// The kind of a [`Warning`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum WarningCode {
    /// There is no usable IMU, so the odometry is LiDAR-only.
    ImuMissing,
    /// The IMU has a hole, so some scans are LiDAR-only.
    ImuGap,
    /// Scans are missing.
    LidarGap,
    /// The IMU's values are not in the usual units, or exceed its range.
    ImuUnits,
    /// The accelerometer's output has had gravity removed.
    ImuNoGravity,
    /// The clouds carry no usable point times.
    NoPointTime,
    /// Some point times lie outside their sweep.
    BadPointTime,
    /// Some messages have a wild, repeated or zero stamp.
    BadStamp,
    /// Some scans have too few points.
    EmptyScan,
    /// The bag is cut off, unindexed or corrupt.
    BagDamaged,
    /// The IMU's clock differs from the LiDAR's.
    ClockOffset,
    /// The LiDAR's mounting is unknown, or the data contradicts it.
    Extrinsic,
    /// The scene leaves a direction of motion unconstrained.
    WeakGeometry,
    /// Scans did not fit the map.
    TrackingLost,
    /// An axis of the IMU is negated, stuck or dead, or the IMU contradicts the scans.
    ImuFaulty,
    /// The LiDAR saw nothing but what covered it.
    LidarBlocked,
    /// A sensor's clock was set forward or back.
    ClockStep,
    /// The points are not in metres.
    PointUnits,
    /// A setting is allowed, but is unlikely to work.
    Settings,
    /// The recording, or a part of it, was not found in the site.
    NotLocalised,
    /// Some points are no measurements: misses at the range limit, or repeats of an earlier sweep.
    FalsePoints,
    /// The beams do not point where the driver says.
    BeamAngles,
    /// The satellite receiver had no usable fix for a while, or its fixes cannot place the run.
    GnssGap,
    /// Some fixes were false, and were left out.
    GnssRejected,
    /// The wheels did not move as the robot did.
    WheelSlip,
    /// A site came without the map, the cloud or the poses that its run wrote.
    SiteIncomplete,
    /// Another system's poses did not fit the scans, and were left out.
    PriorUnused,
    /// A camera, or some of its pictures, could not colour the cloud.
    CameraUnused,
}

impl WarningCode {
    /// The code as `summary.json` spells it, such as `imu_gap`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::ImuMissing => "imu_missing",
            Self::ImuGap => "imu_gap",
            Self::LidarGap => "lidar_gap",
            Self::ImuUnits => "imu_units",
            Self::ImuNoGravity => "imu_no_gravity",
            Self::NoPointTime => "no_point_time",
            Self::BadPointTime => "bad_point_time",
            Self::BadStamp => "bad_stamp",
            Self::EmptyScan => "empty_scan",
            Self::BagDamaged => "bag_damaged",
            Self::ClockOffset => "clock_offset",
            Self::Extrinsic => "extrinsic",
            Self::WeakGeometry => "weak_geometry",
            Self::TrackingLost => "tracking_lost",
            Self::ImuFaulty => "imu_faulty",
            Self::LidarBlocked => "lidar_blocked",
            Self::ClockStep => "clock_step",
            Self::PointUnits => "point_units",
            Self::Settings => "settings",
            Self::NotLocalised => "not_localised",
            Self::FalsePoints => "false_points",
            Self::BeamAngles => "beam_angles",
            Self::GnssGap => "gnss_gap",
            Self::GnssRejected => "gnss_rejected",
            Self::WheelSlip => "wheel_slip",
            Self::SiteIncomplete => "site_incomplete",
            Self::PriorUnused => "prior_unused",
            Self::CameraUnused => "camera_unused",
        }
    }
}

impl Serialize for WarningCode {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

/// Whether a trajectory can be used. A later variant is worse.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Verdict {
    /// Track was held throughout. Faults that were repaired leave it so.
    #[default]
    Good,
    /// Some stretch rests on too little, or the data contradict each other.
    Doubtful,
    /// The trajectory is broken somewhere.
    Lost,
}

/// Spells a verdict as `summary.json` does.
impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Good => "good",
            Self::Doubtful => "doubtful",
            Self::Lost => "lost",
        })
    }
}

/// Every occurrence of one kind of trouble.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Warning {
    /// The kind.
    pub code: WarningCode,
    /// What was seen and what to do, with counts and time spans.
    pub message: String,
    /// What it means for the trajectory: `Good` if it was repaired, or does no harm.
    pub verdict: Verdict,
    /// When it happened: first and last instant of each stretch. Empty if it is not tied to a time.
    #[serde(skip)]
    pub spans: Vec<(Timestamp, Timestamp)>,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code.as_str(), self.message)
    }
}

/// Occurrences closer than this, in seconds, are one stretch.
const SAME_SPAN: f64 = 0.5;
/// Past this many stretches of one cause, the last one grows instead: memory stays bounded.
const MAX_SPANS: usize = 500;
/// Past this many causes of one kind, further ones are listed only if they bear on the verdict.
const MAX_CAUSES: usize = 8;
const SPANS_IN_MESSAGE: usize = 3;

/// A time that a warning can give. Readers have only recorded stamps; later stages count on across a clock's steps.
pub(crate) trait Moment: Copy {
    fn shown(self) -> Timestamp;
}

impl Moment for Timestamp {
    fn shown(self) -> Timestamp {
        self
    }
}

impl Moment for SteadyTime {
    fn shown(self) -> Timestamp {
        self.recorded(0)
    }
}

/// One text under a code, with its occurrences.
#[derive(Debug, Clone, PartialEq)]
struct Cause {
    text: String,
    verdict: Verdict,
    count: usize,
    spans: Vec<(Timestamp, Timestamp)>,
}

impl Cause {
    fn add_span(&mut self, from: Timestamp, to: Timestamp) {
        let full = self.spans.len() >= MAX_SPANS;
        match self.spans.last_mut() {
            Some(last) if full || (from >= last.0 && from.since(last.1) < SAME_SPAN) => {
                last.1 = last.1.max(to)
            }
            _ => self.spans.push((from, to)),
        }
    }

    fn message(&self) -> String {
        if self.spans.is_empty() {
            return self.text.clone();
        }
        let show = |&(from, to): &(Timestamp, Timestamp)| match to.since(from) {
            length if length < 0.05 => format!("{:.2}", from.seconds()),
            length => format!("{:.2} for {length:.1} s", from.seconds()),
        };
        let mut spans: Vec<String> = self.spans.iter().take(SPANS_IN_MESSAGE).map(show).collect();
        if self.spans.len() > SPANS_IN_MESSAGE {
            spans.push(format!("and {} more", self.spans.len() - SPANS_IN_MESSAGE));
        }
        let times = if self.count == 1 { "once".to_owned() } else { format!("{} times", self.count) };
        format!("{} ({times}, at t = {})", self.text, spans.join(", "))
    }
}

/// Collects warnings. Texts should not vary between repeats, since equal texts are what gets folded.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Warnings(BTreeMap<WarningCode, Vec<Cause>>);

impl Warnings {
    /// Records a fact about the whole recording.
    pub fn note(&mut self, code: WarningCode, text: &str) {
        self.cause(code, Verdict::Good, text);
    }

    /// Records a fact about the whole recording that makes it doubtful.
    pub fn doubt(&mut self, code: WarningCode, text: &str) {
        self.cause(code, Verdict::Doubtful, text);
    }

    /// Records one occurrence at `time`.
    pub fn at(&mut self, code: WarningCode, time: impl Moment, text: &str) {
        self.during(code, time, time, text);
    }

    /// Records one occurrence that lasted from `from` to `to`.
    pub fn during<T: Moment>(&mut self, code: WarningCode, from: T, to: T, text: &str) {
        self.judge(Verdict::Good, code, (from, to), text);
    }

    /// Records one occurrence that bears on the verdict.
    pub fn judge<T: Moment>(&mut self, verdict: Verdict, code: WarningCode, (from, to): (T, T), text: &str) {
        if let Some(cause) = self.cause(code, verdict, text) {
            cause.count += 1;
            cause.add_span(from.shown(), to.shown());
        }
    }

    /// The worst of all that was recorded.
    pub fn verdict(&self) -> Verdict {
        self.0.values().flatten().map(|cause| cause.verdict).max().unwrap_or_default()
    }

    /// The main reason why the verdict is not good, with its times; empty if it is good.
    #[cfg(feature = "bag")]
    pub fn reason(&self) -> String {
        let worst = self.verdict().max(Verdict::Doubtful);
        let causes = self.0.values().flatten().filter(|cause| cause.verdict == worst);
        causes.rev().max_by_key(|cause| cause.count).map_or(String::new(), Cause::message)
    }

    /// The pieces of a lost track have been joined again.
    #[cfg(feature = "bag")]
    pub fn rejoin(&mut self) {
        let causes = self.0.get_mut(&WarningCode::TrackingLost).into_iter().flatten();
        for cause in causes.filter(|cause| cause.verdict == Verdict::Lost) {
            cause.text =
                "the track was lost, and its pieces were joined again by places that were recognised".into();
            cause.verdict = Verdict::Doubtful;
        }
    }

    pub fn merge(&mut self, other: &Self) {
        for (&code, causes) in &other.0 {
            for theirs in causes {
                if let Some(ours) = self.cause(code, theirs.verdict, &theirs.text) {
                    ours.count += theirs.count;
                    theirs.spans.iter().for_each(|&(from, to)| ours.add_span(from, to));
                }
            }
        }
    }

    /// One warning for each code.
    pub fn list(&self) -> Vec<Warning> {
        let fold = |(&code, causes): (&WarningCode, &Vec<Cause>)| Warning {
            code,
            message: causes.iter().map(Cause::message).collect::<Vec<_>>().join("; "),
            verdict: causes.iter().map(|cause| cause.verdict).max().unwrap_or_default(),
            spans: causes.iter().flat_map(|cause| cause.spans.iter().copied()).collect(),
        };
        self.0.iter().map(fold).collect()
    }

    fn cause(&mut self, code: WarningCode, verdict: Verdict, text: &str) -> Option<&mut Cause> {
        let causes = self.0.entry(code).or_default();
        let has_room = causes.len() < MAX_CAUSES || verdict > Verdict::Good;
        let is_it = |cause: &Cause| cause.text == text && cause.verdict == verdict;
        if has_room && !causes.iter().any(is_it) {
            causes.push(Cause { text: text.to_owned(), verdict, count: 0, spans: Vec::new() });
        }
        causes.iter_mut().find(|cause| is_it(cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_doubt_counts_though_its_text_was_harmless_before() {
        let (mut warnings, now) = (Warnings::default(), Timestamp::default());
        for verdict in [Verdict::Good, Verdict::Doubtful] {
            warnings.judge(verdict, WarningCode::LidarBlocked, (now, now), "covered");
        }
        assert_eq!(warnings.verdict(), Verdict::Doubtful);
    }

    #[test]
    fn repeats_fold_into_one_warning_with_counts_and_spans() {
        let (mut early, mut late) = (Warnings::default(), Warnings::default());
        for tenth in 10..=20 {
            early.at(WarningCode::ImuGap, Timestamp::from_seconds(f64::from(tenth) / 10.0), "a hole");
        }
        late.at(WarningCode::ImuGap, Timestamp::from_seconds(7.0), "a hole");
        early.merge(&late);
        let list = early.list();
        assert_eq!(list.len(), 1);
        assert_eq!(list[0].to_string(), "imu_gap: a hole (12 times, at t = 1.00 for 1.0 s, 7.00)");
    }
}
