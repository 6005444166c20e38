//! The output files and the occupancy map of one run.

use std::collections::BTreeMap;

use super::error::RunError;
use super::mapper::{MapperThread, WhenBehind};
use super::options::RunOptions;
use crate::geometry::Pose;
use crate::occupancy::{DiskMap, ScanMapper};
use crate::odometry::Registration;
use crate::output::folder::Request;
use crate::output::{Mounting, OutputOptions, Outputs, ScanCounts, Summary};
use crate::rig::Rig;
use crate::warning::Warnings;

pub(crate) struct Files {
    /// First, so that it has let go of the map before the folder is released.
    pub mapper: Option<MapperThread>,
    pub outputs: Outputs,
    pub counts: ScanCounts,
}

impl Files {
    /// `lidar_from_frame` is where `output.frame` sits.
    pub fn open(
        options: &RunOptions,
        folder: Request,
        lidar_from_frame: Pose,
        is_kitti_camera: bool,
        when_behind: WhenBehind,
    ) -> Result<Self, RunError> {
        let RunOptions { bags, out, settings, occupancy, reference, in_map, .. } = options;
        let output_options = OutputOptions {
            folder,
            titles: bags.clone(),
            is_in_site: in_map.is_some(),
            reference: reference.clone(),
            lidar_from_frame,
            is_kitti_camera,
        };
        let outputs = Outputs::create(out, settings, output_options)?;
        let open_map = || ScanMapper::open(&outputs.map_path(), settings.map_options(), in_map.is_some());
        let mapper = match occupancy.then(open_map).transpose() {
            Ok(mapper) => mapper.map(|mapper| MapperThread::start(mapper, when_behind)),
            Err(error) => return outputs.discard().map_err(RunError::from).and(Err(error.into())),
        };
        Ok(Self { outputs, mapper, counts: ScanCounts::default() })
    }

    /// False if the mapper has failed; [`finish_map`](Self::finish_map) then says why.
    pub fn write(&mut self, registration: &Registration, milliseconds: f32) -> Result<bool, RunError> {
        let (estimate, time) = (&registration.estimate, registration.scan.end);
        self.counts.registered += 1;
        self.counts.lidar_only += usize::from(estimate.lidar_only);
        self.counts.keyframes += usize::from(estimate.keyframe);
        let cloud = self.outputs.needs_clouds().then(|| registration.world_cloud());
        let preview = registration.keyframe_points.as_deref().map_or(&[][..], Vec::as_slice);
        self.outputs.record(estimate, time, preview, cloud.as_ref(), milliseconds)?;
        Ok(self.mapper.as_ref().is_none_or(|mapper| !estimate.trusted || mapper.insert(registration)))
    }

    /// Removes what has been written, but for what went into a named map.
    pub fn discard(self) -> Result<(), RunError> {
        drop(self.mapper);
        Ok(self.outputs.discard()?)
    }

    /// Waits for the occupancy map, and saves it.
    pub fn finish_map(&mut self) -> Result<Option<DiskMap>, RunError> {
        let (mapped, map) = self.mapper.take().map(MapperThread::finish).transpose()?.unzip();
        self.counts.mapped = mapped.unwrap_or(0);
        Ok(map)
    }

    /// `map` is from [`finish_map`](Self::finish_map).
    pub fn finish(
        mut self,
        map: Option<DiskMap>,
        summary: Summary,
        rig: &Rig,
        aids: &[(String, String)],
    ) -> Result<Summary, RunError> {
        map.map_or(Ok(()), |map| self.outputs.show_grid(&map))?;
        let skipped = summary.skip_reasons.values().sum();
        let scans = ScanCounts { skipped, read: self.counts.registered + skipped, ..self.counts };
        Ok(self.outputs.finish(
            &Summary { scans, ..summary },
            &rig.settings(),
            &[&rig.describe(), aids].concat(),
        )?)
    }
}

/// All that the engine has to say in a summary.
pub(crate) fn summary_of(rig: &Rig, warnings: &Warnings, skip_reasons: BTreeMap<String, usize>) -> Summary {
    let Pose { translation, rotation } = rig.hypothesis.lidar_in_imu;
    Summary {
        verdict: warnings.verdict(),
        verdict_reason: warnings.reason(),
        skip_reasons,
        lidar_in_imu: Mounting { translation, rotation, source: rig.mounting_source().into() },
        imu_time_offset_s: rig.hypothesis.imu_time_offset,
        warnings: warnings.list(),
        ..Summary::default()
    }
}
