//! A bag goes in, and files come out.

mod back_end;
mod error;
mod feed;
mod files;
mod mapper;
mod merge;
mod options;
mod priors;
mod sinks;
mod site_files;
mod visits;

use std::ops::ControlFlow;

pub use error::RunError;
pub(crate) use files::{Files, summary_of};
pub(crate) use mapper::{MapperThread, WhenBehind};
pub use merge::{MergeOptions, merge};
pub use options::{Event, RunOptions};
use sinks::Sinks;
pub(crate) use site_files::SiteFiles;
pub use visits::open_site;

use crate::engine::{Engine, Feed};
use crate::input::Recording;
use crate::output::Summary;

/// Runs the odometry over a bag, and writes the trajectory, the occupancy map and the report.
///
/// When `observer` breaks, the files are finished as far as the run has come.
///
/// ```no_run
/// let options = tilio::RunOptions::new(vec!["drive.bag".into()], "out".into());
/// let summary = tilio::run(&options, |_| std::ops::ControlFlow::Continue(()))?;
/// println!("{} poses", summary.scans.registered);
/// # Ok::<(), tilio::RunError>(())
/// ```
pub fn run(
    options: &RunOptions,
    observer: impl FnMut(Event) -> ControlFlow<()>,
) -> Result<Summary, RunError> {
    options.settings.validate()?;
    let mut recording = Recording::open(&options.bags, &options.settings)?;
    recording.check_usable()?;
    let priors = priors::read(&options.settings, &recording)?;
    let mut sinks = Sinks::new(options, &recording, observer)?;
    sinks.tell(Event::Opened(&recording));
    let feed = Feed { is_live: false, awaits_imu: false, imu_wait: f64::INFINITY, kept_bytes: 0 };
    let mut engine = Engine::new(recording.rig().clone(), feed);
    loop {
        sinks.begin(&recording, &engine)?;
        let intake = feed::feed(
            (&recording, &priors),
            &mut engine,
            sinks.needs_every_point(),
            |engine, update, milliseconds| sinks.take(&recording, engine, update, milliseconds),
        )?;
        if !sinks.end(&mut engine)? {
            return sinks.finish(&engine, intake);
        }
        if let Some(settings) = engine.rig().decoding_settings() {
            recording = recording.reopen(&settings)?;
        }
        engine.rewind(recording.findings().clone());
    }
}
