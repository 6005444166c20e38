//! Joins the pieces of a sweep that is sent as several messages: sectors, packets, or a fast Livox's frames.

use std::f32::consts::TAU;

use nalgebra::Vector2;

use super::Sweep;
use crate::geometry::{Point, Scan};

/// Pieces are joined into scans of about this many seconds.
const SCAN_SECONDS: f64 = 0.1;
/// A message that lasts this long is a scan by itself, s.
const LONGEST_PIECE: f64 = 0.07;
/// Azimuth follows time at least this closely in a whole turn. Half a turn has 0.64, and a Livox about 0.
const WHOLE_TURN_COHERENCE: f32 = 0.8;

#[derive(Debug, Default)]
pub(super) struct Joiner {
    joined: Option<Sweep>,
}

impl Joiner {
    /// Adds a message, and hands `emit` each scan that is complete.
    pub fn push(&mut self, piece: Sweep, mut emit: impl FnMut(Sweep)) {
        let duration = piece.scan.duration();
        let is_piece = duration < LONGEST_PIECE && !is_whole_turn(&piece.scan);
        let belongs = |joined: &Sweep| {
            piece.start() > joined.start()
                && piece.end().since(joined.start()) <= SCAN_SECONDS + duration / 2.0
        };
        let is_repeat = |joined: &Sweep| piece.start() >= joined.start() && piece.end() <= joined.end();
        match &mut self.joined {
            Some(joined) if is_piece && belongs(joined) => append(joined, &piece),
            // It would otherwise cut the scan short.
            Some(joined) if is_piece && is_repeat(joined) => return,
            _ => {
                if let Some(earlier) = self.joined.take() {
                    emit(earlier);
                }
                // An instantaneous scan is whole, however soon the next one comes.
                if !is_piece || duration == 0.0 || piece.scan.points.is_empty() {
                    return emit(piece);
                }
                self.joined = Some(piece);
            }
        }
        if let Some(full) = self.joined.take_if(|it| it.scan.duration() + duration / 2.0 > SCAN_SECONDS) {
            emit(full);
        }
    }

    pub fn finish(&mut self) -> Option<Sweep> {
        self.joined.take()
    }
}

fn append(joined: &mut Sweep, piece: &Sweep) {
    let later = piece.stamp().since(joined.stamp()) as f32;
    let moved = |point: &Point| Point { time: point.time + later, ..*point };
    joined.scan.points.extend(piece.scan.points.iter().map(moved));
    joined.scan.dense.extend(piece.scan.dense.iter().map(moved));
    joined.scan.end = joined.end().max(piece.end()).recorded(joined.clock_steps);
}

/// Whether the azimuth makes one turn during the scan, as that of a LiDAR that spins at 20 Hz does.
fn is_whole_turn(scan: &Scan) -> bool {
    let sample = scan.points.iter().step_by((scan.points.len() / 64) | 1);
    let duration = scan.duration() as f32;
    let coherence = |direction: f32| {
        let lag = |point: &Point| {
            point.position[1].atan2(point.position[0]) + direction * TAU * point.time / duration
        };
        let sum: Vector2<f32> =
            sample.clone().map(|point| lag(point).sin_cos()).map(|(y, x)| Vector2::new(x, y)).sum();
        sum.norm() / sample.len() as f32
    };
    sample.len() >= 16 && [1.0, -1.0].into_iter().any(|direction| coherence(direction) > WHOLE_TURN_COHERENCE)
}
