//! Builds the occupancy map on a thread of its own.

use std::ops::RangeInclusive;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Sender, bounded};

use crate::occupancy::{DiskMap, MapError, ScanMapper};
use crate::odometry::Registration;
use crate::threads;

/// The scans that are waiting are cast together: one for each thread, within these limits.
const BATCH_SCANS: RangeInclusive<usize> = 4..=16;

/// What happens when the mapper is behind.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum WhenBehind {
    /// The odometry waits.
    Wait,
    /// Scans are left out of the map.
    Skip,
}

enum Job {
    Insert(Box<Registration>),
    /// A query, which sends its own answer.
    Look(Box<dyn FnOnce(&DiskMap) + Send>),
}

/// How many scans were mapped, and the saved map.
type Mapped = Result<(usize, DiskMap), MapError>;

pub(crate) struct MapperThread {
    /// `None` once the thread has been joined.
    running: Option<(Sender<Job>, JoinHandle<Mapped>)>,
    when_behind: WhenBehind,
}

impl MapperThread {
    pub fn start(mut mapper: ScanMapper, when_behind: WhenBehind) -> Self {
        let batch = threads::count().clamp(*BATCH_SCANS.start(), *BATCH_SCANS.end());
        // Live, the first scans come all at once, and a save must not cost any.
        let (jobs, inbox) = bounded(if when_behind == WhenBehind::Skip { 24 } else { batch });
        let thread = thread::spawn(move || {
            let mut count = 0;
            while let Ok(first) = inbox.recv() {
                let (mut scans, mut looks) = (Vec::new(), Vec::new());
                for job in std::iter::once(first).chain(inbox.try_iter()).take(batch) {
                    match job {
                        Job::Insert(scan) => scans.push(*scan),
                        Job::Look(look) => looks.push(look),
                    }
                }
                count += insert(&mut mapper, scans)?;
                looks.into_iter().for_each(|look| look(mapper.map()));
            }
            mapper.finish().map(|map| (count, map))
        });
        Self { running: Some((jobs, thread)), when_behind }
    }

    /// False if the mapper has failed; [`finish`](Self::finish) then says why.
    pub fn insert(&self, scan: &Registration) -> bool {
        self.give(Job::Insert(scan.clone().into()))
    }

    /// Shows the map to `look`, unless the mapper is too far behind.
    pub fn look(&self, look: impl FnOnce(&DiskMap) + Send + 'static) {
        self.give(Job::Look(Box::new(look)));
    }

    fn give(&self, job: Job) -> bool {
        self.running.as_ref().is_some_and(|(jobs, _)| match self.when_behind {
            WhenBehind::Wait => jobs.send(job).is_ok(),
            WhenBehind::Skip => !jobs.try_send(job).is_err_and(|error| error.is_disconnected()),
        })
    }

    /// Saves the map.
    pub fn finish(mut self) -> Mapped {
        let joined = self.join().expect("only finishing or dropping joins the thread");
        joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    fn join(&mut self) -> Option<thread::Result<Mapped>> {
        let (jobs, thread) = self.running.take()?;
        drop(jobs);
        Some(thread.join())
    }
}

/// Places the `scans` side by side, and maps them. Returns how many had any points.
fn insert(mapper: &mut ScanMapper, scans: Vec<Registration>) -> Result<usize, MapError> {
    let (mut times, mut all_clouds, mut count) = (Vec::new(), Vec::new(), 0);
    for (time, mut clouds) in threads::share(scans, |scan| (scan.scan.end, scan.world_clouds())) {
        clouds.retain(|cloud| !cloud.points.is_empty());
        count += usize::from(!clouds.is_empty());
        all_clouds.extend(clouds);
        times.resize(all_clouds.len(), time);
    }
    mapper.insert(&times, &all_clouds).map(|()| count)
}

/// A run that fails still saves what it has mapped, and has let go of the map by the time that it returns.
impl Drop for MapperThread {
    fn drop(&mut self) {
        // The run's own error is the one to report.
        let _ = self.join();
    }
}
