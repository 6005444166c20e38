//! Places a track by one receiver's fixes, at one offset of its clock.

use super::fit::{Model, Sample, Target};
use super::frames::{earth_centred, earth_from_tangent_plane};
use super::georeference::Georeference;
use super::receiver::{Fix, Receiver};
use super::screen::{self, OUTAGE};
use super::track::Track;
use crate::geometry::quantile;
use crate::warning::{Warning, WarningCode, Warnings};

/// Fewer fixes than this place nothing.
const LEAST_FIXES: usize = 5;
/// A heading needs a track that spreads this many times as far as the fixes err.
const LEAST_SPREAD: f64 = 3.0;
/// Fixes without a height compare with others as if it erred by this, m.
const MISSING_HEIGHT: f64 = 3.0;

/// What a [`Georeferencer`](crate::Georeferencer) has found.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Placement {
    /// `None` if the fixes cannot give a heading.
    pub georeference: Option<Georeference>,
    pub(crate) warnings: Warnings,
    pub(crate) targets: Vec<Target>,
    /// The receiver's name.
    pub(crate) source: String,
    /// How far the fixes lie from the track or claim to err, over the share of its time that they cover, m.
    pub(super) misfit: f64,
}

impl Placement {
    /// What was wrong with the fixes.
    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.list()
    }

    /// `fixes` are of the `receiver`, whose clock is taken to be `offset` seconds ahead.
    pub(super) fn of(track: &Track, receiver: &Receiver, fixes: &[Fix], offset: f64) -> Self {
        let mut placement = Self { source: receiver.name.clone(), misfit: f64::INFINITY, ..Self::default() };
        if let Err(reason) = placement.fit(track, receiver, fixes, offset) {
            placement
                .warnings
                .note(WarningCode::GnssGap, &format!("the run was not placed on the Earth: {reason}"));
        }
        placement
    }

    fn fit(
        &mut self,
        track: &Track,
        receiver: &Receiver,
        fixes: &[Fix],
        offset: f64,
    ) -> Result<(), &'static str> {
        let origin = origin(fixes).ok_or("no fix has a position")?;
        let mut samples = samples(track, fixes, origin, offset);
        let count = samples.len();
        if count < LEAST_FIXES {
            return Err("too few fixes fall within the time of the scans");
        }
        let mut model = Model::from_steps(track, &samples, receiver.antenna_in_lidar);
        let noise = screen::white_noise(&model.residuals(track, &samples));
        for (first, last) in screen::drop_false(track, &model, noise, &mut samples) {
            let text = "fixes jumped, stood still or strayed where the track did not, and were left out";
            self.warnings.during(WarningCode::GnssRejected, track.stamp(first), track.stamp(last), text);
        }
        let quality = model.place(track, &mut samples, noise).filter(|_| samples.len() >= LEAST_FIXES);
        let quality = quality.ok_or("the fixes do not follow the track")?;
        if quality.spread < LEAST_SPREAD * quality.deviation {
            return Err("the fixes stray too far from the track for the way that the rig has moved");
        }
        let seconds_out = self.note_outages(track, &samples);
        let has_height = samples.iter().any(|sample| sample.deviation[1].is_finite());
        self.note_guesses(receiver, &model, offset, has_height);
        let [across, up] = quality.residual;
        let error = quality.deviation.max(across).hypot(if has_height { up } else { MISSING_HEIGHT });
        let coverage = (1.0 - seconds_out / track.duration()) * samples.len() as f64 / count as f64;
        self.misfit = error / coverage.max(0.01);
        self.targets = model.targets(track, &samples);
        self.georeference = Some(Georeference {
            height_datum: receiver.datum,
            position_deviation_m: quality.position_deviation,
            heading_deviation_deg: (quality.position_deviation / quality.spread).to_degrees(),
            fixes_used: samples.len(),
            fixes_rejected: count - samples.len(),
            residual_m: quality.residual,
            delay_s: offset + model.delay,
            antenna_in_lidar: model.antenna.into(),
            ..Georeference::of(
                &(earth_from_tangent_plane(origin) * model.plane_from_world),
                self.targets[0].tracked,
            )
        });
        Ok(())
    }

    /// Returns their length together, s.
    fn note_outages(&mut self, track: &Track, samples: &[Sample]) -> f64 {
        let times = Vec::from_iter(
            [0.0].into_iter().chain(samples.iter().map(|it| it.time)).chain([track.duration()]),
        );
        let period = quantile(times.array_windows().map(|[a, b]| b - a), 0.5).unwrap_or(0.0);
        let mut seconds = 0.0;
        for &[from, to] in times.array_windows().filter(|[a, b]| b - a > OUTAGE.max(2.5 * period)) {
            let text = "there was no usable fix, so the place rests on the odometry";
            self.warnings.during(WarningCode::GnssGap, track.stamp(from), track.stamp(to), text);
            seconds += to - from;
        }
        seconds
    }

    fn note_guesses(&mut self, receiver: &Receiver, model: &Model, offset: f64, has_height: bool) {
        if !has_height {
            let text = "the fixes have no height, so heights count from the track's mean";
            self.warnings.note(WarningCode::GnssGap, text);
        }
        if receiver.antenna_in_lidar.is_none() {
            let text = format!(
                "no TF places the GNSS antenna. The motion puts it at {:.2?} in the LiDAR's frame, but level motion \
                 cannot show its height: set antenna_in_lidar",
                <[f64; 3]>::from(model.antenna)
            );
            self.warnings.note(WarningCode::Extrinsic, &text);
        }
        let delay = offset + model.delay;
        if delay != 0.0 {
            let side = if delay > 0.0 { "late" } else { "early" };
            self.warnings.note(
                WarningCode::ClockOffset,
                &format!("the fixes are stamped {:.3} s {side}", delay.abs()),
            );
        }
    }
}

/// A place among the fixes, which a few wild ones do not move.
fn origin(fixes: &[Fix]) -> Option<[f64; 3]> {
    let latitude = quantile(fixes.iter().map(|fix| fix.place[0]), 0.5)?;
    let longitude = fixes.iter().find(|fix| fix.place[0] == latitude)?.place[1];
    Some([latitude, longitude, quantile(fixes.iter().map(|fix| fix.place[2]), 0.5).unwrap_or(0.0)])
}

/// The fixes within the track's time, in the plane that touches the Earth at `origin`.
fn samples(track: &Track, fixes: &[Fix], origin: [f64; 3], offset: f64) -> Vec<Sample> {
    let plane_from_earth = earth_from_tangent_plane(origin).inverse();
    let sample = |&Fix { time, place: [latitude, longitude, height], deviation }: &Fix| {
        let has_height = height.abs() < 1e5;
        let on_earth = earth_centred([latitude, longitude, if has_height { height } else { origin[2] }]);
        let [across, up] = deviation.map(|it| if it > 0.0 { it.min(1e4) } else { 0.0 });
        Some(Sample {
            time: track.seconds_at(time.plus(-offset))?,
            position: (plane_from_earth * on_earth).coords,
            deviation: [across, if has_height { up } else { f64::INFINITY }],
        })
    };
    fixes.iter().filter_map(sample).collect()
}
