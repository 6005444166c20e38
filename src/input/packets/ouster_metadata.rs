//! An Ouster's metadata: the layout of its packets and the directions of its beams.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nalgebra::{Matrix3x4, Matrix4};
use serde_json::Value;

use crate::input::container::{Cursor, Storage};
use crate::input::error::BagError;
use crate::input::listing::files_in;
use crate::text::read_text;

const MAX_FILE_BYTES: u64 = 4 << 20;
/// No model has more beams, or more columns in a frame.
const MAX_BEAMS: usize = 256;
const MAX_COLUMNS: u64 = 8192;
const LEGACY_IMU_BYTES: usize = 48;
/// In a newer IMU packet: what lies between the header and the samples, and each sample.
pub(super) const NMEA_BYTES: usize = 100;
pub(super) const IMU_SAMPLE_BYTES: usize = 36;
pub(super) const MISSING: &str = "if these are an Ouster's packets, its metadata is missing. Record the metadata \
    topic, or put the sensor's JSON file beside the recording, under the same name";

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

/// The first 32 bytes of every packet that is not in a legacy profile.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Header {
    Standard,
    /// For functional safety. Its fields lie elsewhere.
    Fusa,
}

impl Header {
    pub const BYTES: usize = 32;

    pub fn frame_id(self, packet: &[u8]) -> u64 {
        self.field(packet, 2..4, 4..8)
    }

    /// It changes each time that the sensor starts.
    fn init_id(self, packet: &[u8]) -> u64 {
        self.field(packet, 4..7, 1..4)
    }

    fn serial_number(self, packet: &[u8]) -> u64 {
        self.field(packet, 7..12, 11..16)
    }

    fn field(self, packet: &[u8], standard: Range<usize>, fusa: Range<usize>) -> u64 {
        let bytes = packet.get(if self == Self::Standard { standard } else { fusa }).unwrap_or_default();
        bytes.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte))
    }
}

/// What a topic's packets are.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Lidar,
    Imu,
}

#[derive(Debug, Clone)]
pub(super) struct Metadata {
    pub profile: Profile,
    pub header: Header,
    /// The samples in a packet of the profile `ACCEL32_GYRO32_NMEA`; `None` for the legacy one.
    pub imu_samples_per_packet: Option<usize>,
    serial_number: Option<u64>,
    init_id: Option<u64>,
    /// Where the lidar's and the IMU's packets are sent.
    ports: [Option<u64>; 2],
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

/// Metadata, or why it cannot be used.
pub(super) struct Candidate {
    pub metadata: Result<Metadata, String>,
    /// It may be another recording's, so it counts only if it names the sensor.
    pub needs_proof: bool,
}

/// From a topic in `namespace`, and then from the JSON files beside the input, the likeliest first.
pub(super) fn candidates(storage: &Arc<Storage>, namespace: &str) -> Result<Vec<Candidate>, BagError> {
    let candidate = |text: &str, needs_proof| Candidate { metadata: Metadata::parse(text), needs_proof };
    let mut candidates = Vec::new();
    for topic in storage.topics.iter().filter(|topic| topic.is_named(&format!("{namespace}/metadata"))) {
        let text = Cursor::probe(storage, topic)
            .next(|mut it| Ok(String::from_utf8_lossy(it.whole()?.string()?).into_owned()));
        candidates.extend(text.transpose()?.map(|text| candidate(&text, false)));
    }
    let stem = |path: &Path| path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let read = |file: &PathBuf| {
        read_text(file, MAX_FILE_BYTES).ok().filter(|it| it.contains("beam_altitude_angles"))
    };
    // A ROS 2 bag is a folder, and the file may lie beside that.
    for input in storage.name.ancestors().take(2).filter(|input| input.file_name().is_some()) {
        let mut files = files_in(&input.with_file_name("."))?;
        files.retain(|file| file.extension().is_some_and(|extension| extension == "json"));
        let is_named_alike =
            |file: &&PathBuf| stem(input).starts_with(&stem(file)) || stem(file).starts_with(&stem(input));
        let (mut named, others): (Vec<_>, Vec<_>) = files.iter().partition(is_named_alike);
        named.sort_by_key(|file| stem(file) != stem(input));
        candidates.extend(named.into_iter().filter_map(read).map(|text| candidate(&text, false)));
        if input == storage.name {
            let others = Vec::from_iter(others.into_iter().filter_map(read));
            let needs_proof = !candidates.is_empty() || others.len() > 1;
            candidates.extend(others.iter().map(|text| candidate(text, needs_proof)));
        }
    }
    Ok(candidates)
}

impl Metadata {
    /// What a packet of this size is to this sensor. The ROS driver's buffers have a byte to spare.
    pub fn kind_of(&self, packet: &[u8]) -> Option<Kind> {
        let lidar = 2 * self.profile.sizes()[0] + self.columns_per_packet * self.column_bytes();
        let imu = self
            .imu_samples_per_packet
            .map(|count| 2 * Header::BYTES + NMEA_BYTES + count * IMU_SAMPLE_BYTES);
        let sizes = [(Kind::Lidar, lidar), (Kind::Imu, imu.unwrap_or(LEGACY_IMU_BYTES))];
        sizes.into_iter().find(|&(_, size)| (size..=size + 1).contains(&packet.len())).map(|(kind, _)| kind)
    }

    /// Whether the packet has this sensor's serial number; `None` if either does not say.
    pub fn has_sent(&self, packet: &[u8]) -> Option<bool> {
        let has_header = match self.kind_of(packet)? {
            Kind::Lidar => self.profile != Profile::Legacy,
            Kind::Imu => self.imu_samples_per_packet.is_some(),
        };
        let serial_number = self.header.serial_number(packet);
        if !has_header || serial_number == 0 {
            return None;
        }
        Some(self.serial_number? == serial_number)
    }

    /// What speaks for this being the metadata of a `packet` that was sent to `port`, the weightiest first.
    pub fn evidence(&self, packet: &[u8], port: Option<u64>) -> [bool; 3] {
        let has_sent = self.has_sent(packet) == Some(true);
        let own_port = self.ports[usize::from(self.kind_of(packet) == Some(Kind::Imu))];
        [
            has_sent,
            has_sent && self.init_id == Some(self.header.init_id(packet)),
            port.is_some() && port == own_port,
        ]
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
        let word = |key: &str| find(&root, key).and_then(Value::as_str);
        let unsupported = |what: &str, name: &str| {
            format!(
                "the {what} {:.60} is not supported. Replay it through ouster-ros",
                name.escape_debug().to_string()
            )
        };
        let profile = match word("udp_profile_lidar").unwrap_or("LEGACY") {
            "LEGACY" => Profile::Legacy,
            "RNG19_RFL8_SIG16_NIR16" => Profile::Single,
            "RNG19_RFL8_SIG16_NIR16_DUAL" => Profile::Dual,
            "RNG15_RFL8_NIR8" => Profile::LowRate,
            other => return Err(unsupported("profile", other)),
        };
        let header = match word("header_type").unwrap_or("STANDARD") {
            "STANDARD" | "LEGACY" => Header::Standard,
            "FUSA" => Header::Fusa,
            other => return Err(unsupported("header", other)),
        };
        let imu_samples_per_packet = match word("udp_profile_imu").unwrap_or("LEGACY") {
            "LEGACY" | "OFF" => None,
            "ACCEL32_GYRO32_NMEA" => {
                Some(count("imu_measurements_per_packet").unwrap_or(8).min(1 << 10) as usize)
            }
            other => return Err(unsupported("IMU profile", other)),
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
                    header,
                    imu_samples_per_packet,
                    serial_number: count("prod_sn").or_else(|| word("prod_sn")?.parse().ok()),
                    init_id: count("initialization_id"),
                    ports: [count("udp_port_lidar"), count("udp_port_imu")],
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

    pub fn packets_per_frame(&self) -> u64 {
        (self.columns_per_frame / self.columns_per_packet) as u64
    }
}

/// The value of `key`, at any depth.
fn find<'a>(node: &'a Value, key: &str) -> Option<&'a Value> {
    let object = node.as_object()?;
    object.get(key).or_else(|| object.values().find_map(|child| find(child, key)))
}
