//! Transforms from a calibration file, as a topic of their own.

use std::sync::Arc;

use nalgebra::{Isometry3, Matrix3, Rotation3, UnitQuaternion};

use super::{Feed, Messages, Storage, Topic};
use crate::geometry::{Pose, Timestamp};
use crate::input::message::{Edge, Payload};
use crate::input::ros;

/// The name of such a topic.
pub(in crate::input) const CALIBRATION_TOPIC: &str = "calibration_file";

struct Fixed(Timestamp, Vec<Edge>);

impl Feed for Fixed {
    fn span(&self) -> (Timestamp, Timestamp) {
        (self.0, self.0)
    }

    fn messages(self: Arc<Self>, _: &Arc<Storage>, _: Timestamp) -> Messages {
        Box::new(std::iter::once(Ok((self.0, Payload::Transforms(self.1.clone())))))
    }
}

impl Topic {
    pub fn of_transforms(time: Timestamp, edges: Vec<Edge>) -> Self {
        Self { is_derived: true, ..Self::fed(CALIBRATION_TOPIC, ros::TF, 1, Fixed(time, edges)) }
    }
}

impl Edge {
    /// `rotation` is given by rows. `None` if it is no rotation.
    pub fn from_rows([parent, child]: [&str; 2], rotation: [f64; 9], translation: [f64; 3]) -> Option<Self> {
        let matrix = Matrix3::from_row_slice(&rotation);
        if !matrix.is_special_orthogonal(0.01) || !translation.iter().all(|part| part.abs() < 1e9) {
            return None;
        }
        let rotation = UnitQuaternion::from(Rotation3::from_matrix_unchecked(matrix));
        let pose = Isometry3::from_parts(translation.into(), UnitQuaternion::new_normalize(*rotation));
        Some(Self {
            parent: parent.into(),
            child: child.into(),
            parent_from_child: Pose::from_isometry(&pose),
        })
    }
}
