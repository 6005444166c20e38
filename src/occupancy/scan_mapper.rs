//! The map of a run: it takes registered scans, and saves as it goes.

use std::path::{Path, PathBuf};

use super::agreement::{Agreement, agreement};
use super::{DiskMap, MapError, MapOptions, OccupancyMap};
use crate::geometry::{SteadyTime, WorldCloud};

/// A crash costs at most this much of the recording, s. It is sensor time, so that a run repeats exactly.
const FLUSH_INTERVAL: f64 = 5.0;

pub(crate) struct ScanMapper {
    map: DiskMap,
    /// When the oldest scan that may be unsaved was taken.
    unsaved_since: Option<SteadyTime>,
    /// The folder of a stored map, until a scan has shown that the run is in its frame.
    unconfirmed: Option<PathBuf>,
    is_in_site: bool,
}

impl ScanMapper {
    /// Starts a map in `folder`, or extends the one that is there. A run that `is_in_site` may begin outside it.
    pub fn open(folder: &Path, options: MapOptions, is_in_site: bool) -> Result<Self, MapError> {
        let map = DiskMap::open(folder, options)?;
        let unconfirmed = (map.tile_count() > 0).then(|| folder.into());
        Ok(Self { map, unsaved_since: None, unconfirmed, is_in_site })
    }

    /// Takes clouds in the order of their `times`.
    pub fn insert(&mut self, times: &[SteadyTime], clouds: &[WorldCloud]) -> Result<(), MapError> {
        if let Some((folder, first)) = self.unconfirmed.as_ref().zip(clouds.first()) {
            match agreement(&self.map, first)? {
                Agreement::Fits => self.unconfirmed = None,
                Agreement::Unknown if self.is_in_site => self.unconfirmed = None,
                _ => return Err(MapError::OtherFrame(folder.clone())),
            }
        }
        let mut inserted = 0;
        for (index, &time) in times.iter().enumerate() {
            if time.since(*self.unsaved_since.get_or_insert(time)).abs() >= FLUSH_INTERVAL {
                self.map.insert_clouds(&clouds[inserted..=index])?;
                self.map.flush()?;
                self.unsaved_since = None;
                inserted = index + 1;
            }
        }
        if inserted < clouds.len() { self.map.insert_clouds(&clouds[inserted..]) } else { Ok(()) }
    }

    pub fn map(&self) -> &DiskMap {
        &self.map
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
        let mut mapper = ScanMapper::open(folder.path(), MapOptions::lidar(), false).unwrap();
        let cloud = WorldCloud { points: vec![[3.0, 1.0, 0.0]], ..WorldCloud::default() };
        let saved_scans = || match DiskMap::open_read_only(&folder).unwrap().voxel(cloud.points[0]).unwrap() {
            VoxelState::Observed { count, .. } => count,
            _ => 0,
        };
        for second in (4..=20).step_by(4) {
            let times = [3, 2, 1, 0].map(|before| SteadyTime::from_seconds((second - before).into()));
            mapper.insert(&times, &vec![cloud.clone(); 4]).unwrap();
            assert!(f64::from(second - saved_scans()) <= FLUSH_INTERVAL);
        }
        assert!(saved_scans() < 20);
        let _map = mapper.finish().unwrap();
        assert_eq!(saved_scans(), 20);
    }
}
