//! Velodyne's data packets, with the nominal calibration of each model. Times are on the host's clock.
//!
//! A packet is 12 blocks of an azimuth and 32 returns, then the sensor's time, the return mode and the model.

use super::decoder::{Decoded, Decoder};
use crate::geometry::{Point, Timestamp};
use crate::input::error::Fault;
use crate::input::message::Payload;
use crate::input::table::Table;

pub(super) const PACKET_BYTES: usize = 1206;
const BLOCK_BYTES: usize = 100;
const BLOCKS: usize = 12;
const BLOCK_FLAG: [u8; 2] = [0xFF, 0xEE];
const DUAL_RETURN: u8 = 0x39;
/// Azimuths are in hundredths of a degree.
const TURN: i32 = 36_000;
/// The sensor's time is in microseconds past the hour.
const HOUR: i64 = 3_600_000_000;
/// No sweep lasts longer, µs: the slowest takes 0.2 s.
const LONGEST_SWEEP: i64 = 250_000;

/// Several times what the longest sweep has.
const MAX_POINTS: usize = 1 << 20;

/// The VLP-32C's elevations and azimuth offsets, degrees.
#[rustfmt::skip]
const VLP_32C: [(f32, f32); 32] = [
    (-25.0, 1.4), (-1.0, -4.2), (-1.667, 1.4), (-15.639, -1.4), (-11.31, 1.4), (0.0, -1.4), (-0.667, 4.2), (-8.843, -1.4),
    (-7.254, 1.4), (0.333, -4.2), (-0.333, 1.4), (-6.148, -1.4), (-5.333, 4.2), (1.333, -1.4), (0.667, 4.2), (-4.0, -1.4),
    (-4.667, 1.4), (1.667, -4.2), (1.0, 1.4), (-3.667, -4.2), (-3.333, 4.2), (3.333, -1.4), (2.333, 1.4), (-2.667, -1.4),
    (-3.0, 1.4), (7.0, -1.4), (4.667, 1.4), (-2.333, -4.2), (-2.0, 4.2), (15.0, -1.4), (10.333, 1.4), (-1.333, -1.4),
];

/// One of a block's 32 returns.
#[derive(Debug, Clone, Copy)]
struct Channel {
    /// Sine and cosine.
    elevation: (f32, f32),
    /// Clockwise, degrees.
    azimuth_offset: f32,
    /// The height of the beam's origin, m.
    height: f32,
    /// After the block's start, µs.
    delay: f32,
}

#[derive(Debug, Clone)]
struct Model {
    channels: [Channel; 32],
    block_microseconds: f32,
    /// Metres in a unit of range.
    range_unit: f32,
}

impl Model {
    fn of(product: u8) -> Result<Self, String> {
        // Each beam leaves the lens, which is `lens_distance` metres from the axis, at the sensor's mid-height.
        let channel = |elevation: f32, azimuth_offset, delay, lens_distance: f32| {
            let elevation = elevation.to_radians();
            Channel {
                elevation: elevation.sin_cos(),
                azimuth_offset,
                height: -lens_distance * elevation.tan(),
                delay,
            }
        };
        // Lasers alternate between a lower and an upper fan.
        let fan = |laser: usize, lowest: [f32; 2], step: f32| lowest[laser % 2] + (laser / 2) as f32 * step;
        let (channels, block_microseconds, range_unit) = match product {
            0x21 => (
                std::array::from_fn(|i| {
                    channel(fan(i, [-92.0 / 3.0, -28.0 / 3.0], 4.0 / 3.0), 0.0, 1.152 * i as f32, 0.028_95)
                }),
                46.08,
                0.002,
            ),
            // Two firings of the 16 lasers.
            0x22 => {
                let delay = |i: usize| 55.296 * (i / 16) as f32 + 2.304 * (i % 16) as f32;
                (
                    std::array::from_fn(|i| channel(fan(i % 16, [-15.0, 1.0], 2.0), 0.0, delay(i), 0.041_91)),
                    110.592,
                    0.002,
                )
            }
            // The lasers fire in pairs.
            0x28 => (
                std::array::from_fn(|i| channel(VLP_32C[i].0, VLP_32C[i].1, 2.304 * (i / 2) as f32, 0.042_4)),
                55.296,
                0.004,
            ),
            other => {
                let name = match other {
                    0x24 => "the Puck Hi-Res".into(),
                    0x31 => "the Velarray".into(),
                    0x63 | 0xA1 => "the VLS-128".into(),
                    _ => format!("the model {other:#04x} (an HDL-64E, an old HDL-32E, or another maker's)"),
                };
                return Err(format!(
                    "{name} is not supported; the VLP-16, VLP-32C and HDL-32E are. Replay it through its own driver"
                ));
            }
        };
        Ok(Self { channels, block_microseconds, range_unit })
    }
}

pub(super) fn is_packet(packet: &[u8]) -> bool {
    packet.len() == PACKET_BYTES && packet[0] == BLOCK_FLAG[0]
}

fn azimuth(packet: &[u8], block: usize) -> i32 {
    u16::from_le_bytes([packet[block * BLOCK_BYTES + 2], packet[block * BLOCK_BYTES + 3]]).into()
}

/// How far the sensor turns from one firing block to the next, and how many blocks each of those takes.
fn azimuth_step(packet: &[u8]) -> (f32, usize) {
    let repeats = if packet[PACKET_BYTES - 2] == DUAL_RETURN { 2 } else { 1 };
    let step =
        |block: usize| (azimuth(packet, block + repeats) - azimuth(packet, block)).rem_euclid(TURN) as f32;
    // A sensor with a limited field of view jumps once in a turn.
    let steps = || (0..BLOCKS - repeats).step_by(repeats).map(step).filter(|&step| step < 200.0);
    (steps().sum::<f32>() / steps().count().max(1) as f32, repeats)
}

/// About how many turns `count` packets like this one make.
pub(super) fn turns(packet: &[u8], count: u64) -> u64 {
    let (step, repeats) = azimuth_step(packet);
    ((count as f32 * step * (BLOCKS / repeats) as f32 / TURN as f32).ceil() as u64).max(1)
}

#[derive(Debug, Clone)]
struct Sweep {
    /// The first packet's time on the sensor's clock, µs.
    began: i64,
    /// The first packet's time on the host's clock, by the packet that was delayed least.
    stamp: Timestamp,
    recorded: Timestamp,
    azimuth: i32,
    turned: i32,
    points: Vec<Point>,
}

#[derive(Debug, Clone)]
pub(super) struct Sweeps {
    model: Model,
    frame_name: String,
    /// The driver has cut the sweeps already: each message holds one.
    is_cut: bool,
    sweep: Option<Sweep>,
}

impl Sweeps {
    pub fn new(packet: &[u8], frame_name: String, is_cut: bool) -> Result<Self, String> {
        Ok(Self { model: Model::of(packet[PACKET_BYTES - 1])?, frame_name, is_cut, sweep: None })
    }

    fn close(&mut self, decoded: &mut Decoded) {
        if let Some(Sweep { stamp, recorded, points, .. }) = self.sweep.take() {
            let cloud = Payload::Cloud { stamp, frame: self.frame_name.clone(), table: Table::of(&points) };
            decoded.push_back((recorded, cloud));
        }
    }
}

impl Decoder for Sweeps {
    fn push(&mut self, recorded: Timestamp, packet: &[u8], decoded: &mut Decoded) -> Result<(), Fault> {
        let (true, Some((blocks, &[a, b, c, d, _, _]))) = (is_packet(packet), packet.split_last_chunk())
        else {
            return Err(Fault::Damaged("a packet is not a Velodyne's"));
        };
        let time = i64::from(u32::from_le_bytes([a, b, c, d]));
        // Either way round, since packets may be out of order.
        let since = |began: i64| (time - began + HOUR / 2).rem_euclid(HOUR) - HOUR / 2;
        let first_azimuth = azimuth(packet, 0);
        if let Some(sweep) = &mut self.sweep {
            let back = if since(sweep.began) < 0 { TURN / 2 } else { TURN / 20 };
            sweep.turned += (first_azimuth - sweep.azimuth + back).rem_euclid(TURN) - back;
            sweep.azimuth = first_azimuth;
            if since(sweep.began).abs() > LONGEST_SWEEP || (!self.is_cut && sweep.turned >= TURN) {
                self.close(decoded);
            }
        }
        let new = || Sweep {
            began: time,
            stamp: recorded,
            recorded,
            azimuth: first_azimuth,
            turned: 0,
            points: Vec::new(),
        };
        let sweep = self.sweep.get_or_insert_with(new);
        (sweep.stamp, sweep.recorded) =
            (sweep.stamp.min(recorded.plus_nanos(-1000 * since(sweep.began))), recorded);

        let (Model { channels, block_microseconds, range_unit }, (step, repeats)) =
            (&self.model, azimuth_step(packet));
        let blocks = blocks.as_chunks::<BLOCK_BYTES>().0;
        for (index, block) in blocks.iter().enumerate() {
            let block_time = since(sweep.began) as f32 + (index / repeats) as f32 * block_microseconds;
            let [returns, first_returns] =
                [block, &blocks[index - index % repeats]].map(|it| it[4..].as_chunks::<3>().0);
            for ((channel, &[low, high, intensity]), first) in channels.iter().zip(returns).zip(first_returns)
            {
                let range = f32::from(u16::from_le_bytes([low, high])) * range_unit;
                // In dual mode, a beam with only one return gives it twice.
                let is_repeat = index % repeats == 1 && first[..2] == [low, high];
                if range > 0.0 && !is_repeat && block.starts_with(&BLOCK_FLAG) {
                    let hundredths =
                        azimuth(packet, index) as f32 + step * channel.delay / block_microseconds;
                    let (right, ahead) = (hundredths / 100.0 + channel.azimuth_offset).to_radians().sin_cos();
                    let (up, flat) = (range * channel.elevation.0, range * channel.elevation.1);
                    let position = [flat * ahead, -flat * right, up + channel.height];
                    sweep.points.push(Point::new(
                        position,
                        (block_time + channel.delay) / 1e6,
                        intensity.into(),
                    ));
                }
            }
        }
        // A sensor that has stopped turning and ticking would otherwise fill the memory.
        if sweep.points.len() > MAX_POINTS {
            self.close(decoded);
        }
        Ok(())
    }

    fn flush(&mut self, is_last: bool, decoded: &mut Decoded) {
        if is_last || self.is_cut {
            self.close(decoded);
        }
    }
}
