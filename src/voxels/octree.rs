//! A linear octree: only leaves are stored, by index. An inner node is the sum of the leaves below it.

use rustc_hash::FxHashMap;

use super::{VoxelError, VoxelSettings};

/// A point to add.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct VoxelPoint {
    /// Metres.
    pub position: [f64; 3],
    /// On any scale. One that is not finite counts as 0.
    pub intensity: f32,
    /// Red, green and blue.
    pub colour: Option<[u8; 3]>,
}

impl VoxelPoint {
    /// A point with no colour.
    pub fn new(position: [f64; 3], intensity: f32) -> Self {
        Self { position, intensity, colour: None }
    }

    /// The same point in red, green and blue.
    #[must_use]
    pub fn with_colour(self, colour: [u8; 3]) -> Self {
        Self { colour: Some(colour), ..self }
    }
}

/// A node that holds points.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Voxel {
    /// The centre of the node's cube, m.
    pub centre: [f64; 3],
    /// The cube's edge, m.
    pub size: f64,
    /// The mean of its points.
    pub intensity: f32,
    /// The mean of those of its points that have one.
    pub colour: Option<[u8; 3]>,
    /// How many points fell in it.
    pub points: u64,
}

#[derive(Debug, Clone, Copy, Default)]
struct Sums {
    points: u64,
    intensity: f64,
    coloured: u64,
    colour: [u64; 3],
}

impl Sums {
    fn add(&mut self, other: &Self) {
        self.points += other.points;
        self.intensity += other.intensity;
        self.coloured += other.coloured;
        self.colour = std::array::from_fn(|i| self.colour[i] + other.colour[i]);
    }
}

/// A cube of `2^depth` voxels a side, centred on the origin. It keeps no point's position.
#[derive(Debug, Clone)]
pub struct VoxelOctree {
    settings: VoxelSettings,
    /// The leaves, by their index from the cube's lowest corner.
    leaves: FxHashMap<[u16; 3], Sums>,
    dropped: u64,
}

impl VoxelOctree {
    /// An empty tree.
    pub fn new(settings: VoxelSettings) -> Result<Self, VoxelError> {
        settings.validate().map(|()| Self { settings, leaves: FxHashMap::default(), dropped: 0 })
    }

    /// The settings in force.
    pub fn settings(&self) -> VoxelSettings {
        self.settings
    }

    /// Clears the tree if `settings` differ from those in force.
    pub fn set_settings(&mut self, settings: VoxelSettings) -> Result<(), VoxelError> {
        if settings != self.settings {
            *self = Self::new(settings)?;
        }
        Ok(())
    }

    /// The edge of the whole cube, m.
    pub fn edge(&self) -> f64 {
        f64::from(1 << self.settings.octree_depth) * self.settings.octree_resolution
    }

    /// Adds one frame's points. With `refresh`, they replace all others.
    pub fn add_frame(&mut self, points: impl IntoIterator<Item = VoxelPoint>) {
        if self.settings.refresh {
            self.clear();
        }
        let side = f64::from(1 << self.settings.octree_depth);
        for VoxelPoint { position, intensity, colour } in points {
            let index = position.map(|x| (x / self.settings.octree_resolution).floor() + side / 2.0);
            if !index.iter().all(|i| (0.0..side).contains(i)) {
                self.dropped += 1;
                continue;
            }
            self.leaves.entry(index.map(|i| i as u16)).or_default().add(&Sums {
                points: 1,
                intensity: if intensity.is_finite() { intensity.into() } else { 0.0 },
                coloured: colour.is_some().into(),
                colour: colour.unwrap_or_default().map(u64::from),
            });
        }
    }

    /// Forgets all points, and the count of those dropped.
    pub fn clear(&mut self) {
        self.leaves.clear();
        self.dropped = 0;
    }

    /// How many voxels hold points.
    pub fn len(&self) -> usize {
        self.leaves.len()
    }

    /// Whether no voxel does.
    pub fn is_empty(&self) -> bool {
        self.leaves.is_empty()
    }

    /// How many points lay outside the cube, or were not finite, since the tree was last cleared.
    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    /// Every voxel, in messages of at most `chunk_size`, ordered by x, then y, then z.
    pub fn chunks(&self) -> impl Iterator<Item = Vec<Voxel>> + '_ {
        self.chunks_at_depth(self.settings.octree_depth)
    }

    /// The same for the nodes `depth` levels below the root: a coarser view.
    pub fn chunks_at_depth(&self, depth: u32) -> impl Iterator<Item = Vec<Voxel>> + '_ {
        let height = self.settings.octree_depth.saturating_sub(depth);
        let node_of = move |leaf: &[u16; 3]| leaf.map(|i| u32::from(i) >> height);
        let mut leaves = Vec::from_iter(&self.leaves);
        leaves.sort_unstable_by_key(|(leaf, _)| (node_of(leaf), **leaf));
        let mut leaves = leaves.into_iter().peekable();
        let mut nodes = std::iter::from_fn(move || {
            let (node, mut sums) = leaves.next().map(|(leaf, sums)| (node_of(leaf), *sums))?;
            while let Some((_, more)) = leaves.next_if(|(leaf, _)| node_of(leaf) == node) {
                sums.add(more);
            }
            Some(self.voxel(node, height, &sums))
        });
        std::iter::repeat_with(move || Vec::from_iter(nodes.by_ref().take(self.settings.chunk_size)))
            .take_while(|chunk| !chunk.is_empty())
    }

    fn voxel(&self, node: [u32; 3], height: u32, sums: &Sums) -> Voxel {
        let size = f64::from(1 << height) * self.settings.octree_resolution;
        let mean_colour = || sums.colour.map(|sum| ((sum + sums.coloured / 2) / sums.coloured) as u8);
        Voxel {
            centre: node.map(|i| (f64::from(i) + 0.5) * size - self.edge() / 2.0),
            size,
            intensity: (sums.intensity / sums.points as f64) as f32,
            colour: (sums.coloured > 0).then(mean_colour),
            points: sums.points,
        }
    }
}
