//! The map of a run: it takes registered scans, and saves as it goes.

use std::path::Path;

use super::{DiskMap, MapError, MapOptions, OccupancyMap};
use crate::geometry::{Timestamp, WorldCloud};

/// A crash costs at most this much of the recording, s. It is sensor time, so that a run repeats exactly.
const FLUSH_INTERVAL: f64 = 5.0;

pub(crate) struct ScanMapper {
    map: DiskMap,
    /// When the oldest scan that may be unsaved was taken.
    unsaved_since: Option<Timestamp>,
}

impl ScanMapper {
    /// Starts a map in `folder`, or extends the one that is there.
    pub fn open(folder: &Path, options: MapOptions) -> Result<Self, MapError> {
        Ok(Self { map: DiskMap::open(folder, options)?, unsaved_since: None })
    }

    pub fn insert(&mut self, time: Timestamp, cloud: &WorldCloud) -> Result<(), MapError> {
        self.map.insert_cloud(cloud)?;
        if time.since(*self.unsaved_since.get_or_insert(time)).abs() >= FLUSH_INTERVAL {
            self.map.flush()?;
            self.unsaved_since = None;
        }
        Ok(())
    }

    /// Saves the rest. The map stays open for queries, and locked, until it is dropped.
    pub fn finish(self) -> Result<DiskMap, MapError> {
        self.map.flush().map(|_| self.map)
    }
}
