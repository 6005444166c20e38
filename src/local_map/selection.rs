//! Which tiles make up the local map.

use nalgebra::Vector3;

/// √3/2 rounded up: a tile's half-diagonal over its edge.
const HALF_DIAGONAL: f64 = 0.87;

#[inline(always)]
pub(super) fn tile_of(position: &Vector3<f64>, tile_size: f64) -> [i32; 3] {
    let index = position / tile_size;
    [index.x.floor() as i32, index.y.floor() as i32, index.z.floor() as i32]
}

#[inline(always)]
pub(super) fn corner_of(tile: [i32; 3], tile_size: f64) -> Vector3<f64> {
    Vector3::new(tile[0].into(), tile[1].into(), tile[2].into()) * tile_size
}

/// The tiles around the robot. It holds every tile that has a point within the radius.
pub(super) struct Selection {
    robot: Vector3<f64>,
    robot_tile: [i32; 3],
    tile_size: f64,
    /// Half-width of the cube, in tiles.
    half_width: u32,
    /// Greatest distance to a tile's centre, m.
    reach: f64,
}

impl Selection {
    pub fn around(robot: Vector3<f64>, tile_size: f64, radius: f64) -> Self {
        Self {
            robot,
            robot_tile: tile_of(&robot, tile_size),
            tile_size,
            half_width: (radius / tile_size).ceil() as u32,
            reach: radius + HALF_DIAGONAL * tile_size,
        }
    }

    pub fn contains(&self, tile: [i32; 3]) -> bool {
        let centre = corner_of(tile, self.tile_size).add_scalar(self.tile_size / 2.0);
        (0..3).all(|axis| tile[axis].abs_diff(self.robot_tile[axis]) <= self.half_width)
            && (centre - self.robot).norm_squared() <= self.reach * self.reach
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// In tiles; half of the values lie exactly on a face.
    fn coordinate() -> impl Strategy<Value = f64> {
        prop_oneof![-9.0..9.0, (-9..9).prop_map(f64::from)]
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_point_within_the_radius_is_missed(
            robot in [coordinate(), coordinate(), coordinate()],
            point in [coordinate(), coordinate(), coordinate()],
            tile_size in prop_oneof![Just(5.0), Just(2.0), 0.5..20.0],
        ) {
            let (robot, point) = (Vector3::from(robot) * tile_size, Vector3::from(point) * tile_size);
            let radius = (point - robot).norm() * (1.0 + 1e-12);
            prop_assert!(Selection::around(robot, tile_size, radius).contains(tile_of(&point, tile_size)));
        }
    }

    #[test]
    fn a_tile_must_be_in_both_the_cube_and_the_ball() {
        let selection = Selection::around(Vector3::new(4.9, 2.5, 2.5), 5.0, 30.0);
        assert!(selection.contains([6, 0, 0]));
        assert!(!selection.contains([7, 0, 0]), "32.6 m away, but outside the cube");
        assert!(!selection.contains([6, 6, 0]), "in the cube, but 40.8 m away");
    }
}
