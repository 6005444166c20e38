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
/// A rival is the highest within this many cells, and that much longer than the winner. It has the first of these
/// shares of the winner's votes, and the second more than its mirror image.
const APART: i32 = 2;
const RIVAL_SHARE: f64 = 0.6;
const ONE_SIDED_SHARE: f64 = 0.1;

type Cell = [i32; 2];
type Votes = [[f64; SHIFTS]; SHIFTS];

/// Metres a scan.
pub(super) struct Shifts {
    pub best: Vector3<f64>,
    /// A longer one that a large part of the scene votes for. The best may then be that of traffic.
    pub rival: Option<Vector3<f64>>,
}

/// The shifts, normal to `up`, that lay each of `clouds` on the one before it. The sensor is near the origin.
pub(super) fn horizontal_shifts(clouds: &[Vec<Vector3<f64>>], up: &Vector3<f64>) -> Shifts {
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
    let in_metres = |peak| level_from_world.inverse() * (centre_of_mass(&votes, peak) * CELL).push(0.0);
    let best = winner(&votes, around([0, 0], REACH)).unwrap_or_default();
    Shifts { best: in_metres(best), rival: rival(&votes, best).map(in_metres) }
}

fn centre(cell: &Cell) -> Vector2<f64> {
    Vector2::from(*cell).cast().add_scalar(0.5) * CELL
}

/// The cells in which something stands upright, in ascending order.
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

/// The shifts within `reach` of this one.
fn around([x, y]: Cell, reach: i32) -> impl Iterator<Item = Cell> {
    let near = move |at: i32| (at - reach).max(-REACH)..=(at + reach).min(REACH);
    near(x).flat_map(move |x| near(y).map(move |y| [x, y]))
}

/// A shift beyond the reach has the votes of the nearest within it.
fn votes_for(votes: &Votes, shift: Cell) -> f64 {
    let [x, y] = shift.map(|at| (at.clamp(-REACH, REACH) + REACH) as usize);
    votes[x][y]
}

/// The one of `shifts` with the most votes. Of equal ones, the shortest.
fn winner(votes: &Votes, shifts: impl Iterator<Item = Cell>) -> Option<Cell> {
    // Positive floats sort as their bits do.
    shifts.max_by_key(|&[x, y]| (votes_for(votes, [x, y]).to_bits(), -x.abs() - y.abs()))
}

/// A peak of its own that is longer than the `best`. A scene that repeats has such peaks too, but on both sides.
fn rival(votes: &Votes, best: Cell) -> Option<Cell> {
    let length = |shift: Cell| Vector2::from(shift).cast::<f64>().norm();
    let longer = around([0, 0], REACH).filter(|&shift| length(shift) >= length(best) + f64::from(APART));
    let rival = winner(votes, longer.filter(|&shift| winner(votes, around(shift, APART)) == Some(shift)))?;
    let mirrored = [2 * best[0] - rival[0], 2 * best[1] - rival[1]];
    let share = |shift| votes_for(votes, shift) / votes_for(votes, best);
    (share(rival) > RIVAL_SHARE && share(rival) - share(mirrored) > ONE_SIDED_SHARE).then_some(rival)
}

/// The `peak`'s centre of mass, above the lowest of its neighbours, which is finer than a cell.
fn centre_of_mass(votes: &Votes, peak: Cell) -> Vector2<f64> {
    let floor = around(peak, 1).map(|shift| votes_for(votes, shift)).fold(f64::MAX, f64::min);
    let weighted = |shift: Cell| {
        Vector2::from(shift).cast().push(1.0) * ((votes_for(votes, shift) - floor).powi(2) + 1e-9)
    };
    let sum: Vector3<f64> = around(peak, 1).map(weighted).sum();
    sum.xy() / sum.z
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Scans of things that are 2 m tall: `fixed` ones move by `-shift` a scan, `escort` stays with the sensor.
    fn found(fixed: &[[f64; 2]], escort: &[[f64; 2]], shift: Vector2<f64>) -> Shifts {
        let cloud = |scan: u8| {
            let fixed = fixed.iter().map(|&place| Vector2::from(place) - shift * f64::from(scan));
            let places = fixed.chain(escort.iter().map(|&place| place.into()));
            Vec::from_iter(places.flat_map(|place| [place.push(0.0), place.push(2.0)]))
        };
        horizontal_shifts(&Vec::from_iter((0..8).map(cloud)), &Vector3::z())
    }

    #[test]
    fn a_few_trees_outvote_a_convoy_whichever_way_the_road_runs() {
        for heading in [0.0, 0.6, 2.0, -1.3] {
            let turn = |[x, y]: [f64; 2]| nalgebra::Rotation2::new(heading) * Vector2::new(x, y);
            let trees = [[31.3, 17.2], [55.1, -24.6], [78.8, 33.9]].map(|place| turn(place).into());
            let convoy = Vec::from_iter((0..60).map(|i| turn([10.0 + 0.5 * f64::from(i), 2.4]).into()));
            let shift = turn([2.7, 0.0]);
            assert!((found(&trees, &convoy, shift).best.xy() - shift).norm() < 0.3, "{heading}");
        }
    }

    #[test]
    fn nothing_in_view_is_no_motion() {
        let Shifts { best, rival } = found(&[], &[], Vector2::x());
        assert!(best.norm() < 1e-9 && rival.is_none());
    }

    /// Along a line that is `left` of the sensor.
    fn row(count: u8, pitch: f64, left: f64) -> Vec<[f64; 2]> {
        Vec::from_iter((0..count).map(|i| [25.3 + pitch * f64::from(i), left]))
    }

    #[test]
    fn scenery_that_is_narrowly_outvoted_is_the_rival() {
        let Shifts { best, rival } = found(&row(8, 9.0, 30.2), &row(10, 9.0, -30.2), Vector2::new(2.5, 0.0));
        assert!(best.norm() < 0.1);
        assert!(rival.is_some_and(|rival| (rival.x - 2.5).abs() < 0.1), "{rival:?}");
    }

    #[test]
    fn a_row_of_equal_racks_is_no_rival_to_standing_still() {
        let Shifts { best, rival } = found(&row(20, 2.5, 3.2), &[], Vector2::zeros());
        assert!(best.norm() < 0.1 && rival.is_none());
    }
}
