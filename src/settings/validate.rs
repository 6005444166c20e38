//! Checks the settings' ranges, and that they agree with each other.

use super::{CloudFormat, OutputSettings, Settings, SettingsError, keys, utm_zone};
use crate::occupancy::MapError;

impl Settings {
    /// Checks that every value is in range, and that none contradicts another.
    pub fn validate(&self) -> Result<(), SettingsError> {
        let refuse = |key, problem| Err(SettingsError::BadValue { place: String::new(), key, problem });
        for mut key in keys::of(&mut self.clone()) {
            if let Err(problem) = key.assign(key.field.value()) {
                return refuse(key.name, problem);
            }
        }
        self.contradiction().map_or(Ok(()), |(keys, problem)| refuse(keys[0], problem))
    }

    /// The first two keys that contradict each other, and what is wrong with the former.
    pub(super) fn contradiction(&self) -> Option<([&'static str; 2], String)> {
        let ordered = [
            (["min_range", "max_range"], self.min_range, self.max_range),
            (["tile_downsample_leaf", "tile_size"], self.tile_downsample_leaf, self.tile_size),
            (
                ["iwlo.intensity_threshold", "iwlo.intensity_max"],
                self.iwlo.intensity_threshold,
                self.iwlo.intensity_max,
            ),
        ];
        if let Some((keys, low, high)) = ordered.into_iter().find(|(_, low, high)| low >= high) {
            return Some((keys, format!("is {low}, but must be below `{}`, which is {high}", keys[1])));
        }
        if self.output.utm_zone.as_deref().is_some_and(|name| utm_zone(name).is_none()) {
            return Some((
                ["output.utm_zone"; 2],
                "must be a zone from 1 to 60 and N or S, such as 32N".into(),
            ));
        }
        // The map bounds its tiles and rays in voxels.
        if let Err(MapError::Invalid { name, expected }) = self.map_options().validate() {
            return Some(([name, "occupancy.resolution"], format!("must be {expected}")));
        }
        let OutputSettings { remove_moving, remove_noise, colour, mcap, cloud, .. } = self.output;
        let of_cloud = [
            ("output.remove_moving", remove_moving),
            ("output.remove_noise", remove_noise),
            ("output.colour", colour && !mcap),
        ];
        let (key, _) = of_cloud.into_iter().find(|&(_, is_set)| is_set && cloud == CloudFormat::None)?;
        Some(([key, "output.cloud"], "needs a cloud: set `output.cloud` to pcd, ply, las or laz".into()))
    }
}
