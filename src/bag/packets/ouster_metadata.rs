//! An Ouster's metadata: the layout of its packets and the directions of its beams.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use nalgebra::{Matrix3x4, Matrix4};
use serde_json::Value;

use crate::bag::container::{Cursor, Storage};
use crate::bag::error::BagError;
use crate::bag::folder::files_in;
use crate::text::read_text;

const MAX_FILE_BYTES: u64 = 4 << 20;
/// No model has more beams, or more columns in a frame.
const MAX_BEAMS: usize = 256;
const MAX_COLUMNS: u64 = 8192;

/// How a return is laid out in a packet. Only the first of two returns is used.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Profile {
    Legacy,
    Single,
    Dual,
    LowRate,
}

impl Profile {
    /// Bytes of the packet's header and footer (each), and of a column's header, its pixels (each) and its footer.
    pub fn sizes(self) -> [usize; 4] {
        match self {
            Self::Legacy => [0, 16, 12, 4],
            Self::Single => [32, 12, 12, 0],
            Self::Dual => [32, 12, 16, 0],
            Self::LowRate => [32, 12, 4, 0],
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Metadata {
    pub profile: Profile,
    pub columns_per_frame: usize,
    pub columns_per_packet: usize,
    /// Each beam's altitude and azimuth, degrees.
    pub beams: Vec<(f64, f64)>,
    /// The beams' origin, out from the axis and up along it, m.
    pub beam_origin: [f64; 2],
    /// Translations in metres.
    pub sensor_from_lidar: Matrix3x4<f64>,
    /// A rotation by rows, and metres.
    pub sensor_from_imu: ([f64; 9], [f64; 3]),
}

impl Metadata {
    /// From a topic in `namespace` or else from a JSON file beside the input, if its packets have `packet_bytes`.
    pub fn find(
        storage: &Arc<Storage>,
        namespace: &str,
        packet_bytes: Option<usize>,
    ) -> Result<Result<Self, String>, BagError> {
        let mut texts = Vec::new();
        for topic in storage.topics.iter().filter(|topic| topic.is_named(&format!("{namespace}/metadata"))) {
            let text = Cursor::probe(storage, topic)
                .next(|mut it| Ok(String::from_utf8_lossy(it.whole()?.string()?).into_owned()));
            texts.extend(text.transpose()?);
        }
        let mut problem =
            "if these are an Ouster's packets, its metadata is missing. Record the metadata topic, or put \
                           the sensor's JSON file beside the recording, under the same name"
                .to_owned();
        // A ROS 2 bag is a folder, and the file may lie beside that.
        for input in storage.name.ancestors().take(2).filter(|input| input.file_name().is_some()) {
            let mut files = files_in(&input.with_file_name("."))?;
            files.retain(|file| file.extension().is_some_and(|extension| extension == "json"));
            let stem = |path: &Path| path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            let read = |file: &PathBuf| {
                read_text(file, MAX_FILE_BYTES).ok().filter(|it| it.contains("beam_altitude_angles"))
            };
            // Another sensor's beams would be wrong in silence, so another name will do only if it is the only one.
            let (mut named, others): (Vec<_>, Vec<_>) = files.iter().partition(|file| {
                stem(input).starts_with(&stem(file)) || stem(file).starts_with(&stem(input))
            });
            named.sort_by_key(|file| stem(file) != stem(input));
            texts.extend(named.into_iter().filter_map(read));
            let others = Vec::from_iter(
                others.into_iter().filter(|_| texts.is_empty() && input == storage.name).filter_map(read),
            );
            texts.extend(<[String; 1]>::try_from(others).into_iter().flatten());
        }
        for text in texts {
            match Self::parse(&text) {
                Ok(metadata) if packet_bytes.is_none_or(|bytes| metadata.fits(bytes)) => {
                    return Ok(Ok(metadata));
                }
                Ok(_) => problem =
                    "the packets' size is not what the metadata says. Is that from another sensor or mode?"
                        .into(),
                Err(other) => problem = other,
            }
        }
        Ok(Err(problem))
    }

    /// The keys are the same in the old flat form and the new nested one.
    fn parse(text: &str) -> Result<Self, String> {
        let root: Value =
            serde_json::from_str(text).map_err(|error| format!("the metadata is not JSON: {error}"))?;
        let numbers =
            |key: &str| find(&root, key)?.as_array()?.iter().map(Value::as_f64).collect::<Option<Vec<f64>>>();
        let count = |key: &str| find(&root, key)?.as_u64();
        let transform = |key: &str| {
            let mut matrix = Matrix4::from_row_slice(&numbers(key).filter(|it| it.len() == 16)?)
                .fixed_rows::<3>(0)
                .into_owned();
            matrix.column_mut(3).unscale_mut(1e3);
            Some(matrix)
        };
        let profile = match find(&root, "udp_profile_lidar").and_then(Value::as_str).unwrap_or("LEGACY") {
            "LEGACY" => Profile::Legacy,
            "RNG19_RFL8_SIG16_NIR16" => Profile::Single,
            "RNG19_RFL8_SIG16_NIR16_DUAL" => Profile::Dual,
            "RNG15_RFL8_NIR8" => Profile::LowRate,
            other => {
                return Err(format!(
                    "the profile {:.60} is not supported. Replay it through ouster-ros",
                    other.escape_debug().to_string()
                ));
            }
        };
        let from_mode = || find(&root, "lidar_mode")?.as_str()?.split('x').next()?.parse().ok();
        let parsed = || {
            let (altitudes, azimuths) = (numbers("beam_altitude_angles")?, numbers("beam_azimuth_angles")?);
            let columns =
                count("columns_per_frame").or_else(from_mode).filter(|it| (1..=MAX_COLUMNS).contains(it))?;
            let radius = || Some([find(&root, "lidar_origin_to_beam_origin_mm")?.as_f64()? / 1e3, 0.0]);
            let imu = transform("imu_to_sensor_transform")?;
            (altitudes.len() == azimuths.len() && (1..=MAX_BEAMS).contains(&altitudes.len())).then_some(
                Self {
                    profile,
                    columns_per_frame: columns as usize,
                    columns_per_packet: count("columns_per_packet").unwrap_or(16).clamp(1, columns) as usize,
                    beams: altitudes.into_iter().zip(azimuths).collect(),
                    beam_origin: transform("beam_to_lidar_transform")
                        .map(|it| [it.m14, it.m34])
                        .or_else(radius)
                        .unwrap_or_default(),
                    sensor_from_lidar: transform("lidar_to_sensor_transform")?,
                    sensor_from_imu: (std::array::from_fn(|at| imu[(at / 3, at % 3)]), imu.column(3).into()),
                },
            )
        };
        parsed().ok_or_else(|| "the metadata lacks the beams' angles, the mode or the transforms".into())
    }

    pub fn column_bytes(&self) -> usize {
        let [_, header, pixel, footer] = self.profile.sizes();
        header + self.beams.len() * pixel + footer
    }

    /// The ROS driver's buffers have a byte to spare.
    pub fn fits(&self, packet_bytes: usize) -> bool {
        let expected = 2 * self.profile.sizes()[0] + self.columns_per_packet * self.column_bytes();
        (expected..=expected + 1).contains(&packet_bytes)
    }

    pub fn packets_per_frame(&self) -> u64 {
        (self.columns_per_frame / self.columns_per_packet) as u64
    }
}

/// The value of `key`, at any depth.
fn find<'a>(node: &'a Value, key: &str) -> Option<&'a Value> {
    let object = node.as_object()?;
    object.get(key).or_else(|| object.values().find_map(|child| find(child, key)))
}
