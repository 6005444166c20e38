//! A tile to and from its two files.

use std::path::Path;

use super::Tile;
use crate::occupancy::block::{Block, Occupancy};
use crate::occupancy::block_map::BlockMap;
use crate::occupancy::error::MapError;
use crate::occupancy::format::octree::Octree;
use crate::occupancy::format::records;
use crate::occupancy::grid::TileIndex;
use crate::occupancy::iwlo::{Iwlo, Record};
use crate::occupancy::options::MapOptions;
use crate::occupancy::store::{Encode, RECORDS_FILE, Store, TREE_FILE};

/// What a tile's tree and records hold, for each file that is there.
type StoredFiles = (Option<BlockMap<Occupancy>>, Option<BlockMap<Block>>);

impl Tile {
    /// Reads a tile of the map in `folder`. One that the map does not have is empty.
    pub fn load(folder: impl AsRef<Path>, index: TileIndex, options: &MapOptions) -> Result<Self, MapError> {
        let store = Store::open_read_only(folder.as_ref())?;
        store.require_grid(options.grid())?;
        Self::new(index, options)?.read(&store, &options.iwlo)
    }

    /// Writes the tile into the map in `folder`, which is made if need be and must have no other writer.
    pub fn save(&mut self, folder: impl AsRef<Path>) -> Result<(), MapError> {
        let mut store = Store::open(folder.as_ref(), self.grid)?;
        // A damaged tile is never overwritten.
        self.read_files(&store)?;
        store.save(vec![(self.index, self.encoder())])?;
        self.dirty = false;
        Ok(())
    }

    pub(in crate::occupancy) fn encoder(&mut self) -> Encode<'_> {
        Box::new(|| {
            let tree = self.pruned.take().unwrap_or_else(|| self.build_tree().0);
            [self.pruned.insert(tree).encode(), records::encode(&self.blocks)]
        })
    }

    /// Fills an empty tile from its files. Where the two differ, the records count.
    pub(in crate::occupancy) fn read(mut self, store: &Store, rule: &Iwlo) -> Result<Self, MapError> {
        let (tree, blocks) = self.read_files(store)?;
        self.blocks = blocks.unwrap_or_default();
        let mut seen_once = Record::default();
        rule.hit(&mut seen_once, 1.0);
        for (key, occupancy) in tree.unwrap_or_default().items {
            self.blocks.entry(key).fill_from(occupancy, seen_once);
        }
        Ok(self)
    }

    /// Checks that the tile's two files can be read, and that they agree on what is occupied.
    pub(in crate::occupancy) fn verify(&self, store: &Store) -> Result<(), MapError> {
        let (Some(mut tree), Some(blocks)) = self.read_files(store)? else {
            return Ok(());
        };
        for (key, block) in &blocks.items {
            let (occupied, expected) = (&mut tree.entry(*key).occupied, block.occupancy(0.0).occupied);
            *occupied = (*occupied | expected) & !(*occupied & expected);
        }
        match tree.items.iter().map(|(_, differences)| differences.occupied.len()).sum() {
            0_usize => Ok(()),
            count => Err(MapError::Damaged {
                path: store.tile_folder(self.index),
                reason: format!("{TREE_FILE} and {RECORDS_FILE} disagree on {count} voxels"),
            }),
        }
    }

    fn read_files(&self, store: &Store) -> Result<StoredFiles, MapError> {
        let (span, folder) = (self.grid.stored_span(self.index), store.tile_folder(self.index));
        let unpack = |bytes: Vec<u8>| {
            let tree = Octree::decode(&bytes)?;
            // OctoMap writes the resolution with six digits.
            if (tree.resolution() / self.grid.resolution - 1.0).abs() > 1e-5 {
                return Err(format!("its resolution is {} m, not the map's", tree.resolution()));
            }
            tree.unpack(&span)
        };
        let tree = store.read(self.index, TREE_FILE)?.map(unpack).transpose();
        let blocks = store.read(self.index, RECORDS_FILE)?.map(|bytes| records::decode(&bytes, &span));
        Ok((
            tree.map_err(MapError::damaged(&folder.join(TREE_FILE)))?,
            blocks.transpose().map_err(MapError::damaged(&folder.join(RECORDS_FILE)))?,
        ))
    }
}
