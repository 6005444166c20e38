//! The files of a run. `docs/running.md` describes each.

mod cloud;
mod colour;
mod consistency;
mod error;
pub(crate) mod folder;
mod geodetic;
mod held;
mod las;
mod moving;
mod noise;
mod playback;
mod poses;
mod report;
pub(crate) mod ros;
mod statement;
mod stream;
mod summary;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::{fs, io};

use nalgebra::Vector3;

use crate::buckets::CloudPoint;
use crate::camera::Picture;
use crate::eval::{EvalOptions, Trajectory, evaluate};
use crate::geometry::{Pose, SteadyTime, WorldCloud};
use crate::occupancy::{Change, DiskMap, FreeSpace, MapError};
use crate::odometry::Estimate;
use crate::refine::Refinement;
use crate::settings::Settings;
use crate::site::Layout;
use cloud::CloudWriter;
pub(crate) use cloud::EarlierCloud;
use colour::Painter;
use consistency::Consistency;
use error::AtPath;
use folder::{OutputFolder, Request};
use las::CoordinateSystem;
pub(crate) use las::unix_time;
use playback::Playback;
pub(crate) use playback::show;
pub(crate) use poses::moved_to;
use poses::{Format, PoseFile};
use report::{Facts, Report};

pub use error::OutputError;
pub use summary::{Mounting, ScanCounts, SiteSummary, Summary};

#[derive(Debug, Clone, Default)]
pub(crate) struct OutputOptions {
    pub folder: Request,
    /// The bag's files, or the merged sites. They title the report.
    pub titles: Vec<PathBuf>,
    /// The poses are in a site's frame.
    pub is_in_site: bool,
    pub reference: Option<Trajectory>,
    /// Where `output.frame` sits; the identity if that is not set.
    pub lidar_from_frame: Pose,
    /// `output.frame` is a camera from KITTI's calibration files.
    pub is_kitti_camera: bool,
}

/// Every file of one run, but the occupancy map.
pub(crate) struct Outputs {
    settings: Settings,
    options: OutputOptions,
    recording: Recording,
    folder: OutputFolder,
}

/// What a restart throws away.
#[derive(Default)]
struct Recording {
    /// Each file, and whether it follows `output.frame`.
    pose_files: Vec<(PoseFile, bool)>,
    odometry: Option<PoseFile>,
    cloud: Option<CloudWriter>,
    painter: Option<Painter>,
    playback: Option<Playback>,
    consistency: Option<Consistency>,
    report: Report,
    position: Option<[f64; 3]>,
    path_length: f64,
    /// The sum of the poses' squared error bounds, m², and their count.
    squared_bounds: f64,
    poses: usize,
}

impl Outputs {
    /// Takes hold of `out`, and opens the files that are written as the run goes.
    pub fn create(out: &Path, settings: &Settings, options: OutputOptions) -> Result<Self, OutputError> {
        let has_free_space = options.folder.extras.map && settings.occupancy.free_space != FreeSpace::None;
        if settings.output.remove_moving && !has_free_space {
            return Err(OutputError::NoFreeSpace);
        }
        let folder = OutputFolder::open(out, settings, &options.folder)?;
        let mut outputs =
            Self { folder, settings: settings.clone(), options, recording: Recording::default() };
        outputs.open_files()?;
        Ok(outputs)
    }

    fn open_files(&mut self) -> Result<(), OutputError> {
        let (wanted, recording) = (&self.settings.output, &mut self.recording);
        let out = self.folder.path();
        let pose_files = [
            (true, folder::TRAJECTORY, Format::Tum),
            (wanted.frame.is_some(), folder::FRAME_TRAJECTORY, Format::Tum),
            (
                wanted.kitti,
                folder::KITTI,
                if self.options.is_kitti_camera { Format::KittiFromFirst } else { Format::Kitti },
            ),
            (wanted.states, folder::STATES, Format::States),
        ];
        for (_, name, format) in pose_files.into_iter().filter(|&(wanted, ..)| wanted) {
            recording
                .pose_files
                .push((PoseFile::create(&out.join(name), format)?, name != folder::TRAJECTORY));
        }
        let odometry = || PoseFile::create(&out.join(folder::ODOMETRY), Format::Tum);
        recording.odometry = self.options.folder.extras.odometry.then(odometry).transpose()?;
        recording.cloud = CloudWriter::create(out, wanted)?;
        recording.painter = wanted.colour.then(Painter::default);
        recording.consistency =
            (wanted.consistency || self.settings.output.is_survey()).then(Consistency::default);
        recording.playback =
            wanted.mcap.then(|| Playback::create(out.join(folder::MCAP), &self.settings)).transpose()?;
        Ok(())
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn map_path(&self) -> PathBuf {
        self.folder.map_path()
    }

    /// Removes what has been written.
    pub fn discard(self) -> Result<(), OutputError> {
        drop(self.recording);
        self.folder.discard()
    }

    /// Whether [`record`](Self::record) has a use for the whole registered cloud.
    pub fn needs_clouds(&self) -> bool {
        self.settings.output.needs_clouds()
    }

    /// Takes one scan. `preview` is the points that it added to the
    /// local map, in the world's frame.
    pub fn record(
        &mut self,
        estimate: &Estimate,
        time: SteadyTime,
        preview: &[Vector3<f64>],
        cloud: Option<&WorldCloud>,
        milliseconds: f32,
    ) -> Result<(), OutputError> {
        let recording = &mut self.recording;
        let cloud = if estimate.trusted { cloud } else { None };
        let moved =
            self.settings.output.frame.as_ref().map(|_| moved_to(estimate, self.options.lidar_from_frame));
        let in_frame = moved.as_ref().unwrap_or(estimate);
        for (file, follows_frame) in &mut recording.pose_files {
            file.push(if *follows_frame { in_frame } else { estimate })?;
        }
        recording.report.add(estimate, time, preview, milliseconds);
        recording.painter.iter_mut().for_each(|painter| painter.add_scan(estimate, cloud));
        if let (Some(writer), Some(cloud)) = (&mut recording.cloud, cloud) {
            writer.push((time, estimate.time), cloud, recording.painter.as_ref(), &mut recording.report)?;
        }
        if let Some(playback) = &mut recording.playback {
            playback.push(estimate, in_frame, cloud, recording.painter.as_ref())?;
        }
        if let (Some(consistency), Some(cloud)) = (&mut recording.consistency, cloud) {
            consistency.add(&cloud.points);
        }
        recording.squared_bounds += estimate.error_bound.powi(2);
        recording.poses += 1;
        let position = estimate.world_from_lidar.translation;
        if let Some(before) = recording.position.replace(position) {
            recording.path_length += nalgebra::distance(&before.into(), &position.into());
        }
        Ok(())
    }

    /// Takes a picture from before the end of the last scan. Fails if it cannot be decoded.
    pub fn add_picture(&mut self, picture: &Picture) -> Result<(), String> {
        let Recording { painter: Some(painter), cloud, .. } = &mut self.recording else { return Ok(()) };
        if let Some((view, cloud)) = painter.add_picture(picture)?.zip(cloud.as_mut()) {
            cloud.held.paint(view);
        }
        Ok(())
    }

    /// Takes a scan's estimate as it was before its correction.
    pub fn record_odometry(&mut self, estimate: &Estimate) -> Result<(), OutputError> {
        self.recording.odometry.iter_mut().try_for_each(|file| file.push(estimate))
    }

    /// The poses that follow are another visit's.
    pub fn begin_visit(&mut self) {
        self.recording.position = None;
    }

    /// The RMS of the poses' error bounds, m.
    pub fn error_bound(&self) -> f64 {
        (self.recording.squared_bounds / self.recording.poses.max(1) as f64).sqrt()
    }

    pub fn has_cloud(&self) -> bool {
        self.recording.cloud.is_some()
    }

    pub fn add_earlier_cloud(
        &mut self,
        points: Vec<CloudPoint>,
        whole: EarlierCloud,
    ) -> Result<(), OutputError> {
        let Recording { cloud, report, .. } = &mut self.recording;
        cloud.as_mut().map_or(Ok(()), |cloud| cloud.push_earlier(points, whole, report))
    }

    pub fn show_earlier(&mut self, points: &[Vector3<f64>], visit: u16) {
        self.recording.report.show_points(points, 0.0, visit);
    }

    pub fn show_visits(&mut self, layout: &Layout, change: &Change) {
        self.recording.report.show_visits(layout, change);
    }

    pub fn show_fixes(&mut self, placement: &crate::earth::Placement) {
        self.recording.report.show_fixes(placement);
    }

    pub fn show_grid(&mut self, map: &DiskMap) -> Result<(), MapError> {
        self.recording.report.show_grid(map, self.settings.grid_options())
    }

    pub fn show_refinement(&mut self, refinement: &Refinement) {
        self.recording.report.show_refinement(refinement);
    }

    /// Forgets all that was recorded, since the run begins again with another calibration.
    pub fn restart(&mut self, lidar_from_frame: Pose) -> Result<(), OutputError> {
        // The old writers flush as they drop, so they must be gone before their files are emptied.
        self.recording = Recording::default();
        self.options.lidar_from_frame = lidar_from_frame;
        self.open_files()
    }

    /// Completes the files, once the occupancy map is saved. `found` is what was detected in the bag, as
    /// labels and texts. Returns `summary` with what is measured here filled in.
    pub fn finish(
        self,
        summary: &Summary,
        settings_used: &Settings,
        found: &[(String, String)],
    ) -> Result<Summary, OutputError> {
        let error_bound_m = summary.error_bound_m.max(self.error_bound());
        let Self { folder, settings, options, mut recording } = self;
        let out = folder.path();
        recording.pose_files.into_iter().try_for_each(|(mut file, _)| file.flush())?;
        recording.odometry.into_iter().try_for_each(|mut file| file.flush())?;
        recording.playback.map(Playback::finish).transpose()?;
        let (survey, georeference) = (summary.coordinate_system.as_deref(), summary.georeference.as_ref());
        if let Some(cloud) = recording.cloud {
            let visit = summary.site.as_ref().map_or(1, |site| site.visits.len() as u16);
            cloud.finish(
                &folder.map_path(),
                CoordinateSystem::choose(&settings.output, survey, georeference),
                visit,
                &mut recording.report,
            )?;
        }
        geodetic::write(out, survey, georeference)?;

        let mut summary = Summary {
            duration_s: recording.report.duration(),
            path_length_m: recording.path_length,
            error_bound_m,
            surface_thickness_m: recording.consistency.and_then(|consistency| consistency.thickness()),
            ..summary.clone()
        };
        if let Some(reference) = &options.reference {
            let pairing = EvalOptions { interpolate: true, ..EvalOptions::default() };
            // Read back rather than kept, so that memory does not grow with the run.
            let name =
                if settings.output.frame.is_some() { folder::FRAME_TRAJECTORY } else { folder::TRAJECTORY };
            let evaluated = Trajectory::read(out.join(name)).and_then(|ours| {
                let in_site = || evaluate(&ours, reference, &EvalOptions { align: false, ..pairing });
                Ok((evaluate(&ours, reference, &pairing)?, options.is_in_site.then(in_site).transpose()?))
            });
            match evaluated {
                Ok((aligned, in_site)) => {
                    summary.evaluation = Some(aligned);
                    summary.unaligned_error_m = in_site.map(|evaluation| evaluation.ate.rmse);
                }
                Err(error) => summary.evaluation_problem = Some(error.to_string()),
            }
        }

        let [config, rig, report, json] =
            [folder::CONFIG, folder::RIG, folder::REPORT, folder::SUMMARY].map(|name| out.join(name));
        let settings_yaml = &settings_used.to_yaml();
        fs::write(&config, settings_yaml).at(&config)?;
        fs::write(&rig, settings_used.rig_to_yaml()).at(&rig)?;
        let facts = Facts {
            summary: &summary,
            inputs: &options.titles,
            found,
            settings_yaml,
            statement: statement::of(&summary, found, &settings.output),
            reference: options.reference.as_ref(),
        };
        recording.report.write(&report, &facts).at(&report)?;
        // Last, so that a script may take it as the sign of a complete run.
        let text = serde_json::to_string_pretty(&summary).map_err(io::Error::from);
        text.and_then(|text| fs::write(&json, text + "\n")).at(&json)?;
        if summary.interrupted && folder.is_draft() {
            summary.kept_aside_in = Some(out.into());
        } else {
            folder.publish()?;
        }
        Ok(summary)
    }
}
