//! The files of a run. `docs/running.md` describes each.

mod folder;
mod poses;
mod summary;

use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::eval::{EvalOptions, Trajectory, evaluate};
use crate::geometry::{Pose, Timestamp, WorldCloud};
use crate::odometry::Estimate;
use crate::settings::{CloudFormat, Settings};
use poses::{Format, PoseFile};

pub use summary::{Mounting, ScanCounts, Summary};

/// Why the files of a run cannot be written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OutputError {
    /// The output folder holds something, and replacing was not asked for.
    #[error("{} is not empty. Choose another folder with -o, or add --force to replace tilio's files in it", .0.display())]
    NotEmpty(PathBuf),
    /// An input of the run, or a folder, has the name of an output.
    #[error("{} would be overwritten, but is an input or a folder. Move it, or choose another -o", .0.display())]
    InTheWay(PathBuf),
    /// Moving objects are to be removed, but no map will say which those are.
    #[error(
        "`output.remove_moving` needs an occupancy map with free space: drop --no-occupancy or `free_space: none`"
    )]
    NoFreeSpace,
    /// The system refused a write.
    #[error("cannot write {}: {source}", path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The system's reason.
        source: io::Error,
    },
}

/// Names the file in an I/O error.
trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T, OutputError>;
}

impl<T> AtPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, OutputError> {
        self.map_err(|source| OutputError::Io { path: path.into(), source })
    }
}

/// The folder of the occupancy map of a run into `out`.
pub(crate) fn map_path(out: &Path, settings: &Settings) -> PathBuf {
    settings.outofcore.map_path.clone().unwrap_or_else(|| out.join(folder::MAP))
}

#[derive(Debug, Clone, Default)]
pub(crate) struct OutputOptions {
    /// Replace tilio's files in a folder that is not empty.
    pub force: bool,
    /// The run builds an occupancy map, at [`map_path`].
    pub occupancy: bool,
    /// The bag's files. They title the report, and are never replaced.
    pub inputs: Vec<PathBuf>,
    pub reference: Option<Trajectory>,
    /// Where `output.frame` sits; the identity if that is not set.
    pub lidar_from_frame: Pose,
}

/// Every file of one run, but the occupancy map.
pub(crate) struct Outputs {
    out: PathBuf,
    settings: Settings,
    options: OutputOptions,
    recording: Recording,
}

/// What a restart throws away.
struct Recording {
    trajectory: PoseFile,
    /// The files that follow `output.frame`.
    frame_files: Vec<PoseFile>,
    first: Option<Timestamp>,
    last: Option<(Timestamp, [f64; 3])>,
    path_length: f64,
}

impl Recording {
    fn start(out: &Path, settings: &Settings) -> Result<Self, OutputError> {
        let wanted = &settings.output;
        let frame_files = [
            (wanted.frame.is_some(), folder::FRAME_TRAJECTORY, Format::Tum),
            (wanted.kitti, folder::KITTI, Format::Kitti),
            (wanted.states, folder::STATES, Format::States),
        ];
        Ok(Self {
            trajectory: PoseFile::create(&out.join(folder::TRAJECTORY), Format::Tum)?,
            frame_files: (frame_files.into_iter().filter(|file| file.0))
                .map(|(_, name, format)| PoseFile::create(&out.join(name), format))
                .collect::<Result<_, _>>()?,
            first: None,
            last: None,
            path_length: 0.0,
        })
    }

    fn flush(&mut self) -> Result<(), OutputError> {
        self.frame_files.iter_mut().chain([&mut self.trajectory]).try_for_each(PoseFile::flush)
    }
}

impl Outputs {
    /// Makes room in `out`, and opens the files that are written as the run goes.
    pub fn create(out: &Path, settings: &Settings, options: OutputOptions) -> Result<Self, OutputError> {
        let has_free_space =
            options.occupancy && settings.occupancy.free_space != crate::occupancy::FreeSpace::None;
        if settings.output.remove_moving && !has_free_space {
            return Err(OutputError::NoFreeSpace);
        }
        folder::prepare(out, settings, &options)?;
        Ok(Self {
            out: out.into(),
            settings: settings.clone(),
            options,
            recording: Recording::start(out, settings)?,
        })
    }

    /// Whether [`record`](Self::record) has a use for the whole registered cloud.
    pub fn needs_clouds(&self) -> bool {
        self.settings.output.mcap || self.settings.output.cloud != CloudFormat::None
    }

    /// Takes one scan. `preview` is the thinned points that were matched, in the world's frame.
    pub fn record(
        &mut self,
        estimate: &Estimate,
        _preview: &[[f32; 3]],
        _cloud: Option<&WorldCloud>,
        _milliseconds: f32,
    ) -> Result<(), OutputError> {
        let recording = &mut self.recording;
        recording.trajectory.push(estimate)?;
        let in_frame = poses::moved_to(estimate, self.options.lidar_from_frame);
        recording.frame_files.iter_mut().try_for_each(|file| file.push(&in_frame))?;
        let position = estimate.world_from_lidar.translation;
        recording.first.get_or_insert(estimate.time);
        if let Some((_, before)) = recording.last.replace((estimate.time, position)) {
            recording.path_length += nalgebra::distance(&before.into(), &position.into());
        }
        Ok(())
    }

    /// Forgets all that was recorded, since the run begins again with another calibration.
    pub fn restart(&mut self, lidar_from_frame: Pose) -> Result<(), OutputError> {
        self.recording.flush()?;
        self.options.lidar_from_frame = lidar_from_frame;
        self.recording = Recording::start(&self.out, &self.settings)?;
        Ok(())
    }

    /// Completes the files, once the occupancy map is closed. `found` is what was detected in the bag, as
    /// labels and texts. Returns `summary` with the duration, the path's length and the evaluation filled in.
    pub fn finish(
        mut self,
        summary: &Summary,
        settings_used: &Settings,
        _found: &[(String, String)],
    ) -> Result<Summary, OutputError> {
        self.recording.flush()?;
        let span = self.recording.first.zip(self.recording.last);
        let mut summary = Summary {
            duration_s: span.map_or(0.0, |(first, (last, _))| last.since(first)),
            path_length_m: self.recording.path_length,
            ..summary.clone()
        };
        if let Some(reference) = &self.options.reference {
            let name = if self.settings.output.frame.is_some() {
                folder::FRAME_TRAJECTORY
            } else {
                folder::TRAJECTORY
            };
            let estimate = Trajectory::read(self.out.join(name));
            match estimate.and_then(|estimate| evaluate(&estimate, reference, &EvalOptions::default())) {
                Ok(evaluation) => summary.evaluation = Some(evaluation),
                Err(error) => summary.evaluation_problem = Some(error.to_string()),
            }
        }
        let write = |name: &str, text: io::Result<String>| {
            let path = self.out.join(name);
            text.and_then(|text| fs::write(&path, text)).at(&path)
        };
        write(folder::CONFIG, Ok(settings_used.to_yaml()))?;
        write(
            folder::SUMMARY,
            serde_json::to_string_pretty(&summary).map(|json| json + "\n").map_err(Into::into),
        )?;
        Ok(summary)
    }
}
