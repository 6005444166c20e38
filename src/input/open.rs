//! Tells the inputs apart: a folder of scans, packet captures, or bags.

use std::path::PathBuf;
use std::sync::Arc;

use super::container::Storage;
use super::error::BagError;
use super::folder;
use super::packets::{self, pcap};
use crate::settings::Settings;

pub(super) fn open(paths: &[PathBuf], settings: &Settings) -> Result<Arc<Storage>, BagError> {
    let storage = match (folder::find(paths)?, pcap::find(paths)?) {
        (Some(scans), _) => scans.open(settings)?,
        (None, Some(captures)) => pcap::open(captures)?,
        (None, None) => Storage::of_bags(paths)?,
    };
    packets::add_topics(Arc::new(storage), settings)
}
