//! Rotations that lay vectors on others.

use nalgebra::{Matrix3, Rotation3, UnitQuaternion, Vector3};

const MAX_SVD_STEPS: usize = 1000;

/// `a_from_b` in the least-squares sense, given the sum of `a · bᵀ` over pairs of vectors (Kabsch's method).
pub(crate) fn best_rotation(products: &Matrix3<f64>) -> Option<Rotation3<f64>> {
    let svd = products.try_svd(true, true, f64::EPSILON, MAX_SVD_STEPS)?;
    let (u, v_t) = (svd.u?, svd.v_t?);
    let no_mirror = Matrix3::from_diagonal(&Vector3::new(1.0, 1.0, (u * v_t).determinant().signum()));
    Some(Rotation3::from_matrix_unchecked(u * no_mirror * v_t))
}

/// The attitude with this `yaw`, rad, under which a body's `up` points along the world's z.
pub(crate) fn levelled(up: &Vector3<f64>, yaw: f64) -> UnitQuaternion<f64> {
    let (roll, pitch) = (up.y.atan2(up.z), (-up.x).atan2(up.yz().norm()));
    UnitQuaternion::from_euler_angles(roll, pitch, yaw)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_pairs_give_the_rotation_and_never_its_mirror_image() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut any = || Vector3::from_fn(|_, _| 4.0 * rng.f64() - 2.0);
        for _ in 0..200 {
            let a_from_b = Rotation3::new(any());
            let products = [any(), any()].iter().map(|b| a_from_b * b * b.transpose()).sum();
            approx::assert_abs_diff_eq!(best_rotation(&products).unwrap(), a_from_b, epsilon = 1e-6);
        }
    }
}
