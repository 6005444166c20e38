//! The rays that cross the layer that is being traced.

/// Rays are handled in batches of this many: a few SIMD registers' worth.
pub(in crate::occupancy) const BATCH: usize = 32;

/// Positions across a ray's main axis are fixed-point numbers with this many binary decimals.
pub(super) const FRACTION: u32 = 16;

/// Thinning remembers `2^RECENT_BITS` rays. One that it has forgotten costs only time.
const RECENT_BITS: u32 = 12;

/// How close rays must run to go on as one.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::occupancy) enum Spacing {
    /// A voxel holds a whole half voxel wherever it lies, so this opens no hole among dense rays.
    HalfVoxel,
    /// Leaves fewer rays, with small gaps between them.
    Voxel,
}

/// Slabs count along the ray's direction.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ray {
    /// The first slab to sample, and the one after the last.
    pub first: i32,
    pub end: i32,
    /// Row and column in slab 0, and their change from slab to slab.
    pub start: [i32; 2],
    pub slope: [i32; 2],
}

/// Rays field by field, for SIMD.
#[derive(Debug, Clone, Default)]
pub(super) struct Batch {
    pub first: [i32; BATCH],
    pub end: [i32; BATCH],
    pub start: [[i32; BATCH]; 2],
    pub slope: [[i32; BATCH]; 2],
}

/// Rays with one main axis and direction. The last batch is filled up with copies of the last ray.
#[derive(Debug, Default)]
pub(super) struct Bundle {
    batches: Vec<Batch>,
    len: usize,
}

impl Bundle {
    pub fn clear(&mut self) {
        self.len = 0;
    }

    #[inline(always)]
    pub fn batches(&self) -> &[Batch] {
        &self.batches[..self.len.div_ceil(BATCH)]
    }

    /// Moves `rays` into the bundle.
    #[inline(always)]
    pub fn take(&mut self, rays: &mut Vec<Ray>) {
        let needed = (self.len + rays.len()).div_ceil(BATCH);
        self.batches.resize(needed.max(self.batches.len()), Batch::default());
        for (index, &ray) in (self.len..).zip(&*rays) {
            self.set(index, ray);
        }
        self.len += rays.len();
        rays.clear();
        for spare in self.len..needed * BATCH {
            self.set(spare, self.get(self.len - 1));
        }
    }

    /// Keeps one of the rays that share a cell of `spacing` both at the sensor and at `slab`, and so stay
    /// that close all the way between.
    #[inline(always)]
    pub fn thin(&mut self, slab: i32, spacing: Spacing) {
        let (mut recent, count) = ([0; 1 << RECENT_BITS], std::mem::take(&mut self.len));
        for (number, first) in (0..count).step_by(BATCH).enumerate() {
            let courses = self.batches[number].courses(slab, spacing);
            for (i, course) in (first..count).zip(courses) {
                let twin = std::mem::replace(&mut recent[(course >> (64 - RECENT_BITS)) as usize], course);
                // Without a branch, which would be mispredicted.
                self.set(self.len, self.get(i));
                self.len += usize::from(twin != course);
            }
        }
    }

    #[inline(always)]
    fn get(&self, index: usize) -> Ray {
        self.batches[index / BATCH].get(index % BATCH)
    }

    #[inline(always)]
    fn set(&mut self, index: usize, ray: Ray) {
        let (batch, lane) = (&mut self.batches[index / BATCH], index % BATCH);
        batch.first[lane] = ray.first;
        batch.end[lane] = ray.end;
        [batch.start[0][lane], batch.start[1][lane]] = ray.start;
        [batch.slope[0][lane], batch.slope[1][lane]] = ray.slope;
    }
}

impl Batch {
    #[inline(always)]
    pub fn get(&self, lane: usize) -> Ray {
        let Self { first, end, start, slope } = self;
        let (start, slope) = ([start[0][lane], start[1][lane]], [slope[0][lane], slope[1][lane]]);
        Ray { first: first[lane], end: end[lane], start, slope }
    }

    /// The row (side 0) or column (side 1) of one ray in `slab`, in fixed point.
    #[inline(always)]
    pub fn position(&self, side: usize, lane: usize, slab: i32) -> i32 {
        self.start[side][lane] + slab * self.slope[side][lane]
    }

    /// For each ray, a hash of its first slab and of its cells at the sensor and at `slab`.
    #[inline(always)]
    fn courses(&self, slab: i32, spacing: Spacing) -> [u64; BATCH] {
        let cell_bits = FRACTION - u32::from(spacing == Spacing::HalfVoxel);
        let mut courses = [0; BATCH];
        for (lane, course) in courses.iter_mut().enumerate() {
            let cell = |side, slab| (self.position(side, lane, slab) >> cell_bits) as u64 & 0xfff;
            let ends = cell(0, 0) << 36 | cell(1, 0) << 24 | cell(0, slab) << 12 | cell(1, slab);
            // The top bit keeps it from 0, which marks a place that is empty. An odd factor loses nothing.
            *course = (1 << 63 | (self.first[lane] as u64) << 48 | ends).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        }
        courses
    }
}

/// Between an index along an axis and one that counts the other way.
#[inline(always)]
pub(super) fn mirror(index: i32, backwards: bool) -> i32 {
    if backwards { -1 - index } else { index }
}
