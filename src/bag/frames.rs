//! Where the LiDAR sits: from the bag's TF tree, or else from the maker's drawings.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cloud::Lidar;
use super::container::{Cursor, Message, Storage, Topic};
use super::error::{BagError, Fault};
use super::imu::Imu;
use super::wire::frame_name;
use crate::geometry::Pose;

/// `/tf` is read for so many seconds. A fixed transform repeats well within them.
const TF_SECONDS: f64 = 10.0;
/// Past this many frames, more are ignored.
const MAX_FRAMES: usize = 10_000;
/// A transform on `/tf` that changes by more than this, in metres or radians, is a moving joint.
const FIXED: f64 = 1e-4;

/// The LiDAR's origin in its built-in IMU's frame, m.
const LIVOX_MID_360: [f64; 3] = [-0.011, -0.02329, 0.04412];
const LIVOX_AVIA: [f64; 3] = [0.04165, 0.02326, -0.0284];
const LIVOX_HORIZON: [f64; 3] = [0.05512, 0.02226, -0.0297];
const UNITREE: [f64; 3] = [0.007698, 0.014655, -0.00667];
const OUSTER_SENSOR_FRAME: [f64; 3] = [-0.006253, 0.011775, -0.007645];
const OUSTER_SENSOR_FROM_LIDAR: Pose =
    Pose { translation: [0.0, 0.0, 0.03618], rotation: [0.0, 0.0, 1.0, 0.0] };

/// The fixed transforms of a bag, by child frame: its parent, and `parent_from_child` unless that moves.
#[derive(Debug, Default)]
pub(crate) struct Tree(BTreeMap<String, (String, Option<Pose>)>);

/// Each transform's child, parent and `parent_from_child`.
pub(super) fn parse(mut message: Message) -> Result<Vec<(String, String, Pose)>, Fault> {
    let (mut wire, mut edges) = (message.whole()?, Vec::new());
    for _ in 0..wire.sequence()? {
        let (parent, child) = (wire.header()?.frame(), frame_name(wire.string()?));
        let pose = Pose { translation: wire.f64s()?, rotation: wire.f64s()? };
        let length = pose.rotation.iter().map(|part| part * part).sum::<f64>().sqrt();
        if (0.5..2.0).contains(&length) && pose.translation.iter().all(|part| part.abs() < 1e9) {
            edges.push((child, parent, pose));
        }
    }
    Ok(edges)
}

impl Tree {
    /// The transforms on the topics named `name`, in any namespace. Two robots' trees may use the same frame
    /// names, so those in the namespaces of the topic `near` are read last and prevail.
    fn read(storage: &Arc<Storage>, name: &str, near: &str) -> Result<Self, BagError> {
        let is_tf = |topic: &&Topic| {
            let kinds = ["tf2_msgs/TFMessage", "tf/tfMessage"];
            kinds.contains(&topic.plain_kind().as_str()) && topic.name.rsplit('/').next() == Some(name)
        };
        let (mut tree, is_static) = (Self::default(), name == "tf_static");
        let mut topics: Vec<_> = storage.topics.iter().filter(is_tf).collect();
        topics.sort_by_key(|topic| {
            let namespace = topic.name.trim_start_matches('/').trim_end_matches(name);
            near.trim_start_matches('/').starts_with(namespace).then_some(namespace.len())
        });
        for topic in topics {
            let (mut cursor, mut first, mut own) = (Cursor::probe(storage, topic), None, Self::default());
            while let Some((time, edges)) = cursor.next(|it| Ok((it.recorded, parse(it)?))).transpose()? {
                if tree.0.len() + own.0.len() > MAX_FRAMES
                    || (!is_static && time.since(*first.get_or_insert(time)) > TF_SECONDS)
                {
                    break;
                }
                for (child, parent, pose) in edges {
                    match own.0.get_mut(&child) {
                        Some((_, known)) if !is_static => {
                            *known = known.filter(|&known| is_still(known, pose))
                        }
                        _ => drop(own.0.insert(child, (parent, Some(pose)))), // the last static one holds
                    }
                }
            }
            tree.0.extend(own.0);
        }
        Ok(tree)
    }

    /// `frame` and those above it, each with `that_from_frame`. It ends even if the tree has a loop.
    fn ancestors<'a>(&'a self, frame: &'a str) -> impl Iterator<Item = (&'a str, Pose)> {
        let up = |&(child, child_from_frame): &(&str, Pose)| {
            let (parent, parent_from_child) = self.0.get(child)?;
            Some((parent.as_str(), (*parent_from_child)? * child_from_frame))
        };
        std::iter::successors(Some((frame, Pose::IDENTITY)), up).take(self.0.len() + 1)
    }

    /// A transform that is not `is_static` is only noted as a joint that moves.
    pub(super) fn insert(&mut self, (child, parent, pose): (String, String, Pose), is_static: bool) {
        if self.0.len() < MAX_FRAMES {
            self.0.insert(child, (parent, is_static.then_some(pose)));
        }
    }

    /// The highest frame that is fixed to `frame`, with `that_from_frame`, unless it has a parent that moves it.
    pub fn free_root<'a>(&'a self, frame: &'a str) -> Option<(&'a str, Pose)> {
        self.ancestors(frame).last().filter(|(root, _)| !self.0.contains_key(*root))
    }

    pub fn target_from_source(&self, target: &str, source: &str) -> Option<Pose> {
        let above_target: BTreeMap<_, _> = self.ancestors(target).collect();
        self.ancestors(source).find_map(|(common, common_from_source)| {
            Some(above_target.get(common)?.inverse() * common_from_source)
        })
    }
}

fn is_still(before: Pose, now: Pose) -> bool {
    let change = (before.inverse() * now).isometry();
    change.translation.vector.norm() < FIXED && change.rotation.angle() < FIXED
}

/// The LiDAR's pose in the frame `target` through TF, and the topic that completed the path.
pub(super) fn look_up(
    storage: &Arc<Storage>,
    target: &str,
    lidar: &Lidar,
) -> Result<Option<(Pose, &'static str)>, BagError> {
    let mut tree = Tree::default();
    for topic in ["tf_static", "tf"] {
        let earlier = std::mem::replace(&mut tree, Tree::read(storage, topic, &lidar.topic.name)?);
        tree.0.extend(earlier.0);
        if let Some(pose) = tree.target_from_source(target.trim_start_matches('/'), &lidar.frame) {
            return Ok(Some((pose, topic)));
        }
    }
    Ok(None)
}

/// `imu_from_lidar`, and where it comes from.
pub(super) fn mounting(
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
    let is_ouster = |frame: &str, part: &str| {
        let name = frame.rsplit('/').next().and_then(|name| name.strip_suffix(part));
        name.is_some_and(|maker| ["os_", "os0_", "os1_", "os2_"].iter().any(|known| maker.ends_with(known)))
    };
    if is_ouster(&imu.frame, "imu") && is_ouster(&lidar.frame, "lidar") {
        Some((shifted(OUSTER_SENSOR_FRAME) * OUSTER_SENSOR_FROM_LIDAR, "ouster"))
    } else if is_ouster(&imu.frame, "imu") && is_ouster(&lidar.frame, "sensor") {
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
