//! Localises on a thread of its own, since a search takes longer than a scan may wait.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use crossbeam_channel::{Sender, bounded};

use crate::geometry::{Pose, Timestamp};
use crate::odometry::Registration;
use crate::site::{LocalisationSummary, Localiser, SiteError};

/// Scans that may wait. Those beyond are passed over, which the localiser takes as a longer step.
const BACKLOG: usize = 64;

/// A scan, and how many restarts came before it.
type Job = (usize, Registration);

#[derive(Default)]
struct Latest {
    restarts: usize,
    site_from_world: Option<Pose>,
    error: Option<SiteError>,
    summary: LocalisationSummary,
    /// The LiDAR's pose in the site, for the first scan that ends after this time.
    suggestion: Option<(Timestamp, Pose)>,
}

pub(super) struct LocaliserThread {
    jobs: Sender<Job>,
    latest: Arc<Mutex<Latest>>,
}

fn lock(latest: &Mutex<Latest>) -> MutexGuard<'_, Latest> {
    latest.lock().unwrap_or_else(PoisonError::into_inner)
}

impl LocaliserThread {
    pub fn start(mut localiser: Localiser) -> Self {
        let ((jobs, inbox), latest) = (bounded::<Job>(BACKLOG), Arc::<Mutex<Latest>>::default());
        let (shared, mut seen) = (latest.clone(), 0);
        thread::spawn(move || {
            for (restarts, registration) in inbox {
                if std::mem::replace(&mut seen, restarts) != restarts {
                    localiser.restart();
                }
                let due = lock(&shared).suggestion.take_if(|(time, _)| *time <= registration.estimate.time);
                if let Some((_, site_from_lidar)) = due {
                    localiser.suggest(site_from_lidar);
                }
                let (outcome, mut latest) = (localiser.add(&registration), lock(&shared));
                latest.site_from_world =
                    if latest.restarts == restarts { localiser.site_from_world() } else { None };
                latest.summary = localiser.summary();
                latest.error = latest.error.take().or(outcome.err());
            }
        });
        Self { jobs, latest }
    }

    /// Fails if a tile of the site could not be read.
    pub fn add(&self, mut registration: Registration) -> Result<(), SiteError> {
        let mut latest = lock(&self.latest);
        // Only the thinned points are needed.
        registration.scan.drop_points();
        let _ = self.jobs.try_send((latest.restarts, registration));
        latest.error.take().map_or(Ok(()), Err)
    }

    pub fn summary(&self) -> LocalisationSummary {
        lock(&self.latest).summary
    }

    pub fn suggest(&self, time: Timestamp, site_from_lidar: Pose) {
        lock(&self.latest).suggestion = Some((time, site_from_lidar));
    }

    /// The odometry's world has changed.
    pub fn restart(&self) {
        let mut latest = lock(&self.latest);
        latest.restarts += 1;
        latest.site_from_world = None;
    }

    pub fn site_from_world(&self) -> Option<Pose> {
        lock(&self.latest).site_from_world
    }
}
