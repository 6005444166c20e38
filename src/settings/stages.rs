//! Hands each stage its own options. The stages know nothing of [`Settings`].

use super::{Settings, SettingsError};
use crate::geometry::Pose;
use crate::intake::{SyncOptions, Synchroniser};
use crate::local_map::LocalMapOptions;
use crate::matching::LocalMap;
use crate::occupancy::MapOptions;
use crate::odometry::{Odometry, OdometryOptions};

impl Settings {
    #[cfg(feature = "bag")]
    pub(crate) fn guess_in_site(&self) -> Option<Pose> {
        self.first_pose_in_site.map(|[x, y, z, rotation @ ..]| Pose { translation: [x, y, z], rotation })
    }

    /// The options of a grid, without a path.
    pub fn grid_options(&self) -> crate::occupancy::GridOptions {
        let super::GridSettings { robot_height, step } = self.grid;
        crate::occupancy::GridOptions { robot_height, step, ..Default::default() }
    }

    /// The options of the occupancy map that these settings describe.
    pub fn map_options(&self) -> MapOptions {
        MapOptions {
            resolution: self.occupancy.resolution,
            tile_size: self.outofcore.tile_size,
            cache_size: self.outofcore.cache_size,
            max_range: self.occupancy.max_range,
            free_space: self.occupancy.free_space,
            iwlo: self.iwlo,
            occupied_threshold: self.mapping.occupied_threshold,
        }
    }

    /// The options of the local map that these settings describe.
    pub fn local_map_options(&self) -> LocalMapOptions {
        let Self {
            tile_size,
            local_map_radius,
            tile_downsample_leaf,
            tile_assignment,
            mut local_map_memory,
            matcher,
            ..
        } = *self;
        let default = LocalMapOptions::default();
        if local_map_memory == default.local_map_memory && !self.is_local_map_memory_literal {
            let share_of_area = (local_map_radius / default.local_map_radius).powi(2).min(1.0);
            local_map_memory = (local_map_memory as f64 * share_of_area).ceil() as usize;
        }
        LocalMapOptions {
            tile_size,
            local_map_radius,
            tile_downsample_leaf,
            tile_assignment,
            local_map_memory,
            matcher,
        }
    }

    /// `None` if it is `auto`.
    #[cfg(feature = "bag")]
    pub(crate) fn given_imu_wait(&self) -> Option<f64> {
        (self.is_imu_wait_literal || self.imu_wait != super::AUTO_IMU_WAIT).then_some(self.imu_wait)
    }

    pub(crate) fn uses_imu(&self) -> bool {
        self.imu_topic.as_deref() != Some("none")
    }

    pub(crate) fn sync_options(&self) -> SyncOptions {
        SyncOptions {
            uses_imu: self.uses_imu(),
            imu_time_offset: self.imu_time_offset.unwrap_or(0.0),
            imu_wait: self.imu_wait,
        }
    }

    pub(crate) fn odometry_options(&self) -> OdometryOptions {
        OdometryOptions {
            imu_from_lidar: self.lidar_in_imu.or(Pose::IDENTITY),
            uses_accelerometer: true,
            points_per_scan: self.points_per_scan,
            start_scans: crate::odometry::WINDOW,
            range: [self.min_range as f32, self.max_range as f32],
            local_map: self.local_map_options(),
        }
    }
}

impl Synchroniser {
    /// Uses `imu_wait` and `imu_time_offset`. With `imu_topic` set to `none`, scans never wait.
    pub fn new(settings: &Settings) -> Self {
        Self::with_options(settings.sync_options())
    }
}

impl Odometry {
    /// A mounting or clock offset that `settings` does not give is taken to be none.
    pub fn new(settings: &Settings) -> Result<Self, SettingsError> {
        settings.validate()?;
        Ok(Self::with_options(settings.odometry_options(), settings.sync_options()))
    }
}

impl LocalMap {
    /// An empty map. An option that is out of range is refused, as the setting of its name would be.
    pub fn new(options: LocalMapOptions) -> Result<Self, SettingsError> {
        let LocalMapOptions { tile_size, local_map_radius, tile_downsample_leaf, local_map_memory, .. } =
            options;
        Settings {
            tile_size,
            local_map_radius,
            tile_downsample_leaf,
            local_map_memory,
            ..Settings::default()
        }
        .validate()?;
        Ok(Self::with_options(options))
    }
}
