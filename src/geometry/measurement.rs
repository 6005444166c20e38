//! What the sensors deliver.

use nalgebra::Vector3;

use super::{SteadyTime, Timestamp, quantile};

/// m/s².
pub(crate) const STANDARD_GRAVITY: f64 = 9.80665;

/// One IMU reading, in the IMU's frame.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct ImuSample {
    /// On the IMU's clock.
    pub time: Timestamp,
    /// Specific force, m/s². At rest, the axis that points up reads +9.8.
    pub accel: [f64; 3],
    /// Angular rate, rad/s.
    pub gyro: [f64; 3],
}

impl ImuSample {
    /// A reading of `accel` in m/s² and `gyro` in rad/s.
    pub fn new(time: Timestamp, accel: [f64; 3], gyro: [f64; 3]) -> Self {
        Self { time, accel, gyro }
    }
}

/// What the wheels say of the robot's motion.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct WheelSample {
    /// On the LiDAR's clock.
    pub time: Timestamp,
    /// Along the LiDAR's axes, m/s. Other axes that are fixed to the robot will do, but take some metres to learn.
    pub velocity: [f64; 3],
}

impl WheelSample {
    /// A reading of `velocity` in m/s.
    pub fn new(time: Timestamp, velocity: [f64; 3]) -> Self {
        Self { time, velocity }
    }
}

/// An [`ImuSample`] that has passed the intake.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct ImuMeasurement {
    pub time: SteadyTime,
    pub accel: [f64; 3],
    pub gyro: [f64; 3],
}

/// One LiDAR return.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Point {
    /// Metres, in the LiDAR's frame as it stood at `time`.
    pub position: [f32; 3],
    /// Seconds after the scan's stamp; negative if before it.
    pub time: f32,
    /// On the sensor's own scale; 0 if it has none.
    pub intensity: f32,
    /// Red, green and blue, if its cloud has them. Black means that it has none.
    pub(crate) colour: [u8; 3],
}

impl Point {
    /// A return at `position`, measured `time` seconds after its scan's stamp.
    pub fn new(position: [f32; 3], time: f32, intensity: f32) -> Self {
        Self { position, time, intensity, colour: [0; 3] }
    }
}

/// One sweep of the LiDAR. Its points may be in any order.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Scan {
    pub(crate) stamp: Timestamp,
    pub(crate) start: Timestamp,
    pub(crate) end: Timestamp,
    pub(crate) points: Vec<Point>,
    /// Every return, if `points` is only the odometry's sample and a map wants the rest. Otherwise empty.
    pub(crate) dense: Vec<Point>,
    /// Which of the rig's LiDARs it is from. The first is 0.
    pub(crate) lidar: usize,
    /// If other LiDARs' returns have been added: each one's origin, and where in [`Self::all_points`] it begins.
    pub(crate) origins: Vec<([f32; 3], usize)>,
}

impl Scan {
    /// A scan whose point times count from `stamp`. Points that are not finite are dropped.
    pub fn new(stamp: Timestamp, mut points: Vec<Point>) -> Self {
        points.retain(|point| point.time.is_finite() && point.position.iter().all(|x| x.is_finite()));
        let times = || points.iter().map(|point| point.time);
        let after_stamp = |time: Option<f32>| stamp.plus(time.unwrap_or(0.0).into());
        let (start, end) = (after_stamp(times().reduce(f32::min)), after_stamp(times().reduce(f32::max)));
        Self { stamp, start, end, points, ..Self::default() }
    }

    /// The instant that point times count from.
    pub fn stamp(&self) -> Timestamp {
        self.stamp
    }

    /// When the sweep began.
    pub fn start(&self) -> Timestamp {
        self.start
    }

    /// When the sweep ended. Its pose is given for this instant.
    pub fn end(&self) -> Timestamp {
        self.end
    }

    /// The returns.
    pub fn points(&self) -> &[Point] {
        &self.points
    }

    pub(crate) fn all_points(&self) -> &[Point] {
        if self.dense.is_empty() { &self.points } else { &self.dense }
    }

    pub(crate) fn bytes(&self) -> usize {
        (self.points.capacity() + self.dense.capacity()) * size_of::<Point>()
    }

    /// Seconds from the sweep's start to its end.
    pub(crate) fn duration(&self) -> f64 {
        self.end.since(self.start)
    }

    /// The range that all but a few strays lie within, m.
    pub(crate) fn extent(&self) -> f64 {
        let sample = self.points.iter().step_by((self.points.len() / 200) | 1);
        quantile(sample.map(|point| Vector3::from(point.position).norm().into()), 0.97).unwrap_or(0.0)
    }
}

/// A registered scan: deskewed, and in the world's frame.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct WorldCloud {
    /// Where the LiDAR was in the middle of the sweep, m.
    pub origin: [f64; 3],
    /// Metres.
    pub points: Vec<[f64; 3]>,
    /// One for each point, on the sensor's own scale.
    pub intensities: Vec<f32>,
    /// How far the LiDAR moved from the sweep's start to its end, m.
    pub travel: [f64; 3],
    /// For each point, when it was measured: from -0.5 at the sweep's start to 0.5 at its end. May be empty.
    pub phases: Vec<f32>,
    /// Seconds from the sweep's start to its end.
    pub duration: f64,
    /// For each point, the red, green and blue that its cloud had, or black. Empty if the sensor gives none.
    pub colours: Vec<[u8; 3]>,
}
