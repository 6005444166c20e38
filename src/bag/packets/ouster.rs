//! Ouster's lidar and IMU packets. Points are in the sensor's frame, and times on the sensor's clock.

use std::collections::VecDeque;
use std::f64::consts::TAU;
use std::sync::Arc;

use nalgebra::{Vector3, Vector4};

use super::ouster_metadata::{Metadata, Profile};
use super::{Decoder, Made};
use crate::bag::encode::{self, Table};
use crate::bag::error::Fault;
use crate::bag::wire::Wire;
use crate::geometry::{ImuSample, Point, STANDARD_GRAVITY, Timestamp};

/// Sixteen columns of sixteen beams in the low-rate profile.
pub(super) const SMALLEST_LIDAR_PACKET: usize = 1280;
const IMU_PACKET_BYTES: usize = 48;
/// A frame is complete once this many packets of later ones have come: the network may reorder a few.
const REORDERING: usize = 4;

pub(super) fn is_imu_packet(packet: &[u8]) -> bool {
    (IMU_PACKET_BYTES..=IMU_PACKET_BYTES + 1).contains(&packet.len())
}

/// Holds the IMU's frame name.
#[derive(Clone)]
pub(super) struct Samples(pub String);

impl Decoder for Samples {
    fn push(&mut self, recorded: Timestamp, packet: &[u8], made: &mut Made) -> Result<(), Fault> {
        let mut wire = Wire::packed(packet);
        let (_system_time, _accel_time, time) = (wire.u64()?, wire.u64()?, wire.nanos()?);
        let mut reading = || wire.u32().map(|bits| f64::from(f32::from_bits(bits)));
        let accel = [reading()?, reading()?, reading()?].map(|g| g * STANDARD_GRAVITY);
        let gyro = [reading()?, reading()?, reading()?].map(f64::to_radians);
        made.push_back((recorded, encode::imu(&ImuSample { time, accel, gyro }, &self.0)));
        Ok(())
    }

    fn flush(&mut self, _: bool, _: &mut Made) {}
}

#[derive(Clone)]
struct Frame {
    id: u16,
    recorded: Timestamp,
    /// By measurement id: its time, and its returns.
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
    last_closed: Option<u16>,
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
        let rays = self.rays.chunks_exact(self.metadata.beams.len()).nth(id).filter(|_| is_valid)?;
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
    fn push(&mut self, recorded: Timestamp, packet: &[u8], _: &mut Made) -> Result<(), Fault> {
        if !self.metadata.fits(packet.len()) {
            return Err(Fault::Damaged("a packet's size is not what the metadata says"));
        }
        let at = if self.metadata.profile == Profile::Legacy { 10 } else { 2 };
        let id = u16::from_le_bytes([packet[at], packet[at + 1]]);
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

    fn flush(&mut self, is_last: bool, made: &mut Made) {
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
            made.push_back((frame.recorded, encode::cloud(stamp, &self.frame_name, &Table::of(&points))));
            self.last_closed = Some(frame.id);
        }
    }
}
