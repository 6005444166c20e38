//! Random operations on both back ends, against a plain hash map and the rule as it is written down.

use std::collections::{BTreeSet, HashMap};

use proptest::prelude::*;
use tilio::occupancy::{Iwlo, Region, VoxelState};

use super::rays::walk;
use super::*;

/// Tiles of 9.6 voxels: they share neither their faces with voxels nor their size with each other.
const RESOLUTION: f64 = 0.25;
const TILE_SIZE: f64 = 2.4;

struct Model {
    options: MapOptions,
    /// Log-odds and count, or `None` for a known-free bit.
    voxels: HashMap<[i32; 3], Option<(f64, u32)>>,
}

impl Model {
    fn observe(&mut self, voxel: [i32; 3], intensity: f64, occupied: bool) {
        let (rule, state) = (self.options.iwlo, self.voxels.entry(voxel).or_default());
        let is_hit = occupied && intensity > rule.intensity_threshold;
        if state.is_none() && !is_hit && self.options.free_space == FreeSpace::Compact {
            return;
        }
        let (l, n) = state.unwrap_or_default();
        let sigmoid = |x: f64| 1.0 / (1.0 + (-x).exp());
        let (p, t, r) = (sigmoid(l), rule.adaptive_threshold, rule.adaptive_max_ratio);
        let alpha = rule.min_alpha.max(1.0 / (1.0 + rule.decay_rate * f64::from(n)));
        let change = if is_hit {
            let u = (intensity - rule.intensity_threshold) / (rule.intensity_max - rule.intensity_threshold);
            let s = if rule.adaptive_enabled && p < t { r * p / t } else { 1.0 };
            rule.log_odds_occupied * sigmoid(rule.sharpness * (u.clamp(0.0, 1.0) - 0.5)) * alpha * s
        } else {
            let is_damped = rule.adaptive_enabled && p > 1.0 - t;
            rule.log_odds_free
                * alpha
                * if is_damped { r + (1.0 - r) * (1.0 - (p - (1.0 - t)) / t) } else { 1.0 }
        };
        *state = Some(((l + change).clamp(rule.l_min, rule.l_max), n + 1));
    }

    fn scan(&mut self, origin: [f64; 3], points: &[[f64; 3]], intensities: &[f64]) {
        let mut brightest = HashMap::new();
        for (&point, &intensity) in points.iter().zip(intensities) {
            let known: &mut f64 = brightest.entry(voxel_at(point, RESOLUTION)).or_default();
            *known = known.max(intensity);
            if self.options.free_space != FreeSpace::None {
                for voxel in walk(origin, point, RESOLUTION) {
                    brightest.entry(voxel).or_default();
                }
            }
        }
        brightest.into_iter().for_each(|(voxel, intensity)| self.observe(voxel, intensity, true));
    }

    fn state(&self, voxel: [i32; 3]) -> VoxelState {
        self.voxels.get(&voxel).map_or(VoxelState::Unknown, |record| {
            record.map_or(VoxelState::Free, |(log_odds, count)| VoxelState::Observed { log_odds, count })
        })
    }

    fn assert_matches(&self, map: &dyn OccupancyMap, region: Region) {
        let (voxels, at) = (Vec::from_iter(cube(-13, 13)), |voxel| centre(voxel, RESOLUTION));
        let states = map.voxels(&Vec::from_iter(voxels.iter().copied().map(at))).unwrap();
        for (&voxel, state) in voxels.iter().zip(states) {
            assert_eq!(state, self.state(voxel), "{voxel:?}");
        }
        let tiles = BTreeSet::from_iter(self.voxels.keys().map(|&voxel| voxel_at(at(voxel), TILE_SIZE)));
        assert_eq!(map.tile_indices(), Vec::from_iter(tiles));

        let is_inside = |voxel| (0..3).all(|i| (region.min[i]..=region.max[i]).contains(&at(voxel)[i]));
        let inside = Vec::from_iter(self.voxels.keys().copied().filter(|&voxel| is_inside(voxel)));
        let with = |test: fn(Option<f64>) -> bool| {
            BTreeSet::from_iter(inside.iter().copied().filter(|&voxel| test(self.state(voxel).probability())))
        };
        let (occupied, free) = (with(|p| p > Some(0.8)), with(|p| p < Some(0.5)));
        let selection = Selection::all().within(region).above(0.8);
        let listed = centres(map, selection).into_iter().map(|point| voxel_at(point, RESOLUTION));
        assert_eq!((listed.len(), BTreeSet::from_iter(listed)), (occupied.len(), occupied.clone()));
        assert_eq!(map.octree(&selection).unwrap().payload(), formats::plain_tree(&occupied, &free));
    }
}

#[derive(Debug, Clone)]
enum Operation {
    Update(Vec<([f64; 3], f64, bool)>),
    Scan([f64; 3], Vec<([f64; 3], f64, bool)>),
    SetRule(Iwlo),
    Flush,
    FlushTile([f64; 3]),
    Reload,
    Prune,
    Reopen,
    Clear,
    Compare(Region),
}

/// Leaves out the rays with a sample so near a voxel's face that rounding decides its side.
fn clear_cut_scan(origin: [f64; 3], mut returns: Vec<([f64; 3], f64, bool)>) -> Operation {
    let nudged = |to: [f64; 3], by: [i32; 3]| {
        let nudge = |point: [f64; 3]| std::array::from_fn(|i| point[i] + 1e-4 * f64::from(by[i]));
        walk(nudge(origin), nudge(to), RESOLUTION)
    };
    returns.retain(|&(to, ..)| cube(-1, 2).all(|by| nudged(to, by) == nudged(to, [0; 3])));
    Operation::Scan(origin, returns)
}

fn operation() -> impl Strategy<Value = Operation> {
    let point = || prop::array::uniform3(prop_oneof![-3.0..3.0, -0.3..0.3]);
    let observations =
        |most| prop::collection::vec((point(), 0.0..300.0, prop::bool::weighted(0.8)), 0..most);
    let region =
        (point(), point()).prop_map(|(a, b)| Region { min: a.map(|x: f64| -x.abs()), max: b.map(f64::abs) });
    prop_oneof![
        6 => observations(40).prop_map(Operation::Update),
        6 => (point(), observations(8)).prop_map(|(origin, returns)| clear_cut_scan(origin, returns)),
        1 => prop_oneof![Just(Iwlo::default()), Just(Iwlo::lidar())].prop_map(Operation::SetRule),
        1 => point().prop_map(Operation::FlushTile),
        2 => prop_oneof![Just(Operation::Flush), Just(Operation::Reopen)],
        2 => prop_oneof![Just(Operation::Reload), Just(Operation::Prune)],
        1 => Just(Operation::Clear),
        2 => region.prop_map(Operation::Compare),
    ]
}

fn columns(rows: &[([f64; 3], f64, bool)]) -> (Vec<[f64; 3]>, Vec<f64>, Vec<bool>) {
    rows.iter().copied().collect()
}

fn apply(operation: &Operation, map: &dyn OccupancyMap, model: &Model) {
    match operation {
        Operation::Update(rows) => {
            let (points, intensities, occupied) = columns(rows);
            map.update(&points, &intensities, &occupied).unwrap();
        }
        Operation::Scan(origin, rows) => {
            map.insert_scan(*origin, &columns(rows).0, &columns(rows).1).unwrap()
        }
        Operation::SetRule(rule) => map.set_iwlo(*rule).unwrap(),
        Operation::Flush => drop(map.flush().unwrap()),
        Operation::FlushTile(point) => drop(map.flush_tile(map.tile_at(*point)).unwrap()),
        Operation::Reload => map.reload(&map.tile_indices()).unwrap(),
        Operation::Prune => drop(map.prune()),
        Operation::Clear => map.clear().unwrap(),
        Operation::Compare(region) => model.assert_matches(map, *region),
        Operation::Reopen => {}
    }
}

proptest! {
    #![proptest_config(seeded(18, 1))]

    #[test]
    fn both_back_ends_match_a_plain_hash_map(
        mode in 0..MODES.len(),
        cache_size in 1..4_usize,
        operations in prop::collection::vec(operation(), 1..20),
    ) {
        let mut options = options(RESOLUTION, TILE_SIZE, MODES[mode]);
        options.cache_size = Some(cache_size);
        let (folder, mut model) = (tempfile::tempdir().unwrap(), Model { options, voxels: HashMap::new() });
        let (memory, mut disk) = (MemoryMap::new(options).unwrap(), DiskMap::open(&folder, options).unwrap());
        let finally = [Operation::Reopen, Operation::Compare(Region::EVERYWHERE)];
        for operation in operations.iter().chain(&finally) {
            match operation {
                Operation::Update(rows) => {
                    rows.iter().for_each(|row| model.observe(voxel_at(row.0, RESOLUTION), row.1, row.2));
                }
                Operation::Scan(origin, rows) => {
                    let (points, intensities, _) = columns(rows);
                    model.scan(*origin, &points, &intensities);
                }
                Operation::SetRule(rule) => model.options.iwlo = *rule,
                Operation::Clear => model.voxels.clear(),
                Operation::Reopen => {
                    drop(disk);
                    disk = DiskMap::open(&folder, model.options).unwrap();
                }
                _ => {}
            }
            apply(operation, &memory, &model);
            apply(operation, &disk, &model);
            prop_assert!(disk.cached_tile_count() <= cache_size);
        }
    }
}
