//! Ouster's lidar and IMU packets. Points are in the sensor's frame, and times on the sensor's clock.

use std::collections::VecDeque;
use std::f64::consts::TAU;
use std::sync::Arc;

use nalgebra::{Vector3, Vector4};

use super::decoder::{Decoded, Decoder};
use super::ouster_metadata::{Header, IMU_SAMPLE_BYTES, Kind, Metadata, NMEA_BYTES, Profile};
use crate::geometry::{ImuSample, Point, STANDARD_GRAVITY, Timestamp};
use crate::input::error::Fault;
use crate::input::message::Payload;
use crate::input::ros::Wire;
use crate::input::table::Table;

/// A frame is complete once this many packets of later ones have come: the network may reorder a few.
const REORDERING: usize = 4;

#[derive(Clone)]
pub(super) struct Samples {
    pub metadata: Metadata,
    pub frame_name: String,
}

/// Whether `packet` is this sensor's. Another one may send to the same port.
fn is_own(metadata: &Metadata, kind: Kind, packet: &[u8]) -> Result<bool, Fault> {
    if metadata.kind_of(packet) != Some(kind) {
        return Err(Fault::Damaged("a packet's size is not what the metadata says"));
    }
    Ok(metadata.has_sent(packet) != Some(false))
}

fn three_floats(wire: &mut Wire) -> Result<[f64; 3], Fault> {
    let mut float = || wire.u32().map(|bits| f64::from(f32::from_bits(bits)));
    Ok([float()?, float()?, float()?])
}

impl Decoder for Samples {
    fn push(&mut self, recorded: Timestamp, packet: &[u8], decoded: &mut Decoded) -> Result<(), Fault> {
        if !is_own(&self.metadata, Kind::Imu, packet)? {
            return Ok(());
        }
        let mut emit =
            |sample| decoded.push_back((recorded, Payload::Sample(sample, self.frame_name.clone())));
        let Some(count) = self.metadata.imu_samples_per_packet else {
            let mut wire = Wire::packed(packet);
            let _system_and_accel_times = wire.take(16)?;
            let time = wire.nanos()?;
            let accel = three_floats(&mut wire)?.map(|g| g * STANDARD_GRAVITY);
            let gyro = three_floats(&mut wire)?.map(f64::to_radians);
            emit(ImuSample { time, accel, gyro });
            return Ok(());
        };
        // The newer profile is in SI units.
        for bytes in packet[Header::BYTES + NMEA_BYTES..].chunks_exact(IMU_SAMPLE_BYTES).take(count) {
            let mut wire = Wire::packed(bytes);
            let time = wire.nanos()?;
            let _column = wire.u16()?;
            if wire.u16()? & 1 == 1 {
                emit(ImuSample { time, accel: three_floats(&mut wire)?, gyro: three_floats(&mut wire)? });
            }
        }
        Ok(())
    }

    fn flush(&mut self, _: bool, _: &mut Decoded) {}
}

#[derive(Clone)]
struct Frame {
    id: u64,
    recorded: Timestamp,
    /// Each column's time and returns, by measurement id.
    columns: Vec<Option<(Timestamp, Vec<Point>)>>,
    later_packets: usize,
}

#[derive(Clone)]
pub(super) struct Frames {
    metadata: Metadata,
    /// For each column and beam: a point is `direction · range + offset`.
    rays: Arc<[(Vector3<f32>, Vector3<f32>)]>,
    frame_name: String,
    open: VecDeque<Frame>,
    last_closed: Option<u64>,
}

impl Frames {
    pub fn new(metadata: Metadata, frame_name: String) -> Self {
        let ([out, up], sensor_from_lidar) = (metadata.beam_origin, metadata.sensor_from_lidar);
        let ray = |column: usize, &(altitude, azimuth): &(f64, f64)| {
            let encoder = TAU * (1.0 - column as f64 / metadata.columns_per_frame as f64);
            let ((y, x), (z, flat)) =
                ((encoder - azimuth.to_radians()).sin_cos(), altitude.to_radians().sin_cos());
            let direction = sensor_from_lidar * Vector4::new(x * flat, y * flat, z, 0.0);
            let origin = sensor_from_lidar * Vector4::new(out * encoder.cos(), out * encoder.sin(), up, 1.0);
            // The range includes the way from the axis to the beam's origin.
            (direction.cast(), (origin - direction * out.hypot(up)).cast())
        };
        let rays = (0..metadata.columns_per_frame)
            .flat_map(|column| metadata.beams.iter().map(move |beam| ray(column, beam)));
        Self { rays: rays.collect(), metadata, frame_name, open: VecDeque::new(), last_closed: None }
    }

    /// A column's measurement id, time and returns; `None` if it is marked invalid.
    fn column(&self, bytes: &[u8]) -> Option<(usize, Timestamp, Vec<Point>)> {
        let ([_, header, pixel, _], mut wire) = (self.metadata.profile.sizes(), Wire::packed(bytes));
        let (time, id, status) = (wire.nanos().ok()?, usize::from(wire.u16().ok()?), wire.u16().ok()?);
        let is_valid = if self.metadata.profile == Profile::Legacy {
            bytes.ends_with(&[0xFF; 4])
        } else {
            status & 1 == 1
        };
        if !is_valid {
            return None;
        }
        let rays = self.rays.chunks_exact(self.metadata.beams.len()).nth(id)?;
        let point = |(pixel, (direction, offset)): (&[u8], &(Vector3<f32>, Vector3<f32>))| {
            let word = |at: usize| u32::from(u16::from_le_bytes([pixel[at], pixel[at + 1]]));
            let (millimetres, intensity) = match self.metadata.profile {
                Profile::Legacy => (word(0) | (word(2) & 0xF) << 16, word(6)),
                Profile::Single => (word(0) | (word(2) & 0x7) << 16, word(6)),
                Profile::Dual => (word(0) | (word(2) & 0x7) << 16, word(8)),
                Profile::LowRate => ((word(0) & 0x7FFF) << 3, pixel[2].into()),
            };
            let position = direction * (millimetres as f32 / 1e3) + offset;
            (millimetres > 0).then(|| Point::new(position.into(), 0.0, intensity as f32))
        };
        Some((id, time, bytes[header..].chunks_exact(pixel).zip(rays).filter_map(point).collect()))
    }
}

impl Decoder for Frames {
    fn push(&mut self, recorded: Timestamp, packet: &[u8], _: &mut Decoded) -> Result<(), Fault> {
        if !is_own(&self.metadata, Kind::Lidar, packet)? {
            return Ok(());
        }
        let id = match self.metadata.profile {
            Profile::Legacy => u16::from_le_bytes([packet[10], packet[11]]).into(),
            _ => self.metadata.header.frame_id(packet),
        };
        let body = packet[self.metadata.profile.sizes()[0]..].chunks_exact(self.metadata.column_bytes());
        let columns =
            Vec::from_iter(body.take(self.metadata.columns_per_packet).filter_map(|it| self.column(it)));
        if columns.is_empty() || self.last_closed == Some(id) {
            return Ok(());
        }
        let place = self.open.iter().position(|frame| frame.id == id).unwrap_or(self.open.len());
        if place == self.open.len() {
            self.open.push_back(Frame {
                id,
                recorded,
                columns: vec![None; self.metadata.columns_per_frame],
                later_packets: 0,
            });
        }
        self.open.range_mut(..place).for_each(|earlier| earlier.later_packets += 1);
        let frame = &mut self.open[place];
        frame.recorded = recorded;
        columns.into_iter().for_each(|(id, time, points)| frame.columns[id] = Some((time, points)));
        Ok(())
    }

    fn flush(&mut self, is_last: bool, decoded: &mut Decoded) {
        while let Some(frame) = self.open.pop_front_if(|frame| is_last || frame.later_packets >= REORDERING) {
            let mut columns =
                frame.columns.iter().enumerate().filter_map(|(id, column)| Some((id, column.as_ref()?)));
            let Some((first_id, &(first, _))) = columns.clone().next() else { continue };
            // The stamp is that of column 0, so that it is regular even if the first packets were lost.
            let stamp = columns
                .clone()
                .next_back()
                .filter(|last| last.0 > first_id)
                .map_or(first, |(id, (last, _))| {
                    first.plus(-last.since(first) * first_id as f64 / (id - first_id) as f64)
                });
            let mut points = Vec::with_capacity(self.rays.len());
            for (_, (time, returns)) in &mut columns {
                points.extend(returns.iter().map(|point| Point { time: time.since(stamp) as f32, ..*point }));
            }
            let cloud = Payload::Cloud { stamp, frame: self.frame_name.clone(), table: Table::of(&points) };
            decoded.push_back((frame.recorded, cloud));
            self.last_closed = Some(frame.id);
        }
    }
}
