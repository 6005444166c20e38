//! A registered LiDAR scan as echoes: every return is a hit, and rays spare the ground.
//!
//! A ray that ends on the ground skims it first, through voxels that the ground fills only in part. Counted
//! as misses, those would erase it. So a ray that ends on a level surface stops where it enters that
//! surface's layer of voxels. Other rays go all the way, and clear what has moved from in front of a wall.

use std::hint::select_unpredictable;

use multiversion::multiversion;

use super::echo::{Echoes, Sensor};
use super::grid::whole;
use super::options::MapOptions;
use crate::geometry::WorldCloud;

/// A surface is level if the returns in a column this many voxels wide...
const COLUMN_WIDTH: f64 = 4.0;
/// ...differ in height by at most this many voxels.
const LEVEL_SPREAD: i16 = 2;
/// A ray that rises or falls by fewer voxels than this is never stopped early: it would clear too little.
const LEAST_RISE: f64 = 3.0;
/// A return this near the next layer, in voxels, may be from a surface in that layer.
const NOISE: f64 = 0.25;

/// Columns this far apart share an entry, which at worst lets a ray go all the way.
const COLUMNS_A_SIDE: usize = 256;

/// A sensor that travels this many voxels in a sweep casts its next rays elsewhere.
const LEAST_TRAVEL: f64 = 1.0;

pub(super) fn echoes<'a>(cloud: &'a WorldCloud, options: &MapOptions) -> Echoes<'a> {
    let distance = cloud.travel.iter().map(|x| x * x).sum::<f64>().sqrt();
    let is_moving = distance >= LEAST_TRAVEL * options.resolution;
    Echoes {
        sensor: if is_moving { Sensor::MovingLidar } else { Sensor::LidarAtRest },
        origin: cloud.origin,
        travel: if distance <= options.max_range { cloud.travel } else { [0.0; 3] },
        points: &cloud.points,
        phases: &cloud.phases,
        brightness: brightness(cloud),
    }
}

/// The scan's brightest return sets the scale, so that the sensor's own does not matter.
#[multiversion(targets = "simd")]
fn brightness(cloud: &WorldCloud) -> Vec<f64> {
    /// With no intensity, a return is neither bright nor dim.
    const NEUTRAL: f64 = 0.5;
    // Positive floats sort as their bits do, and integers can be compared many at a time.
    let bits = cloud.intensities.iter().map(|value| value.to_bits());
    let brightest = f32::from_bits(
        bits.map(|bits| if bits < f32::INFINITY.to_bits() { bits } else { 0 }).fold(0, u32::max),
    );
    let mut all = vec![NEUTRAL; cloud.points.len()];
    for (brightness, intensity) in all.iter_mut().zip(&cloud.intensities) {
        let ratio = intensity / brightest;
        *brightness = if ratio.is_nan() { NEUTRAL } else { ratio.clamp(0.0, 1.0).into() };
    }
    all
}

/// For each of the echoes with these `indices`, the share of the way to it that counts as crossed.
#[multiversion(targets = "simd")]
pub(super) fn ray_shares(echoes: &Echoes, indices: &[usize], voxels_per_metre: f64) -> Vec<f32> {
    let sensor = echoes.origin[2] * voxels_per_metre;
    // The lowest and highest return of each column; below the sensor and above it apart, as a floor is
    // still level under a ceiling.
    let mut columns = vec![[i16::MAX, i16::MIN]; 2 * COLUMNS_A_SIDE * COLUMNS_A_SIDE];
    let (mut places, mut shares) = (vec![0; indices.len()], vec![1.0; indices.len()]);
    for ((&index, place), share) in indices.iter().zip(&mut places).zip(&mut shares) {
        let [x, y, z] = echoes.points[index];
        let along = |it: f64| whole(it * (voxels_per_metre / COLUMN_WIDTH)) as usize % COLUMNS_A_SIDE;
        let height = z * voxels_per_metre;
        let rise = height - sensor;
        *place = ((usize::from(rise > 0.0) * COLUMNS_A_SIDE + along(x)) * COLUMNS_A_SIDE + along(y)) as u32;
        let [low, high] = &mut columns[*place as usize];
        *low = (whole(rise) as i16).min(*low);
        *high = (whole(rise) as i16).max(*high);
        let face = if rise < 0.0 { (height + NOISE).ceil() } else { (height - NOISE).floor() };
        *share = select_unpredictable(rise.abs() >= LEAST_RISE, (face - sensor) as f32 / rise as f32, 1.0);
    }
    for (place, share) in places.into_iter().zip(&mut shares) {
        let [low, high] = columns[place as usize];
        *share = select_unpredictable(high.saturating_sub(low) <= LEVEL_SPREAD, *share, 1.0);
    }
    shares
}
