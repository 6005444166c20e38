//! The record of what a run wrote. Only what it lists is ever replaced, or taken for a part of a site.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::names::*;
use crate::occupancy::{MapError, files};
use crate::settings::Settings;
use crate::site::{SITE_FOLDER, SITE_INDEX};

const ALWAYS_WRITTEN: [&str; 5] = [SUMMARY, REPORT, CONFIG, RIG, TRAJECTORY];
/// A file's checksum covers this many bytes from its start. The report's covers only the head of its page.
const CHECKED_BYTES: u64 = 1 << 20;
const REPORT_HEAD_BYTES: u64 = 1 << 10;

/// Tells a file from another of the same name. Unlike a date, it survives a copy.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Fingerprint {
    bytes: u64,
    crc32: u32,
}

impl Fingerprint {
    /// A site's is that of its index. A map has none, since later runs may extend it.
    fn of(path: &Path) -> Option<Self> {
        let file = if path.ends_with(SITE_FOLDER) { path.join(SITE_INDEX) } else { path.into() };
        let bytes = file.metadata().ok().filter(|it| it.is_file())?.len();
        // The report has timings, and equal runs must have equal manifests.
        let (bytes, checked) =
            if path.ends_with(REPORT) { (0, REPORT_HEAD_BYTES) } else { (bytes, CHECKED_BYTES) };
        let mut start = Vec::new();
        File::open(file).ok()?.take(checked).read_to_end(&mut start).ok()?;
        Some(Self { bytes, crc32: crc32fast::hash(&start) })
    }
}

/// The results that a run writes only in some cases.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Extras {
    pub map: bool,
    /// The poses are corrected, so the odometry's own get a file.
    pub odometry: bool,
    pub site: bool,
    /// The run may be placed on the Earth.
    pub geodetic: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// The files, by name. There are no fingerprints until the run has finished.
    files: BTreeMap<String, Option<Fingerprint>>,
    /// The map that the run extended under `outofcore.map_path`. It is the user's, and is never removed.
    pub named_map: Option<PathBuf>,
}

impl Manifest {
    /// What a run is going to write.
    pub fn planned(settings: &Settings, extras: Extras) -> Self {
        let (output, named_map) = (&settings.output, &settings.outofcore.map_path);
        let cloud = cloud_name(output.cloud);
        let optional = [
            (ODOMETRY, extras.odometry),
            (FRAME_TRAJECTORY, output.frame.is_some()),
            (KITTI, output.kitti),
            (STATES, output.states),
            (MCAP, output.mcap),
            (CLOUD_DRAFT, cloud.is_some()),
            (GEODETIC, extras.geodetic),
            (GEOJSON, extras.geodetic),
            (SITE_FOLDER, extras.site),
            (MAP, extras.map && named_map.is_none()),
        ];
        let wanted = optional.into_iter().filter_map(|(name, is_wanted)| is_wanted.then_some(name));
        let names = ALWAYS_WRITTEN.into_iter().chain(cloud).chain(wanted);
        Self {
            files: names.map(|name| (name.to_owned(), None)).collect(),
            named_map: named_map.as_ref().filter(|_| extras.map).and_then(|it| std::path::absolute(it).ok()),
        }
    }

    /// Every name that a run may write.
    pub fn of_any_run() -> Self {
        let poses = [ODOMETRY, FRAME_TRAJECTORY, KITTI, STATES, MCAP, GEODETIC, GEOJSON];
        let names = [&ALWAYS_WRITTEN[..], &poses, &CLOUDS, &[CLOUD_DRAFT, SITE_FOLDER, MAP]].concat();
        Self { files: names.into_iter().map(|name| (name.to_owned(), None)).collect(), named_map: None }
    }

    /// The manifest of the run in `folder`. It is empty if there was none.
    pub fn read(folder: &Path) -> Self {
        let stored = fs::read(folder.join(MANIFEST)).ok().and_then(|json| serde_json::from_slice(&json).ok());
        let mut manifest: Self = stored.or_else(|| Self::from_summary(folder)).unwrap_or_default();
        // An edited manifest must not lead out of its folder.
        manifest.files.retain(|name, _| Path::new(name).file_name().is_some_and(|it| it == name.as_str()));
        manifest
    }

    /// A folder without a manifest shows in its summary and its settings what the run wrote.
    fn from_summary(folder: &Path) -> Option<Self> {
        let summary: Value = serde_json::from_slice(&fs::read(folder.join(SUMMARY)).ok()?).ok()?;
        let has = |key: &str| summary.get(key).is_some();
        let mapped = summary["scans"]["mapped"].as_u64().filter(|_| has("lidar_in_imu"))?;
        let is_merge = has("site") && !has("loops");
        let extras = Extras {
            map: mapped > 0 || is_merge,
            odometry: has("loops") || has("localisation"),
            site: has("loops") || is_merge,
            geodetic: has("georeference"),
        };
        let settings = Settings::load(Some(&folder.join(CONFIG)), &[]).ok()?;
        let mut manifest = Self::planned(&settings, extras);
        manifest.files.remove(CLOUD_DRAFT);
        Some(manifest)
    }

    pub fn write(&self, folder: &Path) -> Result<(), MapError> {
        let path = folder.join(MANIFEST);
        // A path that is not Unicode has no JSON.
        let named_map = self.named_map.clone().filter(|it| it.to_str().is_some());
        let json = serde_json::to_vec_pretty(&Self { named_map, ..self.clone() }).map_err(io::Error::from);
        let mut draft = files::Draft::create(&path)?;
        draft.write(&json.map_err(MapError::io("write", &path))?)?;
        draft.publish()
    }

    /// The manifest of a finished run: what is in `folder` now, and what the run has `kept` of an earlier one.
    pub fn completed(&self, folder: &Path, kept: &[&str]) -> Self {
        let written = self.files.keys().filter(|name| folder.join(name).exists());
        let written = written.map(|name| (name.clone(), Fingerprint::of(&folder.join(name))));
        let files = written.chain(kept.iter().map(|&name| (name.to_owned(), None))).collect();
        Self { files, named_map: self.named_map.clone() }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.files.keys().map(String::as_str)
    }

    pub fn lists(&self, name: &str) -> bool {
        self.files.contains_key(name)
    }

    /// Whether `name` in `folder` is listed, and nothing else has been put in its place since.
    pub fn owns(&self, folder: &Path, name: &str) -> bool {
        let Some(&recorded) = self.files.get(name) else { return false };
        let path = folder.join(name);
        let is_folder = [MAP, SITE_FOLDER].contains(&name);
        let is_same = recorded.zip(Fingerprint::of(&path)).is_none_or(|(then, now)| then == now);
        path.is_symlink() || (path.exists() && path.is_dir() == is_folder && is_same)
    }
}
