//! The cost of mapping one simulated 64-beam scan of a street, and of saving it.

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use sim::{Motion, Scene, Sim};
use tilio::occupancy::{DiskMap, FreeSpace, MapOptions, MemoryMap, OccupancyMap};
use tilio_sim as sim;
use tilio_sim::registered;

fn raycast(criterion: &mut Criterion) {
    let mut sim = Sim::new(Scene::road(50.0, 1), Motion::drive(8.0));
    (sim.lidar.beams, sim.lidar.columns) = (64, 1024);
    let clouds = Vec::from_iter((0..20).map(|index| registered::cloud(&sim, index)));
    let mut group = criterion.benchmark_group("raycast");
    group.sample_size(20).throughput(Throughput::Elements(clouds[0].points.len() as u64));

    for free_space in [FreeSpace::Compact, FreeSpace::Exact, FreeSpace::None] {
        let mut options = MapOptions::lidar();
        options.free_space = free_space;
        let (map, mut clouds) = (MemoryMap::new(options).unwrap(), clouds.iter().cycle());
        group.bench_function(format!("insert/{free_space:?}"), |bencher| {
            bencher.iter(|| map.insert_cloud(clouds.next().unwrap()).unwrap());
        });
    }

    let folder = tempfile::tempdir().unwrap();
    let (map, mut clouds) = (DiskMap::open(&folder, MapOptions::lidar()).unwrap(), clouds.iter().cycle());
    group.bench_function("insert_and_flush/Compact", |bencher| {
        bencher.iter(|| map.insert_cloud(clouds.next().unwrap()).and_then(|()| map.flush()).unwrap());
    });
    group.finish();
}

criterion_group!(benches, raycast);
criterion_main!(benches);
