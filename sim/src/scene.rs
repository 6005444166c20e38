//! Boxes and poles on the ground, and rays cast against them.

use std::f64::consts::TAU;

use fastrand::Rng;
use nalgebra::{Rotation3, Vector3};

use crate::motion::LOOP;

const GROUND_INTENSITY: f32 = 20.0;
/// The greatest slope of the ground, for each metre of `Scene::hills`.
const STEEPEST_HILL: f64 = 0.1;

#[derive(Clone)]
struct Solid {
    /// At time 0.
    centre: Vector3<f64>,
    half_size: Vector3<f64>,
    solid_from_world: Rotation3<f64>,
    /// An upright cylinder rather than a box.
    round: bool,
    velocity: Vector3<f64>,
    intensity: f32,
}

impl Solid {
    /// The range at which a ray from outside enters. `origin` counts from the solid's centre.
    fn entry(&self, origin: Vector3<f64>, direction: Vector3<f64>) -> Option<f64> {
        let (origin, direction) = (self.solid_from_world * origin, self.solid_from_world * direction);
        let (mut near, mut far) = (f64::NEG_INFINITY, f64::INFINITY);
        for axis in 0..3 {
            let [a, b] =
                [-1.0, 1.0].map(|side| (side * self.half_size[axis] - origin[axis]) / direction[axis]);
            (near, far) = (near.max(a.min(b)), far.min(a.max(b)));
        }
        if self.round {
            let (origin, direction) = (origin.xy(), direction.xy());
            let nearest = -origin.dot(&direction) / direction.norm_squared();
            let inside = self.half_size.x.powi(2) - (origin + direction * nearest).norm_squared();
            let half_chord = (inside > 0.0).then(|| (inside / direction.norm_squared()).sqrt())?;
            (near, far) = (near.max(nearest - half_chord), far.min(nearest + half_chord));
        }
        (0.0 < near && near <= far).then_some(near)
    }
}

/// The default is bare ground.
#[derive(Clone, Default)]
pub struct Scene {
    solids: Vec<Solid>,
    /// The ground rises and falls by up to this about z = 0, m.
    pub hills: f64,
}

impl Scene {
    /// No still thing has it.
    pub const MOVER_INTENSITY: f32 = 250.0;

    /// A courtyard of 36 m by 28 m between houses, with lamps, crates, steps, and an arbour in the middle.
    pub fn yard(seed: u64) -> Self {
        let (mut scene, mut rng) = (Self::default(), Rng::with_seed(seed));
        for side in [-1.0, 1.0] {
            for along in [-15.0, -9.0, -3.0, 3.0, 9.0, 15.0] {
                let [set_back, height] = [(0.0, 1.5), (3.0, 8.0)].map(|range| between(&mut rng, range));
                scene.add_box([along, side * (17.0 + set_back), 0.0], [6.0, 6.0, height], 0.0);
            }
            for along in [-10.5, -3.5, 3.5, 10.5] {
                let [set_back, height] = [(0.0, 1.5), (3.0, 8.0)].map(|range| between(&mut rng, range));
                scene.add_box([side * (21.0 + set_back), along, 0.0], [6.0, 7.0, height], 0.0);
            }
        }
        for step in (0..6).map(f64::from) {
            scene.add_box([15.5 + 0.5 * step, 0.0, 0.0], [0.5, 5.0, 0.25 * (step + 1.0)], 0.0);
        }
        for [x, y] in [[-2.5, -1.5], [-2.5, 1.5], [2.5, -1.5], [2.5, 1.5]] {
            scene.add_pole([x, y], 0.2, 2.8);
        }
        scene.add_box([0.0, 0.0, 2.8], [5.6, 3.6, 0.3], 0.0);
        scene.furnish(&mut rng);
        scene
    }

    /// A closed room of 30 m by 26 m by 5 m, with pillars and crates.
    pub fn hall(seed: u64) -> Self {
        let mut scene = Self::room([30.0, 26.0, 5.0]);
        scene.furnish(&mut Rng::with_seed(seed));
        scene
    }

    /// A smooth tube along x, 4 m wide and 3 m high. Its ends are 2 km away.
    pub fn corridor() -> Self {
        Self::room([4000.0, 4.0, 3.0])
    }

    /// Houses, lamps and parked cars on both sides of the x axis, from 100 m before 0 to 100 m past `length`.
    pub fn road(length: f64, seed: u64) -> Self {
        let (mut scene, mut rng) = (Self::default(), Rng::with_seed(seed));
        for side in [-1.0, 1.0] {
            let mut x = -100.0;
            while x < length + 100.0 {
                let [width, height, set_back, yaw, gap] =
                    [(6.0, 14.0), (4.0, 12.0), (14.0, 20.0), (-0.3, 0.3), (2.0, 9.0)]
                        .map(|range| between(&mut rng, range));
                scene.add_box([x, side * set_back, 0.0], [width, 8.0, height], yaw);
                scene.add_pole([x + gap, side * 7.5], 0.15, 6.0);
                scene.add_box([x - gap, side * 5.5, 0.0], [4.2, 1.8, 1.5], 0.2 * yaw);
                x += width + gap;
            }
        }
        scene
    }

    /// Trunks on both sides of the x axis, from 50 m before 0 to 50 m past `length`.
    pub fn wood(length: f64, seed: u64) -> Self {
        let (mut scene, mut rng) = (Self::default(), Rng::with_seed(seed));
        for tree in 0..(2.0 * (length + 100.0)) as usize {
            let [x, y, radius] =
                [(-50.0, length + 50.0), (2.5, 28.0), (0.1, 0.35)].map(|range| between(&mut rng, range));
            scene.add_pole([x, if tree % 2 == 0 { y } else { -y }], radius, 9.0);
        }
        scene
    }

    /// Rolling ground with a few boulders, for `length` metres along x.
    pub fn moor(length: f64, seed: u64) -> Self {
        let (mut scene, mut rng) = (Self::default(), Rng::with_seed(seed));
        scene.hills = between(&mut rng, (1.5, 4.0));
        for _ in 0..(length / 15.0) as usize {
            let [x, y, size, yaw] =
                [(0.0, length), (-40.0, 40.0), (0.8, 2.5), (0.0, TAU)].map(|range| between(&mut rng, range));
            scene.add_box([x, y, ground_height(scene.hills, x, y) - 0.4], [size; 3], yaw);
        }
        scene
    }

    /// A corridor with a door frame or a cupboard about every `spacing` metres, for `length` metres along x.
    pub fn passage(length: f64, spacing: f64, seed: u64) -> Self {
        let (mut scene, mut rng, mut x) = (Self::corridor(), Rng::with_seed(seed), -spacing);
        while x < length + 20.0 {
            let [side, width, depth] =
                [(-1.0, 1.0), (0.4, 1.2), (0.4, 1.0)].map(|range| between(&mut rng, range));
            scene.add_box([x, 2.0 * side.signum(), 0.0], [width, depth, 2.0], 0.0);
            x += spacing * between(&mut rng, (0.5, 1.5));
        }
        scene
    }

    /// Adds a box whose underside is centred on `base`, turned by `yaw` radians.
    pub fn add_box(&mut self, base: [f64; 3], size: [f64; 3], yaw: f64) {
        self.solids.push(Self::solid(base, size, yaw, self.solids.len()));
    }

    pub fn add_pole(&mut self, [x, y]: [f64; 2], radius: f64, height: f64) {
        let size = [2.0 * radius, 2.0 * radius, height];
        self.solids.push(Solid { round: true, ..Self::solid([x, y, 0.0], size, 0.0, self.solids.len()) });
    }

    /// Adds a box that is at `base` at time 0, and moves at `velocity` m/s.
    pub fn add_mover(&mut self, base: [f64; 3], size: [f64; 3], velocity: [f64; 3]) {
        let solid = Self::solid(base, size, 0.0, self.solids.len());
        self.solids.push(Solid { velocity: velocity.into(), intensity: Self::MOVER_INTENSITY, ..solid });
    }

    fn solid(base: [f64; 3], size: [f64; 3], yaw: f64, index: usize) -> Solid {
        Solid {
            centre: Vector3::from(base) + Vector3::z() * size[2] / 2.0,
            half_size: Vector3::from(size) / 2.0,
            solid_from_world: Rotation3::from_euler_angles(0.0, 0.0, -yaw),
            round: false,
            velocity: Vector3::zeros(),
            intensity: (30 + index * 67 % 200) as f32,
        }
    }

    /// A closed, empty room around the origin.
    pub fn room([length, width, height]: [f64; 3]) -> Self {
        let mut scene = Self::default();
        for side in [-0.5, 0.5] {
            scene.add_box([side * (length + 1.0), 0.0, 0.0], [1.0, width, height], 0.0);
            scene.add_box([0.0, side * (width + 1.0), 0.0], [length, 1.0, height], 0.0);
        }
        scene.add_box([0.0, 0.0, height], [length, width, 1.0], 0.0);
        scene
    }

    /// Rings the loop that is walked with poles and crates.
    fn furnish(&mut self, rng: &mut Rng) {
        const PAIRS: u32 = 10;
        for angle in (0..PAIRS).map(|pair| TAU * f64::from(pair) / f64::from(PAIRS)) {
            let beyond = |by: f64, angle: f64| [(LOOP[0] + by) * angle.cos(), (LOOP[1] + by) * angle.sin()];
            self.add_pole(beyond(2.5, angle), 0.15, 4.5);
            let [x, y] = beyond(between(rng, (4.0, 6.5)), angle + between(rng, (0.2, 0.45)));
            let size = [(1.0, 3.0), (1.0, 2.0), (0.8, 2.2)].map(|range| between(rng, range));
            self.add_box([x, y, 0.0], size, between(rng, (0.0, TAU)));
        }
    }

    /// The range at which one ray meets the scene at time `t`.
    pub fn range(&self, t: f64, origin: [f64; 3], direction: [f64; 3]) -> Option<f64> {
        let ahead = Vector3::from(direction).normalize();
        let up = ahead.cross(&Vector3::new(0.1, 0.2, 1.0)).normalize();
        self.slice(t, origin.into(), ahead, up, 1000.0).cast(ahead).map(|(range, _)| range)
    }

    /// What rays from `origin` can meet at time `t`, if they lie in the half-plane of `ahead` and `±up`.
    pub(super) fn slice(
        &self,
        t: f64,
        origin: Vector3<f64>,
        ahead: Vector3<f64>,
        up: Vector3<f64>,
        max_range: f64,
    ) -> Slice<'_> {
        let aside = ahead.cross(&up);
        let solids = self.solids.iter().map(|solid| (solid, solid.centre + solid.velocity * t - origin));
        let in_reach = solids.filter(|(solid, centre)| {
            let radius = solid.half_size.norm();
            centre.dot(&aside).abs() <= radius && (-radius..max_range + radius).contains(&centre.dot(&ahead))
        });
        Slice { solids: in_reach.collect(), origin, hills: self.hills, max_range }
    }
}

/// The solids that one firing can meet, each with its centre as seen from the LiDAR.
pub(super) struct Slice<'a> {
    solids: Vec<(&'a Solid, Vector3<f64>)>,
    origin: Vector3<f64>,
    hills: f64,
    max_range: f64,
}

impl Slice<'_> {
    /// The range and intensity of the first surface along a unit `direction`.
    pub fn cast(&self, direction: Vector3<f64>) -> Option<(f64, f32)> {
        let ground = self.ground_range(direction).map(|range| (range, GROUND_INTENSITY));
        let solids = self
            .solids
            .iter()
            .filter_map(|(solid, centre)| Some((solid.entry(-centre, direction)?, solid.intensity)));
        solids.chain(ground).min_by(|a, b| a.0.total_cmp(&b.0)).filter(|hit| hit.0 <= self.max_range)
    }

    fn ground_range(&self, direction: Vector3<f64>) -> Option<f64> {
        if self.hills == 0.0 {
            return (direction.z < 0.0).then(|| -self.origin.z / direction.z);
        }
        // Each step is as long as the ray surely stays above the ground.
        let (closing, mut range) = (self.hills * STEEPEST_HILL - direction.z, 0.0);
        while range < self.max_range && closing > 0.0 {
            let point = self.origin + direction * range;
            let clearance = point.z - ground_height(self.hills, point.x, point.y);
            if clearance < 1e-3 {
                return Some(range);
            }
            range += clearance / closing;
        }
        None
    }
}

fn ground_height(hills: f64, x: f64, y: f64) -> f64 {
    hills * (0.6 * (x / 14.0 + y / 31.0).sin() + 0.4 * (y / 9.0 - x / 23.0).sin())
}

pub(crate) fn between(rng: &mut Rng, (low, high): (f64, f64)) -> f64 {
    low + (high - low) * rng.f64()
}
