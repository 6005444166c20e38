//! Simulated scans as the map gets them.

use tilio::WorldCloud;

use crate::sensors::Sim;

/// The ground's height, m: low in a layer of voxels, where rays that skim it do the most harm.
const GROUND: f64 = 0.02;

/// One simulated scan, deskewed and placed with the true poses.
pub fn cloud(sim: &Sim, index: usize) -> WorldCloud {
    let (scan, mut cloud) = (sim.scan(index), WorldCloud::default());
    let lifted = |[x, y, z]: [f64; 3]| [x, y, z + GROUND];
    let at = |phase: f64| sim.world_from_lidar(scan.stamp().plus((phase + 0.5) / sim.lidar.rate));
    cloud.origin = lifted(at(0.0).translation);
    cloud.travel = std::array::from_fn(|i| at(0.5).translation[i] - at(-0.5).translation[i]);
    for firing in scan.points().chunk_by(|a, b| a.time == b.time) {
        let phase = f64::from(firing[0].time) * sim.lidar.rate - 0.5;
        let world_from_lidar = at(phase);
        for point in firing {
            cloud.points.push(lifted(world_from_lidar.transform(point.position.map(f64::from))));
            cloud.intensities.push(point.intensity);
            cloud.phases.push(phase as f32);
        }
    }
    cloud
}
