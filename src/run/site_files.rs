//! The files that belong to a site: those that its run is on record as having written with it.

use std::path::{Path, PathBuf};

use crate::input::is_cloud_file;
use crate::output::folder::{CLOUDS, MAP, Manifest, TRAJECTORY};
use crate::site::{SITE_FOLDER, SITE_INDEX};
use crate::warning::{WarningCode, Warnings};

#[derive(Debug, Clone, Default)]
pub(crate) struct SiteFiles {
    /// The site's own folder, or another system's cloud.
    site: PathBuf,
    pub map: Option<PathBuf>,
    pub trajectory: Option<PathBuf>,
    pub cloud: Option<PathBuf>,
    /// What should be there and is not.
    pub warnings: Warnings,
}

impl SiteFiles {
    /// `path` is a run's folder, a site's own folder, or a cloud.
    pub fn of(path: &Path) -> Self {
        if is_cloud_file(path) {
            return Self { site: path.into(), cloud: Some(path.into()), ..Self::default() };
        }
        let inner = path.join(SITE_FOLDER);
        let site = if inner.join(SITE_INDEX).is_file() { inner } else { path.into() };
        // A site that was moved away and linked back belongs to the run that holds the link.
        let is_on_record = |site: &PathBuf| {
            let run = site.parent().filter(|_| site.ends_with(SITE_FOLDER));
            run.is_some_and(|run| Manifest::read(run).owns(run, SITE_FOLDER))
        };
        let recorded =
            [Some(site.clone()), site.canonicalize().ok()].into_iter().flatten().find(is_on_record);
        let mut files = Self { site, ..Self::default() };
        let Some(run) = recorded.as_deref().and_then(Path::parent) else {
            files.note(&format!(
                "{} lies apart from its run, so it brings no map, cloud or poses",
                path.display()
            ));
            return files;
        };
        let manifest = Manifest::read(run);
        let listed = |name: &str| manifest.lists(name).then(|| run.join(name));
        files.map = files.if_there(manifest.named_map.clone().or(listed(MAP)));
        files.trajectory = files.if_there(listed(TRAJECTORY));
        files.cloud = files.if_there(CLOUDS.into_iter().find_map(listed));
        files
    }

    /// All that is read.
    pub fn paths(&self) -> impl Iterator<Item = PathBuf> {
        [&self.map, &self.trajectory, &self.cloud].into_iter().flatten().chain([&self.site]).cloned()
    }

    pub fn note(&mut self, text: &str) {
        self.warnings.note(WarningCode::SiteIncomplete, text);
    }

    fn if_there(&mut self, path: Option<PathBuf>) -> Option<PathBuf> {
        let path = path?;
        if !path.exists() {
            self.note(&format!("{} belongs to the site, but is gone", path.display()));
            return None;
        }
        Some(path)
    }
}
