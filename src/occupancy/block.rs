//! What the map knows about one block of voxels.

use super::iwlo::{Iwlo, Record};
use super::mask::Mask;
use super::options::FreeSpace;

#[derive(Debug, Clone, Default)]
pub(super) struct Block {
    /// Voxels that were seen free and have no record.
    pub free: Mask,
    /// Voxels that have a record.
    pub recorded: Mask,
    /// One for each member of `recorded`, in its order.
    pub records: Vec<Record>,
}

/// A block as an OctoMap tree shows it. Voxels in neither set are unknown.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Occupancy {
    pub free: Mask,
    pub occupied: Mask,
}

impl Block {
    pub fn record(&self, bit: usize) -> Option<Record> {
        self.recorded.contains(bit).then(|| self.records[self.recorded.ranks()(bit)])
    }

    /// Each record with its bit.
    #[inline(always)]
    pub fn entries(&self) -> impl Iterator<Item = (usize, &Record)> {
        self.recorded.bits().zip(&self.records)
    }

    /// Notes `misses` as free where there is no record. Returns whether any was new.
    #[inline(always)]
    pub fn mark_free(&mut self, misses: Mask) -> bool {
        let newly_free = misses & !self.recorded & !self.free;
        self.free = self.free | newly_free;
        !newly_free.is_empty()
    }

    /// The voxels among `misses` that have a record, or get one.
    #[inline(always)]
    pub fn missed_records(&self, misses: Mask, free_space: FreeSpace) -> Mask {
        if free_space == FreeSpace::Compact { misses & self.recorded } else { misses }
    }

    /// Applies the rule once to each voxel of `hits` and `misses`; a hit wins.
    #[inline(always)]
    pub fn update_records(
        &mut self,
        hits: Mask,
        misses: Mask,
        brightness: impl Fn(usize) -> f64,
        rule: &Iwlo,
    ) {
        self.add_records(hits | misses);
        let rank = self.recorded.ranks();
        for bit in hits.bits() {
            rule.hit(&mut self.records[rank(bit)], brightness(bit));
        }
        for bit in (misses & !hits).bits() {
            rule.miss(&mut self.records[rank(bit)]);
        }
    }

    /// Gives a blank record to each of `voxels` that has none.
    #[inline(always)]
    fn add_records(&mut self, voxels: Mask) {
        let fresh = voxels & !self.recorded;
        if fresh.is_empty() {
            return;
        }
        let (mut end, rank) = (self.records.len(), self.recorded.ranks());
        let count = end + fresh.len();
        if count > self.records.capacity() {
            // Doubling would waste a third of a map's memory.
            self.records.reserve_exact(count - end + count / 4);
        }
        self.records.resize(count, Record::default());
        // From the back, so that each old record moves once.
        for (bit, gaps) in fresh.bits_falling().zip((1..=count - end).rev()) {
            let start = rank(bit);
            if start < end {
                self.records.copy_within(start..end, start + gaps);
            }
            self.records[start + gaps - 1] = Record::default();
            end = start;
        }
        (self.free, self.recorded) = (self.free & !fresh, self.recorded | fresh);
    }

    /// Sets one record, as read from a file.
    pub fn set(&mut self, bit: usize, record: Record) {
        let rank = self.recorded.ranks()(bit);
        if self.recorded.contains(bit) {
            self.records[rank] = record;
        } else {
            self.records.insert(rank, record);
            self.recorded.insert(bit);
        }
    }

    /// Takes from `tree` the voxels that have no record. The occupied ones get `record`.
    pub fn fill_from(&mut self, tree: Occupancy, record: Record) {
        let fresh = tree.occupied & !self.recorded;
        self.add_records(fresh);
        for rank in fresh.bits().map(self.recorded.ranks()) {
            self.records[rank] = record;
        }
        self.free = tree.free & !self.recorded;
    }

    /// Occupied means at least `floor` in log-odds. Free means below both that and 0, or never hit.
    #[inline(always)]
    pub fn occupancy(&self, floor: f64) -> Occupancy {
        let (mut free, mut occupied) = (self.free, Mask::EMPTY);
        for (bit, record) in self.entries() {
            occupied.0[bit / 64] |= u64::from(record.log_odds >= floor) << (bit % 64);
            free.0[bit / 64] |= u64::from(record.log_odds < floor.min(0.0)) << (bit % 64);
        }
        Occupancy { free, occupied }
    }
}
