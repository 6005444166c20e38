//! The map of a run: it takes registered scans, and saves as it goes.

use std::path::Path;

use super::{DiskMap, MapError, MapOptions, OccupancyMap, Octree, Selection};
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

    /// The tiles in memory, which are those around the robot, as `octomap_msgs` carries them.
    pub fn cached_octree(&self) -> Result<Octree, MapError> {
        self.map.octomap_message(&Selection::cached())
    }

    /// Saves the rest. The map stays open for queries, and locked, until it is dropped.
    pub fn finish(self) -> Result<DiskMap, MapError> {
        self.map.flush().map(|_| self.map)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::occupancy::VoxelState;

    #[test]
    fn a_long_run_saves_as_it_goes() {
        let folder = tempfile::tempdir().unwrap();
        let mut mapper = ScanMapper::open(folder.path(), MapOptions::lidar()).unwrap();
        let cloud = WorldCloud { points: vec![[3.0, 1.0, 0.0]], ..WorldCloud::default() };
        let saved_scans = || match DiskMap::open_read_only(&folder).unwrap().voxel(cloud.points[0]).unwrap() {
            VoxelState::Observed { count, .. } => count,
            _ => 0,
        };
        for second in 1..=20 {
            mapper.insert(Timestamp::from_seconds(second.into()), &cloud).unwrap();
            assert!(f64::from(second - saved_scans()) <= FLUSH_INTERVAL);
        }
        assert!(saved_scans() < 20);
        let _map = mapper.finish().unwrap();
        assert_eq!(saved_scans(), 20);
    }
}
