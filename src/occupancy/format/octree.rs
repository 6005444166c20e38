//! OctoMap's binary tree, as in a `.bt` file and an `octomap_msgs` message.

use std::array::from_fn;
use std::path::Path;

use super::{KEY_OFFSET, index_of};
use crate::occupancy::block::Occupancy;
use crate::occupancy::block_map::BlockMap;
use crate::occupancy::error::MapError;
use crate::occupancy::files;
use crate::occupancy::grid::{Span, Voxel, cubes};
use crate::occupancy::iwlo::Record;
use crate::occupancy::mask::{BLOCK_LEVEL, Mask, split};

/// Levels below the root.
pub(in crate::occupancy) const DEPTH: u32 = 16;

/// The two bits that an inner node's word holds for each child.
pub(super) const UNKNOWN: u16 = 0;
pub(super) const FREE: u16 = 1;
pub(super) const OCCUPIED: u16 = 2;
pub(super) const INNER: u16 = 3;

const FIRST_LINE: &str = "# Octomap OcTree binary file";

/// A few bytes of a pruned tree can claim any volume. A tile that would unpack to more is refused.
const MAX_UNPACKED_BYTES: u64 = 1 << 32;

/// An OctoMap tree, in which each voxel is unknown, free or occupied.
#[derive(Debug, Clone, PartialEq)]
pub struct Octree {
    pub(super) resolution: f64,
    pub(super) origin: [f64; 3],
    /// Always a whole, valid tree.
    pub(super) payload: Vec<u8>,
}

/// A cube of voxels that are all free or all occupied.
#[derive(Clone, Copy)]
struct Leaf {
    corner: Voxel,
    /// The cube is `2^level` voxels a side.
    level: u32,
    occupied: bool,
}

impl Octree {
    /// The tree's type: the `id` of a `.bt` file and of an `octomap_msgs/Octomap`.
    pub const ID: &'static str = "OcTree";

    /// Reads a `.bt` file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, MapError> {
        let path = path.as_ref();
        let bytes = std::fs::read(path).map_err(MapError::io("read", path))?;
        Self::decode(&bytes).map_err(MapError::damaged(path))
    }

    /// Writes a `.bt` file. One that is there already is replaced only by a whole new one.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), MapError> {
        let mut file = files::Draft::create(path.as_ref())?;
        file.write(self.header().as_bytes())?;
        file.write(&self.payload)?;
        file.publish()
    }

    /// The `data` of a binary `octomap_msgs/Octomap`: a `.bt` file without its header.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// The edge of a voxel, m.
    pub fn resolution(&self) -> f64 {
        self.resolution
    }

    /// The point of the map that is the tree's zero, m. A file does not keep it.
    pub fn origin(&self) -> [f64; 3] {
        self.origin
    }

    /// All nodes, the root included.
    pub fn node_count(&self) -> u64 {
        let children = |byte: &u8| u64::from(((byte | byte >> 1) & 0x55).count_ones());
        self.payload.iter().map(children).sum::<u64>() + u64::from(!self.payload.is_empty())
    }

    /// Occupied voxels, with pruned nodes counted in full.
    pub fn occupied_count(&self) -> u64 {
        self.voxel_counts()[1]
    }

    /// Free voxels, with pruned nodes counted in full.
    pub fn free_count(&self) -> u64 {
        self.voxel_counts()[0]
    }

    /// Free, then occupied.
    fn voxel_counts(&self) -> [u64; 2] {
        let mut counts = [0; 2];
        let walk = self.walk(|leaf| counts[usize::from(leaf.occupied)] += 1 << (3 * leaf.level));
        debug_assert!(walk.is_ok());
        counts
    }

    fn header(&self) -> String {
        format!("{FIRST_LINE}\nid {}\nsize {}\nres {}\ndata\n", Self::ID, self.node_count(), self.resolution)
    }

    pub(in crate::occupancy) fn encode(&self) -> Vec<u8> {
        [self.header().as_bytes(), &self.payload].concat()
    }

    pub(in crate::occupancy) fn decode(bytes: &[u8]) -> Result<Self, String> {
        if !bytes.starts_with(FIRST_LINE.as_bytes()) {
            return Err(format!("it does not begin with {FIRST_LINE:?}"));
        }
        let (mut rest, mut size, mut resolution) = (bytes, None::<u64>, None::<f64>);
        loop {
            let end = rest.iter().position(|&byte| byte == b'\n').ok_or("its header has no `data` line")?;
            let line = String::from_utf8_lossy(&rest[..end]);
            rest = &rest[end + 1..];
            let mut words = line.split_whitespace();
            match (words.next(), words.next()) {
                (Some("data"), _) => break,
                (Some("size"), Some(value)) => size = value.parse().ok(),
                (Some("res"), Some(value)) => resolution = value.parse().ok(),
                _ => {}
            }
        }
        let size = size.ok_or("its header has no valid `size`")?;
        let resolution =
            resolution.filter(|r| r.is_finite() && *r > 0.0).ok_or("its header has no valid `res`")?;
        let tree = Self { resolution, origin: [0.0; 3], payload: rest.into() };
        if tree.node_count() != size {
            return Err(format!("it claims {size} nodes, but holds {}", tree.node_count()));
        }
        tree.walk(|_| {}).map(|()| tree)
    }

    /// The tree of one tile as blocks. Its voxels must lie in `span`, which also unwraps their keys.
    pub(in crate::occupancy) fn unpack(&self, span: &Span) -> Result<BlockMap<Occupancy>, String> {
        // The masks of a block take less than a byte a voxel.
        let [free, occupied] = self.voxel_counts();
        if occupied * size_of::<Record>() as u64 + free > MAX_UNPACKED_BYTES {
            return Err(format!("it claims {occupied} occupied and {free} free voxels, too many for a tile"));
        }
        let (mut blocks, mut stray) = (BlockMap::<Occupancy>::default(), None);
        self.walk(|Leaf { corner, level, occupied }| {
            let cube: Span = from_fn(|axis| {
                let start = index_of(super::key_of(corner[axis]), span[axis].start.midpoint(span[axis].end));
                start..start + (1 << level)
            });
            if (0..3).any(|axis| cube[axis].start < span[axis].start || cube[axis].end > span[axis].end) {
                stray = Some(cube.map(|range| range.start));
                return;
            }
            let mut add = |key, mask| {
                let block = blocks.entry(key);
                let voxels = if occupied { &mut block.occupied } else { &mut block.free };
                *voxels = *voxels | mask;
            };
            if level < BLOCK_LEVEL {
                let (key, bit) = split(cube.map(|range| range.start));
                add(key, Mask::cube(bit, level));
            } else {
                cubes(&cube, BLOCK_LEVEL).for_each(|key| add(key, Mask::FULL));
            }
        })?;
        stray.map_or(Ok(blocks), |voxel| Err(format!("voxel {voxel:?} lies outside the tile")))
    }

    /// Visits every leaf, and checks the tree's shape on the way.
    fn walk(&self, mut visit: impl FnMut(Leaf)) -> Result<(), String> {
        let mut rest = &self.payload[..];
        if !rest.is_empty() {
            walk_node(&mut rest, [-KEY_OFFSET; 3], DEPTH, &mut visit)?;
        }
        if rest.is_empty() { Ok(()) } else { Err(format!("{} bytes follow the tree", rest.len())) }
    }
}

fn walk_node(
    rest: &mut &[u8],
    corner: Voxel,
    level: u32,
    visit: &mut impl FnMut(Leaf),
) -> Result<(), String> {
    let Some(level) = level.checked_sub(1) else {
        return Err(format!("the tree is deeper than {DEPTH} levels"));
    };
    let (word, after) = rest.split_first_chunk().ok_or("the tree is cut short")?;
    *rest = after;
    let word = u16::from_le_bytes(*word);
    // A bit for each child that is known. Jumping from one to the next spares mispredicted branches.
    let mut known = (word | word >> 1) & 0x5555;
    while known != 0 {
        let child = known.trailing_zeros() as i32 / 2;
        known &= known - 1;
        let corner = from_fn(|axis| corner[axis] + ((child >> axis & 1) << level));
        match word >> (2 * child) & 3 {
            INNER => walk_node(rest, corner, level, visit)?,
            code => visit(Leaf { corner, level, occupied: code == OCCUPIED }),
        }
    }
    Ok(())
}
