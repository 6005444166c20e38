//! A mounting from a calibration file, as a `tf_static` topic.

use std::sync::Arc;

use nalgebra::{Isometry3, Matrix3, Rotation3, UnitQuaternion};

use super::container::{Feed, Messages, Storage, Topic};
use super::encode;
use crate::geometry::{Pose, Timestamp};

struct Fixed(Timestamp, Vec<u8>);

impl Feed for Fixed {
    fn span(&self) -> (Timestamp, Timestamp) {
        (self.0, self.0)
    }

    fn messages(self: Arc<Self>, _: &Arc<Storage>, _: Timestamp) -> Messages {
        Box::new(std::iter::once(Ok((self.0, self.1.clone()))))
    }
}

/// `rotation` is given by rows. `None` if it is no rotation.
pub(super) fn transform(
    time: Timestamp,
    [parent, child]: [&str; 2],
    rotation: [f64; 9],
    translation: [f64; 3],
) -> Option<Topic> {
    let matrix = Some(Matrix3::from_row_slice(&rotation)).filter(|it| it.is_special_orthogonal(0.01))?;
    let rotation =
        UnitQuaternion::new_normalize(*UnitQuaternion::from(Rotation3::from_matrix_unchecked(matrix)));
    let pose = Pose::from_isometry(&Isometry3::from_parts(translation.into(), rotation));
    let mut topic =
        Topic::fed("/tf_static", encode::TF, 1, Fixed(time, encode::transform(parent, child, &pose)));
    topic.is_derived = true;
    Some(topic)
}
