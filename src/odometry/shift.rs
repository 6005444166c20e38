//! A first guess at the motion from scan to scan, by correlating them as seen from above.
//!
//! Local matching cannot find a shift of metres, and much of what a LiDAR sees travels with it and votes
//! for standing still: its rings on the ground, the places where they cross a rail or a wall, and traffic.
//! So only upright things take part, and those that stand well off the road count most.

use nalgebra::{UnitQuaternion, Vector2, Vector3};

/// Edge of a cell, m.
const CELL: f64 = 0.5;
/// The search reaches this many cells each way: 50 m/s at 10 Hz.
const REACH: i32 = 10;
const SHIFTS: usize = 2 * REACH as usize + 1;
/// Points that span this height within one cell belong to something upright, m.
const UPRIGHT: f64 = 0.4;
/// A vote grows with the square of its distance from the road's axis, between these distances, m.
const NEAR: f64 = 1.0;
const OFF_ROAD: f64 = 20.0;
/// The road's axis is the best of this many, judged in lanes of this width, m.
const AXES: usize = 45;
const LANE: f64 = 1.0;
const LANES: usize = 256;

type Cell = [i32; 2];
type Votes = [[f64; SHIFTS]; SHIFTS];

/// The shift, normal to `up`, that best lays each of `clouds` on the one before it. The sensor is near the origin.
pub(super) fn horizontal_shift(clouds: &[Vec<Vector3<f64>>], up: &Vector3<f64>) -> Vector3<f64> {
    let level_from_world = UnitQuaternion::rotation_between(up, &Vector3::z()).unwrap_or_default();
    let scans = Vec::from_iter(clouds.iter().map(|cloud| upright_cells(cloud, &level_from_world)));
    let across = scans.first().map_or(Vector2::y(), |cells| across_the_road(cells));
    let mut votes = [[0.0; SHIFTS]; SHIFTS];
    for [before, after] in scans.array_windows() {
        for cell @ &[x, y] in after {
            let weight = (NEAR + centre(cell).dot(&across).abs().min(OFF_ROAD)).powi(2);
            let band = &before[before.partition_point(|other| other[0] < x - REACH)..];
            for other in band.iter().take_while(|other| other[0] <= x + REACH) {
                if let Some(votes) =
                    votes[(other[0] - x + REACH) as usize].get_mut((other[1] - y + REACH) as usize)
                {
                    *votes += weight;
                }
            }
        }
    }
    level_from_world.inverse() * (peak(&votes) * CELL).push(0.0)
}

fn centre(cell: &Cell) -> Vector2<f64> {
    Vector2::from(*cell).cast().add_scalar(0.5) * CELL
}

/// In ascending order.
fn upright_cells(cloud: &[Vector3<f64>], level_from_world: &UnitQuaternion<f64>) -> Vec<Cell> {
    let locate =
        |point: Vector3<f64>| ([point.x, point.y].map(|x| i32::from((x / CELL).floor() as i16)), point.z);
    let mut heights = Vec::from_iter(cloud.iter().map(|point| locate(level_from_world * point)));
    heights.sort_unstable_by_key(|&([x, y], _)| (i64::from(x) << 32) + i64::from(y));
    let is_upright = |column: &&[(Cell, f64)]| {
        let heights = || column.iter().map(|&(_, height)| height);
        heights().fold(f64::MIN, f64::max) - heights().fold(f64::MAX, f64::min) > UPRIGHT
    };
    heights.chunk_by(|a, b| a.0 == b.0).filter(is_upright).map(|column| column[0].0).collect()
}

/// The normal to the direction along which `cells` line up best.
fn across_the_road(cells: &[Cell]) -> Vector2<f64> {
    let normals = (0..AXES).map(|axis| (std::f64::consts::PI * axis as f64 / AXES as f64).sin_cos());
    let crowding = |normal: &Vector2<f64>| {
        let mut lanes = [0_usize; LANES];
        for cell in cells {
            lanes[(centre(cell).dot(normal) / LANE + 64.0 * LANES as f64) as usize % LANES] += 1;
        }
        lanes.iter().map(|count| count * count).sum::<usize>()
    };
    normals.map(|(sin, cos)| Vector2::new(sin, cos)).max_by_key(crowding).unwrap_or(Vector2::y())
}

/// The shift with the most votes, in cells. Of equal shifts, the shortest.
fn peak(votes: &Votes) -> Vector2<f64> {
    let square = |[x, y]: Cell, reach: i32| {
        let near = move |at: i32| (at - reach).max(-REACH)..=(at + reach).min(REACH);
        near(x).flat_map(move |x| near(y).map(move |y| [x, y]))
    };
    let votes_for = |[x, y]: Cell| votes[(x + REACH) as usize][(y + REACH) as usize];
    // Positive floats sort as their bits do.
    let rank = |&[x, y]: &Cell| (votes_for([x, y]).to_bits(), -x.abs() - y.abs());
    let best = square([0, 0], REACH).max_by_key(rank).unwrap_or_default();
    // The peak's centre of mass, above the lowest of its neighbours, is finer than a cell.
    let floor = square(best, 1).map(votes_for).fold(f64::MAX, f64::min);
    let weighted =
        |shift: Cell| Vector2::from(shift).cast().push(1.0) * ((votes_for(shift) - floor).powi(2) + 1e-9);
    let sum: Vector3<f64> = square(best, 1).map(weighted).sum();
    sum.xy() / sum.z
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Scans of things that are 2 m tall: `fixed` ones move by `-shift` a scan, `escort` stays with the sensor.
    fn found(fixed: &[[f64; 2]], escort: &[[f64; 2]], shift: Vector2<f64>) -> Vector2<f64> {
        let cloud = |scan: u8| {
            let fixed = fixed.iter().map(|&place| Vector2::from(place) - shift * f64::from(scan));
            let places = fixed.chain(escort.iter().map(|&place| place.into()));
            Vec::from_iter(places.flat_map(|place| [place.push(0.0), place.push(2.0)]))
        };
        horizontal_shift(&Vec::from_iter((0..8).map(cloud)), &Vector3::z()).xy()
    }

    #[test]
    fn a_few_trees_outvote_a_convoy_whichever_way_the_road_runs() {
        for heading in [0.0, 0.6, 2.0, -1.3] {
            let turn = |[x, y]: [f64; 2]| nalgebra::Rotation2::new(heading) * Vector2::new(x, y);
            let trees = [[31.3, 17.2], [55.1, -24.6], [78.8, 33.9]].map(|place| turn(place).into());
            let convoy = Vec::from_iter((0..60).map(|i| turn([10.0 + 0.5 * f64::from(i), 2.4]).into()));
            let shift = turn([2.7, 0.0]);
            assert!((found(&trees, &convoy, shift) - shift).norm() < 0.3, "{heading}");
        }
    }

    #[test]
    fn nothing_in_view_is_no_motion() {
        assert!(found(&[], &[], Vector2::x()).norm() < 1e-9);
    }
}
