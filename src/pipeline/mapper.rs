//! Builds the occupancy map on a thread of its own.

use std::path::Path;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Sender, bounded};

use crate::geometry::{Timestamp, WorldCloud};
use crate::occupancy::{MapError, ScanMapper};
use crate::settings::Settings;

/// Clouds that may wait. When the mapper is behind the odometry waits, so every scan is mapped.
const BACKLOG: usize = 2;

pub(super) struct MapperThread {
    clouds: Sender<(Timestamp, WorldCloud)>,
    thread: JoinHandle<Result<usize, MapError>>,
}

impl MapperThread {
    pub fn start(folder: &Path, settings: &Settings) -> Result<Self, MapError> {
        let mut mapper = ScanMapper::open(folder, settings.map_options())?;
        let (clouds, inbox) = bounded::<(Timestamp, WorldCloud)>(BACKLOG);
        let thread = thread::spawn(move || {
            let mut count = 0;
            for (time, cloud) in inbox {
                mapper.insert(time, &cloud)?;
                count += 1;
            }
            mapper.finish().map(|_| count)
        });
        Ok(Self { clouds, thread })
    }

    /// False if the mapper has failed; [`finish`](Self::finish) then says why.
    pub fn insert(&self, time: Timestamp, cloud: WorldCloud) -> bool {
        self.clouds.send((time, cloud)).is_ok()
    }

    /// Saves the map, and returns how many scans went into it.
    pub fn finish(self) -> Result<usize, MapError> {
        drop(self.clouds);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
