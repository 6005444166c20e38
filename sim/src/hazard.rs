//! What goes wrong with a recording.

use fastrand::Rng;
use tilio::{Point, Scan};

use crate::bag_writer::{Body, Message};
use crate::sensors::{START, Sim};
use crate::sim_bag::{self, IMU_TOPIC};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Hazard {
    None,
    /// Something large keeps pace beside the rig.
    Escort,
    /// One return in twenty comes early, from rain or dust.
    Rain,
    /// The rear half of the view is masked.
    HalfView,
    /// Half a second of scans is lost.
    LostScans,
    /// A second of IMU samples is lost.
    ImuGap,
    /// The IMU's stamps are 30 ms late.
    LateImu,
    /// The IMU sends g and degrees.
    ImuUnits,
    /// No transform says how the LiDAR is mounted.
    NoTransforms,
    /// The clouds have no point times.
    Untimed,
}

impl Hazard {
    pub const ALL: [Self; 10] = [
        Self::None,
        Self::Escort,
        Self::Rain,
        Self::HalfView,
        Self::LostScans,
        Self::ImuGap,
        Self::LateImu,
        Self::ImuUnits,
        Self::NoTransforms,
        Self::Untimed,
    ];

    /// The first `seconds` of `sim`, as a recorder gets them with this hazard.
    pub fn messages(self, sim: &Sim, seconds: f64) -> Vec<Message> {
        let mut rng = Rng::with_seed(sim.seed);
        let scans = Vec::from_iter(sim.scans(seconds).iter().map(|scan| self.spoil_scan(scan, &mut rng)));
        let mut messages = sim_bag::messages_with(sim, seconds, &scans);
        let is_in_middle = |message: &Message, length: f64| {
            (START.plus(seconds / 2.0).nanos()..START.plus(seconds / 2.0 + length).nanos())
                .contains(&message.stamp)
        };
        messages.retain(|message| match (self, &message.body) {
            (Self::LostScans, Body::Cloud(_)) => !is_in_middle(message, 0.5),
            (Self::ImuGap, Body::Imu { .. }) => !is_in_middle(message, 1.0),
            (Self::NoTransforms, Body::Tf(_)) => false,
            _ => true,
        });
        for message in messages.iter_mut().filter(|message| message.topic == IMU_TOPIC) {
            match (self, &mut message.body) {
                (Self::LateImu, _) => message.stamp += 30_000_000,
                (Self::ImuUnits, Body::Imu { accel, gyro }) => {
                    *accel = accel.map(|part| part / 9.81);
                    *gyro = gyro.map(f64::to_degrees);
                }
                _ => {}
            }
        }
        messages
    }

    fn spoil_scan(self, scan: &Scan, rng: &mut Rng) -> Scan {
        let spoil = |&Point { position, time, intensity, .. }: &Point| match self {
            Self::Rain if rng.u8(0..20) == 0 => {
                let share = rng.f32();
                Some(Point::new(position.map(|part| part * share), time, intensity))
            }
            Self::HalfView if position[0] < 0.0 => None,
            Self::Untimed => Some(Point::new(position, 0.0, intensity)),
            _ => Some(Point::new(position, time, intensity)),
        };
        Scan::new(scan.stamp(), scan.points().iter().filter_map(spoil).collect())
    }
}
