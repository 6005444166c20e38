//! Where the LiDAR sits: from the bag's TF tree, or else from the maker's drawings.

use std::sync::Arc;

use super::imu::Imu;
use crate::geometry::Pose;
use crate::input::cloud::Lidar;
use crate::input::container::{CALIBRATION_TOPIC, Cursor, Storage, Topic};
use crate::input::error::BagError;
use crate::input::ros::{self, Tree, tf};

/// The surest first.
const TF_TOPICS: [&str; 3] = ["tf_static", CALIBRATION_TOPIC, "tf"];
/// `/tf` is read for so many seconds. A fixed transform repeats well within them.
const TF_SECONDS: f64 = 10.0;

/// The LiDAR's origin in its built-in IMU's frame, m.
const LIVOX_MID_360: [f64; 3] = [-0.011, -0.02329, 0.04412];
const LIVOX_AVIA: [f64; 3] = [0.04165, 0.02326, -0.0284];
const LIVOX_HORIZON: [f64; 3] = [0.05512, 0.02226, -0.0297];
const UNITREE: [f64; 3] = [0.007698, 0.014655, -0.00667];
const OUSTER_SENSOR_FRAME: [f64; 3] = [-0.006253, 0.011775, -0.007645];
const OUSTER_SENSOR_FROM_LIDAR: Pose =
    Pose { translation: [0.0, 0.0, 0.03618], rotation: [0.0, 0.0, 1.0, 0.0] };

/// The transforms on the topics named `name`, in any namespace. Two robots' trees may use the same frame
/// names, so those in the namespaces of the topic `near` are read last and prevail.
fn read_tree(storage: &Arc<Storage>, name: &str, near: &str) -> Result<Tree, BagError> {
    let is_tf = |topic: &&Topic| {
        [ros::TF, "tf/tfMessage"].contains(&topic.plain_kind().as_str())
            && topic.name.rsplit('/').next() == Some(name)
    };
    let mut topics: Vec<_> = storage.topics.iter().filter(is_tf).collect();
    topics.sort_by_key(|topic| {
        let namespace = topic.name.trim_start_matches('/').trim_end_matches(name);
        near.trim_start_matches('/').starts_with(namespace).then_some(namespace.len())
    });
    let mut tree = Tree::default();
    for topic in topics {
        let mut cursor = Cursor::probe(storage, topic);
        let mut own = Tree::default();
        let mut first = None;
        while let Some((time, edges)) = cursor.next(|it| Ok((it.recorded, tf::parse(it)?))).transpose()? {
            if name != "tf" {
                edges.into_iter().for_each(|edge| own.insert(edge, true));
            } else if time.since(*first.get_or_insert(time)) <= TF_SECONDS {
                edges.into_iter().for_each(|edge| own.observe(edge));
            } else {
                break;
            }
        }
        tree.extend(own);
    }
    Ok(tree)
}

/// The LiDAR's pose in the frame `target` through TF, and the topic that completed the path.
pub(in crate::input) fn look_up(
    storage: &Arc<Storage>,
    target: &str,
    lidar: &Lidar,
) -> Result<Option<(Pose, &'static str)>, BagError> {
    let mut tree = Tree::default();
    for topic in TF_TOPICS {
        let earlier = std::mem::replace(&mut tree, read_tree(storage, topic, &lidar.topic.name)?);
        tree.extend(earlier);
        if let Some(pose) = tree.target_from_source(target.trim_start_matches('/'), &lidar.frame) {
            return Ok(Some((pose, topic)));
        }
    }
    Ok(None)
}

/// The frames that [`look_up`] finds.
pub(in crate::input) fn known_frames(storage: &Arc<Storage>, lidar: &Lidar) -> Result<Vec<String>, BagError> {
    let mut tree = Tree::default();
    for topic in TF_TOPICS.into_iter().rev() {
        tree.extend(read_tree(storage, topic, &lidar.topic.name)?);
    }
    Ok(tree.frames_fixed_to(&lidar.frame).into_iter().collect())
}

/// `imu_from_lidar`, and where it comes from.
pub(super) fn find(
    storage: &Arc<Storage>,
    lidar: &Lidar,
    imu: &Imu,
) -> Result<(Pose, &'static str), BagError> {
    // Drivers give both sensors one frame although they are apart, so that proves nothing.
    let from_tf = if lidar.frame == imu.frame { None } else { look_up(storage, &imu.frame, lidar)? };
    Ok(from_tf.or_else(|| built_in(lidar, imu)).unwrap_or((Pose::IDENTITY, "identity")))
}

/// The maker's figure, if the IMU is the one inside the LiDAR.
pub(super) fn built_in(lidar: &Lidar, imu: &Imu) -> Option<(Pose, &'static str)> {
    let shifted = |translation| Pose { translation, ..Pose::IDENTITY };
    // Of two sensors, each has a prefix of its own.
    let is_ouster = |part: &str| {
        let prefix = imu.frame.strip_suffix("imu");
        let is_makers =
            |prefix: &str| ["os_", "os0_", "os1_", "os2_"].iter().any(|known| prefix.ends_with(known));
        prefix.is_some_and(is_makers) && lidar.frame.strip_suffix(part) == prefix
    };
    if is_ouster("lidar") {
        Some((shifted(OUSTER_SENSOR_FRAME) * OUSTER_SENSOR_FROM_LIDAR, "ouster"))
    } else if is_ouster("sensor") {
        Some((shifted(OUSTER_SENSOR_FRAME), "ouster"))
    } else if lidar.frame.contains("unilidar") && imu.frame.contains("unilidar") {
        Some((shifted(UNITREE), "unitree"))
    } else if lidar.is_livox() && (imu.frame.contains("livox") || imu.topic.name.contains("livox")) {
        Some((shifted(livox_model(&lidar.returns)), "livox"))
    } else {
        None
    }
}

/// The messages do not name the model, but its field of view does.
fn livox_model(returns: &[[f32; 3]]) -> [f64; 3] {
    let some =
        |test: fn(&[f32; 3]) -> bool| returns.iter().filter(|it| test(it)).count() * 50 > returns.len();
    if some(|&[x, y, _]| y.abs() > 1.2 * x) {
        LIVOX_MID_360 // beyond 50° to the side
    } else if some(|&[x, y, z]| z.abs() > 0.3 * x.hypot(y)) {
        LIVOX_AVIA // beyond 17° up or down
    } else {
        LIVOX_HORIZON
    }
}
