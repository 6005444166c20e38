//! From the LiDARs' messages to thinned scans. It needs no pose, so it can run ahead of the engine, on another thread.

use std::collections::BTreeMap;

use super::trials::QUICK;
use crate::geometry::{Scan, Timestamp};
use crate::intake::{ScanIntake, Selection};
use crate::odometry::{VoxelFilter, VoxelScan};
use crate::rig::Rig;
use crate::settings::Settings;
use crate::warning::Warnings;

#[derive(Debug)]
pub(crate) struct Preprocessor {
    pub intake: ScanIntake,
    filter: VoxelFilter,
}

impl Preprocessor {
    pub fn new(rig: &Rig, selection: Selection) -> Self {
        Self {
            intake: ScanIntake::new(&rig.scan_options(selection)),
            filter: VoxelFilter::new(points_per_scan(&rig.given), rig.odometry_options().range),
        }
    }

    /// The odometry looks at no more than this many returns of a scan, so a decoder need not give more.
    #[cfg(feature = "bag")]
    pub fn returns_used(settings: &Settings) -> usize {
        crate::odometry::returns_used(points_per_scan(settings))
    }

    /// `arrival` is on the recorder's clock, if there is one.
    pub fn push(&mut self, scan: Scan, arrival: Option<Timestamp>) {
        self.intake.push(scan, arrival);
    }

    pub fn pop(&mut self) -> Option<VoxelScan> {
        Some(self.filter.filter(self.intake.pop()?))
    }

    /// How many scans were dropped, for each reason.
    #[cfg_attr(not(feature = "bag"), expect(dead_code, reason = "it serves only the summary"))]
    pub fn skipped(&self) -> BTreeMap<String, usize> {
        self.intake.skipped()
    }

    pub fn warnings(&self) -> Warnings {
        let mut warnings = self.intake.warnings();
        warnings.merge(&self.filter.warnings);
        warnings
    }
}

/// The trials need their points, however few the run itself matches.
fn points_per_scan(settings: &Settings) -> usize {
    settings.points_per_scan.max(QUICK)
}
