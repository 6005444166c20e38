//! Joins the pieces of a sweep that is sent as several messages: sectors, packets, or a fast Livox's frames.

use std::f32::consts::TAU;

use nalgebra::Vector2;

use crate::geometry::{Point, Scan};

/// Pieces are joined into scans of about this many seconds.
const SCAN_SECONDS: f64 = 0.1;
/// A message that lasts this long is a scan by itself, s.
const LONGEST_PIECE: f64 = 0.07;
/// Azimuth follows time at least this closely in a whole turn. Half a turn has 0.64, and a Livox about 0.
const WHOLE_TURN_COHERENCE: f32 = 0.8;

#[derive(Debug, Default)]
pub(super) struct Joiner {
    joined: Option<Scan>,
}

impl Joiner {
    /// Adds a message, and hands `emit` each scan that is complete.
    pub fn push(&mut self, piece: Scan, mut emit: impl FnMut(Scan)) {
        let (duration, is_empty) = (piece.duration(), piece.points.is_empty());
        let is_piece = duration < LONGEST_PIECE && !is_whole_turn(&piece);
        let belongs = |joined: &Scan| {
            is_piece
                && piece.start > joined.start
                && piece.end.since(joined.start) <= SCAN_SECONDS + duration / 2.0
        };
        match &mut self.joined {
            Some(joined) if belongs(joined) => append(joined, &piece),
            // A repeated piece would otherwise cut the scan short.
            Some(joined) if is_piece && piece.start >= joined.start && piece.end <= joined.end => return,
            _ => {
                self.joined.take().into_iter().for_each(&mut emit);
                // An instantaneous scan is whole, however soon the next one comes.
                if !is_piece || duration == 0.0 || is_empty {
                    return emit(piece);
                }
                self.joined = Some(piece);
            }
        }
        self.joined
            .take_if(|joined| joined.duration() + duration / 2.0 > SCAN_SECONDS)
            .into_iter()
            .for_each(emit);
    }

    pub fn finish(&mut self) -> Option<Scan> {
        self.joined.take()
    }
}

fn append(scan: &mut Scan, piece: &Scan) {
    let later = piece.stamp.since(scan.stamp) as f32;
    let moved = |point: &Point| Point { time: point.time + later, ..*point };
    scan.points.extend(piece.points.iter().map(moved));
    scan.dense.extend(piece.dense.iter().map(moved));
    scan.end = scan.end.max(piece.end);
}

/// Whether the azimuth makes one turn during the scan, as that of a LiDAR that spins at 20 Hz does.
fn is_whole_turn(scan: &Scan) -> bool {
    let (sample, duration) =
        (scan.points.iter().step_by((scan.points.len() / 64) | 1), scan.duration() as f32);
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
