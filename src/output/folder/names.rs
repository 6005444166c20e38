//! The names of tilio's files in an output folder.

use crate::settings::CloudFormat;

pub(crate) const TRAJECTORY: &str = "trajectory.tum";
pub(crate) const ODOMETRY: &str = "odometry.tum";
pub(crate) const FRAME_TRAJECTORY: &str = "trajectory_frame.tum";
pub(crate) const KITTI: &str = "poses_kitti.txt";
pub(crate) const STATES: &str = "states.csv";
pub(crate) const CLOUDS: [&str; 4] = ["cloud.pcd", "cloud.ply", "cloud.las", "cloud.laz"];
/// The cloud while it is written a second time.
pub(crate) const CLOUD_DRAFT: &str = "cloud.part";
pub(crate) const GEODETIC: &str = "geodetic.csv";
pub(crate) const GEOJSON: &str = "track.geojson";
pub(crate) const MCAP: &str = "tilio.mcap";
pub(crate) const SUMMARY: &str = "summary.json";
pub(crate) const CONFIG: &str = "config.yaml";
pub(crate) const RIG: &str = "rig.yaml";
pub(crate) const REPORT: &str = "report.html";
pub(crate) const MAP: &str = "map";
/// The list of what the run wrote.
pub(crate) const MANIFEST: &str = ".tilio-files.json";

pub(crate) fn cloud_name(format: CloudFormat) -> Option<&'static str> {
    let [pcd, ply, las, laz] = CLOUDS;
    match format {
        CloudFormat::None => None,
        CloudFormat::Pcd => Some(pcd),
        CloudFormat::Ply => Some(ply),
        CloudFormat::Las => Some(las),
        CloudFormat::Laz => Some(laz),
    }
}
