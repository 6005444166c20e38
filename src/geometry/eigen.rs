//! Eigen-decomposition of a symmetric 3x3 matrix in closed form, several times faster than iterating.
//!
//! The eigenvalues are the roots of a cubic. The one that stands farthest from the others is well
//! conditioned, and its eigenvector is normal to the rows of `A - λI`. What remains is a 2x2 problem.

use nalgebra::{Matrix3, Vector3};

/// Eigenvalues in rising order, with their unit eigenvectors.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Eigen {
    pub values: [f64; 3],
    pub vectors: [Vector3<f64>; 3],
}

impl Eigen {
    /// `matrix` must be symmetric and positive semi-definite.
    #[inline]
    pub fn of(matrix: &Matrix3<f64>) -> Self {
        let mean = matrix.trace() / 3.0;
        let centred = matrix - Matrix3::from_diagonal_element(mean);
        let spread = (centred.norm_squared() / 6.0).sqrt();
        if spread <= 1e-12 * mean.abs() {
            return Self { values: [mean.max(0.0); 3], vectors: [Vector3::x(), Vector3::y(), Vector3::z()] };
        }
        let skew = centred.determinant() / (spread * spread * spread);
        let lone = mean + spread * outer_root(skew.abs()).copysign(skew);
        let axis = null_vector(&(matrix - Matrix3::from_diagonal_element(lone)));
        let [(low, low_axis), (high, high_axis)] = in_plane(matrix, &axis);
        let (values, vectors) = if skew < 0.0 {
            ([lone, low, high], [axis, low_axis, high_axis])
        } else {
            ([low, high, lone], [low_axis, high_axis, axis])
        };
        Self { values: values.map(|value| value.max(0.0)), vectors }
    }
}

/// The largest root of `x³ - 3x = skew`, for `skew` from 0 to 2: a parabola's guess, then Newton's method.
#[inline]
fn outer_root(skew: f64) -> f64 {
    let newton = |x: f64| x - (x * (x * x - 3.0) - skew) / (3.0 * (x * x - 1.0));
    newton(newton(1.732_051 + skew * (0.160_694 - 0.013_360 * skew)))
}

#[inline]
fn null_vector(singular: &Matrix3<f64>) -> Vector3<f64> {
    let [a, b, c] = [0, 1, 2].map(|i| singular.column(i).into_owned());
    let longer = |a: Vector3<f64>, b: Vector3<f64>| if a.norm_squared() > b.norm_squared() { a } else { b };
    longer(longer(a.cross(&b), a.cross(&c)), b.cross(&c)).normalize()
}

/// The two eigenpairs in the plane normal to the eigenvector `axis`, the smaller first.
#[inline]
fn in_plane(matrix: &Matrix3<f64>, axis: &Vector3<f64>) -> [(f64, Vector3<f64>); 2] {
    let u = axis.cross(&if axis.x.abs() < 0.6 { Vector3::x() } else { Vector3::y() }).normalize();
    let v = axis.cross(&u);
    let (uu, uv, vv) = (u.dot(&(matrix * u)), v.dot(&(matrix * u)), v.dot(&(matrix * v)));
    let (middle, lean) = ((uu + vv) / 2.0, (uu - vv) / 2.0);
    let radius = (lean * lean + uv * uv).sqrt();
    let high = if lean > 0.0 { u * (radius + lean) + v * uv } else { u * uv + v * (radius - lean) };
    let high = high.try_normalize(0.0).unwrap_or(u);
    [(middle - radius, axis.cross(&high)), (middle + radius, high)]
}

#[cfg(test)]
mod tests {
    use nalgebra::Rotation3;

    use super::*;

    #[test]
    fn recovers_random_and_repeated_eigenvalues() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let turn = Rotation3::new(Vector3::from_fn(|_, _| rng.f64() * f64::from(rng.u8(0..4))));
            let mut values = [(); 3].map(|()| [0.0, 1e-4, 1.0, rng.f64()][rng.usize(0..4)]);
            let matrix = turn * Matrix3::from_diagonal(&values.into()) * turn.transpose();
            let eigen = Eigen::of(&matrix);
            values.sort_by(f64::total_cmp);
            for (i, vector) in eigen.vectors.iter().enumerate() {
                assert!((eigen.values[i] - values[i]).abs() < 1e-7, "{eigen:?} {values:?}");
                assert!((matrix * vector - vector * values[i]).norm() < 1e-6, "{eigen:?} {values:?}");
                assert!((vector.norm() - 1.0).abs() < 1e-9);
            }
        }
    }
}
