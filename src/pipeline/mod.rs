//! A bag goes in, and files come out.

mod drive;
mod mapper;
mod probation;
mod rig;
mod sinks;

use std::ops::ControlFlow;
use std::path::PathBuf;

use drive::{Pass, drive};
use mapper::MapperThread;
use probation::{Probation, Revision};
use rig::Rig;
use sinks::Sinks;

use crate::bag::{BagError, PointTiming, Recording};
use crate::calibration::Check;
use crate::eval::Trajectory;
use crate::geometry::Pose;
use crate::occupancy::MapError;
use crate::odometry::Estimate;
use crate::output::{OutputError, ScanCounts, Summary};
use crate::settings::{Settings, SettingsError};

/// What to run, and where the files go.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RunOptions {
    /// A bag, its parts, or a folder of parts.
    pub bags: Vec<PathBuf>,
    /// The output folder.
    pub out: PathBuf,
    /// Whatever they leave open is found in the bag.
    pub settings: Settings,
    /// Build the occupancy map.
    pub occupancy: bool,
    /// Replace tilio's files if `out` is not empty.
    pub force: bool,
    /// The trajectory to measure the error against.
    pub reference: Option<Trajectory>,
}

impl RunOptions {
    /// The default settings, with the occupancy map.
    pub fn new(bags: Vec<PathBuf>, out: PathBuf) -> Self {
        Self { bags, out, settings: Settings::default(), occupancy: true, force: false, reference: None }
    }
}

/// A run's progress.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The bag and the settings were accepted.
    Opened(&'a Recording),
    /// The clock offset and the mounting are being found.
    Calibrating,
    /// A pass over the scans begins. What an earlier pass reported no longer holds.
    Started,
    /// A scan has been given its pose.
    Registered(&'a Estimate),
}

/// Why a run was refused, or failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    /// A setting is out of range.
    #[error(transparent)]
    Settings(#[from] SettingsError),
    /// The bag cannot be read.
    #[error(transparent)]
    Bag(#[from] BagError),
    /// The occupancy map cannot be opened or saved.
    #[error(transparent)]
    Map(#[from] MapError),
    /// The other files cannot be written.
    #[error(transparent)]
    Output(#[from] OutputError),
    /// `output.frame` names a frame that the bag does not have.
    #[error("no fixed transforms in the bag join the LiDAR to `output.frame`, '{0}'")]
    UnknownFrame(String),
    /// No scan can be used.
    #[error("no scan could be registered{0}. Check `start`, and see what `tilio info` says about the bag")]
    NoScans(String),
}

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
    mut observer: impl FnMut(Event) -> ControlFlow<()>,
) -> Result<Summary, RunError> {
    options.settings.validate()?;
    let rig = Rig::new(Recording::open(&options.bags, &options.settings)?, &options.settings);
    let mut run =
        Run { options, rig, observer: &mut observer, sinks: None, first_pose: None, interrupted: false };
    run.interrupted = (run.observer)(Event::Opened(&run.rig.recording)).is_break();
    let mut is_checked = !run.rig.has_imu();
    if run.rig.needs_calibration() {
        run.revise(Revision::Calibrate(run.rig.recording.findings().lidar.first_stamp))?;
        is_checked = true;
    }
    // A map cannot be taken back, so with one the probation is a pass of its own.
    let is_revocable = !options.occupancy;
    loop {
        let check = (!is_checked).then(|| Check::new(run.rig.lidar_in_imu()));
        let mut probation = Probation::new(check, run.rig.has_imu() && run.first_pose.is_none());
        let is_written = is_revocable || probation.is_over() || run.interrupted;
        let (pass, revision) = run.pass(&mut probation, is_written)?;
        match revision.filter(|_| !run.interrupted) {
            Some(revision) => run.revise(revision)?,
            None if is_written => return run.finish(pass),
            None => run.first_pose = Some(Pose::IDENTITY),
        }
        is_checked = true;
    }
}

struct Run<'a> {
    options: &'a RunOptions,
    rig: Rig,
    observer: &'a mut dyn FnMut(Event) -> ControlFlow<()>,
    /// Opened at the first pose, so that a run without one replaces nothing.
    sinks: Option<Sinks>,
    /// `None` until it is settled.
    first_pose: Option<Pose>,
    interrupted: bool,
}

impl Run<'_> {
    fn pass(
        &mut self,
        probation: &mut Probation,
        is_written: bool,
    ) -> Result<(Pass, Option<Revision>), RunError> {
        let Self { options, rig, observer, sinks, interrupted, .. } = self;
        *interrupted |= observer(Event::Started).is_break();
        // Guessed point times that no gyro has confirmed should not move the pose off the header's stamp.
        let at_stamp = !rig.has_imu() && rig.recording.findings().timing != PointTiming::Measured;
        let needs_every_point = is_written && (options.occupancy || options.settings.output.needs_clouds());
        let mut revision = None;
        let pass = drive(
            &rig.recording,
            &rig.settings,
            self.first_pose.unwrap_or_default(),
            needs_every_point,
            |registration, milliseconds| {
                revision = probation.add(registration);
                if at_stamp {
                    registration.move_to_stamp();
                }
                let sinks = match sinks {
                    Some(sinks) => sinks,
                    None => sinks.insert(Sinks::open(options, rig)?),
                };
                let goes_on =
                    if is_written { sinks.take(registration, milliseconds)? } else { !probation.is_over() };
                *interrupted |= observer(Event::Registered(&registration.estimate)).is_break();
                Ok(if goes_on && revision.is_none() && !*interrupted {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                })
            },
        )?;
        Ok((pass, revision.or_else(|| probation.finish())))
    }

    fn revise(&mut self, revision: Revision) -> Result<(), RunError> {
        match revision {
            Revision::Level(pose) => self.first_pose = Some(pose),
            Revision::Calibrate(from) => {
                self.interrupted |= (self.observer)(Event::Calibrating).is_break();
                self.rig.calibrate(from)?;
            }
        }
        if let Some(sinks) = &mut self.sinks {
            sinks.outputs.restart(self.rig.lidar_from_frame()?)?;
            sinks.counts = ScanCounts::default();
        }
        Ok(())
    }

    fn finish(self, Pass { skipped, mut warnings }: Pass) -> Result<Summary, RunError> {
        warnings.merge(&self.rig.warnings());
        let Some(Sinks { outputs, mapper, mut counts }) = self.sinks else {
            return Err(RunError::NoScans(
                warnings.list().iter().map(|warning| format!("; {warning}")).collect(),
            ));
        };
        counts.skipped = skipped.values().sum();
        counts.read = counts.registered + counts.skipped;
        counts.mapped = mapper.map(MapperThread::finish).transpose()?.unwrap_or(0);
        let summary = Summary {
            scans: counts,
            skip_reasons: skipped,
            lidar_in_imu: self.rig.mounting(),
            imu_time_offset_s: self.rig.settings.imu_time_offset.unwrap_or(0.0),
            warnings: warnings.list(),
            interrupted: self.interrupted,
            ..Summary::default()
        };
        Ok(outputs.finish(&summary, &self.rig.settings_to_save(), &self.rig.recording.describe())?)
    }
}
