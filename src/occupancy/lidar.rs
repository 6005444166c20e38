//! A registered LiDAR scan as echoes: every return is a hit, and rays spare the ground.
//!
//! A ray that ends on the ground skims it first, through voxels that the ground fills only in part. Counted
//! as misses, those would erase it. So a ray that ends on a level surface stops where it enters that
//! surface's layer of voxels. Other rays go all the way, and clear what has moved from in front of a wall.

use std::array::from_fn;

use multiversion::multiversion;

use super::echo::Echo;
use super::grid::whole;
use super::options::MapOptions;
use super::sweep::RaySource;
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

/// Gaps between rays do no harm on the move. At rest they would stay, and never clear what was in them.
pub(super) fn ray_source(cloud: &WorldCloud, options: &MapOptions) -> RaySource {
    if length(cloud.travel) >= LEAST_TRAVEL * options.resolution {
        RaySource::FirstInVoxel
    } else {
        RaySource::EveryReturn
    }
}

fn length(vector: [f64; 3]) -> f64 {
    vector.iter().map(|x| x * x).sum::<f64>().sqrt()
}

pub(super) fn echoes<'a>(
    cloud: &'a WorldCloud,
    options: &MapOptions,
) -> impl Iterator<Item = Echo> + use<'a> {
    // The scan's brightest return sets the scale, so that the sensor's own does not matter.
    // Positive floats sort as their bits do, and integers can be compared many at a time.
    let bits = cloud.intensities.iter().map(|value| value.to_bits());
    let brightest = f32::from_bits(
        bits.map(|bits| if bits < f32::INFINITY.to_bits() { bits } else { 0 }).fold(0, u32::max),
    );
    let travel = if length(cloud.travel) <= options.max_range { cloud.travel } else { [0.0; 3] };
    let shares = ray_shares(cloud, 1.0 / options.resolution);
    cloud.points.iter().zip(shares).enumerate().map(
        #[inline(always)]
        move |(i, (&point, ray_share))| {
            let phase =
                cloud.phases.get(i).filter(|phase| !phase.is_nan()).map_or(0.0, |p| p.clamp(-0.5, 0.5));
            let from = from_fn(|axis| cloud.origin[axis] + f64::from(phase) * travel[axis]);
            // With no intensity, a return is neither bright nor dim.
            let ratio =
                cloud.intensities.get(i).map(|value| value / brightest).filter(|ratio| !ratio.is_nan());
            let brightness = ratio.map_or(0.5, |ratio| ratio.clamp(0.0, 1.0).into());
            Echo { from, point, brightness: Some(brightness), ray_share: ray_share.into() }
        },
    )
}

/// For each point, the share of the way to it that counts as crossed.
#[multiversion(targets = "simd")]
fn ray_shares(cloud: &WorldCloud, voxels_per_metre: f64) -> Vec<f32> {
    let sensor = cloud.origin[2] * voxels_per_metre;
    // The lowest and highest return of each column; below the sensor and above it apart, as a floor is
    // still level under a ceiling.
    let mut columns = vec![[i16::MAX, i16::MIN]; 2 * COLUMNS_A_SIDE * COLUMNS_A_SIDE];
    let mut places = vec![0; cloud.points.len()];
    for (point, place) in cloud.points.iter().zip(&mut places) {
        let along =
            |axis: usize| whole(point[axis] * (voxels_per_metre / COLUMN_WIDTH)) as usize % COLUMNS_A_SIDE;
        let rise = point[2] * voxels_per_metre - sensor;
        *place = ((usize::from(rise > 0.0) * COLUMNS_A_SIDE + along(0)) * COLUMNS_A_SIDE + along(1)) as u32;
        let ([low, high], rise) = (&mut columns[*place as usize], whole(rise) as i16);
        *low = rise.min(*low);
        *high = rise.max(*high);
    }
    let mut shares = vec![1.0; cloud.points.len()];
    for ((point, place), share) in cloud.points.iter().zip(places).zip(&mut shares) {
        let ([low, high], height) = (columns[place as usize], point[2] * voxels_per_metre);
        let face = if height < sensor { (height + NOISE).ceil() } else { (height - NOISE).floor() };
        let is_skimming =
            (high.saturating_sub(low) <= LEVEL_SPREAD) & ((height - sensor).abs() >= LEAST_RISE);
        *share = if is_skimming { (face - sensor) as f32 / (height - sensor) as f32 } else { 1.0 };
    }
    shares
}
