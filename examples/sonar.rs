//! Maps points with intensities and no odometry, as a sonar user would. The sonar and the seabed are
//! simulated.
//!
//! `cargo run --release --example sonar [FOLDER]`

use std::path::PathBuf;

use tilio::occupancy::{DiskMap, MapError, MapOptions, OccupancyMap, Selection};

/// The height of the seabed, m: a plain 8 m down, with a mound on it.
fn seabed(x: f64, y: f64) -> f64 {
    -8.0 + 2.0 * (-((x - 10.0).powi(2) + y.powi(2)) / 8.0).exp()
}

/// One ping of a downward fan: a sample every 20 cm along each beam. Water is dim, and the seabed bright.
fn ping(boat_x: f64) -> (Vec<[f64; 3]>, Vec<f64>) {
    let mut samples = Vec::new();
    for degrees in -45..=45 {
        let (sin, cos) = f64::from(degrees).to_radians().sin_cos();
        for range in (1..).map(|bin| 0.2 * f64::from(bin)) {
            let [x, y, z] = [boat_x, range * sin, -range * cos];
            let is_seabed = z <= seabed(x, y);
            samples.push(([x, y, z], if is_seabed { 240.0 * cos } else { 10.0 }));
            if is_seabed {
                break;
            }
        }
    }
    samples.into_iter().unzip()
}

fn main() -> Result<(), MapError> {
    let folder = std::env::args_os().nth(1).map_or_else(|| PathBuf::from("sonar_map"), PathBuf::from);
    let mut options = MapOptions::default();
    options.resolution = 0.2;
    // A second run extends the map of the first.
    let map = DiskMap::open(&folder, options)?;

    for step in 0..200 {
        let (points, intensities) = ping(0.1 * f64::from(step));
        // Every sample is offered as occupied; the rule takes those at or below intensity 35 as open water.
        map.update(&points, &intensities, &vec![true; points.len()])?;
    }
    map.flush()?;

    let mut shallowest = f64::NEG_INFINITY;
    for voxel in map.occupied_voxels(&Selection::all().above(0.7)) {
        shallowest = shallowest.max(voxel?.centre[2]);
    }
    map.save_octree(&folder.join("seabed.bt"), &Selection::all())?;
    println!("{} tiles in {}; the seabed rises to {shallowest:.1} m", map.tile_count(), folder.display());
    Ok(())
}
