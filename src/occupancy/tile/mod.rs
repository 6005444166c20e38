//! One tile: the unit that is cached, saved and loaded.

mod stored;
#[cfg(feature = "bag")]
mod visits;

use multiversion::multiversion;

use super::block::{Block, Occupancy};
use super::block_map::BlockMap;
use super::error::{MapError, require};
use super::format::encoder::Encoder;
use super::format::octree::Octree;
use super::grid::{Grid, Region, Span, TileIndex, Voxel};
use super::iwlo::{Iwlo, Record};
use super::mask::{BlockKey, Mask, join, split};
use super::options::{FreeSpace, MapOptions};
use super::query::{OccupiedVoxel, VoxelState, floor_above};
use super::settled::Settled;
use super::sweep::Sweep;

/// One cube of a map. A map manages its own tiles; use this type to work on a single one.
#[derive(Debug, Clone)]
pub struct Tile {
    index: TileIndex,
    grid: Grid,
    free_space: FreeSpace,
    blocks: BlockMap<Block>,
    settled: Settled,
    /// The pruned tree, from when it was last built until the next change.
    pruned: Option<Octree>,
    pub(super) dirty: bool,
}

impl Tile {
    /// An empty tile of a map with these `options`.
    pub fn new(index: TileIndex, options: &MapOptions) -> Result<Self, MapError> {
        options.validate()?;
        require(options.grid().reaches(index), "the tile's index", "within 2^30 voxels of the origin")?;
        Ok(Self::empty(index, options))
    }

    /// Applies one observation to the voxel at `point`. Returns false if the tile does not contain it.
    pub fn update(&mut self, point: [f64; 3], intensity: f64, occupied: bool, rule: &Iwlo) -> bool {
        let voxel = self.own_voxel(point);
        voxel.inspect(|&voxel| self.observe(voxel, intensity, occupied, rule)).is_some()
    }

    /// Applies one observation for each point, in order. Returns how many the tile contains.
    pub fn update_batch(
        &mut self,
        points: &[[f64; 3]],
        intensities: &[f64],
        occupied: &[bool],
        rule: &Iwlo,
    ) -> Result<usize, MapError> {
        require_one_each(points, &[intensities.len(), occupied.len()])?;
        Ok((0..points.len()).filter(|&i| self.update(points[i], intensities[i], occupied[i], rule)).count())
    }

    /// The tile's place in its map.
    pub fn index(&self) -> TileIndex {
        self.index
    }

    /// The cube that the tile covers.
    pub fn bounds(&self) -> Region {
        self.grid.tile_region(self.index)
    }

    /// Whether the voxel at `point` belongs to this tile: whether its centre is within the bounds.
    pub fn contains(&self, point: [f64; 3]) -> bool {
        self.own_voxel(point).is_some()
    }

    /// The state of the voxel at `point`.
    pub fn voxel(&self, point: [f64; 3]) -> VoxelState {
        let Some((key, bit)) = self.grid.voxel_at(point).map(split) else { return VoxelState::Unknown };
        match self.blocks.get(key).map(|block| (block.record(bit), block.free.contains(bit))) {
            Some((Some(Record { log_odds, count }), _)) => {
                VoxelState::Observed { log_odds, count: count as u32 }
            }
            Some((None, true)) => VoxelState::Free,
            _ => VoxelState::Unknown,
        }
    }

    /// The voxels that are above `probability`.
    pub fn occupied_voxels(&self, probability: f64) -> Vec<OccupiedVoxel> {
        self.occupied_in(&self.grid.region_span(&Region::EVERYWHERE), floor_above(probability))
    }

    /// Whether any voxel is above `probability`.
    pub fn any_occupied(&self, probability: f64) -> bool {
        let floor = floor_above(probability);
        self.blocks.items.iter().flat_map(|(_, block)| block.records()).any(|record| record.log_odds >= floor)
    }

    /// Whether the tile has changed since it was loaded or saved.
    pub fn is_dirty(&self) -> bool {
        self.dirty
    }

    /// The voxels that are known, with a record or without.
    pub fn voxel_count(&self) -> usize {
        self.blocks.items.iter().map(|(_, block)| block.free.len() + block.records().len()).sum()
    }

    /// The nodes of the tile's octree. It has a leaf for every known voxel, until it is pruned.
    pub fn node_count(&self) -> u64 {
        match &self.pruned {
            Some(tree) => tree.node_count(),
            None => {
                let (tree, removed) = self.build_tree();
                tree.node_count() + removed
            }
        }
    }

    /// Merges each set of eight like nodes of the octree, as saving does, and frees spare memory. Returns
    /// the nodes removed. No voxel loses its log-odds or count.
    pub fn prune(&mut self) -> u64 {
        self.blocks.items.shrink_to_fit();
        if self.pruned.is_some() {
            return 0;
        }
        let (tree, removed) = self.build_tree();
        self.pruned = Some(tree);
        removed
    }

    /// Forgets every voxel.
    pub fn clear(&mut self) {
        self.blocks = BlockMap::default();
        self.touch();
    }

    /// Bytes of memory in use.
    pub fn memory_usage(&self) -> usize {
        let records: usize = self.blocks.items.iter().map(|(_, block)| block.memory()).sum();
        let tree = self.pruned.as_ref().map_or(0, |tree| tree.payload().len());
        size_of::<Self>() + self.blocks.memory() + self.settled.memory() + records + tree
    }
}

/// What the map does with its tiles.
impl Tile {
    pub(super) fn empty(index: TileIndex, options: &MapOptions) -> Self {
        let (grid, free_space) = (options.grid(), options.free_space);
        Self {
            index,
            grid,
            free_space,
            blocks: BlockMap::default(),
            settled: Settled::default(),
            pruned: None,
            dirty: false,
        }
    }

    pub(super) fn observe(&mut self, voxel: Voxel, intensity: f64, occupied: bool, rule: &Iwlo) {
        let ((key, bit), mut only) = (split(voxel), Mask::EMPTY);
        only.insert(bit);
        let brightness = if occupied { rule.brightness(intensity) } else { None };
        let hits = (brightness.map_or(Mask::EMPTY, |_| only), |_| brightness.unwrap_or_default());
        if self.blocks.entry(key).update(hits, only, self.free_space, rule) {
            self.touch();
        }
    }

    /// Applies this tile's share of a scan: the blocks of `sweep` in `slots`.
    pub(super) fn apply(&mut self, sweep: &Sweep, slots: &[usize], rule: &Iwlo) {
        if apply_sweep(self, sweep, slots, rule) {
            self.dirty = true;
            self.pruned = None;
        }
    }

    pub(super) fn settled(&self) -> &Settled {
        &self.settled
    }

    /// The voxels in `span` with log-odds of at least `floor`. The order depends on the voxels alone.
    pub(super) fn occupied_in(&self, span: &Span, floor: f64) -> Vec<OccupiedVoxel> {
        let mut blocks: Vec<_> = self.blocks.items.iter().filter(|item| item.1.has_records()).collect();
        blocks.sort_unstable_by_key(|(key, _)| *key);
        let mut voxels = Vec::new();
        for (key, block) in blocks {
            let inside = Mask::within(*key, span);
            let chosen =
                block.entries().filter(|(bit, record)| record.log_odds >= floor && inside.contains(*bit));
            voxels.extend(
                chosen.map(|(bit, record)| OccupiedVoxel::new(self.grid.centre(join(*key, bit)), record)),
            );
        }
        voxels
    }

    /// The blocks in `span`, with voxels of at least `floor` in log-odds as occupied.
    pub(super) fn occupancy(&self, span: &Span, floor: f64) -> Vec<(BlockKey, Occupancy)> {
        let clip = |(key, block): &(BlockKey, Block)| {
            let inside = Some(Mask::within(*key, span)).filter(|inside| !inside.is_empty())?;
            let Occupancy { free, occupied } = block.occupancy(floor);
            Some((*key, Occupancy { free: free & inside, occupied: occupied & inside }))
        };
        self.blocks.items.iter().filter_map(clip).collect()
    }

    /// The pruned tree, and how many nodes pruning removed.
    fn build_tree(&self) -> (Octree, u64) {
        let mut encoder = Encoder::default();
        encoder.extend(&Vec::from_iter(
            self.blocks.items.iter().map(|(key, block)| (*key, block.occupancy(0.0))),
        ));
        (encoder.finish(self.grid.resolution, [0.0; 3]), encoder.pruned)
    }

    fn own_voxel(&self, point: [f64; 3]) -> Option<Voxel> {
        self.grid.voxel_at(point).filter(|&voxel| self.grid.tile_of(voxel) == self.index)
    }

    /// Notes a change that no sweep made.
    fn touch(&mut self) {
        self.dirty = true;
        self.pruned = None;
        self.settled = Settled::default();
    }
}

/// Returns whether anything changed.
#[multiversion(targets = "simd")]
fn apply_sweep(tile: &mut Tile, sweep: &Sweep, slots: &[usize], rule: &Iwlo) -> bool {
    // In passes, so that few branches wait for memory and many cache misses overlap.
    let (span, is_compact) = (tile.grid.tile_span(tile.index), tile.free_space == FreeSpace::Compact);
    let mut pairs =
        Vec::from_iter(slots.iter().map(|&seen| (seen, tile.blocks.slot(sweep.misses.items[seen].0))));
    pairs.iter().for_each(|&(_, own_slot)| tile.blocks.items[own_slot].1.prefetch());
    let (mut changed, mut with_records) = (false, 0);
    for i in 0..pairs.len() {
        let ((key, seen), (_, block)) = (&sweep.misses.items[pairs[i].0], &mut tile.blocks.items[pairs[i].1]);
        let is_air = (pairs[i].0 >= sweep.hits.len()) & !block.has_records() & is_compact;
        if is_air {
            let inside = Mask::within(*key, &span);
            let free = block.free | (*seen & inside);
            let is_closed = sweep.closes_gaps & (free.coarse() == inside.coarse());
            changed |= block.mark_free(if is_closed { inside } else { free });
            if block.free == Mask::FULL {
                tile.settled.insert(*key);
            }
        } else if !block.has_records() {
            tile.settled.remove(*key);
        }
        pairs[with_records] = pairs[i];
        with_records += usize::from(!is_air);
    }
    pairs.truncate(with_records);
    pairs.iter().for_each(|&(_, own_slot)| tile.blocks.items[own_slot].1.prefetch_recorded());
    pairs.iter().for_each(|&(_, own_slot)| tile.blocks.items[own_slot].1.prefetch_records());
    for (slot, own_slot) in pairs {
        let ((key, seen), (_, block)) = (&sweep.misses.items[slot], &mut tile.blocks.items[own_slot]);
        let (inside, hits) = (Mask::within(*key, &span), sweep.hits.get(slot).copied().unwrap_or_default());
        let brightness = |bit| sweep.brightness[hits.place(bit)];
        changed |= block.update((hits.voxels & inside, brightness), *seen & inside, tile.free_space, rule);
    }
    changed
}

/// Refuses lists of these `lengths` unless each has an item for each point.
pub(super) fn require_one_each(points: &[[f64; 3]], lengths: &[usize]) -> Result<(), MapError> {
    let expected = format!("as long as the {} points, not {lengths:?}", points.len());
    require(lengths.iter().all(|&length| length == points.len()), "the lists beside the points", &expected)
}
