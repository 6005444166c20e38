//! What the map knows about one block of voxels.

use std::hint::black_box;

use super::iwlo::{Iwlo, Record};
use super::mask::Mask;
use super::options::FreeSpace;

const RECORDS_PER_CACHE_LINE: usize = 64 / size_of::<Record>();

#[derive(Debug, Clone, Default)]
pub(super) struct Block {
    /// Voxels that were seen free and have no record.
    pub free: Mask,
    /// Most blocks are all air, and have none. Keeping them apart halves a map's memory and its cache misses.
    recorded: Option<Box<Recorded>>,
}

#[derive(Debug, Clone, Default)]
struct Recorded {
    voxels: Mask,
    /// One for each member of `voxels`, in its order.
    records: Vec<Record>,
}

/// A block as an OctoMap tree shows it. Voxels in neither set are unknown.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Occupancy {
    pub free: Mask,
    pub occupied: Mask,
}

impl Block {
    #[inline(always)]
    pub fn has_records(&self) -> bool {
        self.recorded.is_some()
    }

    /// The voxels that have a record.
    #[inline(always)]
    pub fn recorded(&self) -> Mask {
        self.recorded.as_ref().map_or(Mask::EMPTY, |recorded| recorded.voxels)
    }

    /// One for each member of [`recorded`](Self::recorded), in its order.
    #[inline(always)]
    pub fn records(&self) -> &[Record] {
        self.recorded.as_ref().map_or(&[], |recorded| &recorded.records)
    }

    pub fn record(&self, bit: usize) -> Option<Record> {
        self.recorded().contains(bit).then(|| self.records()[self.recorded().ranks()(bit)])
    }

    /// Each record with its bit.
    #[inline(always)]
    pub fn entries(&self) -> impl Iterator<Item = (usize, &Record)> {
        self.recorded().bits().zip(self.records())
    }

    /// Loops of nothing but these three have many cache misses under way at once.
    #[inline(always)]
    pub fn prefetch(&self) {
        black_box(self.free.0[0] ^ self.free.0[7] ^ u64::from(self.has_records()));
    }

    #[inline(always)]
    pub fn prefetch_recorded(&self) {
        black_box(self.recorded().0[0] ^ self.recorded().0[7] ^ self.records().len() as u64);
    }

    #[inline(always)]
    pub fn prefetch_records(&self) {
        black_box(self.records().iter().step_by(RECORDS_PER_CACHE_LINE).fold(0, |any, it| any | it.count));
    }

    /// Bytes on the heap.
    pub fn memory(&self) -> usize {
        let bytes = |it: &Recorded| size_of::<Recorded>() + it.records.capacity() * size_of::<Record>();
        self.recorded.as_deref().map_or(0, bytes)
    }

    /// Applies the rule once to each voxel of `hits` and `misses`; a hit wins. Returns whether anything changed.
    #[inline(always)]
    pub fn update(
        &mut self,
        (hits, brightness): (Mask, impl Fn(usize) -> f64),
        misses: Mask,
        free_space: FreeSpace,
        rule: &Iwlo,
    ) -> bool {
        let (old, misses) = (self.recorded(), misses & !hits);
        let counted = if free_space == FreeSpace::Compact { misses & old } else { misses };
        let is_newly_free = self.mark_free(misses & !counted);
        if (hits | counted).is_empty() {
            return is_newly_free;
        }
        let Recorded { voxels, records } = self.with_records(hits | counted);
        let rank = voxels.ranks();
        for bit in hits.bits() {
            rule.hit(&mut records[rank(bit)], brightness(bit));
        }
        for bit in counted.bits() {
            rule.miss(&mut records[rank(bit)]);
        }
        true
    }

    /// Notes `voxels`, which have no record, as free. Returns whether any was new.
    #[inline(always)]
    pub fn mark_free(&mut self, voxels: Mask) -> bool {
        let is_new = !(voxels & !self.free).is_empty();
        self.free = self.free | voxels;
        is_new
    }

    /// Gives a blank record to each of `voxels` that has none.
    #[inline(always)]
    fn with_records(&mut self, voxels: Mask) -> &mut Recorded {
        self.free = self.free & !voxels;
        let recorded = self.recorded.get_or_insert_default();
        let (fresh, records) = (voxels & !recorded.voxels, &mut recorded.records);
        if fresh.is_empty() {
            return recorded;
        }
        let (mut end, rank) = (records.len(), recorded.voxels.ranks());
        let count = end + fresh.len();
        if count > records.capacity() {
            // Doubling would waste a third of a map's memory.
            records.reserve_exact(count - end + count / 4 + RECORDS_PER_CACHE_LINE);
        }
        records.resize(count, Record::default());
        // From the back, so that each old record moves once.
        for (bit, gaps) in fresh.bits_falling().zip((1..=count - end).rev()) {
            let start = rank(bit);
            if start < end {
                records.copy_within(start..end, start + gaps);
            }
            records[start + gaps - 1] = Record::default();
            end = start;
        }
        recorded.voxels = recorded.voxels | fresh;
        recorded
    }

    /// Sets one record, as read from a file.
    pub fn set(&mut self, bit: usize, record: Record) {
        let Recorded { voxels, records } = &mut **self.recorded.get_or_insert_default();
        let rank = voxels.ranks()(bit);
        if voxels.contains(bit) {
            records[rank] = record;
        } else {
            records.insert(rank, record);
            voxels.insert(bit);
        }
    }

    /// Takes from `tree` the voxels that have no record. The occupied ones get `record`.
    pub fn fill_from(&mut self, tree: Occupancy, record: Record) {
        let fresh = tree.occupied & !self.recorded();
        if !fresh.is_empty() {
            let Recorded { voxels, records } = self.with_records(fresh);
            fresh.bits().map(voxels.ranks()).for_each(|rank| records[rank] = record);
        }
        self.free = tree.free & !self.recorded();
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
