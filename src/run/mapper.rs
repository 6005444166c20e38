//! Builds the occupancy map on a thread of its own.

use std::path::Path;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Sender, bounded};

use crate::geometry::{Timestamp, WorldCloud};
use crate::occupancy::{MapError, ScanMapper};
use crate::settings::Settings;

/// Clouds that may wait. When the mapper is behind the odometry waits, so every scan is mapped.
const BACKLOG: usize = 2;

/// A scan's time, and its cloud from each LiDAR.
type Job = (Timestamp, Vec<WorldCloud>);
/// Gives how many scans it has mapped.
type Worker = JoinHandle<Result<usize, MapError>>;

pub(super) struct MapperThread {
    /// `None` once the thread has been joined.
    running: Option<(Sender<Job>, Worker)>,
}

impl MapperThread {
    pub fn start(folder: &Path, settings: &Settings) -> Result<Self, MapError> {
        let mut mapper = ScanMapper::open(folder, settings.map_options())?;
        let (clouds, inbox) = bounded::<Job>(BACKLOG);
        let thread = thread::spawn(move || {
            let mut count = 0;
            for (time, scan) in inbox {
                scan.iter().try_for_each(|cloud| mapper.insert(time, cloud))?;
                count += 1;
            }
            mapper.finish().map(|_| count)
        });
        Ok(Self { running: Some((clouds, thread)) })
    }

    /// False if the mapper has failed; [`finish`](Self::finish) then says why.
    pub fn insert(&self, time: Timestamp, scan: Vec<WorldCloud>) -> bool {
        self.running.as_ref().is_some_and(|(clouds, _)| clouds.send((time, scan)).is_ok())
    }

    /// Saves the map, and returns how many scans went into it.
    pub fn finish(mut self) -> Result<usize, MapError> {
        self.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    fn join(&mut self) -> thread::Result<Result<usize, MapError>> {
        let Some((clouds, thread)) = self.running.take() else { return Ok(Ok(0)) };
        drop(clouds);
        thread.join()
    }
}

/// A run that fails still saves what it has mapped, and has let go of the map by the time that it returns.
impl Drop for MapperThread {
    fn drop(&mut self) {
        // The run's own error is the one to report.
        let _ = self.join();
    }
}
