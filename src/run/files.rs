//! The output files and the occupancy map of one run.

use super::mapper::{MapperThread, Pace};
use super::{RunError, RunOptions};
use crate::geometry::Pose;
use crate::odometry::Registration;
use crate::output::{Mounting, OutputOptions, Outputs, ScanCounts, Summary, map_path};
use crate::pipeline::{Pass, Rig};
use crate::settings::Settings;
use crate::source::Source;
use crate::warning::Warnings;

pub(crate) struct Files {
    pub outputs: Outputs,
    pub mapper: Option<MapperThread>,
    pub counts: ScanCounts,
}

impl Files {
    /// `lidar_from_frame` is where `output.frame` sits.
    pub fn open(options: &RunOptions, lidar_from_frame: Pose, pace: Pace) -> Result<Self, RunError> {
        let RunOptions { bags, out, settings, occupancy, force, reference, refine, in_map } = options;
        let output_options = OutputOptions {
            force: *force,
            occupancy: *occupancy,
            inputs: bags.clone(),
            site: in_map.clone(),
            keeps_odometry: *refine || in_map.is_some(),
            reference: reference.clone(),
            lidar_from_frame,
        };
        let start_mapper = || MapperThread::start(&map_path(out, settings), settings, pace);
        // A map that is being extended may refuse, and should do so before anything is replaced.
        let extended = (*occupancy && settings.outofcore.map_path.as_ref().is_some_and(|path| path.exists()))
            .then(start_mapper)
            .transpose()?;
        let outputs = Outputs::create(out, settings, output_options)?;
        let mapper = if *occupancy && extended.is_none() { Some(start_mapper()?) } else { extended };
        Ok(Self { outputs, mapper, counts: ScanCounts::default() })
    }

    /// False if the mapper has failed; [`finish`](Self::finish) then says why.
    pub fn write(&mut self, registration: &Registration, milliseconds: f32) -> Result<bool, RunError> {
        let (estimate, time) = (&registration.estimate, registration.scan.end);
        self.counts.registered += 1;
        self.counts.lidar_only += usize::from(estimate.lidar_only);
        self.counts.keyframes += usize::from(estimate.keyframe);
        let mut clouds =
            if estimate.trusted && self.mapper.is_some() { registration.world_clouds() } else { Vec::new() };
        clouds.retain(|cloud| !cloud.points.is_empty());
        let whole = (self.outputs.needs_clouds() && clouds.len() != 1).then(|| registration.world_cloud());
        let added = registration.keyframe_points.iter().flat_map(|points| points.iter());
        let preview = Vec::from_iter(added.map(|point| [point.x as f32, point.y as f32, point.z as f32]));
        self.outputs.record(estimate, time, &preview, whole.as_ref().or(clouds.first()), milliseconds)?;
        Ok(self.mapper.as_ref().is_none_or(|mapper| clouds.is_empty() || mapper.insert(time, clouds)))
    }

    /// `found` is what was chosen, as labels and texts.
    pub fn finish(
        self,
        summary: Summary,
        settings: &Settings,
        found: &[(String, String)],
    ) -> Result<Summary, RunError> {
        let (skipped, mapped) =
            (summary.skip_reasons.values().sum(), self.mapper.map(MapperThread::finish).transpose()?);
        let scans = ScanCounts {
            skipped,
            read: self.counts.registered + skipped,
            mapped: mapped.unwrap_or(0),
            ..self.counts
        };
        Ok(self.outputs.finish(&Summary { scans, ..summary }, settings, found)?)
    }
}

/// All that the pipeline has to say in a summary.
pub(crate) fn summary_of(rig: &Rig<impl Source>, pass: &Pass, warnings: &Warnings) -> Summary {
    let Pose { translation, rotation } = rig.lidar_in_imu();
    Summary {
        verdict: warnings.verdict(),
        verdict_reason: warnings.reason(),
        skip_reasons: pass.odometry.sync.skipped().clone(),
        lidar_in_imu: Mounting { translation, rotation, source: rig.mounting_source.into() },
        imu_time_offset_s: rig.settings.imu_time_offset.unwrap_or(0.0),
        warnings: warnings.list(),
        ..Summary::default()
    }
}
