//! Places a track on the Earth by a satellite receiver's fixes.
//!
//! The fixes' steps give the antenna's place on the rig and the stamps' delay, whatever the track's drift (`fit`).
//! False fixes show as jumps that the track does not make (`screen`). The rest place the track rigidly.

mod fit;
mod frames;
mod screen;
mod track;

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use crate::geometry::{Pose, Timestamp, quantile};
use crate::odometry::Estimate;
use crate::warning::{Warning, WarningCode, Warnings};
pub(crate) use fit::WANDER;
use fit::{Model, Sample};
#[cfg(feature = "bag")]
pub(crate) use frames::Utm;
use track::Track;

/// Fewer fixes than this place nothing.
const LEAST_FIXES: usize = 5;
/// A heading needs a track that spreads this many times as far as the fixes err.
const LEAST_SPREAD: f64 = 3.0;
/// A longer time without a usable fix is an outage, s.
const OUTAGE: f64 = 3.0;

/// One position from a satellite receiver.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Fix {
    /// On the LiDAR's clock, to within about a second.
    pub time: Timestamp,
    /// Latitude and longitude in WGS 84 degrees, and metres above the ellipsoid. The height may be NaN.
    pub place: [f64; 3],
    /// The standard deviations that the receiver claims, across and up, m. They are taken as hints.
    pub deviation: [f64; 2],
}

impl Fix {
    /// A fix with the deviations of a receiver that has no corrections.
    pub fn new(time: Timestamp, place: [f64; 3]) -> Self {
        Self { time, place, deviation: [1.5, 3.0] }
    }

    /// Drivers without a fix send zeros or NaN.
    pub(crate) fn is_sound(&self) -> bool {
        let [latitude, longitude, _] = self.place;
        latitude.abs() <= 90.0 && longitude.abs() <= 360.0 && (latitude, longitude) != (0.0, 0.0)
    }
}

/// Where a run's frame lies on the Earth.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Georeference {
    /// The point of the run's frame that the next three place, m: its origin, unless that is far from the track.
    pub anchor: [f64; 3],
    /// WGS 84 degrees.
    pub latitude: f64,
    /// WGS 84 degrees.
    pub longitude: f64,
    /// Metres above the ellipsoid.
    pub height: f64,
    /// Turns the run's axes into east, north and up there: a quaternion x, y, z, w.
    pub rotation: [f64; 4],
    /// Of the run's x axis, clockwise from north.
    pub heading_deg: f64,
    /// The uncertainty of the place.
    pub position_deviation_m: f64,
    /// The uncertainty of the heading.
    pub heading_deviation_deg: f64,
    /// The fixes that it rests on.
    pub fixes_used: usize,
    /// The fixes that were left out as false.
    pub fixes_rejected: usize,
    /// The used fixes' RMS distance from the track: across, and up.
    pub residual_m: [f64; 2],
    /// Seconds by which the fixes' stamps are late.
    pub delay_s: f64,
    /// The antenna in the LiDAR's frame, m: as it was given, or as far as the motion shows it.
    pub antenna_in_lidar: [f64; 3],
}

/// Takes fixes and estimates, in any interleaving, and finds their [`Georeference`].
#[derive(Debug, Clone, Default)]
pub struct Georeferencer {
    antenna_in_lidar: Option<[f64; 3]>,
    fixes: Vec<Fix>,
    track: Track,
}

/// What a [`Georeferencer`] has found.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Placement {
    /// `None` if the fixes cannot give a heading.
    pub georeference: Option<Georeference>,
    pub(crate) warnings: Warnings,
    pub(crate) targets: Vec<Target>,
}

/// A fix that is used, in the track's frame.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Target {
    /// The nearest scan's number.
    pub scan: usize,
    /// Seconds from the first scan.
    pub time: f64,
    /// Where the track has the antenna, and where the fix has it.
    pub tracked: Vector3<f64>,
    pub measured: Vector3<f64>,
    /// Of the fix's slowly wandering error, across and up, m. The second is infinite without a height.
    pub deviation: [f64; 2],
}

impl Placement {
    /// What was wrong with the fixes.
    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.list()
    }
}

impl Georeferencer {
    /// `antenna_in_lidar` is in metres. Without it, it is estimated.
    pub fn new(antenna_in_lidar: Option<[f64; 3]>) -> Self {
        Self { antenna_in_lidar, ..Self::default() }
    }

    /// Adds a fix. One that is no place on the Earth is passed over.
    pub fn push_fix(&mut self, fix: Fix) {
        self.fixes.extend(Some(fix).filter(Fix::is_sound));
    }

    /// Adds the next scan's estimate.
    pub fn push_estimate(&mut self, estimate: &Estimate) {
        self.track.push(estimate);
    }

    /// Forgets the estimates after `from`, as [`Update::Restarted`](crate::Update::Restarted) asks.
    pub fn restart(&mut self, from: Timestamp) {
        self.track.forget_after(from);
    }

    /// The best fit so far.
    pub fn solve(&self) -> Placement {
        let mut placement = Placement::default();
        let Some(origin) = self.origin() else {
            return self.without_heading(placement, "no fix has a position");
        };
        let earth_from_plane = frames::earth_from_tangent_plane(origin);
        let mut samples = self.samples(origin);
        let count = samples.len();
        if count < LEAST_FIXES {
            return self.without_heading(placement, "too few fixes fall within the time of the scans");
        }
        let mut model = Model::from_steps(&self.track, &samples, self.antenna_in_lidar);
        let noise = screen::white_noise(&model.residuals(&self.track, &samples));
        for (first, last) in screen::drop_false(&self.track, &model, noise, &mut samples) {
            let text = "fixes jumped, stood still or strayed where the track did not, and were left out";
            placement.warnings.during(
                WarningCode::GnssRejected,
                self.track.stamp(first),
                self.track.stamp(last),
                text,
            );
        }
        let Some(quality) =
            model.place(&self.track, &mut samples, noise).filter(|_| samples.len() >= LEAST_FIXES)
        else {
            return self.without_heading(placement, "the fixes do not follow the track");
        };
        if quality.spread < LEAST_SPREAD * quality.deviation {
            return self.without_heading(
                placement,
                "the rig did not move far enough for fixes that err as these do",
            );
        }
        self.note_faults(&samples, &model, &mut placement.warnings);
        placement.targets = model.targets(&self.track, &samples);
        placement.georeference = Some(Georeference {
            position_deviation_m: quality.position_deviation,
            heading_deviation_deg: (quality.position_deviation / quality.spread).to_degrees(),
            fixes_used: samples.len(),
            fixes_rejected: count - samples.len(),
            residual_m: quality.residual,
            delay_s: model.delay,
            antenna_in_lidar: model.antenna.into(),
            ..Georeference::of(&(earth_from_plane * model.plane_from_world), placement.targets[0].tracked)
        });
        placement
    }

    /// With each scan's pose multiplied by its correction.
    pub(crate) fn corrected(&self, corrections: &[Pose]) -> Self {
        Self { track: self.track.corrected(corrections), ..self.clone() }
    }

    pub(crate) fn scans(&self) -> usize {
        self.track.scans
    }

    #[cfg(feature = "bag")]
    pub(crate) fn fixes(&self) -> &[Fix] {
        &self.fixes
    }

    /// A place among the fixes, which a few wild ones do not move.
    fn origin(&self) -> Option<[f64; 3]> {
        let latitude = quantile(self.fixes.iter().map(|fix| fix.place[0]), 0.5)?;
        let longitude = self.fixes.iter().find(|fix| fix.place[0] == latitude)?.place[1];
        Some([latitude, longitude, quantile(self.fixes.iter().map(|fix| fix.place[2]), 0.5).unwrap_or(0.0)])
    }

    /// The fixes within the track's time, in order, in the plane that touches the Earth at `origin`.
    fn samples(&self, origin: [f64; 3]) -> Vec<Sample> {
        let plane_from_earth = frames::earth_from_tangent_plane(origin).inverse();
        let sample = |&Fix { time, place: [latitude, longitude, height], deviation }: &Fix| {
            let has_height = height.abs() < 1e5;
            let on_earth =
                frames::earth_centred([latitude, longitude, if has_height { height } else { origin[2] }]);
            let [across, up] = deviation.map(|it| if it > 0.0 { it.min(1e4) } else { 0.0 });
            let deviation = [across, if has_height { up } else { f64::INFINITY }];
            Some(Sample {
                time: self.track.seconds_at(time)?,
                position: (plane_from_earth * on_earth).coords,
                deviation,
            })
        };
        let mut samples = Vec::from_iter(self.fixes.iter().filter_map(sample));
        samples.sort_by(|a, b| a.time.total_cmp(&b.time));
        samples.dedup_by_key(|sample| sample.time);
        samples
    }

    fn without_heading(&self, mut placement: Placement, reason: &str) -> Placement {
        placement
            .warnings
            .note(WarningCode::GnssGap, &format!("the run was not placed on the Earth: {reason}"));
        placement
    }

    fn note_faults(&self, samples: &[Sample], model: &Model, warnings: &mut Warnings) {
        let times = Vec::from_iter(
            [0.0].into_iter().chain(samples.iter().map(|it| it.time)).chain([self.track.duration()]),
        );
        let period = quantile(times.array_windows().map(|[a, b]| b - a), 0.5).unwrap_or(0.0);
        for &[from, to] in times.array_windows().filter(|[a, b]| b - a > OUTAGE.max(2.5 * period)) {
            let text = "there was no usable fix, so the place rests on the odometry";
            warnings.during(WarningCode::GnssGap, self.track.stamp(from), self.track.stamp(to), text);
        }
        if samples.iter().all(|sample| sample.deviation[1].is_infinite()) {
            warnings.note(
                WarningCode::GnssGap,
                "the fixes have no height, so heights count from the track's mean",
            );
        }
        if self.antenna_in_lidar.is_none() {
            let text = format!(
                "no TF places the GNSS antenna. The motion puts it at {:.2?} in the LiDAR's frame, but level motion \
                 cannot show its height: set antenna_in_lidar",
                <[f64; 3]>::from(model.antenna)
            );
            warnings.note(WarningCode::Extrinsic, &text);
        }
        if model.delay != 0.0 {
            warnings
                .note(WarningCode::ClockOffset, &format!("the fixes are stamped {:.3} s late", model.delay));
        }
    }
}
