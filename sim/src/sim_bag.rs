//! What a recorder on the simulated rig would hold.

use tilio::Point;

use crate::bag_writer::Message;
use crate::sensors::{START, Sim};

pub const LIDAR_TOPIC: &str = "/velodyne_points";
pub const IMU_TOPIC: &str = "/imu/data";
/// Coordinates are rounded to this many metres, well below the noise, so that they compress.
const GRAIN: f32 = 1.0 / 256.0;

/// The first `seconds`, in order of arrival. In TF, `base_link` is half a metre below the IMU.
pub fn messages(sim: &Sim, seconds: f64) -> Vec<Message> {
    messages_with(sim, seconds, &sim.scans(seconds))
}

/// The same, with other `scans`.
pub fn messages_with(sim: &Sim, seconds: f64, scans: &[tilio::Scan]) -> Vec<Message> {
    let (began, mount) = (START.plus(-1.0).nanos(), sim.imu_from_lidar);
    let mut messages = vec![
        Message::tf_static(began, "base_link", "imu_link", [0.0, 0.0, 0.5], [0.0, 0.0, 0.0, 1.0]),
        Message::tf_static(began, "imu_link", "velodyne", mount.translation, mount.rotation),
    ];
    messages.extend(sim.imu_samples(seconds).iter().map(|sample| {
        Message::imu(IMU_TOPIC, sample.time.nanos(), "imu_link", sample.accel, sample.gyro)
            .recorded_at(sample.time.plus(sim.imu.time_offset).nanos())
    }));
    messages.extend(scans.iter().map(cloud));
    messages.sort_by_key(|message| message.recorded);
    messages
}

/// `scan` as its driver sends it, once its last point has been measured.
pub fn cloud(scan: &tilio::Scan) -> Message {
    let row = |point: &Point| {
        let [x, y, z] = point.position.map(|x| (x / GRAIN).round() * GRAIN);
        [x, y, z, point.intensity, point.time]
    };
    let points: Vec<_> = scan.points().iter().map(row).collect();
    Message::velodyne(LIDAR_TOPIC, scan.stamp().nanos(), "velodyne", &points).recorded_at(scan.end().nanos())
}

/// The LiDAR's true pose at the end of each of those scans, in TUM format.
pub fn truth(sim: &Sim, seconds: f64) -> String {
    let line = |scan: &tilio::Scan| {
        let tilio::Pose { translation, rotation } = sim.world_from_lidar(scan.end());
        let numbers: String = translation.iter().chain(&rotation).map(|x| format!(" {x:.6}")).collect();
        format!("{}{numbers}\n", scan.end())
    };
    sim.scans(seconds).iter().map(line).collect()
}
