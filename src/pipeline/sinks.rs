//! Hands each registered scan to the output files and the occupancy map.

use super::mapper::MapperThread;
use super::rig::Rig;
use super::{RunError, RunOptions};
use crate::odometry::Registration;
use crate::output::{OutputOptions, Outputs, ScanCounts, map_path};

pub(super) struct Sinks {
    pub outputs: Outputs,
    pub mapper: Option<MapperThread>,
    pub counts: ScanCounts,
}

impl Sinks {
    pub fn open(options: &RunOptions, rig: &Rig) -> Result<Self, RunError> {
        let RunOptions { bags, out, settings, occupancy, force, reference } = options;
        let output_options = OutputOptions {
            force: *force,
            occupancy: *occupancy,
            inputs: bags.clone(),
            reference: reference.clone(),
            lidar_from_frame: rig.lidar_from_frame()?,
        };
        let start_mapper = || MapperThread::start(&map_path(out, settings), settings);
        // A map that is being extended may refuse, and should do so before anything is replaced.
        let extended = (*occupancy && settings.outofcore.map_path.as_ref().is_some_and(|path| path.exists()))
            .then(start_mapper)
            .transpose()?;
        let outputs = Outputs::create(out, settings, output_options)?;
        let mapper = if *occupancy && extended.is_none() { Some(start_mapper()?) } else { extended };
        Ok(Self { outputs, mapper, counts: ScanCounts::default() })
    }

    /// False if the mapper has failed.
    pub fn take(&mut self, registration: &Registration, milliseconds: f32) -> Result<bool, RunError> {
        let estimate = &registration.estimate;
        self.counts.registered += 1;
        self.counts.lidar_only += usize::from(estimate.lidar_only);
        self.counts.keyframes += usize::from(estimate.keyframe);
        let is_wanted = estimate.trusted && (self.mapper.is_some() || self.outputs.needs_clouds());
        let cloud = is_wanted.then(|| registration.world_cloud());
        let added = registration.keyframe_points.iter().flat_map(|points| points.iter());
        let preview = Vec::from_iter(added.map(|point| [point.x as f32, point.y as f32, point.z as f32]));
        self.outputs.record(estimate, &preview, cloud.as_ref(), milliseconds)?;
        Ok(self.mapper.as_ref().zip(cloud).is_none_or(|(mapper, cloud)| mapper.insert(estimate.time, cloud)))
    }
}
