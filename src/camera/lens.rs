//! Where a direction falls in a picture, by the lens models of ROS and OpenCV.

use nalgebra::{Vector2, Vector3};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Distortion {
    /// k1, k2, p1, p2, k3, k4, k5 and k6. A plumb-bob lens has only the first five, and a rectified picture none.
    Rational([f64; 8]),
    /// k1 to k4 of the equidistant model.
    Fisheye([f64; 4]),
}

impl Distortion {
    pub const NONE: Self = Self::Rational([0.0; 8]);

    /// Where `point` falls on the plane z = 1.
    fn apply(&self, point: &Vector3<f64>) -> Vector2<f64> {
        match *self {
            Self::Rational([k1, k2, p1, p2, k3, k4, k5, k6]) => {
                let (x, y) = (point.x / point.z, point.y / point.z);
                let r2 = x * x + y * y;
                let radial =
                    (1.0 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1.0 + r2 * (k4 + r2 * (k5 + r2 * k6)));
                Vector2::new(
                    x * radial + 2.0 * p1 * x * y + p2 * (r2 + 2.0 * x * x),
                    y * radial + 2.0 * p2 * x * y + p1 * (r2 + 2.0 * y * y),
                )
            }
            Self::Fisheye([k1, k2, k3, k4]) => {
                let radius = point.xy().norm().max(f64::MIN_POSITIVE);
                let angle = radius.atan2(point.z);
                let a2 = angle * angle;
                point.xy() / radius * angle * (1.0 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4))))
            }
        }
    }

    /// The widest angle from the axis at which the model holds, rad. Beyond it, a polynomial folds back into the picture.
    fn widest_angle(&self) -> f64 {
        let most_degrees = if matches!(self, Self::Fisheye(_)) { 110 } else { 80 };
        let radius = |degrees: i32| {
            let (sin, cos) = f64::from(degrees).to_radians().sin_cos();
            self.apply(&Vector3::new(sin, 0.0, cos)).x
        };
        let rising = (1..=most_degrees).take_while(|&degrees| radius(degrees) > radius(degrees - 1));
        f64::from(rising.last().unwrap_or(0)).to_radians()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Lens {
    /// Pixels.
    focal_length: Vector2<f64>,
    centre: Vector2<f64>,
    /// The width and height that those are for. `None` is those of the pictures.
    pub size: Option<[usize; 2]>,
    distortion: Distortion,
    /// The cosine of the widest angle.
    least_cosine: f64,
}

impl Lens {
    /// `matrix` is the camera matrix, by rows. `None` if it is not calibrated.
    pub fn new(matrix: [f64; 9], distortion: Distortion, size: Option<[usize; 2]>) -> Option<Self> {
        let [fx, _, cx, _, fy, cy, ..] = matrix;
        (fx > 0.0 && fy > 0.0 && (fx + fy + cx + cy).is_finite()).then(|| Self {
            focal_length: Vector2::new(fx, fy),
            centre: Vector2::new(cx, cy),
            size,
            distortion,
            least_cosine: distortion.widest_angle().cos(),
        })
    }

    /// The column and row of a `point` in the optical frame, counted from the middle of the first pixel.
    pub fn project(&self, point: &Vector3<f64>) -> Option<Vector2<f64>> {
        let is_in_view = point.z > self.least_cosine * point.norm();
        is_in_view.then(|| self.distortion.apply(point).component_mul(&self.focal_length) + self.centre)
    }
}

#[cfg(test)]
mod tests {
    use approx::assert_abs_diff_eq;

    use super::*;

    fn lens(distortion: Distortion) -> Lens {
        Lens::new([100.0, 0.0, 50.0, 0.0, 200.0, 40.0, 0.0, 0.0, 1.0], distortion, None).unwrap()
    }

    #[test]
    fn a_barrel_lens_pulls_points_in_and_does_not_fold_far_ones_back() {
        let barrel = lens(Distortion::Rational([-0.2, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]));
        assert_abs_diff_eq!(barrel.project(&Vector3::new(1.0, 0.0, 2.0)).unwrap(), Vector2::new(97.5, 40.0));
        assert_eq!(barrel.project(&Vector3::new(2.2, 0.0, 1.0)), None);
        assert_eq!(barrel.project(&Vector3::new(0.1, 0.0, -1.0)), None);
    }

    #[test]
    fn a_fisheye_sees_to_the_side() {
        let pixel = lens(Distortion::Fisheye([0.0; 4])).project(&Vector3::y()).unwrap();
        assert_abs_diff_eq!(pixel, Vector2::new(50.0, 40.0 + 100.0 * std::f64::consts::PI), epsilon = 1e-9);
    }
}
