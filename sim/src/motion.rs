//! Smooth motions of a body whose x points ahead and whose z points up.

use std::f64::consts::{FRAC_PI_2, TAU};

use nalgebra::{Isometry3, UnitQuaternion};

/// Half the length and width of the loop that is walked, m. `Scene::yard` and `Scene::hall` leave it clear.
pub const LOOP: [f64; 2] = [7.0, 5.0];
const HEIGHT: f64 = 1.5;

/// A position, and roll, pitch and yaw in radians.
type Placement = ([f64; 3], [f64; 3]);

pub struct Motion(Box<dyn Fn(f64) -> Placement + Send + Sync>);

impl Motion {
    /// Any motion: seconds to a position, and to roll, pitch and yaw in radians. It must be smooth.
    pub fn new(at: impl Fn(f64) -> Placement + Send + Sync + 'static) -> Self {
        Self(Box::new(at))
    }

    /// Round the loop at about `speed` m/s, swaying about all axes. It is already moving, and banked by 17°.
    pub fn hand_held(speed: f64) -> Self {
        Self::new(move |t| {
            let angle = 2.0 * speed * t / (LOOP[0] + LOOP[1]);
            let wave = |size: f64, rate: f64, phase: f64| size * (rate * t + phase).sin();
            let position = [
                LOOP[0] * angle.cos(),
                LOOP[1] * angle.sin(),
                HEIGHT + wave(0.15, 1.3, 0.0) + wave(0.02, 9.0, 0.0),
            ];
            let roll = wave(0.3, 1.7, FRAC_PI_2) + wave(0.04, 5.3, 0.0);
            let pitch = wave(0.25, 2.3, 0.3) + wave(0.03, 6.1, 1.0);
            (position, [roll, pitch, angle + FRAC_PI_2 + wave(0.45, 1.1, 0.0) + wave(0.08, 4.3, 2.0)])
        })
    }

    /// Straight and level along x, at a steady `speed` m/s. At 0 it stands still.
    pub fn drive(speed: f64) -> Self {
        Self::new(move |t| ([speed * t, 0.0, HEIGHT], [0.0; 3]))
    }

    /// Along x at `height` and about `speed` m/s, which surges by a fifth. It weaves by `weave` metres, and rocks by
    /// `rock` radians at about `beat` Hz.
    pub fn weaving(speed: f64, height: f64, weave: f64, rock: f64, beat: f64) -> Self {
        Self::new(move |t| {
            let (x, phase) = (speed * (t + 0.3 * (0.7 * t).sin()), TAU * beat * t);
            let wavelength = 12.0 + 8.0 * speed;
            let (aside, slope) = (TAU * x / wavelength).sin_cos();
            let yaw = (weave * TAU / wavelength * slope).atan();
            (
                [x, weave * aside, height + 0.2 * rock * phase.sin()],
                [rock * phase.cos(), rock * (1.3 * phase).sin(), yaw],
            )
        })
    }

    /// The same path, from `seconds` into it.
    pub fn joined_at(self, seconds: f64) -> Self {
        Self::new(move |t| (self.0)(t + seconds))
    }

    /// The same path, but still for the first `seconds`, and then gathering speed over about one more.
    pub fn after_rest(self, seconds: f64) -> Self {
        Self::new(move |t| {
            let moving = (t - seconds).max(0.0);
            (self.0)(moving.powi(3) / (1.0 + moving * moving))
        })
    }

    pub fn world_from_body(&self, t: f64) -> Isometry3<f64> {
        let (position, [roll, pitch, yaw]) = (self.0)(t);
        Isometry3::from_parts(position.into(), UnitQuaternion::from_euler_angles(roll, pitch, yaw))
    }
}
